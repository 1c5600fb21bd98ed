"""How a `Regime` restricts a collocation program: by equal bounds, and by rows that tie values."""

from typing import NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.arrays import matmul
from dynopt_cpp.model.ops import ZERO
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.piecewise import lagrange
from dynopt_cpp.transcription.element import Kernel
from dynopt_cpp.transcription.horizon import SAME, Horizon, distances
from dynopt_cpp.transcription.layout import Layout
from dynopt_cpp.transcription.regime import Regime

LOOSE = Kind.RATE | Kind.ALGEBRAIC | Kind.CONTROL | Kind.CONTROL_RATE  # what may jump


def path_columns(model: Model, phase: int) -> list[int]:
    """Where a stage's path constraints lie among `model.path_statements`."""

    def find() -> list[int]:
        column = {stated: k for k, stated in enumerate(model.path_statements)}
        return [column[stated] for stated in model.phases[phase].path.statements]

    return model.keep(("path columns", phase), find)


class Ties(NamedTuple):
    """Rows that set sums of unknowns times factors to zero. Each belongs to an element."""

    unknowns: Ints
    factors: Floats
    elements: Ints


def ties(layout: Layout, horizon: Horizon) -> list[Ties]:
    """The rows that lower the controls' degrees, and those that join their pieces."""
    if (regime := horizon.regime) is None:
        return []
    columns, basis, table = layout.element.columns, layout.element.basis, layout.table
    positions = layout.motion.positions
    arcs = regime.arcs_of(positions)
    first = np.diff(arcs, prepend=-1)[:, None] > 0
    degrees = np.where(first, regime.entry_degrees[arcs], regime.degrees[arcs])
    elements, controls, orders = np.nonzero(
        degrees[:, columns.pointwise, None] < np.arange(basis.points)
    )
    legendre = np.polynomial.legendre.legvander(2 * basis.nodes[1:] - 1, basis.points - 1)
    unknowns = table[elements[:, None], columns.controls.T[controls]]
    lowering = Ties(unknowns, (legendre.T * basis.weights)[orders], elements)

    inside = ~first & (distances(positions[:-1], horizon.anchors()) > SAME)[:, None]
    elements, controls = np.nonzero(inside & regime.continuous[arcs][:, columns.pointwise])
    start, end = lagrange(basis.nodes[1:], [0.0, 1.0])
    before, after = (
        table[elements[:, None] - back, columns.controls.T[controls]] for back in (1, 0)
    )
    unknowns = np.hstack([before[:, end != 0], after])
    joining = Ties(
        unknowns, np.tile(np.append(end[end != 0], -start), (len(elements), 1)), elements
    )
    return [made for made in (lowering, joining) if len(made.elements)]


def tie_kernel(model: Model, points: int, extended: bool) -> Kernel:
    """The sum of values times factors. If `extended`, the factors count as variables too."""

    def build() -> Kernel:
        symbols = model.graph.symbols(2 * points, Kind.INTERNAL)
        row = matmul(model.graph, symbols[None, :points], symbols[points:])
        variables, data = np.split(symbols, [points * (1 + extended)])
        return Kernel(model.graph, variables, data, ZERO, row)

    return model.keep(("tie", points, extended), build)


def hold_bounds(layout: Layout, regime: Regime, lower: Floats, upper: Floats) -> None:
    """Close the unknowns' bounds on the side where the regime holds them."""
    element, table = layout.element, layout.table
    columns, arcs = element.columns, regime.arcs_of(layout.motion.positions)
    determined = columns.at_points.shape[1]
    places = np.empty((determined + len(element.model.controls), element.basis.points), int)
    places[:determined] = columns.at_points.T
    places[determined + columns.pointwise] = columns.controls.T
    places[determined + columns.held] = columns.first_knot[:, None]
    firsts = np.searchsorted(arcs, np.arange(len(regime.held)))
    for side, (own, other) in enumerate(((lower, upper), (upper, lower))):
        limits = slice(side * len(places), (side + 1) * len(places))
        elements, curves = np.nonzero(regime.held[arcs, limits])
        if not len(columns.pointwise):  # one value in an element can hold a state at one point only
            inside = table[elements[:, None], places[curves, :-1]][curves < determined]
            own[inside] = (-np.inf, np.inf)[side]
        entered, states = np.nonzero(regime.entered[:, limits])
        chosen = np.append(
            table[elements[:, None], places[curves]], table[firsts[entered], columns.start[states]]
        )
        chosen = chosen[np.isfinite(own[chosen])]  # an end value is left to its condition
        other[chosen] = own[chosen]
        elements, curves = np.nonzero(regime.waived[arcs, limits])
        is_state = curves < len(columns.start)
        own[table[elements[:, None], places[curves]][~is_state]] = (-np.inf, np.inf)[side]
        elements, states = elements[is_state], curves[is_state]
        ends = table[elements, columns.end[states]]
        last = ends[np.diff(arcs, append=-1)[elements] != 0]
        kept = own[last]
        own[table[elements[:, None], columns.states.T[states]]] = (-np.inf, np.inf)[side]
        if not regime.waived[0, limits].any():  # else the initial value keeps it
            own[last] = kept
    # One bound serves a constant, and more would leave the multipliers undetermined.
    elements, controls = np.nonzero(regime.degrees[:, columns.pointwise][arcs] == 0)
    repeated = table[elements[:, None], columns.controls.T[controls, 1:]]
    repeated = repeated[lower[repeated] < upper[repeated]]
    lower[repeated], upper[repeated] = -np.inf, np.inf


def hold_path(
    layout: Layout, regime: Regime, phase: int, rows: Ints, lower: Floats, upper: Floats
) -> None:
    """Close or open the bounds of a stage's path rows, given by element, point and statement."""
    model = layout.element.model
    arcs = regime.arcs_of(layout.motion.positions)[layout.elements_of(phase)]
    limits = np.array(path_columns(model, phase), int) - len(model.path_statements)
    held, waived = (
        np.repeat(marks[:, limits][arcs, None], rows.shape[1], axis=1)
        for marks in (regime.held, regime.waived)
    )
    ends = np.diff(arcs, append=-1) != 0
    of_states = model.graph.kinds_of(model.phases[phase].path.nodes) & LOOSE == 0
    if not len(layout.element.columns.pointwise):  # as with bounds
        waived[:, :-1] |= held[:, :-1]
        held[:, :-1] = False
    if layout.element.basis.radau:  # the last point of an element is the start of the next
        held[:-1, -1] |= regime.entered[:, limits][arcs[1:]] & ends[:-1, None]
        waived[:-1, -1] |= regime.waived[:, limits][arcs[1:]] & of_states
    waived[ends & (arcs > 0), -1] &= ~(
        regime.waived[:, limits][arcs[ends & (arcs > 0)]] & of_states
    )
    lower[rows[held]] = upper[rows[held]] = 0.0
    lower[rows[waived]], upper[rows[waived]] = -np.inf, np.inf
