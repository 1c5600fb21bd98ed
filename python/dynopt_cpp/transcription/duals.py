"""Between a collocation program's multipliers and their counterparts in continuous time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.collocation import Collocated
from dynopt_cpp.transcription.guess import retimed
from dynopt_cpp.transcription.lifting import lifting
from dynopt_cpp.transcription.restrictions import path_columns


def duals_of(
    program: Collocated, trajectory: Trajectory, x: Floats, rows: Floats, bounds: Floats
) -> dict[str, Any]:
    """The `Solution`'s multipliers, from those of the rows and bounds in natural units.

    A multiplier at a collocation point, over its quadrature weight, is a density in time.
    """
    model, basis, layout, mesh = (
        program.model,
        program.basis,
        program.layout,
        trajectory.curves.mesh,
    )
    spans = _spans(program, mesh)
    equations = np.zeros((len(spans), basis.points, len(model.phases[0].equations)))
    path = np.zeros((len(spans), basis.points, len(model.path_statements)))
    for k, own in enumerate(program.phase_rows):
        here = layout.elements_of(k)
        equations[here] = rows[own.equations] / _equation_weights(program, k, spans[here])
        path[here][..., path_columns(model, k)] = rows[own.path] / spans[here, :, None]

    columns = program.element.columns
    determined = columns.at_points.shape[1]
    limits = np.zeros((len(spans), basis.points, len(trajectory.curves.values)))
    limits[..., :determined] = bounds[layout.table[:, columns.at_points]]
    limits[..., determined + columns.pointwise] = bounds[layout.table[:, columns.controls]]
    limits /= spans[..., None]
    if layout.knots:
        density = bounds.copy()
        for knots in layout.knots:
            density[knots.unknowns] /= np.maximum(knots.spans[:, None] * np.ptp(mesh), 1e-300)
        limits[..., determined + columns.held] = density[layout.table[:, None, columns.first_knot]]

    def curves(values: Floats) -> Piecewise:
        return Piecewise(mesh, basis.nodes[1:], values.transpose(2, 0, 1))

    return {
        "equations": curves(equations),
        "path": curves(path),
        "bounds": curves(limits),
        "costates": _costates(
            program, trajectory, equations, x[layout.border[len(model.parameters) :]]
        ),
        "conditions": rows[program.first_point_row :],
    }


def multipliers_from(
    program: Collocated, duals: Mapping[str, Any], earlier: Floats, parameters: Floats
) -> Floats | None:
    """The rows' multipliers in natural units, from a solution whose stages had the boundaries `earlier`."""
    model, layout, basis = program.model, program.layout, program.basis
    if "equations" not in duals or len(duals["equations"].values) != len(model.phases[0].equations):
        return None
    boundaries = model.boundaries(parameters)
    mesh = program.horizon.times(program.mesh, boundaries)
    spans = _spans(program, mesh)
    times = retimed(
        mesh[1:, None] - np.diff(mesh)[:, None] * (1 - basis.nodes[1:]), boundaries, earlier
    )
    equations, path = (duals[name](times).transpose(1, 2, 0) for name in ("equations", "path"))
    rows = np.zeros(program.row_count)
    for k, own in enumerate(program.phase_rows):
        here = layout.elements_of(k)
        rows[own.equations] = equations[here] * _equation_weights(program, k, spans[here])
        if path.shape[2] == len(model.path_statements):
            rows[own.path] = path[here][..., path_columns(model, k)] * spans[here, :, None]
        if not basis.radau and len(duals["costates"].values) == len(model.states):
            ends = retimed(mesh[1:][here], boundaries, earlier)
            rows[own.ends] = -duals["costates"](ends).T
    if len(duals["conditions"]) == program.row_count - program.first_point_row:
        rows[program.first_point_row :] = duals["conditions"]
    return rows if np.isfinite(rows).all() else None


def _spans(program: Collocated, mesh: Floats) -> Floats:
    """The quadrature weight of each collocation point, in time."""
    return np.maximum(np.diff(mesh), 1e-100)[:, None] * program.basis.weights


def _equation_weights(program: Collocated, phase: int, spans: Floats) -> Floats:
    """A differential equation's row is already multiplied by the element's length."""
    model = program.model
    differential = model.graph.kinds_of(model.phases[phase].equations.nodes) & Kind.RATE > 0
    return np.where(differential, program.basis.weights[:, None], spans[..., None])


def _costates(
    program: Collocated, trajectory: Trajectory, equations: Floats, lifted: Floats
) -> Piecewise:
    """Minus the equations' multipliers times their slopes with respect to the rates.

    Under Radau the costate at an element's start is the derivative of the element's Lagrangian with respect
    to the state there, which has the full order of the scheme.
    """
    model, basis, layout = program.model, program.basis, program.layout
    values = np.zeros((len(model.states), len(equations), basis.points + 1))
    for k in range(len(model.phases)):
        here = layout.elements_of(k)
        rows, columns, masses, constant = model.keep(("masses", k), lambda k=k: _masses(model, k))  # type: ignore[misc]
        if constant is None:
            piece = np.repeat(np.arange(here.start, here.stop), basis.points)
            inputs = trajectory.inputs(
                model, piece, np.tile(basis.nodes[1:], here.stop - here.start)
            )
            slopes = masses(np.vstack([inputs, np.repeat(lifted[:, None], len(piece), axis=1)]))
            slopes = slopes.reshape(len(rows), -1, basis.points)
        else:
            slopes = constant[:, None, None]
        terms = -slopes * equations[here].transpose(2, 0, 1)[rows]
        if len(columns):
            firsts = np.flatnonzero(np.diff(columns, prepend=-1))
            values[columns[firsts], here, 1:] = np.add.reduceat(terms, firsts)
    start = -basis.weights * basis.slopes[:, 0] if basis.radau else basis.widen[0]
    values[..., 0] = values[..., 1:] @ start
    return Piecewise(trajectory.curves.mesh, basis.nodes, values)


def _masses(model: Model, phase: int) -> tuple[Any, Any, Tape, Floats | None]:
    """The slopes of the equations with respect to the rates, by column; their values if constant."""
    graph = model.graph
    rows, columns, nodes = graph.jacobian(model.phases[phase].equations.nodes, model.rates)
    order = np.argsort(columns, kind="stable")
    tape = Tape(
        graph, np.concatenate([model.instant, model.fixed, lifting(model).lifted]), nodes[order]
    )
    constant = (
        None
        if graph.kinds_of(nodes).any()
        else np.array([graph.value(n) for n in nodes[order].tolist()])
    )
    return rows[order], columns[order], tape, constant
