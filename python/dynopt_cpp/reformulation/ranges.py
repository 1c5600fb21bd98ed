"""The range of an expression over the variables' bounds, by interval arithmetic."""

import math
from typing import NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.model.ops import Op, Tape
from dynopt_cpp.model.statement import Model


class Range(NamedTuple):
    """An interval that holds every value."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def sign(self) -> int:
        """1 if it is never negative, -1 if never positive; 0 if it has both signs or is zero."""
        return (self.low >= 0) - (self.high <= 0)


_NOT_NEGATIVE = Range(0.0)
_KEEP_SIGN = {Op.TANH, Op.ARCTAN, Op.SINH, Op.ARCSINH, Op.CBRT, Op.ERF, Op.EXPM1, Op.LOG1P}
_FIXED = {
    **dict.fromkeys([Op.SQRT, Op.EXP, Op.ABS, Op.COSH], _NOT_NEGATIVE),
    **dict.fromkeys([Op.SIN, Op.COS, Op.SIGN], Range(-1.0, 1.0)),
    **dict.fromkeys([Op.LESS, Op.LESS_EQUAL, Op.EQUAL], Range(0.0, 1.0)),
}


class Ranges:
    """Of constants only the signs count, so the results hold for as long as those do."""

    def __init__(self, model: Model, constants: Floats | None = None) -> None:
        self._model = model
        self._known = {
            node: Range(low, high)
            for group in (model.states, model.algebraics, model.controls, model.parameters)
            for node, low, high in zip(
                group.nodes.tolist(), group.lower.tolist(), group.upper.tolist(), strict=True
            )
        }
        values = [] if constants is None else constants.tolist()
        for node, value in zip(model.constants.nodes.tolist(), values, strict=False):
            self._known[node] = _signed((value > 0) - (value < 0)) if value else Range(0.0, 0.0)
        start, end = (model.scope.number(n) for n in (model.phases[0].start, model.phases[-1].end))
        self._known[model.time] = Range(start or 0.0, math.inf if end is None else end)

    def of(self, node: int) -> Range:
        """The node's range."""
        graph, known, pending = self._model.graph, self._known, [node]
        while pending:
            top = pending[-1]
            meaning = self._model.scope.functionals.get(top)
            operands = graph.operands(top) if meaning is None else [meaning.expression]
            if top in known:
                pending.pop()
            elif waiting := [operand for operand in operands if operand not in known]:
                pending += waiting
            elif meaning is None:
                known[top] = self._combined(top, operands)
            else:
                inner = known[meaning.expression]
                known[top] = _signed(inner.sign) if meaning.time is None else inner
        return known[node]

    def _combined(self, node: int, operands: list[int]) -> Range:
        op = Op(self._model.graph.op(node))
        if op == Op.CONSTANT:
            return Range(*[self._model.graph.value(node)] * 2)
        if op == Op.TABLE:
            return self._of_table(node)
        if op in _FIXED or not operands:
            return _FIXED.get(op, Range())
        a, b = self._known[operands[0]], self._known[operands[-1]]
        if op in (Op.NEGATE, Op.SUBTRACT):
            a, b = a if op == Op.SUBTRACT else Range(0.0, 0.0), Range(-b.high, -b.low)
        if op in (Op.ADD, Op.NEGATE, Op.SUBTRACT):
            return Range(a.low + b.low, a.high + b.high)
        if op == Op.MULTIPLY:
            corners = [x * y if x and y else 0.0 for x in a for y in b]
            return (
                _NOT_NEGATIVE if operands[0] == operands[1] else Range(min(corners), max(corners))
            )
        if op in (Op.MINIMUM, Op.MAXIMUM):
            return Range(*map(min if op == Op.MINIMUM else max, a, b))
        if op == Op.WHERE:
            a = self._known[operands[1]]
            return Range(min(a.low, b.low), max(a.high, b.high))
        if op == Op.DIVIDE or op in _KEEP_SIGN:
            return _signed(a.sign * b.sign if op == Op.DIVIDE else a.sign)
        return _NOT_NEGATIVE if op == Op.POWER and a.low >= 0 else Range()

    def _of_table(self, node: int) -> Range:
        """Exact for steps and lines. A spline is sampled closely enough to tell its sign."""
        graph = self._model.graph
        breaks, argument = graph.table_breaks(node), self._model.time
        places = np.interp(np.arange(16 * len(breaks)) / 16, np.arange(len(breaks)), breaks)
        values = Tape(graph, [argument], [graph.rebuild(node, [argument] * 2)])(places[None])
        return Range(float(values.min()), float(values.max()))


def _signed(sign: int) -> Range:
    return Range(0.0 if sign > 0 else -math.inf, 0.0 if sign < 0 else math.inf)
