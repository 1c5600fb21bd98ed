"""The terms abs, max and min in which an expression is monotone the convex way."""

import numpy as np

from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.scope import Kind, Scope
from dynopt_cpp.reformulation.ranges import Ranges

KINKS = (Op.ABS, Op.MAXIMUM, Op.MINIMUM)
_RISING = {Op.ADD, Op.EXP, Op.EXPM1, Op.SINH, Op.TANH, Op.ARCTAN, Op.MAXIMUM, Op.MINIMUM}
_RISING_ON_DOMAIN = {Op.SQRT, Op.LOG, Op.LOG1P}


class Monotony:
    """Finds the outermost terms that may be replaced by a bound on them.

    With `everywhere`, the expression must be monotone over all numbers, as it must for a term to be
    replaced by each of its branches. Otherwise the term's own range is enough.
    """

    def __init__(self, scope: Scope, ranges: Ranges, everywhere: bool) -> None:
        self._graph, self._ranges, self._everywhere = scope.graph, ranges, everywhere

    def terms(self, root: int, sign: int, also: frozenset[int] = frozenset()) -> dict[int, int]:
        """The terms, and the symbols among `also`, each with the sign of its effect on `sign * root`."""
        graph = self._graph
        nodes = graph.reachable([root])
        is_kink = np.isin(graph.ops(nodes), KINKS)
        is_kink &= graph.kinds_of(nodes) & ~(Kind.TIME | Kind.CONSTANT) > 0
        kinks = set(nodes[is_kink].tolist())
        holders = kinks | (also.intersection(nodes.tolist()) if also else set())
        if not holders:
            return {}
        above = nodes[nodes >= min(holders)].tolist()
        for node in above:
            if not holders.isdisjoint(graph.operands(node)):
                holders.add(node)

        effects, outermost, found = {root: sign}, {root}, {}
        for node in reversed([node for node in above if node in holders]):
            effect = effects[node]
            wanted = -1 if graph.op(node) == Op.MINIMUM else 1
            if node in outermost and (
                effect == wanted if node in kinks else node in also and effect
            ):
                found[node] = effect
            for k, operand in enumerate(graph.operands(node)):
                if operand in holders:
                    passed = effect and effect * self._slope(node, k, holders)
                    effects[operand] = passed if effects.get(operand, passed) == passed else 0
                    if node in outermost and node not in kinks:
                        outermost.add(operand)
        return found

    def _slope(self, node: int, k: int, holders: set[int]) -> int:
        """The sign of a node's slope in its operand `k`; 0 if it has none that can be relied on."""
        op, operands = self._graph.op(node), self._graph.operands(node)
        own, other = operands[k], operands[-1 - k]
        if op in _RISING:
            return 1
        if op in (Op.NEGATE, Op.SUBTRACT):
            return 1 if op == Op.SUBTRACT and k == 0 else -1
        if op == Op.MULTIPLY or (op == Op.DIVIDE and k == 0):
            is_smooth = own == other and self._graph.op(own) in KINKS  # such as max(0, x)**2
            if is_smooth or (self._everywhere and other in holders):
                return 0
            return self._ranges.of(other).sign
        return int(op in _RISING_ON_DOMAIN and not self._everywhere)
