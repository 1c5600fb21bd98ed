"""Whether growing modes make a problem with no freedom too sensitive to be solved.

A boundary value problem is well conditioned only if each mode that grows fast is held by a
condition at a later time, and each that decays fast by one at an earlier time (Ascher, Mattheij
and Russell, Numerical Solution of Boundary Value Problems for ODEs, 1988, section 3.4).
"""

from typing import NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.freedom import count
from dynopt_cpp.diagnosis.probing import Probe
from dynopt_cpp.diagnosis.structure import check_equations
from dynopt_cpp.diagnosis.wording import listed
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.trajectory import Trajectory

_GROWTH = np.log(1e10)  # of an error, beyond which the solver's tolerance decides the answer
_RELATIVE = np.log(1e2)  # by which the error must also outgrow the solution itself
_MOST_VARIABLES = 200
_WORK = 4e6  # pieces times the cube of the number of variables
_MOST_PIECES = 400


class Unheld(NamedTuple):
    """A mode that no condition holds, in words. In a linear model it is there at any point."""

    text: str
    is_linear: bool


def unheld_mode(model: Model, trajectory: Trajectory) -> Unheld | None:
    """The finding along a trajectory, or None if the problem is sound or cannot be judged."""
    held = model.keep("held modes", lambda: _held(model))
    if held is None:
        return None
    states = len(model.states)
    most = int(np.clip(_WORK / (states + len(model.algebraics)) ** 3, 4, _MOST_PIECES))
    for pieces in (min(most, 8), most):  # a cheap look comes first
        probe = Probe(model, trajectory, pieces)
        if (matrices := _linearized(probe)) is None:
            return None
        steps = np.diff(probe.times, prepend=trajectory.boundaries[0])
        suspects = [
            (direction, later)
            for direction, later in zip((1, -1), held, strict=True)
            if later < states and _may_grow(direction * matrices, steps, later, pieces < most)
        ]
        if not suspects:
            return None
    values = np.abs(probe(model.states.nodes)).T
    assert matrices is not None
    for direction, later in suspects:
        order = slice(None, None, direction)
        found = _amplified(direction * matrices[order], steps[order], values[order], later)
        if found is not None:
            slopes = np.concatenate([_slopes(model, k)[2] for k in range(len(model.phases))])
            is_linear = not (model.graph.kinds_of(slopes) & ~(Kind.TIME | Kind.CONSTANT)).any()
            return Unheld(_words(model, direction, *found), is_linear)
    return None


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


def _slopes(model: Model, stage: int) -> tuple[np.ndarray, ...]:
    symbols = np.concatenate([model.rates, model.algebraics.nodes, model.states.nodes])
    equations = model.phases[stage].equations.nodes
    return model.keep(("mode slopes", stage), lambda: model.graph.jacobian(equations, symbols))


def _linearized(probe: Probe) -> Floats | None:
    """The matrix A of x' = A x at each time, with the algebraic variables eliminated."""
    model = probe.model
    states, size = len(model.states), len(model.states) + len(model.algebraics)
    full = np.zeros((len(probe.times), size, size + states))
    for stage in range(len(model.phases)):
        rows, columns, nodes = _slopes(model, stage)
        here = probe.within(stage)
        full[here[:, None], rows, columns] = probe(nodes)[:, here].T
    try:
        matrices = -np.linalg.solve(full[..., :size], full[..., size:])[:, :states]
    except np.linalg.LinAlgError:
        return None
    return matrices.astype(float) if np.isfinite(matrices).all() else None


def _may_grow(matrices: Floats, steps: Floats, held: int, is_rough: bool) -> bool:
    """Whether the eigenvalues allow the first mode beyond those held to grow that much."""
    rates = np.sort(np.linalg.eigvals(matrices).real, axis=1)[:, -1 - held]
    return bool(np.maximum(rates, 0) @ steps > _GROWTH / (4 if is_rough else 1))


def _amplified(
    matrices: Floats, steps: Floats, values: Floats, held: int
) -> tuple[float, Floats] | None:
    """The log of the largest growth of the first mode beyond those held, and its direction."""
    from scipy.linalg import expm

    sizes = np.maximum.accumulate(values)
    sizes = np.maximum(sizes, 1e-40 * sizes[-1].max() + 1e-300)
    widest = np.abs(np.linalg.eigvals(matrices).real).max(axis=1) if held else 0.0
    fastest = np.maximum(np.linalg.eigvals(matrices).real.max(axis=1), 0)
    repeats = np.clip(np.ceil(np.maximum(widest, fastest) * steps / 10), 1, 30).astype(int)
    with np.errstate(all="ignore"):
        flows = expm(matrices * (steps / repeats)[:, None, None])
        growth, direction = _growth(flows, repeats, np.broadcast_to(sizes[-1], sizes.shape), held)
        relative, _ = _growth(flows, repeats, sizes, held)
    return (growth, direction) if growth > _GROWTH and relative > _RELATIVE else None


def _growth(flows: Floats, repeats: np.ndarray, sizes: Floats, held: int) -> tuple[float, Floats]:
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
