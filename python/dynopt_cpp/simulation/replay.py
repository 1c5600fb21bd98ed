"""Runs a trajectory's controls through an integrator with error control."""

from functools import partial

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.ops import ZERO
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.dynamics import Dynamics
from dynopt_cpp.simulation.integrators import Adaptive
from dynopt_cpp.simulation.marching import Integration, Leg, march


def stage_integrands(model: Model, stage: int) -> Ints:
    """What each of `model.integrals` gains in a stage.

    An integrand that holds a point value or another integral is not known in advance, and is zero.
    """
    integrals = model.integrals
    known = model.graph.kinds_of(integrals.expressions) & Kind.FUNCTIONAL == 0
    holds = (integrals.where == -1) | (integrals.where == stage)
    return np.where(known & holds, integrals.expressions, ZERO)


def replay(
    model: Model,
    trajectory: Trajectory,
    integrator: Adaptive,
    span: tuple[float, float] | None = None,
    state: Floats | None = None,
    integral_sizes: Floats | None = None,
) -> Integration:
    """Integrate over `span` under the trajectory's controls, clipped to their bounds.

    It starts from `state`, or from the trajectory's own just after the span's start. The result's
    `integrals` are those of `model.integrals` over the span; `integral_sizes` says how large they
    typically are, and without it they have no say in the step size until they have grown.
    """
    curves, states = trajectory.curves, len(model.states)
    unknowns = states + len(model.algebraics)
    first, last = curves.mesh[[0, -1]] if span is None else span
    start = curves.select(slice(unknowns))(np.array([first]), after=True)[:, 0]
    if state is not None:
        start[:states] = state
    controls, degree = curves.select(slice(unknowns, None)), len(curves.nodes) - 1

    def compiled(stage: int) -> Dynamics:
        integrands = stage_integrands(model, stage)
        return Dynamics(model, stage, degree, integrands=integrands, varying=(), clipped=True)

    legs = []
    ends = np.clip(trajectory.boundaries, first, last)
    covered = (trajectory.boundaries[1:] > first) & (trajectory.boundaries[:-1] < last)
    for stage in np.flatnonzero(covered).tolist() or [len(covered) - 1]:
        dynamics = model.keep(("replay", stage, degree), partial(compiled, stage))
        mesh, coefficients = _pieces(controls, ends[stage], ends[stage + 1])
        legs.append(
            Leg(dynamics, mesh, dynamics.parameter_rows(trajectory.fixed, mesh, coefficients))
        )
    sizes = np.ones(legs[0].dynamics.size)
    sizes[:unknowns] = np.abs(curves.values[:unknowns]).max(axis=(1, 2))
    if integral_sizes is not None:
        sizes[unknowns:][: len(integral_sizes)] = integral_sizes
    return march(model, legs, start, integrator, np.where(sizes > 0, sizes, 1.0))


def _pieces(controls: Piecewise, start: float, end: float) -> tuple[Floats, Floats]:
    """The controls' mesh between two times, and their coefficients on each piece of it."""
    margin = controls.resolution
    inner = np.unique(
        controls.mesh[(controls.mesh > start + margin) & (controls.mesh < end - margin)]
    )
    mesh = np.concatenate([[start], inner if len(controls.values) else [], [end]])
    piece = controls.locate((mesh[:-1] + mesh[1:]) / 2)[0]
    offsets = (mesh[:-1] - controls.mesh[piece])[:, None] + np.diff(mesh)[:, None] * controls.nodes
    places = offsets / np.maximum(np.diff(controls.mesh)[piece, None], np.finfo(float).tiny)
    values = controls.inside(np.broadcast_to(piece[:, None], places.shape), places)
    to_powers = np.linalg.inv(np.vander(controls.nodes, increasing=True))
    return mesh, values.transpose(1, 0, 2) @ to_powers.T
