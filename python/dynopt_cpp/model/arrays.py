"""The NumPy functions that need their own code on arrays of nodes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynopt_cpp.arrays import Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.ops import ONE, ZERO, Graph, Op


class Converter(NamedTuple):
    """A graph, and the function that turns an argument into its nodes."""

    graph: Graph
    nodes: Callable[[Any], Ints]


def each(function: Callable[..., int], *parts: Ints) -> Ints:
    """Apply a function of nodes element by element, with broadcasting."""
    if not any(part.ndim for part in parts):
        return np.array(function(*map(int, parts)), np.int32)
    spread = np.broadcast_arrays(*parts)
    members = zip(*(part.ravel().tolist() for part in spread), strict=True)
    return np.array([function(*nodes) for nodes in members], np.int32).reshape(spread[0].shape)


def combine(graph: Graph, op: Op, a: Any, b: Any = ZERO) -> Ints:
    """One operation on arrays of nodes, with broadcasting."""
    total = np.add(a, b)  # on small arrays, this broadcasts far quicker than np.broadcast_arrays
    return graph.map(op, total - b, total - a).reshape(total.shape)


def fold(graph: Graph, op: Op, nodes: Ints, axis: int | None = None) -> Ints:
    """Reduce along an axis, or over everything."""
    if axis != -1:
        nodes = nodes.ravel() if axis is None else np.moveaxis(nodes, axis, -1)
    shape = nodes.shape[:-1]
    if op == Op.ADD:
        return graph.row_sums(nodes.reshape(math.prod(shape), nodes.shape[-1])).reshape(shape)
    if op == Op.MULTIPLY and not nodes.shape[-1]:
        return np.full(shape, ONE)
    total = nodes[..., 0]
    for column in range(1, nodes.shape[-1]):
        total = combine(graph, op, total, nodes[..., column])
    return total


def matmul(graph: Graph, a: Ints, b: Ints) -> Ints:
    """The matrix product."""
    if a.ndim == 0 or b.ndim == 0 or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError("the inner sizes differ")
    if a.ndim == b.ndim == 2:
        return graph.matmul(a, b)
    if b.ndim > 1:
        a, b = (a[..., None, :] if a.ndim > 1 else a), np.swapaxes(b, -1, -2)
        b = b[..., None, :, :] if a.ndim > 1 else b
    return fold(graph, Op.ADD, combine(graph, Op.MULTIPLY, a, b), -1)


def _reduction(op: Op) -> Callable[..., Ints]:
    def reduce(c: Converter, a: Any, axis: int | None = None, keepdims: bool = False) -> Ints:
        total = fold(c.graph, op, c.nodes(a), axis)
        if keepdims and axis is None:
            return total.reshape((1,) * c.nodes(a).ndim)
        return np.expand_dims(total, axis or 0) if keepdims else total

    return reduce


def _norm(c: Converter, x: Any, ord: float | str | None = None, axis: int | None = None) -> Ints:
    graph, nodes = c.graph, c.nodes(x)
    if ord in (None, "fro") or (ord == 2 and (nodes.ndim == 1 or axis is not None)):
        squares = combine(graph, Op.MULTIPLY, nodes, nodes)
        return combine(graph, Op.SQRT, fold(graph, Op.ADD, squares, axis))
    if isinstance(ord, str) or ord is None or not ord >= 1 or (nodes.ndim > 1 and axis is None):
        raise ModelError(f"np.linalg.norm takes a vector and an order of 1 or more, not {ord}")
    sizes = combine(graph, Op.ABS, nodes)
    if ord == np.inf:
        return fold(graph, Op.MAXIMUM, sizes, axis)
    total = fold(graph, Op.ADD, combine(graph, Op.POWER, sizes, graph.constant(ord)), axis)
    return combine(graph, Op.POWER, total, graph.constant(1 / ord))


def _sinc(c: Converter, x: Any) -> Ints:
    graph = c.graph
    angle = combine(graph, Op.MULTIPLY, c.nodes(x), graph.constant(np.pi))
    ratio = combine(graph, Op.DIVIDE, combine(graph, Op.SIN, angle), angle)
    square = combine(graph, Op.MULTIPLY, angle, angle)
    series = combine(graph, Op.SUBTRACT, ONE, combine(graph, Op.DIVIDE, square, graph.constant(6)))
    return each(graph.where, combine(graph, Op.LESS, square, graph.constant(1e-8)), series, ratio)


def _solve(c: Converter, a: Any, b: Any) -> Ints:
    matrix = c.nodes(a)
    if c.graph.kinds_of(matrix).any():
        raise ModelError(
            "np.linalg.solve takes a matrix of numbers only; state the system itself, "
            "as p.equation(M @ dy.der(v) == f) or with an algebraic vector"
        )
    return matmul(c.graph, c.nodes(np.linalg.inv(a)), c.nodes(b))


def _clip(c: Converter, a: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Ints:
    nodes = c.nodes(a)
    for op, limit in (
        (Op.MAXIMUM, limits.get("min", a_min)),
        (Op.MINIMUM, limits.get("max", a_max)),
    ):
        if limit is not None:
            nodes = combine(c.graph, op, nodes, c.nodes(limit))
    return nodes


def _select(c: Converter, condlist: Any, choicelist: Any, default: Any = 0) -> Ints:
    nodes = c.nodes(default)
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        nodes = each(c.graph.where, c.nodes(condition), c.nodes(choice), nodes)
    return nodes


def _filled(node: int) -> Callable[..., Ints]:
    return lambda c, a, dtype=None: np.full(c.nodes(a).shape, node, np.int32)


def _dot(c: Converter, a: Any, b: Any) -> Ints:
    left, right = c.nodes(a), c.nodes(b)
    if not left.ndim or not right.ndim:
        return combine(c.graph, Op.MULTIPLY, left, right)
    if max(left.ndim, right.ndim) > 2:
        raise ValueError("more than two axes")
    return matmul(c.graph, left, right)


def _refuse_interp(*_: Any, **__: Any) -> Ints:
    raise ModelError("np.interp does not take expressions; write dy.interp(x, xs, ys)")


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _reduction(Op.ADD),
    "prod": _reduction(Op.MULTIPLY),
    "max": _reduction(Op.MAXIMUM),
    "amax": _reduction(Op.MAXIMUM),
    "min": _reduction(Op.MINIMUM),
    "amin": _reduction(Op.MINIMUM),
    "norm": _norm,
    "sinc": _sinc,
    "solve": _solve,
    "dot": _dot,
    "clip": _clip,
    "select": _select,
    "where": lambda c, condition, a, b: _select(c, [condition], [a], b),
    "zeros_like": _filled(ZERO),
    "empty_like": _filled(ZERO),
    "ones_like": _filled(ONE),
    "interp": _refuse_interp,
}
