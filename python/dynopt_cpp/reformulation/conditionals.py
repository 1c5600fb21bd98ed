"""Conditionals that are a maximum or a minimum in disguise, such as `where(u > 0, u, -2 * u)`."""

import numpy as np

from dynopt_cpp.model.ops import Graph, Op, Tape
from dynopt_cpp.model.scope import Kind

_AFFINE = {Op.CONSTANT, Op.SYMBOL, Op.NEGATE, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE}


def as_extremes(graph: Graph, root: int) -> int:
    """The root with each such conditional written as what it is."""
    nodes = graph.reachable([root])
    chosen = (graph.ops(nodes) == Op.WHERE) & (
        graph.kinds_of(nodes) & ~(Kind.TIME | Kind.CONSTANT) > 0
    )
    images: dict[int, int] = {}
    for node in nodes[chosen].tolist():
        condition, a, b = graph.operands(node)
        if graph.op(condition) in (Op.LESS, Op.LESS_EQUAL):
            low, high = graph.operands(condition)
            gap, switch = graph.binary(Op.SUBTRACT, a, b), graph.binary(Op.SUBTRACT, high, low)
            if ratio := _ratio(graph, gap, switch):
                images[node] = graph.binary(Op.MAXIMUM if ratio > 0 else Op.MINIMUM, a, b)
    return int(graph.substitute([root], list(images), list(images.values()))[0])


def _ratio(graph: Graph, a: int, b: int) -> float:
    """The number a / b, if both are affine and it is the same everywhere; else 0."""
    if not set(graph.ops(graph.reachable([a, b])).tolist()) <= _AFFINE:
        return 0.0
    symbols = graph.symbols_in([a, b], -1)
    rows, columns, slopes = graph.jacobian([a, b], symbols)
    if graph.kinds_of(slopes).any():
        return 0.0
    values = Tape(graph, symbols, [a, b, *slopes])(np.zeros(len(symbols)))
    table = np.zeros((2, len(symbols) + 1))
    table[:, -1], table[rows, columns] = values[:2], values[2:]
    if not np.isfinite(table).all() or not table[1].any():
        return 0.0
    ratio = float(table[0] @ table[1] / (table[1] @ table[1]))
    return ratio if np.allclose(table[0], ratio * table[1], rtol=1e-12, atol=0) else 0.0
