"""Solving on a mesh whose points must follow break points that move against it.

A fixed time moves against the mesh of a free horizon, and a time that is a parameter moves against
any. Within one solve the break points keep their order and stay inside their stage. Where that
stops the optimizer, the mesh is laid out anew for the next.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dynopt_cpp.arrays import Bools, Floats
from dynopt_cpp.mesh.fixed import FixedMesh
from dynopt_cpp.mesh.spacing import positions_at, with_points
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.switches import break_points
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run
from dynopt_cpp.transcription.guess import first_guess
from dynopt_cpp.transcription.horizon import (
    SAME,
    Horizon,
    distances,
    mesh_at,
    movable_samples,
    timing_entries,
    timing_symbols,
)
from dynopt_cpp.transcription.motion import SQUEEZE, Motion
from dynopt_cpp.transcription.regime import Drift

_MOST_LAYOUTS = 60
_MANY = 20
_LAYOUT_ITERATIONS = 50
_MISPLACED = 1e-7  # of a stage
_APART = 1e-9  # of a stage: a break point nearer to a pinned one has met it
_STEP = 1e-6
_NUDGE = 1e-3
_LOOKS_AHEAD = 10.0, 11.0  # in lengths of the last stage


@dataclass(frozen=True)
class Placed:
    """A solution, with the positions of its mesh points before the solve and after it."""

    solution: Solution
    horizon: Horizon
    laid_out: Floats
    positions: Floats

    def anchors(self) -> Floats:
        """The positions of the pinned points and of the break points, after the solve."""
        return np.interp(self.horizon.anchors(), self.laid_out, self.positions)


@contextmanager
def patience(run: Run, iterations: int | None) -> Iterator[None]:
    """Allow only that many more iterations for now."""
    allowed = run.max_iter
    if iterations is not None:
        run.max_iter = min(run.iterations + iterations, 2**31 - 1 if allowed is None else allowed)
    try:
        yield
    finally:
        run.max_iter = allowed


def solve_following(
    fixed: FixedMesh, positions: Floats, earlier: Solution | None, persist: bool = True
) -> Placed:
    """Solve on the mesh with the break points added. The horizon must have its pins."""
    horizon = fixed.horizon
    model, constants = horizon.model, horizon.constants
    if not len(timing_entries(model)):
        return _solve(fixed, positions, earlier, persist)
    if earlier is None and len(_breaks(model, np.append(horizon.parameters, constants))) > _MANY:
        # Passing them one by one would be slow, and so many are nearly a smooth curve.
        with patience(fixed.run, _LAYOUT_ITERATIONS):
            rough = fixed.solve(mesh_at(positions), None, persist=False)
        earlier = rough if np.isfinite(rough.objective) else None
    source = None if earlier is None else earlier._trajectory
    parameters = first_guess(model, constants, source).parameters
    parameters = _off_pins(horizon, parameters)
    strides = _Strides(model, np.zeros(len(parameters)), [])
    for _ in range(_MOST_LAYOUTS):
        placed, stopped = _on_layout(fixed, positions, parameters, earlier, persist)
        if stopped is None:
            return placed
        found = placed.solution._trajectory.fixed[: len(parameters)]
        step = (found - parameters) * stopped
        if 0 < np.abs(step).max() < _MISPLACED * np.ptp(placed.solution.mesh):
            return placed  # the optimum lies on a break point
        parameters = strides.beyond(found, step)
        earlier = _restarted(placed.solution, parameters)
    placed.solution.status = "stalled"
    placed.solution.message = "the free times do not settle against the model's break points"
    return placed


@dataclass
class _Strides:
    """Takes parameters past the break points that stop them, and further each time in a row."""

    model: Model
    travel: Floats
    passed: list[Floats]  # where a break point was passed by the least stride

    def beyond(self, found: Floats, step: Floats) -> Floats:
        """The parameters for the next layout, after a solve that was stopped on taking `step`."""
        group = self.model.parameters
        self.travel = np.where(self.travel * step > 0, self.travel + step, step)
        moving = np.count_nonzero(timing_entries(self.model) < len(group))
        obstacle = np.where(step != 0, found + step * (moving / SQUEEZE - 1), np.nan)
        if any(np.allclose(obstacle, old, 1e-7, 0, equal_nan=True) for old in self.passed):
            return found  # the other side has sent it back, so close in from this one
        least = np.nan_to_num(obstacle - found) + 0.1 * step
        for stride in (least + (self.travel - step), least):
            beyond = np.clip(found + stride, group.lower, group.upper)
            if (np.diff(self.model.boundaries(beyond)) > 0).all():
                self.passed += [obstacle] * bool((stride == least).all())
                return beyond
        return found


def _on_layout(
    fixed: FixedMesh, positions: Floats, parameters: Floats, earlier: Solution | None, persist: bool
) -> tuple[Placed, Bools | None]:
    """Solve with the break points that those parameters give.

    If they were not the solution's, also say which parameters went as far as they could.
    """
    horizon, model = fixed.horizon, fixed.horizon.model
    kept = np.union1d(horizon.pinned, horizon.regime.edges if horizon.regime else [])
    drift = _drift(model, np.concatenate([parameters, horizon.constants]), kept)
    mesh = positions if drift is None else with_points(positions, drift.positions, kept, 0.1)
    latest = _latest(model, parameters, horizon.constants)
    moving = replace(fixed, horizon=replace(horizon, drift=drift, latest=latest))
    lower, upper = Motion(moving.horizon, mesh_at(mesh)).parameter_range()
    # Across a break point that is not on the mesh a solver may never converge, so look early.
    for iterations in (_LAYOUT_ITERATIONS, None):
        with patience(fixed.run, iterations):
            placed = _solve(moving, mesh, earlier, persist and iterations is None)
        status, found = placed.solution.status, placed.solution._trajectory.fixed
        if fixed.run.is_over(status) or status in ("unbounded", "evaluation_error"):
            break
        step = found[: len(parameters)] - parameters
        stopped = np.abs(step) > 0.999 * np.abs(np.where(step > 0, upper, lower) - parameters)
        if stopped.any() or (distances(_breaks(model, found), placed.positions) > _MISPLACED).any():
            return placed, stopped
        if _has_passed_a_sample(placed):
            return placed, stopped
        if placed.solution.success:
            break
    return placed, None


def _latest(model: Model, parameters: Floats, constants: Floats) -> float:
    """How far a free final time may go in one solve towards a break point that lies beyond it."""
    is_end, last = model.parameters.nodes == model.phases[-1].end, len(model.phases) - 1
    if not is_end.any():
        return np.inf
    start, end = model.boundaries(parameters)[-2:]
    near, far = (
        _break_times(model, last, np.append(np.where(is_end, later, parameters), constants))[0]
        for later in end + (end - start) * np.array(_LOOKS_AHEAD)
    )
    steady = near[(near > end) & (distances(near, far) < _MISPLACED * (end - start))]
    moving = int(np.count_nonzero(timing_entries(model) < len(parameters)))
    return float(end + SQUEEZE / max(moving, 1) * (steady[0] - end)) if len(steady) else np.inf


def drifting(horizon: Horizon, parameters: Floats) -> Horizon:
    """The horizon on which the mesh follows the break points, near those parameters."""
    if not len(timing_entries(horizon.model)):
        return horizon
    horizon = horizon.with_pins(samples=False)
    fixed = np.concatenate([parameters, horizon.constants])
    return replace(horizon, drift=_drift(horizon.model, fixed, horizon.pinned))


def _off_pins(horizon: Horizon, parameters: Floats) -> Floats:
    """The parameters, nudged if they put a break point on a pinned one, where it could not move."""
    model, group = horizon.model, horizon.model.parameters
    entries = timing_entries(model)
    movable = np.isin(np.arange(len(group)), entries)
    movable &= ~np.isin(group.nodes, [phase.end for phase in model.phases])
    if not movable.any():
        return parameters
    step = _NUDGE * movable * np.where(parameters != 0, parameters, np.ptp(horizon.boundaries))

    def loose(values: Floats) -> int:
        breaks = _breaks(model, np.append(values, horizon.constants))
        return int((distances(breaks, horizon.pinned) > _MISPLACED).sum())

    nudged = (np.clip(parameters + sign * step, group.lower, group.upper) for sign in (1, -1))
    return max([parameters, *nudged], key=loose)


def _has_passed_a_sample(placed: Placed) -> bool:
    """Whether a break point has crossed the time of a `dy.at`, which then used the wrong side."""
    horizon = placed.horizon
    if horizon.drift is None:
        return False
    samples = np.add(*horizon.place(horizon.nominal(horizon.model.points.where, "dy.at")))
    before = horizon.drift.positions
    low, high = np.sort([before, np.interp(before, placed.laid_out, placed.positions)], axis=0)
    samples = np.sort(samples)
    return bool(
        (np.searchsorted(samples, high - _MISPLACED) > np.searchsorted(samples, low - _APART)).any()
        and (high - low).max() > _MISPLACED
    )


def _restarted(earlier: Solution, parameters: Floats) -> Solution:
    """The solution as a guess, with other parameters."""
    fixed = np.concatenate([parameters, earlier._trajectory.fixed[len(parameters) :]])
    return replace(earlier, _trajectory=replace(earlier._trajectory, fixed=fixed))


def _solve(fixed: FixedMesh, positions: Floats, earlier: Solution | None, persist: bool) -> Placed:
    horizon = fixed.horizon
    solution = fixed.solve(mesh_at(positions), earlier, persist)
    moved = positions
    if horizon.drift is not None or (horizon.regime is not None and len(horizon.regime.junctions)):
        trajectory = solution._trajectory
        found = positions_at(trajectory.curves.mesh, np.maximum.accumulate(trajectory.boundaries))
        phases = np.minimum(positions.astype(int), len(horizon.boundaries) - 2)
        lasts = np.diff(trajectory.boundaries)[phases] > 1e6 * trajectory.curves.resolution
        moved = np.where(lasts & (distances(positions, horizon.pinned) > SAME), found, positions)
        if not (np.diff(moved) > 0).all():
            moved = positions
    return Placed(solution, horizon, positions, moved)


def _break_times(model: Model, phase: int, fixed: Floats) -> tuple[Floats, Floats]:
    """A stage's break points, and its two ends."""
    parameters, constants = np.split(fixed, [len(model.parameters)])
    ends = model.boundaries(parameters)[phase : phase + 2]
    if not len(timing_symbols(model, phase)):
        return np.zeros(0), ends
    samples = model.evaluate_fixed(movable_samples(model), parameters, constants)
    inside = samples[(samples > ends[0]) & (samples < ends[1])]
    return np.union1d(break_points(model, phase, parameters, constants), inside), ends


def _breaks(model: Model, fixed: Floats) -> Floats:
    """The positions of the break points that move."""
    found = (_break_times(model, k, fixed) for k in range(len(model.phases)))
    return np.concatenate([k + positions_at(*stage) for k, stage in enumerate(found)])


def _drift(model: Model, fixed: Floats, kept: Floats) -> Drift | None:
    """How the break points move with the parameters and constants, by differences."""
    positions = _breaks(model, fixed)
    positions = positions[distances(positions, kept) > _APART]
    if not len(positions):
        return None
    count = len(model.parameters)
    boundaries = model.boundaries(fixed[:count])
    slopes, phases = np.zeros((len(positions), len(fixed))), positions.astype(int)
    is_time = np.isin(model.fixed, [phase.end for phase in model.phases])
    for entry in timing_entries(model).tolist():
        shifted = fixed.copy()
        size = np.ptp(boundaries) if is_time[entry] else abs(fixed[entry]) or np.ptp(boundaries)
        shifted[entry] += _STEP * size
        others = _breaks(model, shifted)
        if len(others):
            after = np.minimum(np.searchsorted(others, positions), len(others) - 1)
            steps = others[np.stack([np.maximum(after - 1, 0), after])] - positions
            step = np.where(np.abs(steps[0]) < np.abs(steps[1]), *steps)
            step[np.abs(step) < 1e-14] = 0.0
            durations = np.diff(model.boundaries(shifted[:count]))[phases]
            slopes[:, entry] = step * durations / (shifted[entry] - fixed[entry])
    return Drift(positions, fixed, slopes)
