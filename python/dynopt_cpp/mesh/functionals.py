"""The objective and the point constraints along a trajectory, and how large they are."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.mesh.residuals import Residuals
from dynopt_cpp.mesh.sizes import NUDGE, irregular
from dynopt_cpp.model.ops import ZERO, Tape
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.lifting import lifting
from dynopt_cpp.transcription.scaling import is_free_time

_CHUNK = 4_000_000  # values evaluated at once


@dataclass(frozen=True)
class Totals:
    """The objective, in the user's sign, and the conditions' residuals, each with its size."""

    objective: float
    objective_size: float
    conditions: Floats
    condition_sizes: Floats


class _Compiled:
    def __init__(self, model: Model) -> None:
        graph, points, conditions = model.graph, model.points, model.conditions
        distinct, self.expression_of = np.unique(points.expressions, return_inverse=True)
        inputs = np.concatenate([model.instant, model.fixed, lifting(model).lifted])
        self.points = Tape(graph, inputs, distinct)
        self.times = Tape(graph, model.fixed, points.where)
        sides = [side for s in conditions.statements for side in (s.left, s.right)]
        nodes = np.array([model.objective or ZERO, *conditions.nodes, *sides])
        self.totals = Tape(
            graph, np.r_[model.fixed, points.symbols, model.integrals.symbols], nodes
        )


def totals(model: Model, trajectory: Trajectory, found: Residuals) -> Totals:
    """The totals. Their own values may be zero, so their responses to a nudge count as sizes too."""
    compiled: _Compiled = model.keep("totals", lambda: _Compiled(model))
    piece, place = trajectory.curves.locate(compiled.times(trajectory.fixed))
    rise = 0.5 + 0.5 * piece / len(found.lengths)  # so that the nudges at two times differ
    points = np.empty((len(piece), 2))
    step = max(1, _CHUNK // (len(found.nudge) * len(trajectory.curves.nodes)))
    for first in range(0, len(piece), step):
        part = slice(first, first + step)
        inputs = trajectory.inputs(model, piece[part], place[part])
        inputs = np.vstack([inputs, np.repeat(found.lifted[:, None], inputs.shape[1], axis=1)])
        own = compiled.expression_of[part], np.arange(inputs.shape[1])
        points[part, 0] = compiled.points(inputs)[own]
        points[part, 1] = compiled.points(inputs + found.nudge[:, None] * rise[part])[own]
    weights = found.probes.weights
    integrals = found.integrands[..., : len(weights)] @ weights @ found.lengths
    changes = np.nan_to_num(found.integrand_responses, posinf=0, neginf=0) @ found.lengths
    fixed = found.nudge[len(model.instant) :][: len(model.fixed)].copy()
    free_times = np.flatnonzero(is_free_time(model)[len(trajectory.curves.values) :])
    fixed[free_times] = NUDGE * found.lengths.sum() * irregular(len(free_times))
    arguments = [
        np.stack([trajectory.fixed, trajectory.fixed + fixed], axis=1),
        points,
        np.stack([integrals, integrals + changes], axis=1),
    ]
    values, nudged = compiled.totals(np.vstack(arguments)).T
    count = 1 + len(model.conditions)
    responses = np.nan_to_num(np.abs(nudged - values), posinf=0)[:count]
    sides = np.abs(values[count:]).reshape(-1, 2).max(axis=1)
    sizes = np.fmax(sides, responses[1:] / NUDGE)
    return Totals(
        model.sign * float(values[0]) + 0.0,
        float(np.fmax(abs(values[0]), responses[0])) or 1.0,
        values[1:count],
        np.where(sizes > 0, sizes, 1.0),
    )
