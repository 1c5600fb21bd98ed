"""Integration through the stages of a model, into piecewise polynomials."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.dynamics import Dynamics
from dynopt_cpp.simulation.integrators import Adaptive
from dynopt_cpp.simulation.outcomes import Status, check_structure, explain

MOST_STEPS = 2_000_000
_MOST_STORED = 30_000_000  # steps times variables, which bounds the memory of a result
_CHUNK = 100_000


@dataclass(frozen=True)
class Leg:
    """The part of one stage to cover: pieces between the real times `mesh`, with their parameters."""

    dynamics: Dynamics
    mesh: Floats
    parameters: Floats


@dataclass
class Integration:
    """As far as an integration got. `message` says why it failed, if it did."""

    trajectory: Trajectory
    integrals: Floats  # the quadratures, summed over the legs
    peaks: Floats  # the largest magnitude of each of the dynamics' variables
    status: Status = Status.DONE
    message: str = ""
    counts: Counter[str] = field(default_factory=Counter)


def march(
    model: Model,
    legs: list[Leg],
    start: Floats,
    integrator: Adaptive,
    sizes: Floats,
    max_step: float = np.inf,
    most_steps: int = MOST_STEPS,
) -> Integration:
    """Integrate from the states and guessed algebraic variables `start`, with a C++ call a stage.

    `sizes` are typical of the dynamics' variables. The jumps of all stages but the first apply.
    """
    states, unknowns = len(model.states), legs[0].dynamics.unknowns
    values = np.concatenate([start, np.zeros(len(sizes) - unknowns)])
    fixed = np.split(legs[0].parameters[0, : len(model.fixed)], [len(model.parameters)])
    most_steps = min(most_steps, _MOST_STORED // len(sizes))
    sliver = 1e-14 * (legs[-1].mesh[-1] - legs[0].mesh[0] or 1.0)
    parts: list[Piecewise] = []
    peaks, counts = np.abs(values), Counter[str]()

    def so_far() -> Trajectory:
        if len(parts) > 1:
            mesh = np.concatenate([parts[0].mesh[:1], *(part.mesh[1:] for part in parts)])
            joined = np.concatenate([part.values for part in parts], axis=1)
            parts[:] = [Piecewise(mesh, parts[0].nodes, joined)]
        return Trajectory.of(model, parts[0], *fixed)

    for leg in legs:
        dynamics = leg.dynamics
        check_structure(dynamics.core.description, integrator.name, dynamics.names)
        if parts and (jump := model.phases[dynamics.stage].jump) is not None:
            values[:states] = evaluate(model, so_far(), jump, leg.mesh[:1])[:, 0]
        options = integrator._options(np.maximum(sizes, peaks), most_steps)
        run = _core.integrate.Run(options, 0.0, 1.0, 0.0, max_step, True)
        # A stage of no duration still finds its algebraic variables, in a sliver of time.
        parameters = leg.parameters.copy()
        parameters[parameters[:, dynamics.length] == 0, dynamics.length] = sliver
        run.state, run.parameters, run.lengths = values, parameters, parameters[:, dynamics.length]
        run.pad_polynomials(len(model.controls))
        run.execute(dynamics.core)
        values, outcome = run.final()[0], run.outcome
        counts.update(outcome.counts)
        part, reached = _curves(leg, run, values)
        parts.append(part)
        peaks = np.fmax(peaks, reached)
        if outcome.status != Status.DONE:
            message = explain(outcome, float(part.mesh[-1]), dynamics.names)
            return Integration(
                so_far(), values[unknowns:], peaks, Status(outcome.status), message, counts
            )
    return Integration(so_far(), values[unknowns:], peaks, counts=counts)


def _curves(leg: Leg, run: _core.integrate.Run, last: Floats) -> tuple[Piecewise, Floats]:
    """The states, algebraic variables and controls on the run's steps, and each variable's peak."""
    dynamics = leg.dynamics
    ends, states, coefficients = run.take_steps()
    peaks = np.abs(states, out=states).reshape(-1, dynamics.size).max(axis=0, initial=0.0)
    del states
    unknowns, controls = dynamics.unknowns, len(dynamics.controls)
    coefficients = coefficients.reshape(len(ends), run.degree + 1, dynamics.size + controls)
    degree = max(run.degree, dynamics.degree)
    nodes = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    piece = np.searchsorted(run.piece_ends(), np.arange(len(ends)), "right")
    mesh, kept, places, shares = _place_nodes(leg.mesh, piece, ends, nodes)
    shape = max(len(kept), 1), len(nodes), unknowns + controls
    if len(kept):
        start = coefficients[0, 0, :unknowns].copy()
    else:  # an empty stage, or a failure at the start, still gives a curve
        start, mesh = last[:unknowns], leg.mesh[[0, 0]]
    # The values take the place of the coefficients if they fit, which halves the memory.
    fits = len(kept) and degree == run.degree
    values = coefficients[: shape[0], :, : shape[2]] if fits else np.empty(shape)
    if not len(kept):
        values[0] = np.r_[start, _controls(leg, np.zeros(1, int), np.zeros((1, 1))).ravel()]
    stride = max(1, _CHUNK // dynamics.size)
    for first in range(0, len(kept), stride):
        part = slice(first, first + stride)
        powers = shares[part, :, None] ** np.arange(run.degree + 1)
        values[part, :, :unknowns] = powers @ coefficients[kept[part], :, :unknowns]
        if controls:
            values[part, :, unknowns:] = _controls(leg, piece[kept[part]], places[part])
    values[0, 0, :unknowns] = start  # even if the first steps were too short for the clock
    return Piecewise(mesh, nodes, values.transpose(2, 0, 1)), peaks


def _place_nodes(
    pieces: Floats, piece: Ints, ends: Floats, nodes: Floats
) -> tuple[Floats, Ints, Floats, Floats]:
    """The mesh in real time, the steps that have a length on it, and where their nodes lie: in the
    clock of the piece, and as shares of the step. A late clock rounds the mesh visibly."""
    first, length = pieces[piece], np.diff(pieces)[piece]
    starts = np.where(np.diff(piece, prepend=-1) > 0, 0.0, np.concatenate([[0.0], ends])[:-1])
    times = np.where(
        ends == 1, pieces[piece + 1], np.minimum(first + ends * length, pieces[piece + 1])
    )
    mesh = np.concatenate([pieces[:1], times])
    widths = np.diff(mesh)
    places = ((mesh[:-1] - first)[:, None] + widths[:, None] * nodes) / np.where(
        length > 0, length, 1
    )[:, None]
    shares = np.clip((places - starts[:, None]) / (ends - starts)[:, None], -0.01, 1.01)
    kept = np.flatnonzero(widths > 0)
    return np.concatenate([pieces[:1], times[kept]]), kept, places[kept], shares[kept]


def _controls(leg: Leg, piece: Ints, places: Floats) -> Floats:
    dynamics = leg.dynamics
    tape = Tape(dynamics.model.graph, np.r_[dynamics.clock, dynamics.parameters], dynamics.controls)
    inputs = np.vstack(
        [places.ravel(), np.repeat(leg.parameters[piece].T, places.shape[1], axis=1)]
    )
    return tape(inputs).T.reshape(*places.shape, len(dynamics.controls))
