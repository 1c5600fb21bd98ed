"""A shooting program's multipliers: as a `Solution` shows them, and as a warm start takes them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.shooting.limits import label_count
from dynopt_cpp.shooting.outer import ranks
from dynopt_cpp.shooting.program import Program
from dynopt_cpp.solvers.interface import Outcome

_NODES = np.array([0.06, 0.33, 0.67, 0.94])  # of the costates, in each cell
_LEAST_CELLS = 200


def duals_of(program: Program, outcome: Outcome, mesh: Floats) -> dict[str, Any]:
    """The multipliers in natural units, those of limits as a density on each interval of `mesh`."""
    layout, outer, model = program.layout, program.outer, program.layout.model
    rows = outcome.multipliers * program.row_factors / program.objective_factor
    forces = outcome.bound_multipliers / program.simulator.scales / program.objective_factor
    stated, kept = len(model.path_statements), layout.formulation.kept
    totals = np.zeros((label_count(model) + len(model.controls), layout.pieces))
    limits = outer.labels >= outer.first_limit_label
    pieces = np.searchsorted(np.cumsum(layout.spans)[:-1], outer.places[limits])
    np.add.at(totals, (outer.labels[limits] - outer.first_limit_label, pieces), rows[limits])
    totals[stated : stated + len(model.states), layout.first_piece[1:-1] - 1] += forces[
        layout.nodes
    ].T

    # A control's force is shared among the pieces that it governs, by their lengths.
    matrix, formulation, lengths = (
        layout.matrix,
        layout.formulation,
        np.maximum(np.diff(mesh), 1e-100),
    )
    pieces, places = np.divmod(matrix.rows, layout.parameters.shape[1])
    own = (pieces < layout.pieces) & (places >= formulation.coefficients)
    controls, powers = np.divmod(places[own] - formulation.coefficients, formulation.degree + 1)
    unknowns, shares = matrix.columns[own], matrix.values[own] / (1 + powers) * lengths[pieces[own]]
    shares *= forces[unknowns] / np.bincount(unknowns, shares)[unknowns]
    np.add.at(totals, (label_count(model) + controls, pieces[own]), shares)

    densities = Piecewise(mesh, np.array([0.5]), (totals / lengths)[..., None])
    conditions = np.full(len(model.conditions), np.nan)
    conditions[kept] = rows[: len(kept)]
    return {
        "path": densities.select(slice(stated)),
        "bounds": densities.select(slice(stated, None)),
        "conditions": conditions,
        "shooting": {
            "kinds": outer.first_limit_label + label_count(model),
            "keys": _keys(program),
            "rows": rows,
            "points": program.design.points,
        },
    }


def multipliers_from(program: Program, duals: Mapping[str, Any]) -> Floats | None:
    """The scaled multipliers, from those of an earlier shooting solution on any mesh."""
    outer, earlier = program.outer, duals.get("shooting")
    if earlier is None or earlier["kinds"] != outer.first_limit_label + label_count(
        program.layout.model
    ):
        return None
    old, new, limit = earlier["keys"], _keys(program), 2 * outer.first_limit_label - 0.5
    rows = np.zeros(len(new))
    if len(old) and len(new):
        # A costate is the same on any mesh, while the force of a limit divides among its points.
        nearest, found = _nearest(old, new)
        if not found[new < limit].all():
            return None
        rows = np.where(new < limit, earlier["rows"][nearest], 0.0)
        nearest, found = _nearest(new, old)
        rows += np.bincount(nearest, earlier["rows"] * (found & (old > limit)), len(new))
    return (
        rows * program.objective_factor / program.row_factors if np.isfinite(rows).all() else None
    )


def _keys(program: Program) -> Floats:
    return 2 * program.outer.labels + 0.5 * program.outer.places


def _nearest(among: Floats, keys: Floats) -> tuple[Any, Any]:
    """The nearest to each key, and whether it has the same label."""
    order = np.argsort(among, kind="stable")
    nearest = order[np.searchsorted((among[order][1:] + among[order][:-1]) / 2, keys)]
    return nearest, np.abs(among[nearest] - keys) < 1


def costates(program: Program, x: Floats, multipliers: Floats) -> Piecewise:
    """The adjoint of the Lagrangian, pulled back from each segment's end through short pieces.

    The cells are the integrator's steps, cut at the samples, where a costate may jump.
    """
    layout, outer, simulator, formulation = (
        program.layout,
        program.outer,
        program.simulator,
        program.layout.formulation,
    )
    traced, variables = simulator.trace(x), program.simulate(x)
    if traced is None or variables is None or not formulation.is_regular:
        raise ModelError("shooting has costates only for models of index 1; solve by collocation")
    counts = np.ceil(_LEAST_CELLS * layout.spans).astype(int)
    even = np.arange(layout.pieces).repeat(counts)
    pieces = np.r_[traced.pieces, outer.sample_pieces, even]
    cuts = np.r_[traced.ends, outer.sample_shares, (1 + ranks(counts)) / counts[even]]
    keys = np.unique(2 * pieces[cuts > 1e-9] + np.round(cuts[cuts > 1e-9], 9))
    pieces = (keys // 2).astype(int)
    ends = keys - 2 * pieces
    begins = np.where(np.diff(pieces, prepend=-1) > 0, 0.0, np.roll(ends, 1))

    # Each cell falls into short pieces, all but the first of which start at a node.
    edges = begins[:, None] + (ends - begins)[:, None] * np.r_[0, _NODES, 1]
    owners, starts, widths = (
        pieces.repeat(len(_NODES) + 1),
        edges[:, :-1].ravel(),
        np.diff(edges).ravel(),
    )
    parameters, states = simulator.split(variables[: len(layout.base)])
    parameters = parameters[owners]
    ramps = [
        formulation.start,
        *range(formulation.coefficients, parameters.shape[1] * formulation.degree, 2),
    ]
    parameters[:, ramps] += starts[:, None] * parameters[:, np.add(ramps, 1)]
    parameters[:, np.add(ramps, 1)] *= widths[:, None]
    holders = (
        np.searchsorted(
            2 * owners + starts, 2 * outer.sample_pieces + outer.sample_shares - 1e-9, "right"
        )
        - 1
    )
    holders = np.maximum(holders, np.searchsorted(owners, outer.sample_pieces))
    none, plan = np.zeros(0, int), simulator.plan
    plan = replace(
        plan,
        first_piece=np.searchsorted(owners, layout.first_piece),
        stages=layout.stage[owners],
        live=0 * owners,
        spans=layout.spans[owners] * widths,
        first_sample=np.searchsorted(holders, np.arange(len(owners) + 1)),
        shares=np.where(outer.sample_shares > 1e-9, 1.0, 0.0),
        first_seed=np.zeros(len(owners) + 1, int),
        seed_inputs=none,
        seed_directions=none,
        seed_values=np.zeros(0),
        input_sizes=plan.input_sizes[owners],
        adjoint=True,
    )
    shooter = _core.shooting.Shooter(plan, program.design.threads)
    if shooter.sweep(parameters, states, 0)[0] is not None:
        raise ModelError("the costates could not be integrated; solve by collocation to get them")
    weights = (
        program.pull(0, *outer.functions.derivatives(variables), multipliers)
        / program.objective_factor
    )
    adjoints = shooter.pull_back(weights[len(layout.base) :], False)[0]
    values = adjoints.reshape(len(ends), len(_NODES) + 1, plan.states)[:, 1:].transpose(2, 0, 1)
    return Piecewise(traced.mesh(pieces, ends), _NODES, values)
