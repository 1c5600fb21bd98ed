"""The graph's operation codes, and NumPy's element-wise functions in terms of them."""

import math
from collections.abc import Callable
from enum import IntEnum, auto

from dynopt_cpp import _core

Graph = _core.expr.Graph
Tape = _core.expr.Tape
ZERO, ONE = 0, 1


class Op(IntEnum):
    """The operations of cpp/expr/op.hpp, in the same order."""

    CONSTANT = 0
    SYMBOL = auto()
    NEGATE = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ARCSIN = auto()
    ARCCOS = auto()
    ARCTAN = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ARCSINH = auto()
    ARCCOSH = auto()
    ARCTANH = auto()
    EXPM1 = auto()
    LOG1P = auto()
    CBRT = auto()
    ERF = auto()
    ABS = auto()
    SIGN = auto()
    FLOOR = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    ARCTAN2 = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    MASKED_PRODUCT = auto()
    TABLE = auto()
    WHERE = auto()
    MULTIPLY_ADD = auto()
    MULTIPLY_SUBTRACT = auto()
    SUBTRACT_PRODUCT = auto()
    CALL = auto()


# NumPy's functions that are one operation, by the name of the ufunc.
DIRECT = {op.name.lower(): op for op in Op if Op.SQRT <= op <= Op.MAXIMUM} | {
    "negative": Op.NEGATE,
    "absolute": Op.ABS,
    "fabs": Op.ABS,
    "float_power": Op.POWER,
    "fmin": Op.MINIMUM,
    "fmax": Op.MAXIMUM,
}


def _scaled(g: Graph, factor: float, a: int) -> int:
    return g.binary(Op.MULTIPLY, g.constant(factor), a)


def _square(g: Graph, a: int) -> int:
    return g.binary(Op.MULTIPLY, a, a)


def _floor_divide(g: Graph, a: int, b: int) -> int:
    return g.unary(Op.FLOOR, g.binary(Op.DIVIDE, a, b))


def _remainder(g: Graph, a: int, b: int) -> int:
    return g.binary(Op.SUBTRACT, a, g.binary(Op.MULTIPLY, b, _floor_divide(g, a, b)))


def _log_add_exp(g: Graph, a: int, b: int) -> int:
    rising = g.binary(Op.LESS, a, b)  # one test for both, so that a tie has the right slopes
    low, high = g.where(rising, a, b), g.where(rising, b, a)
    ratio = g.unary(Op.EXP, g.binary(Op.SUBTRACT, low, high))
    return g.binary(Op.ADD, high, g.unary(Op.LOG1P, ratio))


def _copy_sign(g: Graph, a: int, b: int) -> int:
    size = g.unary(Op.ABS, a)
    return g.where(g.binary(Op.LESS, b, ZERO), g.unary(Op.NEGATE, size), size)


def _truncate(g: Graph, a: int) -> int:
    return _copy_sign(g, g.unary(Op.FLOOR, g.unary(Op.ABS, a)), a)


def _heaviside(g: Graph, a: int, at_zero: int) -> int:
    return g.where(g.binary(Op.EQUAL, a, ZERO), at_zero, g.binary(Op.LESS, ZERO, a))


def _logistic(g: Graph, a: int) -> int:
    return _scaled(g, 0.5, g.binary(Op.ADD, ONE, g.unary(Op.TANH, _scaled(g, 0.5, a))))


def _both(g: Graph, a: int, b: int) -> int:
    return g.where(a, g.where(b, ONE, ZERO), ZERO)


def _either(g: Graph, a: int, b: int) -> int:
    return g.where(a, ONE, g.where(b, ONE, ZERO))


def _negation(g: Graph, a: int) -> int:
    return g.where(a, ZERO, ONE)


# The others, as functions of a graph and its nodes.
COMPOSED: dict[str, Callable[..., int]] = {
    "positive": lambda g, a: a,
    "conjugate": lambda g, a: a,
    "square": _square,
    "reciprocal": lambda g, a: g.binary(Op.DIVIDE, ONE, a),
    "log10": lambda g, a: _scaled(g, 1 / math.log(10), g.unary(Op.LOG, a)),
    "log2": lambda g, a: _scaled(g, 1 / math.log(2), g.unary(Op.LOG, a)),
    "exp2": lambda g, a: g.unary(Op.EXP, _scaled(g, math.log(2), a)),
    "deg2rad": lambda g, a: _scaled(g, math.pi / 180, a),
    "radians": lambda g, a: _scaled(g, math.pi / 180, a),
    "rad2deg": lambda g, a: _scaled(g, 180 / math.pi, a),
    "degrees": lambda g, a: _scaled(g, 180 / math.pi, a),
    "ceil": lambda g, a: g.unary(Op.NEGATE, g.unary(Op.FLOOR, g.unary(Op.NEGATE, a))),
    "rint": lambda g, a: g.unary(Op.FLOOR, g.binary(Op.ADD, a, g.constant(0.5))),  # halves go up
    "trunc": _truncate,
    "copysign": _copy_sign,
    "fmod": lambda g, a, b: g.binary(
        Op.SUBTRACT, a, g.binary(Op.MULTIPLY, b, _truncate(g, g.binary(Op.DIVIDE, a, b)))
    ),
    "erfc": lambda g, a: g.binary(Op.SUBTRACT, ONE, g.unary(Op.ERF, a)),
    "expit": _logistic,
    "hypot": lambda g, a, b: g.unary(Op.SQRT, g.binary(Op.ADD, _square(g, a), _square(g, b))),
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "logaddexp": _log_add_exp,
    "heaviside": _heaviside,
    "not_equal": lambda g, a, b: _negation(g, g.binary(Op.EQUAL, a, b)),
    "logical_and": _both,
    "bitwise_and": _both,
    "logical_or": _either,
    "bitwise_or": _either,
    "logical_not": _negation,
    "invert": _negation,
}

# Comparisons: the operation, and whether it takes the operands in reverse.
COMPARISONS = {
    "less": (Op.LESS, False),
    "less_equal": (Op.LESS_EQUAL, False),
    "greater": (Op.LESS, True),
    "greater_equal": (Op.LESS_EQUAL, True),
    "equal": (Op.EQUAL, False),
}
