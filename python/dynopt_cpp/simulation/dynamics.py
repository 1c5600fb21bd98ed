"""One stage of a model, compiled for the integrators."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.diagnosis.structure import check_equations
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.ops import ONE, ZERO, Graph, Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.simulation.outcomes import Names

_ARITHMETIC = [Op.SYMBOL, Op.NEGATE, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE]


class Dynamics:
    """A stage's equations over one piece of time, which runs from 0 to 1 in a clock of its own.

    The variables are the states, the algebraic variables, a quadrature for each of `integrands`,
    and the value of each of `observed`. The parameters are `model.fixed`; then, at the indices
    `origin`, `start` and `length`, the model's t0, the piece's start less t0, and its length; then,
    from `coefficients` on, each control's `degree + 1` coefficients in rising powers of the piece's
    clock. `varying` lists those that get sensitivities, and defaults to all but `origin`.

    Sensitivities to `start` and `length` hold at a fixed share of the piece, so those at its end
    follow a moving end. A length may be zero only if `core.description.is_explicit`.
    """

    def __init__(
        self,
        model: Model,
        stage: int,
        degree: int = 0,
        *,
        integrands: ArrayLike = (),
        observed: ArrayLike = (),
        varying: ArrayLike | None = None,
        clipped: bool = False,
        inputs: Ints | None = None,
    ) -> None:
        """`clipped` keeps controls to their bounds; `inputs` gives some as nodes, the rest as -1."""
        self.model, self.stage, self.degree = model, stage, degree
        self.origin, self.start, self.length, self.coefficients = len(model.fixed) + np.arange(4)
        self._integrands = np.asarray(integrands, np.int32)
        self._observed = np.asarray(observed, np.int32)
        self._rows = model.phases[stage].equations.statements
        graph, controls = model.graph, model.controls
        self.unknowns = len(model.states) + len(model.algebraics)
        self.size = max(1, self.unknowns + len(self._integrands) + len(self._observed))
        _check_equations(model, stage)

        own = _symbols(model, "parameters", 3 + len(controls) * (degree + 1), Kind.PARAMETER)
        self.parameters = np.concatenate([model.fixed, own])
        every = np.delete(np.arange(len(self.parameters)), self.origin)
        self.varying: Ints = every if varying is None else np.asarray(varying, np.int32)
        self.clock = int(_symbols(model, "clock", 1, Kind.TIME)[0])
        self._slopes = _symbols(model, "slopes", self.size, Kind.RATE)
        extras = _symbols(model, "extras", self.size - self.unknowns, Kind.ALGEBRAIC)
        self.variables = np.concatenate([model.states.nodes, model.algebraics.nodes, extras])

        values, rates = self._polynomials(own[3:].reshape(-1, degree + 1), clipped)
        if inputs is not None:
            given = inputs >= 0
            values[given] = inputs[given]
            rates[given] = graph.directional(inputs[given], [model.time], [ONE])
        self._inputs = np.r_[controls.nodes, model.control_rates], np.r_[values, rates]
        self.controls = self._in_own_clock(controls.nodes)
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        algebraic = slice(len(model.states), self.unknowns)
        lower[algebraic], upper[algebraic] = model.algebraics.lower, model.algebraics.upper
        residuals = self._in_own_clock(self._residuals(extras))
        self.core = _core.integrate.TracedModel(
            graph, self.clock, self.variables, self._slopes, self.parameters, self.varying,
            residuals, lower, upper,
        )  # fmt: skip

    def parameter_rows(self, fixed: Floats, mesh: Floats, coefficients: Floats) -> Floats:
        """The parameters of each piece of a mesh, given its (controls, degree + 1) coefficients."""
        origin = self.model.graph.value(self.model.phases[0].start)
        rows = np.empty((len(mesh) - 1, len(self.parameters)))
        rows[:, : self.origin], rows[:, self.origin] = fixed, origin
        rows[:, self.start], rows[:, self.length] = mesh[:-1] - origin, mesh[1:] - mesh[:-1]
        rows[:, self.coefficients :] = coefficients.reshape(len(rows), -1)
        return rows

    @property
    def names(self) -> Names:
        """For messages."""
        model, scope = self.model, self.model.scope

        def variable(k: int) -> str:
            if k < self.unknowns:
                return scope.names[int(self.variables[k])]
            text = describe(scope, int(np.r_[self._integrands, self._observed][k - self.unknowns]))
            return f"integral({text})" if k < self.unknowns + len(self._integrands) else text

        def equation(k: int) -> str:
            return f"the equation {self._rows[k].cite(scope)}" if k < self.unknowns else variable(k)

        def switch(k: int) -> str:
            time = self._in_own_clock([model.time, model.side])
            source = model.graph.substitute([self.core.switch_sources[k]], time, [model.time] * 2)
            return describe(scope, int(source[0]))

        return Names(variable, equation, switch)

    def _scaled(self, op: Op, nodes: ArrayLike) -> Ints:
        """The nodes times, or over, the piece's length."""
        return self.model.graph.map(
            op, nodes, np.full(np.size(nodes), self.parameters[self.length])
        )

    def _polynomials(self, coefficients: Ints, clipped: bool) -> tuple[Ints, Ints]:
        """The controls and their rates in real time."""
        graph, controls = self.model.graph, self.model.controls
        values, clock = coefficients[:, -1].copy(), np.full(len(controls), self.clock)
        for lower in coefficients.T[-2::-1]:
            values = graph.map(Op.ADD, graph.map(Op.MULTIPLY, values, clock), lower)
        rates = self._scaled(Op.DIVIDE, graph.directional(values, [self.clock], [ONE]))
        for op, bounds in ((Op.MAXIMUM, controls.lower), (Op.MINIMUM, controls.upper)):
            chosen = np.isfinite(bounds) & clipped
            values[chosen] = graph.map(op, values[chosen], graph.constants(bounds[chosen]))
        return values, rates

    def _residuals(self, extras: Ints) -> Ints:
        model, graph = self.model, self.model.graph
        equations = model.phases[self.stage].equations.nodes
        slopes, quadratures = self._slopes[: len(model.states)], len(self._integrands)
        solved = None if len(model.algebraics) else _solve_for_rates(graph, equations, model.rates)
        if solved is None:
            rates = self._scaled(Op.DIVIDE, slopes)
        else:
            order, rates = solved
            self._rows = [self._rows[k] for k in order.tolist()]
            equations = graph.map(Op.SUBTRACT, slopes, self._scaled(Op.MULTIPLY, rates))
        integrands = np.r_[
            self._integrands, [ZERO] * (len(extras) - quadratures - len(self._observed))
        ]
        growth = self._slopes[self.unknowns :][: len(integrands)]
        parts = [
            equations,
            graph.map(Op.SUBTRACT, growth, self._scaled(Op.MULTIPLY, integrands)),
            graph.map(Op.SUBTRACT, extras[len(integrands) :], self._observed),
        ]
        return graph.substitute(np.concatenate(parts), model.rates, rates)

    def _in_own_clock(self, nodes: ArrayLike) -> Ints:
        """The nodes with the controls written out, and in the piece's clock."""
        model, graph = self.model, self.model.graph
        nodes = graph.substitute(nodes, *self._inputs)
        if not (graph.kinds_of(nodes) & Kind.TIME).any():
            return nodes
        origin, start, length = self.parameters[self.origin : self.coefficients].tolist()

        def apply(op: Op, *operands: int) -> int:
            return graph.binary(op, operands[0], operands[1])

        t0, end = model.phases[0].start, apply(Op.ADD, start, length)
        elapsed = apply(Op.ADD, start, apply(Op.MULTIPLY, length, self.clock))
        # At both ends of a piece, `side` stays a few roundings inside it.
        reach = apply(Op.ADD, graph.unary(Op.ABS, t0), end)
        gap = apply(Op.MULTIPLY, graph.constant(2 * np.finfo(float).eps), reach)
        inside = apply(Op.MAXIMUM, elapsed, apply(Op.ADD, start, gap))
        inside = apply(Op.MINIMUM, inside, apply(Op.SUBTRACT, end, gap))
        old, new = (
            [model.time, model.side],
            [apply(Op.ADD, origin, elapsed), apply(Op.ADD, t0, inside)],
        )
        for node, operands in _time_differences(model, nodes) if t0 != ZERO else ():
            # Taking t0 off first keeps the digits that a late clock would lose.
            at_origin = graph.rebuild(node, [t0 if a == model.time else a for a in operands])
            falls = graph.op(node) == Op.SUBTRACT and operands[1] == model.time
            old.append(node)
            new.append(apply(Op.SUBTRACT if falls else Op.ADD, at_origin, elapsed))
        return graph.substitute(nodes, old, new)


def _symbols(model: Model, role: str, count: int, kind: int) -> Ints:
    """Symbols that all compilations share, so that the graph does not grow with each."""
    return model.keep(("dynamics", role, count), lambda: model.graph.symbols(count, kind))


def _time_differences(model: Model, nodes: Ints) -> list[tuple[int, Sequence[int]]]:
    """The sums and differences of the time and something fixed, with their operands."""
    graph = model.graph
    found = graph.reachable(nodes)
    timed = graph.kinds_of(found) & Kind.VARYING == Kind.TIME
    sums = found[timed & np.isin(graph.ops(found), [Op.ADD, Op.SUBTRACT])].tolist()
    return [
        (node, operands)
        for node, operands in zip(sums, map(graph.operands, sums), strict=True)
        if [a for a in operands if graph.kinds(a) & Kind.TIME] == [model.time]
    ]


def _check_equations(model: Model, stage: int) -> None:
    equations = model.phases[stage].equations
    if len(equations) != len(model.states) + len(model.algebraics):
        check_equations(model)
    for row in np.flatnonzero(model.graph.kinds_of(equations.nodes) & Kind.FUNCTIONAL)[:1]:
        raise ModelError(
            f"{equations.statements[row].cite(model.scope)} holds a point value or an integral, so "
            "it cannot be integrated forward in time; put a parameter in its place"
        )


def _solve_for_rates(graph: Graph, equations: Ints, rates: Ints) -> tuple[Ints, Ints] | None:
    """If each rate has an equation of its own and is linear in it: those equations, and the rates."""
    rows, columns, factors = graph.jacobian(equations, rates)
    one_each = len(rows) == len(set(rows.tolist())) == len(set(columns.tolist())) == len(rates)
    if not one_each or (graph.kinds_of(factors) & Kind.RATE).any():
        return None
    found = graph.reachable(equations)
    if not set(graph.ops(found[graph.kinds_of(found) & Kind.RATE > 0]).tolist()) <= {*_ARITHMETIC}:
        return None
    order = np.argsort(columns)
    rest = graph.substitute(equations[rows[order]], rates, np.full(len(rates), ZERO))
    return rows[order], graph.map(Op.DIVIDE, graph.map(Op.NEGATE, rest, rest), factors[order])
