"""Where things have moved to, so that pickles which name their old modules load.

A row takes effect once its old module is gone. A module that stays must itself keep
the names that were pickled. Nothing is imported until a pickle asks for it.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old name: new name, both below `zoquasar`. A row for a module covers all its names,
# and a row for one name wins over it.
MOVED = {
    "constraints._prox": "constraints._projections",
    "drivers._history": "drivers.report._history",
    "drivers._result": "drivers.report._result",
    "methods._adaptive": "methods._local",
    "methods._adaptive._method": "methods._local",
    "methods._gauss_newton": "methods._local",
    "methods._gauss_newton._method": "methods._local",
    "oracle._keys": "oracle._directions",
    "oracle._model": "oracle._objective",
    "systems._calibrate": "systems._calibration._result",
    "systems._calibration._complex": "systems._calibration._simulator",
    "systems._fit": "systems._score",
    "systems._identify_model": "systems._identification._model",
    "systems._linear_loss": "systems._linear._loss",
    "systems._rollout": "systems._simulation._rollout",
    "transforms._estimate_gradient": "transforms._rm",
    "transforms._rm_armijo": "transforms._rm",
}


class _OldModules:
    """Python's last resort for an import: an empty module that forwards its names."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if any(f"zoquasar.{old}.".startswith(f"{name}.") for old in MOVED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("zoquasar.")

        def forward(name: str) -> Any:
            if f"{old}.{name}" in MOVED:
                home, _, name = MOVED[f"{old}.{name}"].rpartition(".")
            elif old in MOVED and not name.startswith("__"):
                home = MOVED[old]
            else:
                raise AttributeError(f"{module.__name__} has no attribute {name!r}.")
            return getattr(importlib.import_module(f"zoquasar.{home}"), name)

        vars(module)["__getattr__"] = forward


sys.meta_path.append(_OldModules())
