"""The values of all variables, by name. A trajectory needs no model."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.statement import SIDE, Model
from dynopt_cpp.results.piecewise import Piecewise

VARYING = ("state", "algebraic", "control")


@dataclass(frozen=True)
class Entry:
    """Where a variable's components lie: among the curves if it varies, else the fixed values."""

    kind: str  # one of VARYING, "parameter" or "constant"
    rows: slice
    shape: tuple[int, ...]
    lower: Floats
    upper: Floats
    hidden: bool  # made by the library, such as a free time


@dataclass(frozen=True)
class Trajectory:
    """`curves` holds states, algebraics and controls; `fixed` holds parameters, then constants."""

    entries: dict[str, Entry]
    curves: Piecewise
    fixed: Floats
    boundaries: Floats  # the start, the cuts between stages, and the end; all are mesh points

    @staticmethod
    def of(model: Model, curves: Piecewise, parameters: Floats, constants: Floats) -> "Trajectory":
        """The trajectory of a model, from values in the model's order."""
        entries = model.keep("entries", lambda: _entries(model))
        fixed = np.concatenate([parameters, constants])
        return Trajectory(entries, curves, fixed, model.boundaries(parameters))

    def values(self, name: str, t: Floats, after: bool = False) -> Floats:
        """A variable's components (first axis) at the times `t`. Controls keep to their bounds."""
        entry = self.entries[name]
        if entry.kind not in VARYING:
            return np.repeat(self.fixed[entry.rows, None], len(t), axis=1)
        values = self.curves.select(entry.rows)(t, after)
        if entry.kind == "control":
            return np.clip(values, entry.lower[:, None], entry.upper[:, None])
        return values

    def inputs(self, model: Model, piece: Ints, place: Floats) -> Floats:
        """The values of `model.instant` and then `model.fixed`, at places inside pieces."""
        curves, controls = self.curves, model.controls
        states = len(model.states)
        first_control = states + len(model.algebraics)
        values, slopes = curves.inside(piece, place), curves.slopes_inside(piece, place)
        start = curves.mesh[piece]
        length = curves.mesh[piece + 1] - start
        return np.concatenate(
            [
                values[:states],
                slopes[:states],
                values[states:first_control],
                values[first_control:].clip(controls.lower[:, None], controls.upper[:, None]),
                slopes[first_control:],
                [start + length * place, start + length * place.clip(SIDE, 1 - SIDE)],
                self.fixed[:, None].repeat(len(piece), axis=1),
            ]
        )


def _entries(model: Model) -> dict[str, Entry]:
    entries = {}
    for kinds in (
        {"state": model.states, "algebraic": model.algebraics, "control": model.controls},
        {"parameter": model.parameters, "constant": model.constants},
    ):
        first = 0
        for kind, group in kinds.items():
            for v in group.variables:
                rows = slice(first, first + len(v.nodes))
                entries[v.name] = Entry(kind, rows, v.shape, v.lower, v.upper, v.hidden)
                first = rows.stop
    return entries
