"""The examples by name: each module here that has a `build()` for a problem, or a `fit()`."""

import pkgutil
from importlib import import_module
from types import ModuleType

from dynopt_cpp import examples


def catalogue() -> dict[str, ModuleType]:
    """The modules of the examples, by their names on the command line."""
    modules = {
        entry.name.replace("_", "-"): import_module(f"{examples.__name__}.{entry.name}")
        for entry in pkgutil.iter_modules(examples.__path__)
    }
    return {name: m for name, m in modules.items() if hasattr(m, "build") or hasattr(m, "fit")}
