"""Checks a solution by running its controls through an adaptive integrator."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.mesh.functionals import totals
from dynopt_cpp.mesh.residuals import (
    Limits,
    Residuals,
    depends_on_time,
    probes_of,
    residuals,
    slacks,
)
from dynopt_cpp.mesh.sizes import curve_sizes, irregular, lasting
from dynopt_cpp.mesh.spacing import positions_at
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Group, Model
from dynopt_cpp.model.variables import (
    Variable,
    parse_bounds,
    parse_guess,
    parse_scale,
    positive_number,
)
from dynopt_cpp.results.evaluation import functional_values
from dynopt_cpp.results.piecewise import Piecewise, lagrange
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.integrators import Radau
from dynopt_cpp.simulation.replay import replay
from dynopt_cpp.transcription.element import Basis, basis_of

_GROWTH = 50.0  # a segment ends where the dynamics have amplified a disturbance this much
_MOST_SEGMENTS = 2000
_PLACES = np.array([0.15, 0.4, 0.65, 0.85, 1.0])  # in each piece, at which the states are compared


@dataclass(frozen=True)
class Verification:
    """A solution against its replay.

    `objective` is the replay's. `state_error`, `objective_error` and `violation` are each relative
    to the size of what they measure, and `ok` says that all three are within the tolerance.
    Unstable dynamics are replayed in several `segments`, each from the solution's own states.
    """

    ok: bool
    state_error: float
    objective: float
    objective_error: float
    violation: float
    segments: int
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.message


class _NoReplayError(Exception):
    """The integrator could not follow the solution; the text says why."""


def verify(model: Model, trajectory: Trajectory, objective: float, tol: float) -> Verification:
    """Replay the controls, and compare the states, the objective and the constraints."""
    tol = positive_number(tol, "tol in verify")
    if not (np.isfinite(trajectory.curves.values).all() and np.isfinite(trajectory.fixed).all()):
        return _failure("the solution is not finite")
    with np.errstate(all="ignore"):
        return checked(
            model, trajectory, objective, tol, tol / 100, curve_sizes(model, trajectory)
        )[0]


def checked(
    model: Model, trajectory: Trajectory, objective: float, tol: float, small: float, sizes: Floats
) -> tuple[Verification, Floats]:
    """The verification, and the error that the replay proves each element to have.

    That leaves out what unstable dynamics add. An error below `small` is taken as it is.
    """
    replayer = _Replayer(*_prepared(model, trajectory), sizes, small)
    try:
        segments = list(replayer.segments())
    except (_NoReplayError, ModelError) as error:
        return _failure(str(error)), np.zeros(len(trajectory.curves.mesh) - 1)
    replayed, basis = _joined(trajectory, [segment.curves for segment in segments])
    positions = positions_at(replayed.curves.mesh, trajectory.boundaries)
    found = residuals(model, replayed, probes_of(basis, 1), positions, sizes)
    whole, conditions = totals(model, replayed, found), model.conditions

    state_error = max(segment.error for segment in segments)
    value = whole.objective
    objective_error = (
        0.0 if model.objective is None else abs(value - objective) / whole.objective_size
    )
    misses = np.maximum(conditions.lower - whole.conditions, whole.conditions - conditions.upper)
    excess = _path_excess(model, trajectory, replayed, found, sizes)
    violation = float(np.append(misses / whole.condition_sizes, excess).max()) + 0.0
    errors = {
        "the states": state_error,
        "the objective": objective_error,
        "the constraints": violation,
    }
    faults = [f"{name} by {error:.1e}" for name, error in errors.items() if not error <= tol]
    how = "the replay" + (f" in {len(segments)} segments" if len(segments) > 1 else "")
    message = (
        f"{how} misses {', '.join(faults)} (relative; {tol:g} is allowed)"
        if faults
        else f"{how} agrees within {max(errors.values()):.1e}"
    )
    report = Verification(
        not faults, state_error, value, objective_error, violation, len(segments), message
    )
    proven = np.zeros(len(replayer.lasts))
    own = np.concatenate([segment.own_errors for segment in segments])
    proven[replayer.lasts] = own.reshape(-1, len(_PLACES)).max(axis=1)
    return report, proven


def _joined(solved: Trajectory, parts: list[Piecewise]) -> tuple[Trajectory, Basis]:
    """The segments as one trajectory, stored as collocation would store it."""
    basis = basis_of("radau", len(parts[0].nodes) - 1)
    mesh = np.concatenate([parts[0].mesh[:1], *(part.mesh[1:] for part in parts)])
    values = np.concatenate([part.values for part in parts], axis=1)
    values = values[: len(solved.curves.values)] @ lagrange(parts[0].nodes, basis.nodes).T
    return replace(solved, curves=Piecewise(mesh, basis.nodes, values)), basis


def _failure(reason: str) -> Verification:
    message = f"the solution could not be replayed: {reason}"
    return Verification(False, np.inf, np.nan, np.inf, np.inf, 0, message)


def _prepared(model: Model, trajectory: Trajectory) -> tuple[Model, Trajectory]:
    """The model and the trajectory in the form that a replay needs.

    A replay stops where the controls' pieces end. Without any it could step over a pulse, so a
    model that has none gets one that does nothing.
    """
    model = _with_known_functionals(model, trajectory)
    if len(model.controls) or not depends_on_time(model):
        return model, trajectory
    values = trajectory.curves.values
    curves = replace(trajectory.curves, values=np.concatenate([values, 0 * values[:1]]))
    return model.keep("with an idle control", lambda: _with_idle_control(model)), replace(
        trajectory, curves=curves
    )


def _with_idle_control(model: Model) -> Model:
    value, rate = (model.scope.symbol("", kind) for kind in (Kind.CONTROL, Kind.CONTROL_RATE))
    settings = (
        *parse_bounds(None, (), ""),
        parse_scale(None, (), ""),
        parse_guess(0.0, (), "", True),
    )
    idle = Variable("", Kind.CONTROL, (), np.array([value], np.int32), *settings, hidden=True)
    return replace(
        model, controls=Group(model.scope, [idle]), control_rates=np.array([rate], np.int32)
    )


def _with_known_functionals(model: Model, trajectory: Trajectory) -> Model:
    """The model with the solution's numbers for the point values and integrals in its equations."""
    graph = model.graph
    known = functional_values(
        model, trajectory, np.concatenate([p.equations.nodes for p in model.phases])
    )
    if not known:
        return model
    change = list(known), graph.constants(list(known.values()))
    phases = [
        replace(
            p, equations=replace(p.equations, nodes=graph.substitute(p.equations.nodes, *change))
        )
        for p in model.phases
    ]
    return replace(model, phases=phases)


@dataclass(frozen=True)
class _Segment:
    curves: Piecewise
    error: float
    own_errors: Floats  # by time, less the growth of a disturbance since the segment's start


class _Replayer:
    """Replays a trajectory in segments, over each of which disturbances grow only so much."""

    def __init__(self, model: Model, trajectory: Trajectory, sizes: Floats, small: float) -> None:
        self.model, self.trajectory, self.small = model, trajectory, small
        self.integrator = Radau(rtol=float(np.clip(small / 100, 1e-12, 1e-7)))
        self.states = slice(len(model.states))
        self.sizes = sizes[self.states, None]
        self.own = trajectory.curves.select(self.states)
        mesh = self.own.mesh
        lengths = np.diff(mesh)
        inside = mesh[1:, None] - lengths[:, None] * (1 - _PLACES)
        self.lasts = lengths > self.own.resolution
        self.times = inside[self.lasts].ravel()
        values = self.own.values[:, self.lasts] @ lagrange(self.own.nodes, _PLACES).T
        self.values = values.reshape(len(self.sizes), len(self.times))

    def segments(self) -> Iterator[_Segment]:
        """The segments in order: just one, unless the dynamics are unstable and that matters."""
        if not len(self.times):
            raise _NoReplayError("its horizon has no length")
        start, first, count = float(self.own.mesh[0]), 0, len(self.times)
        for _ in range(_MOST_SEGMENTS):
            times = self.times[first : first + count]
            curves, errors, failure = self._run(start, times, self._state_at(start))
            growth = np.ones(len(errors))
            # After a first cut the dynamics are known to be unstable, so look before running far.
            if failure or first > 0 or errors.max() > self.small:
                growth = self._growth(start, times[: len(errors)], curves)
            unstable = np.flatnonzero(growth > _GROWTH)
            if len(unstable):
                count = self._cut(first, int(unstable[0]))
            elif failure:
                raise _NoReplayError(failure)
            elif first + count < len(self.times):
                count *= 2
                continue
            count = min(count, len(errors))
            errors, start = errors[:count], float(times[count - 1])
            yield _Segment(_until(curves, start), float(errors.max()), errors / growth[:count])
            first, count = first + count, 2 * count + len(_PLACES)
            if first == len(self.times):
                return
        raise _NoReplayError(f"the dynamics are too unstable, even for {_MOST_SEGMENTS} segments")

    def _state_at(self, time: float) -> Floats:
        """The solution's states. Rounding must not take an initial value out of the model's domain."""
        model, state = self.model, self.own(np.array([time]), after=True)[:, 0]
        if time > self.own.mesh[0]:
            return state
        fixed = np.split(self.trajectory.fixed, [len(model.parameters)])
        stated = model.evaluate_fixed(np.maximum(model.initial, 0), fixed[0], fixed[1])
        agrees = (model.initial >= 0) & (np.abs(stated - state) <= self.small * self.sizes[:, 0])
        return np.where(agrees, stated, state)

    def _cut(self, first: int, stable: int) -> int:
        """How many times a segment covers. If it can, it ends on a mesh point, for accuracy."""
        whole = (first + stable) // len(_PLACES) * len(_PLACES) - first
        return whole if whole > 0 else max(stable, 1)

    def _run(self, start: float, times: Floats, state: Floats) -> tuple[Piecewise, Floats, str]:
        """The replay, its errors at the times that it reached, and why it failed if it did."""
        run = replay(self.model, self.trajectory, self.integrator, (start, times[-1]), state)
        curves = run.trajectory.curves
        reached = (
            times[: np.searchsorted(times, curves.mesh[-1], "right")] if run.message else times
        )
        first = int(np.searchsorted(self.times, times[0]))
        gaps = curves.select(self.states)(reached) - self.values[:, first : first + len(reached)]
        return curves, np.abs(gaps / self.sizes).max(axis=0, initial=0.0), run.message

    def _growth(self, start: float, times: Floats, curves: Piecewise) -> Floats:
        """The most that a disturbance at the start has grown by each time."""
        if not len(times):
            return np.ones(0)
        nudge = 100 * self.integrator.rtol
        state = self._state_at(start) + nudge * self.sizes[:, 0] * irregular(len(self.sizes))
        twin, errors, _ = self._run(start, times, state)
        reached = times[: len(errors)]
        gaps = twin.select(self.states)(reached) - curves.select(self.states)(reached)
        growth = np.full(len(times), np.inf if len(reached) else 1.0)
        growth[: len(reached)] = np.abs(gaps / self.sizes).max(axis=0, initial=nudge) / nudge
        return np.maximum.accumulate(growth)


def _until(curves: Piecewise, end: float) -> Piecewise:
    """The curves up to a time."""
    (piece,), (place,) = curves.locate(np.array([end]))
    values = curves.values[:, : piece + 1].copy()
    values[:, piece] = values[:, piece] @ lagrange(curves.nodes, place * curves.nodes).T
    return Piecewise(np.append(curves.mesh[: piece + 1], end), curves.nodes, values)


def _path_excess(
    model: Model, solved: Trajectory, replayed: Trajectory, found: Residuals, sizes: Floats
) -> float:
    """The largest excess over a bound or a path constraint, at several places in every step."""
    limits, mesh = Limits.of(model), replayed.curves.mesh
    if limits.is_control_bound.all():
        return 0.0
    excess = -np.fmin.reduce(slacks(model, found, sizes)[0], axis=2, initial=0.0)
    holders = solved.curves.locate((mesh[:-1] + mesh[1:]) / 2)[0]
    excess[limits.may_jump] *= lasting(np.diff(solved.curves.mesh)[holders] / np.ptp(mesh))
    return float(excess[~limits.is_control_bound].max())
