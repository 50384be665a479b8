"""Programs depend on these names and signatures. Add to them; never change one."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import zoquasar as zq

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    def plain(parameter):
        return parameter.replace(annotation=parameter.empty)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(p) for p in parameters if p.name[0] != "_"]))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif thing is zq.Status:
        yield from (f"{name}.{status.name} = {status.value}" for status in thing)
    else:
        yield name + signature(thing)
        members = inspect.getmembers(thing) if inspect.isclass(thing) else ()
        for member, value in members:
            if member[0] != "_" and isinstance(value, property):
                yield f"{name}.{member}"
            elif member[0] != "_" and inspect.isfunction(value):
                yield f"{name}.{member}{signature(value)}"


def parse(line):
    """The name, and a signature whose defaults are their own text."""
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, inspect.Signature()
    function = ast.parse(f"def f({rest}: pass")
    arguments = function.body[0].args
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [d and ast.Constant(ast.unparse(d)) for d in defaults]
    namespace = {}
    exec(ast.unparse(function), namespace)
    return name, inspect.signature(namespace["f"])


def accepts_every_call(new, old):
    def positional(signature):
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return [name for name, p in signature.parameters.items() if p.kind == kind]

    def keeps(p):
        now = new.parameters.get(p.name)
        return now and now.kind == p.kind and p.default in (p.empty, now.default)

    added = [p for name, p in new.parameters.items() if name not in old.parameters]
    return (
        all(map(keeps, old.parameters.values()))
        and positional(new)[: len(positional(old))] == positional(old)
        and all(p.default is not p.empty for p in added)
    )


def test_every_public_name_and_signature_is_pinned():
    assert set(describe("zq", zq)) <= set(PINNED.read_text().splitlines())


def test_every_call_that_was_ever_pinned_still_works():
    """The list only grows: a signature that gains a keyword gets a second line."""
    current = dict(map(parse, describe("zq", zq)))
    for name, old in map(parse, PINNED.read_text().splitlines()):
        assert accepts_every_call(current[name], old), name


@pytest.mark.parametrize(
    "new",
    ["f(a)", "f(b, a=1)", "f(a, b=2)", "f(a, *, b=1)", "f(a, b=1, *, c)", "f(a, b)"],
)
def test_a_break_is_noticed(new):
    assert not accepts_every_call(parse(new)[1], parse("f(a, b=1)")[1])


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import zoquasar
assert before == {name: jax.config.values[name] for name in before}
assert not {"matplotlib", "cma", "sklearn", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # fails once a backend has started
"""
    finished = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
