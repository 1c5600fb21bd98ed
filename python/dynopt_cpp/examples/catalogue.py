"""The examples by name: each module here that has a `build()` for a problem, or a `fit()`."""

import pkgutil
from importlib import import_module
from types import ModuleType
from typing import Any

import dynopt_cpp as dy
from dynopt_cpp import examples

# The arguments of `solve` for an example that is there to show another method than the default.
SETTINGS: dict[str, dict[str, Any]] = {
    "large-column": {
        "method": dy.SingleShooting(1, dy.Radau(1e-5)),
        "solver": dy.SSQP(),
        "tol": 1e-4,
    },
}


def catalogue() -> dict[str, ModuleType]:
    """The modules of the examples, by their names on the command line."""
    modules = {
        entry.name.replace("_", "-"): import_module(f"{examples.__name__}.{entry.name}")
        for entry in pkgutil.iter_modules(examples.__path__)
    }
    return {name: m for name, m in modules.items() if hasattr(m, "build") or hasattr(m, "fit")}
