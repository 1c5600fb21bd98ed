"""How the fitted outputs and the unknowns can move while the model's equations still hold.

The directions are the null space of the collocation equations and all their side conditions, so
they are as well conditioned as the boundary value problem itself. Integrating sensitivities
forward would lose them on unstable models (Bock, 1983).
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.estimation.joint import Joint
from dynopt_cpp.mesh.breaks import drifting
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.sensitivity import chain_rule
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.collocation import Collocated
from dynopt_cpp.transcription.element import basis_of
from dynopt_cpp.transcription.guess import first_guess
from dynopt_cpp.transcription.horizon import Horizon
from dynopt_cpp.transcription.scaled import scale
from dynopt_cpp.transcription.scaling import guessed_sizes

_ROUNDING = 1e-10  # of an unknown's size, along a direction of unit size


@dataclass(frozen=True)
class Linearization:
    """Slopes along the free directions, which are the columns; each direction has unit size.

    The unknowns are the parameters, then the initial values that are not stated. A limit is
    `slack + limit_slopes @ z >= 0`; it bounds the unknown `limit_owners`, or is a constraint (-1).
    """

    output_slopes: Floats  # of each term of the sum of squares, over its sigma
    residuals: Floats  # data minus model, likewise
    size: float  # the norm of the data, likewise
    names: list[str]
    values: Floats
    lower: Floats
    upper: Floats
    slopes: Floats
    slack: Floats
    limit_slopes: Floats
    limit_owners: Ints
    limit_texts: list[str]


def linearize(joint: Joint, trajectory: Trajectory) -> Linearization | None:
    """The linearization at a solution, or None if the model is not finite there."""
    model = joint.constrained
    constants = model.constants.guess
    program = _program(model, trajectory)
    guess, sizes = guessed_sizes(first_guess(model, constants, trajectory), constants)
    scaled = scale(program, guess, sizes)
    scaled.install(program)
    nlp, structure = program.nlp, program.nlp.structure
    jacobian = nlp.derivatives(scaled.x)[1]
    rows, columns = structure.jacobian_rows, structure.jacobian_columns
    labels = structure.variable_stage, structure.constraint_stage, structure.dependent
    abd = _core.linalg.Abd(
        rows, columns, *labels, structure.defining, nlp.row_lower == nlp.row_upper
    )
    if not scaled.finite or not abd.factor(jacobian):
        return None
    basis = abd.null_space()
    basis = basis / np.abs(basis).max(axis=0, initial=0)
    directions = scaled.variables[:, None] * basis

    free = np.flatnonzero(model.initial < 0)
    starts = program.layout.table[0, program.element.columns.start][free]
    places = np.concatenate([program.layout.border[: len(model.parameters)], starts])
    names = model.parameters.labels + [f"initial {model.states.labels[k]}" for k in free]
    slopes = np.where(np.abs(basis[places]) > _ROUNDING, directions[places], 0.0)
    values, lower, upper = (
        scaled.natural(scaled.x)[places],
        program.lower[places],
        program.upper[places],
    )

    limits = [
        (side * (values[k] - bound[k]), side * slopes[k], k, f"{word} bound {bound[k]:g}")
        for side, bound, word in ((1, lower, "lower"), (-1, upper, "upper"))
        for k in np.flatnonzero(np.isfinite(bound)).tolist()
    ]
    residuals = nlp.values(scaled.x)[1]
    for row, stated in zip(program.condition_rows, model.conditions.statements, strict=True):
        if stated.sign != "==":
            side, entries = (1 if stated.sign == ">=" else -1), rows == row
            slope = side * jacobian[entries] @ basis[columns[entries]]
            slope[np.abs(slope) <= _ROUNDING] = 0
            limits.append((side * residuals[row], slope, -1, stated.cite(model.scope)))
    outputs = _outputs(joint, program, scaled.natural(scaled.x), directions)
    return Linearization(
        output_slopes=outputs[:, 2:],
        residuals=outputs[:, 0] - outputs[:, 1],
        size=float(np.linalg.norm(outputs[:, 0])) or 1.0,
        names=names,
        values=values,
        lower=lower,
        upper=upper,
        slopes=slopes,
        slack=np.array([limit[0] for limit in limits]),
        limit_slopes=np.array([limit[1] for limit in limits]).reshape(len(limits), basis.shape[1]),
        limit_owners=np.array([limit[2] for limit in limits], int),
        limit_texts=[limit[3] for limit in limits],
    )


def _program(model: Model, trajectory: Trajectory) -> Collocated:
    """The collocation equations that the trajectory solves; Radau's if it came from shooting."""
    curves, ends = trajectory.curves, trajectory.boundaries
    points = max(len(curves.nodes) - 1, 1)
    basis = basis_of("legendre", points)
    if len(basis.nodes) != len(curves.nodes) or not np.allclose(basis.nodes, curves.nodes):
        basis = basis_of("radau", points)
    mesh = []
    for start, end in pairwise(ends):
        shares = (curves.mesh - start) / (end - start)
        mesh.append(np.unique([0, *shares[(shares > 1e-11) & (shares < 1 - 1e-11)], 1]))
    horizon = Horizon.of(model, model.constants.guess)
    horizon = drifting(horizon, trajectory.fixed[: len(model.parameters)])
    program = Collocated(horizon, basis, tuple(mesh))
    program.set_constants(model.constants.guess)
    return program


def _outputs(joint: Joint, program: Collocated, x: Floats, directions: Floats) -> Floats:
    """For each term, over its sigma: the data, the model, and its slope along each direction."""
    model, base = program.model, program.decode(x)
    parameters = program.layout.border[: len(model.parameters)]
    changes, still = [], program.displacements(x, program.constants)
    durations = np.diff(base.boundaries)[np.append(program.layout.phase, 0)]
    for direction in directions.T:
        moved = (program.displacements(x + direction, program.constants) - still) * durations
        curves = Piecewise(moved, base.curves.nodes, program.curves(direction))
        fixed = np.append(direction[parameters], np.zeros(len(model.constants)))
        changes.append(replace(base, curves=curves, fixed=fixed, boundaries=0 * base.boundaries))
    moves = np.array([change.curves.values.any(axis=(1, 2)) for change in changes], bool)
    blocks = []
    for replica in joint.replicas:
        times, targets, weights, _ = zip(
            *(misfit.terms() for misfit in replica.misfits), strict=True
        )
        own = np.r_[(slice(0), *(base.entries[name].rows for name in replica.curves))]
        block = np.zeros((2 + len(changes), sum(map(len, times))))
        block[0] = np.concatenate(targets)
        block[1] = np.concatenate(replica.observe(partial(evaluate, model, base), times))
        for k, change in enumerate(changes):
            # Most directions belong to the other experiments' initial values.
            if change.fixed.any() or moves[k, own].any():
                read = partial(chain_rule, model, base, change)
                block[2 + k] = np.concatenate(replica.observe(read, times))
        blocks.append(block * np.sqrt(np.concatenate(weights)))
    return np.hstack(blocks).T
