"""Bilevel element placement (Tanartkit and Biegler 1994, section 5).

The inner problem is the solve on a fixed mesh. The outer one moves the mesh points, within bounds
on the lengths and with the error constraints as an exact penalty. Its objective has a kink wherever
a mesh point meets a switch, which is just where its optimum lies, so it is solved by a proximal
bundle method (Kiwiel) and not by SQP.
"""

from dataclasses import dataclass, replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.mesh.attempts import Attempts
from dynopt_cpp.mesh.trial import Trial
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.solvers.qp import solve_qp
from dynopt_cpp.transcription.horizon import SAME, distances, mesh_at
from dynopt_cpp.transcription.sensitivity import KktSensitivities

_SHORTEST = 0.01  # of an element's first length
_MOST_MOVERS = 24  # points that move on their own; others keep their proportions between them
_MOST_STEPS = 80
_LOOSE = 1e-2  # the states' error that is allowed when no accuracy is asked for
_DOUBT = 2.0  # times its estimated error is added to the objective, so that errors never pay
_PENALTY = 10.0
_DIFFERENCE = 1e-5  # of a stage


@dataclass(frozen=True)
class Outer:
    """The outer problem, in the displacements of some points of the first trial's mesh.

    With `differences`, gradients come from more inner solves and not from their sensitivities.
    """

    attempts: Attempts
    first: Trial
    start: Floats  # the mesh
    hats: Floats  # by mesh point and mover
    allowed: float  # the error of the states
    differences: bool

    @staticmethod
    def of(
        attempts: Attempts, first: Trial, start: Floats, accuracy: float | None, differences: bool
    ) -> "Outer":
        """The outer problem around the solution on the mesh `start`."""
        is_pinned = distances(start, attempts.fixed.horizon.pinned) <= SAME
        free = start[~is_pinned]
        movers = free[:: -(-len(free) // _MOST_MOVERS) or 1]
        knots = np.union1d(start[is_pinned], movers)
        hats = np.array([np.interp(start, knots, 1.0 * (knots == mover)) for mover in movers])
        allowed = accuracy or max(_LOOSE, float(first.state_errors.max()))
        return Outer(attempts, first, start, hats.reshape(-1, len(start)).T, allowed, differences)

    def inner(self, moves: Floats, earlier: Trial) -> Trial:
        """The solve on the moved mesh."""
        return self.attempts.solve(
            self.start + self.hats @ moves, earlier.solution, earlier.planned
        )

    def merit(self, trial: Trial) -> float:
        """The outer objective."""
        objective = trial.model.sign * trial.solution.objective / self.first.objective_size
        return objective + self._penalty(trial)

    def gradient(self, moves: Floats, trial: Trial) -> Floats:
        """Of the merit, by mover."""
        if self.differences:
            steps = _DIFFERENCE * np.eye(len(moves))
            merits = [
                [self.merit(self.inner(moves + s, trial)) for s in (step, -step)] for step in steps
            ]
            return np.subtract(*np.transpose(merits)) / (2 * _DIFFERENCE)
        sensitivities, laid_out = trial.solution._sensitivities, trial.placed.laid_out
        assert isinstance(sensitivities, KktSensitivities)
        mesh = self.start + self.hats @ moves
        hats = np.array([np.interp(laid_out, mesh, hat) for hat in self.hats.T])
        hats[:, distances(laid_out, trial.placed.horizon.anchors()) <= SAME] = 0.0
        gradient = hats @ sensitivities.mesh_gradient() / self.first.objective_size
        if self._penalty(trial) > 1e-10:
            for k, hat in enumerate(hats):
                moved = _predicted(trial, hat, *sensitivities.mesh_response(hat))
                gradient[k] += (self._penalty(moved) - self._penalty(trial)) / (_DIFFERENCE / 100)
        return gradient

    def _penalty(self, trial: Trial) -> float:
        excess = np.maximum(trial.state_errors - self.allowed, 0).sum() + trial.limit_errors.max()
        return float(_DOUBT * trial.objective_errors.max() + _PENALTY * excess)


def _predicted(trial: Trial, direction: Floats, values: Floats, parameters: Floats) -> Trial:
    """The trial after a very small move of its mesh, to first order."""
    step, model, old = _DIFFERENCE / 100, trial.model, trial.solution._trajectory
    positions = trial.positions + step * direction
    parameters = old.fixed[: len(parameters)] + step * parameters
    times = trial.placed.horizon.times(mesh_at(positions), model.boundaries(parameters))
    curves = Piecewise(times, old.curves.nodes, old.curves.values + step * values)
    trajectory = Trajectory.of(model, curves, parameters, old.fixed[len(parameters) :])
    solution = replace(trial.solution, _trajectory=trajectory)
    return replace(trial, placed=replace(trial.placed, solution=solution, positions=positions))


def placed(outer: Outer) -> Trial:
    """The inner solution on the best mesh that the outer iteration finds."""
    best, center = outer.first, np.zeros(outer.hats.shape[1])
    if not len(center):
        return best
    merit, tol = outer.merit(best), outer.attempts.fixed.run.tol
    cuts = [(center, merit, outer.gradient(center, best))]
    stiffness = np.linalg.norm(cuts[0][2]) / (0.3 * np.diff(outer.start).min())
    for _ in range(_MOST_STEPS if stiffness > 0 else 0):
        step, promised = _bundle_step(outer, cuts[-2 * len(center) - 4 :], center, merit, stiffness)
        if not promised > tol / 10:
            break
        trial = outer.inner(center + step, best)
        if not trial.solution.success:
            stiffness *= 10
            continue
        value = outer.merit(trial)
        cuts.append((center + step, value, outer.gradient(center + step, trial)))
        if merit - value >= 0.1 * promised:
            stiffness /= 2 if merit - value >= 0.7 * promised else 1
            best, center, merit = trial, center + step, value
        else:
            stiffness *= 1.5
            cuts.append(min(cuts, key=lambda cut: cut[1]))  # the center's own stays in the bundle
    return best


def _bundle_step(
    outer: Outer,
    cuts: list[tuple[Floats, float, Floats]],
    center: Floats,
    merit: float,
    stiffness: float,
) -> tuple[Floats, float]:
    """The step that minimizes the highest of the tangent planes plus a spring; and the promised gain."""
    points, values, slopes = (np.array(part) for part in zip(*cuts, strict=True))
    away = center - points
    # The merit is not convex, so a plane from afar counts for less.
    gaps = np.abs(merit - values - (slopes * away).sum(axis=1)) + 0.01 * stiffness * (away**2).sum(
        axis=1
    )
    size = np.abs(slopes).max() or 1.0
    stretch, first = np.diff(outer.hats, axis=0), np.diff(outer.start)
    room = (1 - _SHORTEST) * first + stretch @ center
    rows = np.block(
        [[slopes / size, -np.ones((len(gaps), 1))], [-stretch, np.zeros((len(first), 1))]]
    )
    curvature = np.diag(np.append(np.full(len(center), stiffness / size), 1e-3))
    rise = np.append(np.zeros(len(center)), 1.0)
    result = solve_qp(curvature, rise, rows, upper=np.append(gaps / size, np.maximum(room, 0)))
    return result.x[:-1], float(-result.x[-1] * size) if result.success else 0.0
