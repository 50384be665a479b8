"""A digest of each piece of data that an objective can reach.

Checkpoints store these. If a rule here changes, older files will seem to differ.
"""

import collections
import dis
import enum
import functools
import hashlib
import numbers
import os
import pickle
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

# From a path, such as "fun.data['u']", to "kind:digest". The kinds are "array",
# "float", "int", "text", "list", "dict", "object", and "unknown" if it cannot be read.
Fingerprint = dict[str, str]
_Parts = Iterable[tuple[str, Any]]

_MOST_OBJECTS, _MOST_PATHS, _MOST_BYTES = 200_000, 5000, 2**31
_MOST_ITEMS = 64  # the items of a longer container share one path
# Where types come from that hold a process's resources or chance, and no data.
_MACHINERY = tuple(
    f"{name}."
    for name in (
        *("_asyncio", "_ctypes", "_io", "_pytest", "_queue", "_random", "_thread"),
        *("_contextvars", "asyncio", "concurrent", "contextvars", "distributed", "io"),
        *("ipykernel", "itertools", "logging", "loky", "matplotlib", "multiprocessing"),
        *("numpy.random", "os", "queue", "random", "socket", "subprocess", "tempfile"),
        *("threading", "tqdm", "typing", "unittest", "weakref"),
    )
)


def fingerprint(roots: dict[str, Any], follow_globals: bool = True) -> Fingerprint:
    found: Fingerprint = {}
    queue, num_objects = collections.deque(roots.items()), 0
    seen: dict[int, tuple[str, Any]] = {}  # holds each object, so that no id is reused
    while queue:
        path, thing = queue.popleft()
        if (num_objects := num_objects + 1) > _MOST_OBJECTS or len(found) > _MOST_PATHS:
            return {**found, path: "unknown:"}
        parts: Any = []
        if id(thing) in seen:
            entry = seen[id(thing)][0]
        else:
            try:
                entry, parts = _read(thing, follow_globals)
            except Exception:  # users' objects can raise anything
                entry, parts = "unknown:", []
            seen[id(thing)] = entry, thing
        if path in found:  # shared by the items of a long container
            unknown = "unknown" in (kind_of(entry), kind_of(found[path]))
            kind = "unknown" if unknown else "list"
            entry = _entry(kind, found[path] + entry)
        found[path] = entry
        queue.extend((path + step, part) for step, part in parts)
    return found


def kind_of(entry: str) -> str:
    return entry.partition(":")[0]


def _entry(kind: str, *contents: Any) -> str:
    digest = hashlib.sha256()
    for content in contents:
        is_text = isinstance(content, str)
        digest.update(content.encode(errors="replace") if is_text else content)
    return f"{kind}:{digest.hexdigest()[:16]}"


def _read(thing: Any, follow_globals: bool) -> tuple[str, list[tuple[str, Any]]]:
    """An object's own entry, and its parts, each with the step that leads to it."""
    if (entry := _plain(thing)) is not None:
        return entry, []
    module = f"{type(thing).__module__}."
    if module.startswith(_MACHINERY):
        return "object:", []
    if isinstance(thing, types.FunctionType):
        return "object:", list(_of_function(thing, follow_globals))
    if isinstance(thing, type):
        return "object:", list(_of_class(thing))
    if isinstance(thing, types.ModuleType):
        return "object:", []
    if (array := _as_array(thing, module)) is not None:
        return _of_array(array)
    entry, parts = _of_container(thing, module) or _of_object(thing)
    if _is_users(type(thing)):
        parts = [*parts, *_attributes(thing), (".__class__", type(thing))]
    return entry, list(parts)


def _plain(thing: Any) -> str | None:
    if isinstance(thing, enum.Enum):
        return _entry("text", str(thing.name))
    if isinstance(thing, numbers.Integral | np.bool_):
        return _entry("int", hex(int(thing)))
    if isinstance(thing, numbers.Complex) and not isinstance(thing, numbers.Rational):
        number = complex(thing)
        whole = number.imag == 0 and number.real.is_integer()  # 2.0 is as good as 2
        return _entry("float", hex(int(number.real)) if whole else repr(number))
    if thing is None or isinstance(thing, str | os.PathLike | range | slice | np.dtype):
        return _entry("text", str(thing))
    if isinstance(thing, bytes | bytearray):
        return _entry("text", thing)
    return None


def _as_array(thing: Any, module: str) -> Any:
    if isinstance(thing, list | tuple):
        if thing and all(type(item) in (float, int) for item in thing):
            return np.array(thing, float)
        return None
    if module.startswith("pandas.") and hasattr(thing, "axes"):
        return None  # its labels matter too
    if not hasattr(type(thing), "__array__") or np.ma.isMaskedArray(thing):
        return None
    if _is_users(type(thing)) and not isinstance(thing, np.ndarray):
        return None
    if getattr(thing, "nbytes", 0) > _MOST_BYTES:
        raise MemoryError  # such as a view of a file, which is not worth loading
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(
        thing.dtype, jax.dtypes.prng_key
    ):
        thing = jax.random.key_data(thing)
    return np.asarray(thing)


def _of_array(array: np.ndarray) -> tuple[str, list[tuple[str, Any]]]:
    form = f"{array.dtype.name}{array.shape}"
    if array.dtype.hasobject:  # its bytes are addresses
        return _entry("list", form), list(_items(array.ravel().tolist()))
    return _entry("array", form, np.ravel(array).view(np.uint8)), []


def _of_container(thing: Any, module: str) -> tuple[str, _Parts] | None:
    if isinstance(thing, list | tuple | collections.deque):
        return _entry("list", str(len(thing))), _items(list(thing))
    if isinstance(thing, set | frozenset):
        return _entry("list", *sorted(map(_label, list(thing)))), []
    if isinstance(thing, dict | types.MappingProxyType):
        labelled = [(_label(key), value) for key, value in list(thing.items())]
        labelled.sort(key=lambda pair: pair[0])
        few = len(labelled) <= _MOST_ITEMS
        parts = [(f"[{label:.60}]" if few else "[...]", v) for label, v in labelled]
        return _entry("dict", *(label for label, _ in labelled)), parts
    if np.ma.isMaskedArray(thing):
        return "object:", [(".data", thing.filled()), (".mask", thing.mask)]
    if module.startswith("scipy.sparse.") and hasattr(thing, "tocoo"):
        matrix = thing.tocoo(copy=True)  # in one form, whichever it is held in
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        pieces = np.array(matrix.shape), np.array(matrix.nonzero(), int), matrix.data
        return _entry("array", *(_of_array(piece)[0] for piece in pieces)), []
    if module.startswith("pandas.") and hasattr(thing, "axes"):
        is_frame = hasattr(type(thing), "columns")
        columns = [column for _, column in thing.items()] if is_frame else [thing]
        values = [np.asarray(column) for column in columns]
        return "object:", [(".axes", thing.axes), (".values", values)]
    return None


def _items(items: list[Any]) -> _Parts:
    few = len(items) <= _MOST_ITEMS
    return ((f"[{i}]" if few else "[...]", item) for i, item in enumerate(items))


def _label(key: Any) -> str:
    """Text for a key that is the same in every process."""
    if isinstance(key, tuple):
        return f"({', '.join(map(_label, key))})"
    if isinstance(key, str):
        return repr(str(key))
    return type(key).__name__ if _plain(key) is None else str(key)


def _of_object(thing: Any) -> tuple[str, _Parts]:
    if isinstance(thing, functools.partial):
        keywords = [(f".{name}", value) for name, value in thing.keywords.items()]
        return "object:", [(".func", thing.func), (".args", thing.args), *keywords]
    if isinstance(thing, types.MethodType):
        return "object:", [(".self", thing.__self__), (".func", thing.__func__)]
    if isinstance(thing, types.BuiltinMethodType):
        return "object:", [(".self", thing.__self__)]
    if _is_users(type(thing)):
        return "object:", []  # `_read` adds its attributes
    attributes = dict(_attributes(thing))
    if ".__wrapped__" in attributes:  # jax.jit and the like, whose caches are no data
        return "object:", [("()", attributes[".__wrapped__"])]
    if attributes or hasattr(thing, "__dict__"):
        return "object:", attributes.items()
    if type(thing).__module__.startswith("jax"):
        return "object:", []  # a device, say
    return _entry("text", pickle.dumps(thing, protocol=4)), []


def _attributes(thing: Any) -> Iterator[tuple[str, Any]]:
    for name, value in list(getattr(thing, "__dict__", {}).items()):
        yield f".{name}", value
    for base in type(thing).__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if isinstance(slot, types.MemberDescriptorType) and hasattr(thing, name):
                yield f".{name}", getattr(thing, name)


def _of_class(cls: type) -> Iterator[tuple[str, Any]]:
    members: dict[str, Any] = {}
    for base in filter(_is_users, reversed(cls.__mro__)):
        members.update(vars(base))
    for name, member in members.items():
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        special = name.startswith(("__", "_abc_")) and name != "__call__"
        is_descriptor = hasattr(type(member), "__get__") and not callable(member)
        if not (special or is_descriptor):
            yield f".{name}", member


def _of_function(function: Any, follow_globals: bool) -> Iterator[tuple[str, Any]]:
    code, is_users = function.__code__, _is_users(function)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield f".{name}", cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if not is_users:
        return
    last_first = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(last_first, (function.__defaults__ or ())[::-1], strict=False))
    named = {**defaults, **(function.__kwdefaults__ or {}), **vars(function)}
    yield from ((f".{name}", value) for name, value in named.items())
    global_names, all_names = _names_in(code)
    for name in global_names if follow_globals else ():
        if name not in function.__globals__:
            continue
        yield f".{name}", (value := function.__globals__[name])
        if isinstance(value, types.ModuleType) and _is_users(value):
            used = [attribute for attribute in all_names if attribute in vars(value)]
            yield from ((f".{name}.{each}", vars(value)[each]) for each in used)


@functools.lru_cache(1024)
def _names_in(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The globals that some code reads, and all names in it, attributes' too."""
    read = {i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL"}
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_names = _names_in(constant)
            read.update(inner_read)
            names.update(inner_names)
    return sorted(read), sorted(names)


def _is_users(thing: Any) -> bool:
    """Whether a function, class or module is from neither Python nor a library."""
    if isinstance(thing, types.FunctionType):
        return _is_users_module(str(thing.__globals__.get("__name__")))
    is_module = isinstance(thing, types.ModuleType)
    return _is_users_module(str(thing.__name__ if is_module else thing.__module__))


@functools.lru_cache(1024)
def _is_users_module(name: str) -> bool:
    package = name.partition(".")[0]
    if package in (*sys.stdlib_module_names, "zoquasar"):
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == "__main__" or not (
        "site-packages" in file or "dist-packages" in file
    )
