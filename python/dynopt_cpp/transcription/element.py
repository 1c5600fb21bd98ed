"""One finite element, as expressions: its polynomials, and the kernel of its equations.

Biegler (1983), equations 3 to 5, on each element; Tanartkit and Biegler (1994), section 3.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.arrays import combine, matmul
from dynopt_cpp.model.ops import ONE, ZERO, Graph, Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import SIDE, Model
from dynopt_cpp.model.variables import PiecewiseLinear
from dynopt_cpp.results.piecewise import Piecewise, lagrange
from dynopt_cpp.transcription.horizon import timing_entries, timing_symbols
from dynopt_cpp.transcription.lifting import lifting

Kernel = _core.collocation.Kernel
_KEEP_LINEAR = [Op.SYMBOL, Op.ADD, Op.SUBTRACT, Op.NEGATE, Op.MULTIPLY, Op.DIVIDE, Op.WHERE]


@dataclass(frozen=True, eq=False)
class Basis:
    """`nodes` is 0 and then the collocation points; `slopes` has a row for each point."""

    radau: bool
    points: int
    nodes: Floats
    weights: Floats
    slopes: Floats
    widen: Floats  # from values at the points to values at the nodes


@cache
def basis_of(scheme: str, points: int) -> Basis:
    """The basis of "radau" or "legendre" points."""
    made = _core.collocation.Basis(scheme == "radau", points)
    widen = lagrange(made.nodes[1:], made.nodes)
    return Basis(scheme == "radau", points, made.nodes, made.weights, made.differentiation, widen)


@cache
def slopes_at_nodes(nodes: tuple[float, ...]) -> Floats:
    """The matrix that takes a polynomial's values at the nodes to its slopes there."""
    units = Piecewise(np.arange(2.0), np.array(nodes), np.eye(len(nodes))[:, None])
    return units.derivative().values[:, 0].T


class Columns:
    """The order of an element's inputs, as places in one row. Unknowns come first, then data."""

    def __init__(self, model: Model, basis: Basis, junctions: bool, drifts: bool) -> None:
        profiles = [v.profile for v in model.controls.variables for _ in v.nodes]
        self.pointwise = np.flatnonzero([profile is None for profile in profiles])
        self.held = np.flatnonzero([profile is not None for profile in profiles])
        self.linear = np.array([isinstance(profiles[k], PiecewiseLinear) for k in self.held], bool)
        self.follows = np.array(  # which of the ramps have their knots on the mesh
            [getattr(profiles[k], "grid", None) is None for k in self.held[self.linear]], bool
        )
        self.width = 0
        points, states, ramps = basis.points, len(model.states), int(self.linear.sum())
        self.start = self._take(states)
        self.at_points = self._take(points, states + len(model.algebraics))
        self.end = self.at_points[-1, :states] if basis.radau else self._take(states)
        self.controls = self._take(points, len(self.pointwise))
        self.own = slice(states, self.width)  # the unknowns that no other element shares first
        self.first_knot = self._take(len(self.held))
        self.second_knot = self._take(ramps)
        self.border = self._take(len(model.parameters) + len(lifting(model).lifted))
        self.junctions = self._take(2 * junctions)  # the one before, and the one after
        self.unknowns = self.width
        self.constants = self._take(len(model.constants))
        self.shares = self._take(2)  # of the stage, at the element's two ends
        self.ramps = self._take(2, ramps)  # from knot to knot is ramps[0] + ramps[1] * share
        self.motion = self._take(
            2, 2 * junctions + (1 + len(timing_entries(model)) if drifts else 0)
        )
        self.states = np.concatenate([self.start[None], self.at_points[:, :states]])
        # The curves that have values at the collocation points alone, and their places.
        determined = self.at_points.shape[1]
        self.loose_curves = np.concatenate(
            [np.arange(states, determined), determined + self.pointwise]
        )
        self.loose = np.concatenate([self.at_points[:, states:], self.controls], axis=1)

    def _take(self, *shape: int) -> Ints:
        places = np.arange(self.width, self.width + math.prod(shape)).reshape(shape)
        self.width += places.size
        return places


class Element:
    """The symbols of one element's inputs, and the model's variables in terms of them.

    With `junctions` or `drifts` its ends move, as `Motion` describes.
    """

    def __init__(self, model: Model, basis: Basis, junctions: bool, drifts: bool) -> None:
        self.model, self.basis = model, basis
        self.columns = columns = Columns(model, basis, junctions, drifts)
        self.symbols = model.graph.symbols(columns.width, Kind.INTERNAL)
        self.symbols[columns.border] = np.concatenate(
            [model.parameters.nodes, lifting(model).lifted]
        )
        self.symbols[columns.constants] = model.constants.nodes

    def shares(self, phase: int) -> Ints:
        """The shares of the stage at the element's two ends."""
        model, columns, symbols, graph = self.model, self.columns, self.symbols, self.model.graph
        shares = symbols[columns.shares]
        motion, junctions = symbols[columns.motion], len(columns.junctions)
        weights, drift = motion[:, :junctions], motion[:, junctions:]
        if weights.size:
            shares = graph.map(Op.ADD, shares, matmul(graph, weights, symbols[columns.junctions]))
        if drift.size and len(timing_symbols(model, phase)):
            shifts = matmul(graph, drift, np.append(ONE, model.fixed[timing_entries(model)]))
            shifts = combine(graph, Op.DIVIDE, shifts, self.duration(phase))
            shares = graph.map(Op.ADD, shares, shifts)
        return shares

    def length(self, phase: int) -> int:
        """The element's length in time."""
        graph = self.model.graph
        left, right = self.shares(phase)
        return graph.binary(
            Op.MULTIPLY, self.duration(phase), graph.binary(Op.SUBTRACT, right, left)
        )

    def duration(self, phase: int) -> int:
        """The stage's length in time."""
        stage = self.model.phases[phase]
        return self.model.graph.binary(Op.SUBTRACT, stage.end, stage.start)

    def instants(self, phase: int, places: Ints, divide: bool = True) -> Ints:
        """`model.instant` at each of the given nodes, which are places from 0 to 1 in the element.

        Without `divide`, the states' rates are slopes with respect to the place, not to time.
        """
        model, columns, symbols, graph = self.model, self.columns, self.symbols, self.model.graph
        through_nodes, slopes = _polynomials(graph, self.basis.nodes, places)
        through_points, _ = _polynomials(graph, self.basis.nodes[1:], places)
        values = matmul(graph, through_nodes, symbols[columns.states])
        if not self.basis.radau:
            values[places == ONE] = symbols[columns.end]
        rates = matmul(graph, slopes, symbols[columns.states])
        if divide:
            rates = combine(graph, Op.DIVIDE, rates, self.length(phase))
        loose = matmul(graph, through_points, symbols[columns.loose])
        algebraics = loose[:, : len(model.algebraics)]

        left, right = self.shares(phase)
        inside = combine(
            graph,
            Op.MINIMUM,
            combine(graph, Op.MAXIMUM, places, graph.constant(SIDE)),
            graph.constant(1 - SIDE),
        )
        shares = _along(
            graph, left, graph.binary(Op.SUBTRACT, right, left), np.stack([places, inside], 1)
        )
        times = _along(graph, model.phases[phase].start, self.duration(phase), shares)

        controls = np.zeros((2, len(places), len(model.controls)), np.int32)  # values and rates
        controls[0][:, columns.pointwise] = loose[:, len(model.algebraics) :]
        controls[0][:, columns.held] = symbols[columns.first_knot]
        if columns.linear.any():
            first, ramps = symbols[columns.first_knot[columns.linear]], columns.held[columns.linear]
            rise = combine(graph, Op.SUBTRACT, symbols[columns.second_knot], first)
            offset, slope = symbols[columns.ramps]
            covered = _along(graph, offset, slope, shares[:, :1])
            speed = combine(graph, Op.DIVIDE, slope, self.duration(phase))
            covered[:, columns.follows] = places[:, None]  # knots on the mesh move with it
            speed[columns.follows] = graph.binary(Op.DIVIDE, ONE, self.length(phase))
            controls[0][:, ramps] = _along(graph, first, rise, covered)
            controls[1][:, ramps] = combine(graph, Op.MULTIPLY, rise, speed)
        return np.hstack([values, rates, algebraics, *controls, times])

    def kernel(self, phase: int, extended: bool) -> tuple[Kernel, Ints]:
        """The element's terms, and the border rows that its last rows add to.

        The rows are the equations point by point, the end states under Legendre, the path
        constraints, and the integrals' shares. If `extended`, the data count as variables too.
        """
        model, graph, basis = self.model, self.model.graph, self.basis
        stage, plan, length = model.phases[phase], lifting(model), self.length(phase)
        places = graph.constants(basis.nodes[1:])
        bare = self.instants(phase, places, divide=False)
        timed = bare.copy()
        rates = slice(len(model.states), 2 * len(model.states))
        timed[:, rates] = combine(graph, Op.DIVIDE, bare[:, rates], length)

        per_length = graph.substitute(differential_form(model, phase, length), model.instant, bare)
        rows = [per_length]
        if not basis.radau:
            end = matmul(
                graph,
                graph.constants(lagrange(basis.nodes, 1.0)),
                self.symbols[self.columns.states],
            )
            rows.append(graph.map(Op.SUBTRACT, self.symbols[self.columns.end], end))
        rows.append(graph.substitute(stage.path.nodes, model.instant, timed))

        here = np.flatnonzero(
            (model.integrals.where[plan.integrals] == phase)
            | (model.integrals.where[plan.integrals] < 0)
        )
        integrands = graph.substitute(
            model.integrals.expressions[plan.integrals[here]], model.instant, timed
        )
        sums = matmul(graph, graph.constants(basis.weights), integrands.reshape(basis.points, -1))
        shares = combine(
            graph, Op.MULTIPLY, graph.map(Op.MULTIPLY, plan.weights[here], sums), length
        )
        in_objective = plan.rows[here] == 0
        objective = int(graph.row_sums(shares[None, in_objective])[0])
        split = self.columns.width if extended else self.columns.unknowns
        outputs = np.concatenate([*rows, shares[~in_objective]])
        made = Kernel(graph, self.symbols[:split], self.symbols[split:], objective, outputs)
        return made, plan.rows[here][~in_objective] - 1


def differential_form(model: Model, phase: int, length: int) -> Ints:
    """The equations, with the rates standing for slopes with respect to the place in an element.

    A differential equation is multiplied by the length. Where it is linear in the rates the
    division cancels, so a short element or a free duration brings no singularity.
    """
    graph, equations = model.graph, model.phases[phase].equations.nodes
    differential = graph.kinds_of(equations) & Kind.RATE > 0
    rows, columns, masses = graph.jacobian(equations, model.rates)
    inner = graph.reachable(equations[differential])
    linear = set(graph.ops(inner[graph.kinds_of(inner) & Kind.RATE > 0]).tolist()) <= set(
        _KEEP_LINEAR
    )
    factors = np.where(differential, length, ONE)
    if not linear or (graph.kinds_of(masses) & Kind.RATE).any():
        slopes = combine(graph, Op.DIVIDE, model.rates, length)
        return graph.map(Op.MULTIPLY, graph.substitute(equations, model.rates, slopes), factors)
    rest = graph.substitute(equations, model.rates, np.full(len(model.rates), ZERO))
    form = graph.map(Op.MULTIPLY, rest, factors)
    for row, term in zip(
        rows.tolist(), graph.map(Op.MULTIPLY, masses, model.rates[columns]).tolist(), strict=True
    ):
        form[row] = graph.binary(Op.ADD, term, form[row])
    return form


def _along(graph: Graph, start: Ints | int, rise: Ints | int, share: Ints) -> Ints:
    return combine(graph, Op.ADD, start, combine(graph, Op.MULTIPLY, rise, share))


def _polynomials(graph: Graph, nodes: Floats, places: Ints) -> tuple[Ints, Ints]:
    """The Lagrange polynomials and their slopes, with a row for each place."""
    binary, constant = graph.binary, graph.constant
    if not graph.kinds_of(places).any():  # plain numbers, which is much quicker
        numbers = lagrange(nodes, [graph.value(place) for place in places.tolist()])
        both = graph.constants([numbers, numbers @ slopes_at_nodes(tuple(nodes))])
        return both[: numbers.size].reshape(numbers.shape), both[numbers.size :].reshape(
            numbers.shape
        )
    values, slopes = np.empty((2, len(places), len(nodes)), np.int32)
    spots = nodes.tolist()
    for row, place in enumerate(places.tolist()):
        gaps = [binary(Op.SUBTRACT, place, constant(spot)) for spot in spots]
        for i, own in enumerate(spots):
            value, slope = ONE, ZERO
            for k, other in enumerate(spots):
                if k != i:
                    span = constant(own - other)
                    slope = binary(
                        Op.DIVIDE, binary(Op.ADD, binary(Op.MULTIPLY, slope, gaps[k]), value), span
                    )
                    value = binary(Op.MULTIPLY, value, binary(Op.DIVIDE, gaps[k], span))
            values[row, i], slopes[row, i] = value, slope
    return values, slopes
