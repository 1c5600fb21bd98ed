"""Whether growing modes make a problem with no freedom too sensitive to be solved.

A boundary value problem is well conditioned only if each mode that grows fast is held by a
condition at a later time, and each that decays fast by one at an earlier time (Ascher, Mattheij
and Russell, Numerical Solution of Boundary Value Problems for ODEs, 1988, section 3.4).
"""

from typing import NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.diagnosis.freedom import count
from dynopt_cpp.diagnosis.probing import Probe
from dynopt_cpp.diagnosis.structure import check_equations
from dynopt_cpp.diagnosis.wording import listed
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.trajectory import Trajectory

_GROWTH = np.log(1e10)  # of an error, beyond which the solver's tolerance decides the answer
_RELATIVE = np.log(1e2)  # by which the error must also outgrow the solution itself
_MOST_VARIABLES = 200
_WORK = 4e6  # pieces times the cube of the number of variables
_FIRST_LOOK, _MOST_PIECES = 8, 400


def unheld_mode(model: Model, trajectory: Trajectory) -> str | None:
    """A mode that no condition holds, in words; None if the problem is sound or cannot be judged."""
    held = model.keep("held modes", lambda: _held(model))
    if held is None:
        return None
    states = len(model.states)
    most = int(np.clip(_WORK / (states + len(model.algebraics)) ** 3, 4, _MOST_PIECES))
    if _is_clearly_tame(model, trajectory, min(most, _FIRST_LOOK), held):
        return None
    probe = Probe(model, trajectory, most)
    matrices = _linearized(model, probe.stages, probe(_slopes(model).nodes))
    if matrices is None:
        return None
    steps = np.diff(probe.times, prepend=trajectory.boundaries[0])
    values = np.abs(probe(model.states.nodes)).T
    matrices = matrices * values.any(axis=0)  # a state that stays exactly zero has no error
    for direction, later, growth in zip(
        (1, -1), held, _frozen_growth(matrices, steps, held), strict=True
    ):
        order = slice(None, None, direction)
        if growth > _GROWTH and (
            found := _amplified(direction * matrices[order], steps[order], values[order], later)
        ):
            return _words(model, direction, *found)
    return None


def is_linear(model: Model) -> bool:
    """Whether the equations have the same modes along any trajectory."""
    return not (model.graph.kinds_of(_slopes(model).nodes) & ~(Kind.TIME | Kind.CONSTANT)).any()


def is_boundary_value_problem(model: Model) -> bool:
    """Whether conditions, not all at the start, leave nothing to choose."""
    return count(model).spare == 0 and bool((model.initial < 0).any())


def _is_clearly_tame(
    model: Model, trajectory: Trajectory, count: int, held: tuple[int, int]
) -> bool:
    """A quick look at the ends of a few pieces, which settles nearly every problem."""
    tape, curves = _slopes(model).tape, trajectory.curves
    if tape is None:
        return False
    ends = np.linspace(curves.mesh[0], curves.mesh[-1], count + 1)
    pieces = curves.mesh[1:-1].searchsorted((ends[:-1] + ends[1:]) / 2)
    times = curves.mesh[pieces + 1]
    fixed = trajectory.fixed[:, None].repeat(count, axis=1)
    slopes = tape(np.concatenate([curves.values[:, pieces, -1], [times, times], fixed]))
    matrices = _linearized(model, trajectory.boundaries[1:-1].searchsorted(times), slopes)
    return (
        matrices is not None
        and max(_frozen_growth(matrices, ends[1:] - ends[:-1], held)) < _GROWTH / 4
    )


def _held(model: Model) -> tuple[int, int] | None:
    """How many conditions reach beyond the start, and how many reach before the end."""
    size = len(model.states) + len(model.algebraics)
    if not len(model.states) or size > _MOST_VARIABLES or count(model).spare > 0:
        return None
    structures = check_equations(model)
    if any(s.index > 1 or 0 in s.orders[: len(model.states)] for s in structures):
        return None
    if any(phase.jump is not None for phase in model.phases):
        return None
    scope, times = model.scope, []
    for s in count(model).conditions:
        used = scope.symbols_in([s.left, s.right], Kind.FUNCTIONAL).tolist()
        times.append({scope.functionals[symbol].time for symbol in used})
    later, earlier = (
        sum(bool(own - {end}) for own in times)
        for end in (model.phases[0].start, model.phases[-1].end)
    )
    return (later, earlier) if min(later, earlier) < len(model.states) else None


class _Slopes(NamedTuple):
    """Of all stages' equations, by rates, algebraic variables and states; `tape` if they need no rate."""

    stages: Ints
    rows: Ints
    columns: Ints
    nodes: Ints
    tape: Tape | None


def _slopes(model: Model) -> _Slopes:
    def build() -> _Slopes:
        graph, states, algebraics = model.graph, model.states.nodes, model.algebraics.nodes
        equations = np.concatenate([phase.equations.nodes for phase in model.phases])
        rows, columns, nodes = graph.jacobian(
            equations, np.concatenate([model.rates, algebraics, states])
        )
        inputs = np.concatenate(
            [states, algebraics, model.controls.nodes, [model.time, model.side], model.fixed]
        )
        is_plain = not (
            graph.kinds_of(nodes) & (Kind.RATE | Kind.CONTROL_RATE | Kind.FUNCTIONAL)
        ).any()
        stages, rows = np.divmod(rows, len(states) + len(algebraics))
        return _Slopes(
            stages, rows, columns, nodes, Tape(graph, inputs, nodes) if is_plain else None
        )

    return model.keep("mode slopes", build)


def _linearized(model: Model, stages: Ints, values: Floats) -> Floats | None:
    """The matrix A of x' = A x at each time, with the algebraic variables eliminated."""
    slopes, states = _slopes(model), len(model.states)
    size = states + len(model.algebraics)
    full = np.zeros((len(stages), size, size + states))
    entry, time = np.nonzero(slopes.stages[:, None] == stages)
    full[time, slopes.rows[entry], slopes.columns[entry]] = values[entry, time]
    try:
        matrices = -np.linalg.solve(full[..., :size], full[..., size:])[:, :states]
    except np.linalg.LinAlgError:
        return None
    return matrices.astype(float) if np.isfinite(matrices).all() else None


def _frozen_growth(matrices: Floats, steps: Floats, held: tuple[int, int]) -> list[float]:
    """By the eigenvalues, the log of the growth of the first mode not held: forward and backward."""
    rates = np.sort(np.linalg.eigvals(matrices).real, axis=1)
    return [
        float(np.maximum(fastest[:, count], 0) @ steps) if count < rates.shape[1] else 0.0
        for fastest, count in zip((rates[:, ::-1], -rates), held, strict=True)
    ]


def _amplified(
    matrices: Floats, steps: Floats, values: Floats, held: int
) -> tuple[float, Floats] | None:
    """The log of the largest growth of the first mode beyond those held, and its direction."""
    from scipy.linalg import expm

    sizes = np.maximum.accumulate(values)
    sizes = np.maximum(sizes, 1e-40 * sizes[-1].max() + 1e-300)
    fastest = np.linalg.eigvals(matrices).real.max(axis=1)
    repeats = np.clip(np.ceil(fastest * steps / 10), 1, 30).astype(
        int
    )  # so the frame keeps its rank
    with np.errstate(all="ignore"):
        flows = expm(matrices * (steps / repeats)[:, None, None])
        growth, direction = _growth(flows, repeats, np.broadcast_to(sizes[-1], sizes.shape), held)
        relative, _ = _growth(flows, repeats, sizes, held)
    return (growth, direction) if growth > _GROWTH and relative > _RELATIVE else None


def _growth(flows: Floats, repeats: Ints, sizes: Floats, held: int) -> tuple[float, Floats]:
    """Carry a frame along by repeated QR (Benettin and others, Meccanica 15, 1980), in `sizes`."""
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(sizes.shape[1], held + 1)))[0]
    total, largest, direction = 0.0, 0.0, frame[:, -1]
    for k, flow in enumerate(flows):
        for repeat in range(repeats[k]):
            before = sizes[k if repeat else max(k - 1, 0)]
            frame, triangle = np.linalg.qr((flow * before / sizes[k][:, None]) @ frame)
            if not np.isfinite(triangle).all():
                return np.inf, direction
            total = max(0.0, total + np.log(abs(triangle[-1, -1])))
        if total > largest:
            largest, direction = total, frame[:, -1]
    return largest, direction


def _words(model: Model, direction: int, growth: float, mode: Floats) -> str:
    involved = np.flatnonzero(np.abs(mode) >= 1e-2 * np.abs(mode).max())
    names = listed([model.states.labels[k] for k in involved])
    start, end = ("start", "final") if direction > 0 else ("end", "initial")
    factor = f"about 1e{growth / np.log(10):.0f}" if growth < 700 else "more than 1e300"
    return (
        f"the problem is ill-conditioned: a mode of {names} magnifies any error at the {start} by "
        f"{factor}, and no condition holds it, so the values found mean nothing. "
        f"Replace one condition by a{'n' * (direction < 0)} {end} value, or shorten the horizon"
    )
