"""The equations at one end of the horizon, with the derivatives that a higher index implies."""

from functools import cached_property
from typing import NamedTuple

from dynopt_cpp.diagnosis.matching import Matching
from dynopt_cpp.diagnosis.structure import check_equations
from dynopt_cpp.model.ops import ONE, ZERO, Op
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model

_GIVEN = Kind.CONSTANT | Kind.TIME
_LINEAR = {Op.SYMBOL, Op.NEGATE, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE}


class Row(NamedTuple):
    """A statement's left minus right side at one instant, differentiated `order` times."""

    node: int
    statement: Statement
    order: int = 0


class Stated(NamedTuple):
    """A value in terms of constants, and the condition that gives it."""

    value: int
    statement: Statement


class End:
    """What holds at the start (`stage` 0) or the finish (-1), in the symbols of `model.instant`.

    `stated` has the conditions that give one symbol its value, and `conditions` the others.
    """

    def __init__(self, model: Model, stage: int) -> None:
        self.model, self.stage = model, stage
        self.structure = check_equations(model)[stage]
        self.time = model.phases[0].start if stage == 0 else model.phases[-1].end
        self.stated: dict[int, Stated] = {}
        self.conditions: list[Row] = []
        graph, points = model.graph, model.points
        sides = points.symbols.tolist(), points.expressions.tolist(), points.where.tolist()
        here = {symbol: e for symbol, e, time in zip(*sides, strict=True) if time == self.time}
        for node, s in zip(
            model.conditions.nodes.tolist(), model.conditions.statements, strict=True
        ):
            point, value = (s.left, s.right) if s.left in here else (s.right, s.left)
            symbol = here.get(point, ZERO)
            is_plain = graph.op(symbol) == Op.SYMBOL and not graph.kinds(value) & ~Kind.CONSTANT
            if is_plain and s.sign == "==" and symbol not in self.stated and symbol != model.time:
                self.stated[symbol] = Stated(value, s)
            elif point in here or graph.op(point) != Op.SYMBOL or graph.op(value) > Op.SYMBOL:
                used = model.scope.symbols_in([node], Kind.FUNCTIONAL).tolist()
                if used and all(symbol in here for symbol in used):
                    instant = graph.substitute([node], used, [here[symbol] for symbol in used])
                    self.conditions.append(Row(int(instant[0]), s))

    def is_plain(self) -> bool:
        """Whether only states that are free to choose are given, so no equation can object."""
        states = self.model.states.nodes.tolist()
        free = {node for node, order in zip(states, self.structure.orders, strict=False) if order}
        return self.structure.index <= 1 and not self.conditions and free >= self.stated.keys()

    def equations(self) -> list[Row]:
        """Each equation and its derivatives, up to the one that sets a highest derivative."""
        model, graph = self.model, self.model.graph
        stage, depths = model.phases[self.stage].equations, self.structure.differentiations
        level = [Row(*row) for row in zip(stage.nodes.tolist(), stage.statements, strict=True)]
        rate_of = dict(zip(model.states.nodes.tolist(), model.rates.tolist(), strict=True))
        rate_of |= {model.time: ONE, model.side: ZERO}
        rows, pending = list(level), list(zip(level, depths, strict=True))
        while pending := [(row, depth) for row, depth in pending if row.order < depth]:
            nodes = [row.node for row, _ in pending]
            symbols = model.scope.symbols_in(nodes, Kind.VARYING).tolist()
            for symbol in set(symbols) - rate_of.keys():
                rate_of[symbol] = graph.symbol(Kind.RATE)
            rates = graph.directional(nodes, symbols, [rate_of[s] for s in symbols]).tolist()
            pending = [
                (Row(rate, row.statement, row.order + 1), depth)
                for rate, (row, depth) in zip(rates, pending, strict=True)
            ]
            rows += [row for row, _ in pending]
        return rows

    def unknowns(self, node: int) -> list[int]:
        """The symbols in a node, but for time and constants."""
        return list(self.model.scope.symbols_in([node], ~_GIVEN).tolist())

    def solved_for(self, node: int, symbol: int) -> int | None:
        """The symbol's value where the node is zero, if the node is linear in it."""
        graph = self.model.graph
        marker = self.model.keep("marker", lambda: graph.symbol(Kind.INTERNAL))
        marked = graph.substitute([node], [symbol], [marker])
        found = graph.reachable(marked)
        if not set(graph.ops(found[graph.kinds_of(found) & Kind.INTERNAL > 0]).tolist()) <= _LINEAR:
            return None
        slopes = graph.jacobian(marked, [marker])[2].tolist()
        if not slopes or graph.kinds(slopes[0]) & Kind.INTERNAL:
            return None
        rest = int(graph.substitute(marked, [marker], [ZERO])[0])
        return graph.binary(Op.DIVIDE, graph.unary(Op.NEGATE, rest), slopes[0])

    @cached_property
    def surplus(self) -> dict[int, Stated]:
        """The stated values of algebraic variables and rates that already follow from the rest."""
        kinds, model = self.model.graph.kinds, self.model
        extra = [s for s in self.stated if kinds(s) in (Kind.ALGEBRAIC, Kind.RATE)]
        if not extra:
            return {}
        rows = self.equations() + [row for row in self.conditions if row.statement.sign == "=="]
        columns = [self.unknowns(row.node) for row in rows]
        columns += [[s] for s in self.stated if s not in extra]
        columns += [[s] for s in fixed_inputs(model)] + [[s] for s in extra]
        matching = Matching(columns.__getitem__)
        stuck = [matching.augment(row) is not None for row in range(len(columns))][-len(extra) :]
        return {s: self.stated[s] for s, is_stuck in zip(extra, stuck, strict=True) if is_stuck}

    def unimposed(self) -> list[Row]:
        """The constraints among the states that the conditions at this end leave open."""
        model, graph = self.model, self.model.graph
        equations, free = model.phases[self.stage].equations, set(model.states.nodes.tolist())
        # Conditions in terms of parameters may meet a constraint whatever their values are.
        if not self.conditions:
            free |= set(model.parameters.nodes.tolist()) - fixed_inputs(model).keys()
        if not any(self.structure.differentiations) or free <= self.stated.keys():
            return []
        rates = {}
        for node, depth in zip(
            equations.nodes.tolist(), self.structure.differentiations, strict=True
        ):
            own = model.scope.symbols_in([node], Kind.RATE).tolist() if depth else []
            if len(own) == 1 and (value := self.solved_for(node, own[0])) is not None:
                rates[own[0]] = value
        rows = [
            row for row in self.equations() if row.order or not graph.kinds(row.node) & Kind.RATE
        ]
        nodes = graph.substitute([row.node for row in rows], list(rates), list(rates.values()))
        allowed = _GIVEN | Kind.STATE | Kind.PARAMETER
        ties = [
            row._replace(node=node)
            for row, node in zip(rows, nodes.tolist(), strict=True)
            if graph.kinds(node) & Kind.STATE and not graph.kinds(node) & ~allowed
        ]
        given = [row for row in self.conditions if row.statement.sign == "=="]
        columns = [[s] for s in self.stated] + [
            [s for s in self.unknowns(row.node) if s in free] for row in given + ties
        ]
        matching = Matching(columns.__getitem__)
        paired = [matching.augment(row) is None for row in range(len(columns))]
        return [
            row for row, new in zip(ties, paired[len(paired) - len(ties) :], strict=True) if new
        ]


def end_of(model: Model, stage: int) -> End:
    """The start (`stage` 0) or the finish (-1) of a model."""
    return model.keep(("end", stage), lambda: End(model, stage))


def fixed_inputs(model: Model) -> dict[int, float]:
    """The controls and parameters whose bounds are equal, by symbol."""
    return {
        node: low
        for g in (model.controls, model.parameters)
        for node, low, high in zip(
            g.nodes.tolist(), g.lower.tolist(), g.upper.tolist(), strict=True
        )
        if low == high
    }
