"""The single solves that an adaptive one is made of, and the search for a first solution."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.mesh.breaks import Placed, patience, solve_following
from dynopt_cpp.mesh.fixed import FixedMesh
from dynopt_cpp.mesh.junctions import Plan
from dynopt_cpp.mesh.sizes import irregular
from dynopt_cpp.mesh.spacing import positions_at, subdivided, with_points
from dynopt_cpp.mesh.trial import Trial
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.integrators import Radau
from dynopt_cpp.simulation.replay import replay
from dynopt_cpp.solvers.interior_point import InteriorPoint
from dynopt_cpp.transcription.guess import first_guess
from dynopt_cpp.transcription.horizon import mesh_at

_PATIENCE = 300  # iterations, for a solve that has others to fall back on
_LEAST_TOL = 1e-12
_SHAKE = 1e-6
_MOST_STEPS = 300  # of a simulation, that become elements


class StoppedError(Exception):
    """One of the user's limits has ended a solve."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.message)
        self.solution = solution


def _shaken(solution: Solution) -> Solution:
    """The solution as a guess that takes at least one Newton step."""
    trajectory = solution._trajectory
    curves = trajectory.curves
    states = sum(len(e.lower) for e in trajectory.entries.values() if e.kind == "state")
    values = curves.values.copy()
    values[:states] *= 1 + _SHAKE * irregular(len(curves.nodes))
    return replace(solution, _trajectory=replace(trajectory, curves=replace(curves, values=values)))


@dataclass
class Attempts:
    """Solves on meshes of up to `most` elements. The horizon of `fixed` must have its pins."""

    fixed: FixedMesh
    most: int
    meshes: list[int] = field(default_factory=list)  # the elements of each solve so far
    latest: Trial | None = None  # that succeeded

    def solve(
        self, mesh: Floats, earlier: Solution | None, plan: Plan | None, persist: bool = False
    ) -> Trial:
        """One solve. Unless it is to `persist`, it gives up early and tries no other start."""
        fixed, horizon, run = self.fixed, self.fixed.horizon, self.fixed.run
        if plan is not None:
            mesh = with_points(mesh, plan.cuts(), horizon.pinned)
            regime = plan.regime(horizon.model, fixed.basis.points, horizon.pinned)
            fixed = replace(fixed, horizon=replace(horizon, regime=regime))
        on_arcs = plan is not None and len(plan.cuts()) > 0  # where a good start is a near one
        iterations = _PATIENCE // (3 if on_arcs else 1) * (1 if self._has_barrier else 5)
        with patience(run, None if persist else iterations):
            placed = self._solve_closely(fixed, mesh, earlier, persist)
        self.meshes.append(len(placed.positions) - 1)
        if run.is_over(placed.solution.status):
            raise StoppedError(placed.solution)
        trial = Trial(horizon.model, fixed.basis, placed, plan)
        if placed.solution.success:
            self.latest = trial
        return trial

    def _solve_closely(
        self, fixed: FixedMesh, mesh: Floats, earlier: Solution | None, persist: bool
    ) -> Placed:
        run, lengths = fixed.run, np.diff(mesh)
        tol, before = run.tol, run.iterations
        if earlier is None:
            return solve_following(fixed, mesh, None, persist)
        try:
            if (
                self._has_barrier
            ):  # which treats all points alike, so short elements suffer the most
                run.tol = min(tol, max(tol * lengths.min() / lengths.mean(), _LEAST_TOL))
            placed = solve_following(fixed, mesh, earlier, persist)
            if run.iterations == before and len(mesh) != len(earlier.mesh):
                # Small values meet the tolerance even when they are wrong, and may grow later.
                placed = solve_following(fixed, mesh, _shaken(earlier), persist)
            too_close = run.tol < tol and placed.solution.status == "stalled"
        finally:
            run.tol = tol
        return solve_following(fixed, mesh, earlier, persist) if too_close else placed

    def first(self, start: Floats, guess: Solution | None, plan: Plan | None) -> Trial:
        """A solution on the first mesh or, since that may be too coarse to have one, on another."""
        failures = []
        for trial in self._openings(start, guess, plan):
            if trial.solution.success:
                return trial
            failures.append(trial)
        diagnosed = [t for t in failures[-2:] if t.solution.status in ("infeasible", "unbounded")]
        return (diagnosed or failures)[-1]

    def _openings(
        self, start: Floats, guess: Solution | None, plan: Plan | None
    ) -> Iterator[Trial]:
        yield self.solve(start, guess, plan)
        if (simulated := self._simulated(start)) is not None:
            steps = positions_at(simulated.mesh, simulated._trajectory.boundaries)
            steps = np.unique(steps[:: 1 + len(steps) // min(_MOST_STEPS, self.most)])
            pinned = self.fixed.horizon.pinned
            yield self.solve(with_points(start, steps, pinned, near=0.01), simulated, plan)
        room = max(self.most // (len(start) - 1), 1)
        yield self.solve(subdivided(start, min(3, room)), guess, plan, persist=True)
        if room > 3 or plan is not None:
            yield self.solve(subdivided(start, min(10, room)), guess, None)

    def _simulated(self, start: Floats) -> Solution | None:
        """The model integrated under the guessed controls. Its steps show where time runs fast."""
        horizon, nodes = self.fixed.horizon, self.fixed.basis.nodes
        model, constants = horizon.model, horizon.constants
        guess = first_guess(model, constants)
        mesh = horizon.times(mesh_at(start))
        times = mesh[:-1, None] + np.diff(mesh)[:, None] * nodes
        values = guess.at(times.ravel(), horizon.boundaries).reshape(-1, *times.shape)
        guessed = Trajectory.of(model, Piecewise(mesh, nodes, values), guess.parameters, constants)
        initial = model.evaluate_fixed(np.maximum(model.initial, 0), guess.parameters, constants)
        state = np.where(model.initial >= 0, initial, values[: len(initial), 0, 0])
        if not (len(state) and np.isfinite(state).all() and np.isfinite(values).all()):
            return None
        try:
            run = replay(model, guessed, Radau(rtol=1e-5), state=state)
        except ModelError:
            return None
        if run.message:
            return None
        return Solution(status="optimal", message="", objective=0.0, _trajectory=run.trajectory)

    @property
    def _has_barrier(self) -> bool:
        return isinstance(self.fixed.solver, InteriorPoint)
