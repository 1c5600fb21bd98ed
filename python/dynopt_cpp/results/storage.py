"""Loading a saved solution."""

import dataclasses
import os
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import DataError
from dynopt_cpp.results.archive import NOT_PARTS, read
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import VARYING, Entry, Trajectory


class Loaded(Solution):
    """A solution from a file. After shooting, its mesh is coarser than its curves' pieces."""

    _mesh: Floats | None = None

    @property
    def mesh(self) -> Floats:
        """The boundaries of the elements or shooting intervals, in real time."""
        return super().mesh if self._mesh is None else self._mesh.copy()


def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `sol.save` wrote. The solution evaluates, plots and warm-starts without its model.

    A truncated, foreign or newer file raises `DataError`.
    """
    document = read(path)
    try:
        parts = {f"_{name}": value for name, value in document.get("parts", {}).items()}
        known = {field.name for field in dataclasses.fields(Solution)} - NOT_PARTS
        given = {name: value for name, value in (document | parts).items() if name in known}
        given |= {"objective": float(document["objective"]), "stats": dict(document["stats"])}
        solution = Loaded(**given, _trajectory=_trajectory(document))
        solution._mesh = np.array(document["mesh"], float)
        return solution
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged: {error!r}") from error


def _trajectory(document: dict[str, Any]) -> Trajectory:
    curves = document["curves"]
    fixed, boundaries = (
        np.array(document[name], float).ravel() for name in ("fixed", "boundaries")
    )
    entries = {}
    for variable in document["variables"]:
        name, kind, first = str(variable["name"]), variable["kind"], int(variable["first"])
        shape = tuple(map(int, variable["shape"]))
        lower, upper = (np.array(variable[side], float) for side in ("lower", "upper"))
        rows = slice(first, first + len(lower))
        available = len(curves.values if kind in VARYING else fixed)
        if not lower.shape == upper.shape == (shape or (1,)) or first < 0 or rows.stop > available:
            raise ValueError(f"the variable {name} does not match the stored values")
        entries[name] = Entry(kind, rows, shape, lower, upper, bool(variable["hidden"]))
    return Trajectory(entries, curves, fixed, boundaries)
