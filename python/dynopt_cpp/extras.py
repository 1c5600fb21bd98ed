"""The optional dependencies."""

from importlib import import_module
from typing import Any


def need(module: str, extra: str) -> Any:
    """Import a module, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"this needs {package}: pip install 'dynopt-cpp[{extra}]'") from error
