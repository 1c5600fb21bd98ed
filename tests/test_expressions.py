"""Random expressions: their values against NumPy, and their derivatives against differences."""

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.model.expression import Expr
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind, Scope
from pytest import approx
from scipy import special

INPUTS = 3
# Each is defined, and modest in size, for arguments from 0.1 to 0.9.
UNARY = [
    *(np.sqrt, np.exp, np.log, np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh),
    *(np.cosh, np.arcsinh, np.arctanh, np.expm1, np.log1p, np.cbrt, np.log10, np.sinc),
    *(special.erf, special.expit, np.negative, np.square, np.reciprocal),
    lambda a: np.arccosh(1 + a),
    lambda a: abs(a - 0.5),
    lambda a: a**5 - a**-2 / 50 + a**1.7 + 3**a,
    lambda a: dy.interp(a, [0, 0.3, 0.6, 1], [1, -1, 2, 0], "cubic"),
    lambda a: dy.interp(a, [0.2, 0.5, 0.8], [1, -1, 2]),
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.arctan2, np.hypot),
    *(np.maximum, np.minimum, np.logaddexp),
    lambda a, b: dy.where(a > 0.9 * b, (a - 0.9 * b) ** 3.5, -a * b),
]


def random_function(seed):
    """A function that takes numbers or expressions alike."""

    def function(x):
        rng, pool = np.random.default_rng(seed), list(x)
        for _ in range(10):
            a, b = (0.5 + 0.4 * np.tanh(pool[k]) for k in rng.integers(len(pool), size=2))
            is_unary = rng.random() < 0.5
            with np.errstate(invalid="ignore"):
                pool.append(rng.choice(UNARY)(a) if is_unary else rng.choice(BINARY)(a, b))
        return sum(a * b for a, b in zip(pool[-6:], pool[:6], strict=True))

    return function


def compiled(function):
    """A tape of the value, the gradient and the whole Hessian."""
    scope = Scope()
    graph, inputs = scope.graph, scope.graph.symbols(INPUTS, Kind.STATE)
    output = function([Expr(scope, int(node)) for node in inputs]).node
    gradient, hessian = np.zeros(INPUTS, int), np.zeros((INPUTS, INPUTS), int)
    _, columns, nodes = graph.jacobian([output], inputs)
    gradient[columns] = nodes
    rows, columns, nodes = graph.hessian(output, inputs)
    hessian[rows, columns] = hessian[columns, rows] = nodes
    return Tape(graph, inputs, np.r_[output, gradient, hessian.ravel()])


@pytest.mark.parametrize("seed", range(60))
def test_random_expression(seed):
    function = random_function(seed)
    tape, x = compiled(function), np.random.default_rng(seed).uniform(-1, 1, INPUTS)
    found, steps = tape(x), 1e-6 * np.eye(INPUTS)
    slopes = (tape(x[:, None] + steps) - tape(x[:, None] - steps)) / 2e-6
    assert found[0] == approx(function(x), rel=1e-12)
    assert found[1:] == approx(slopes[: INPUTS + 1].ravel(), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 8, 9, 16, 17, 50])
def test_lanes_give_what_single_runs_give(count):
    tape = compiled(random_function(count))
    x = np.random.default_rng(count).uniform(-1, 1, (INPUTS, count))
    assert tape(x) == approx(np.transpose([tape(point) for point in x.T]), rel=1e-11, abs=1e-12)


@pytest.mark.parametrize("function", [np.exp, np.log, np.sin, np.cos])
def test_vector_functions_match_the_scalar_library(function):
    scope = Scope()
    tape = Tape(scope.graph, [scope.time], [function(Expr(scope, scope.time)).node])
    sizes = 10 ** np.sort(np.random.default_rng(0).uniform(-12, 7, 4000))
    awkward = [0, np.inf, np.nan, 5e-324, 1e-310, 1e308, 709.7, 745.0, 1.0]
    x = np.r_[sizes, 1 + sizes, np.pi / 2 * np.arange(1, 2000), awkward]
    x = np.r_[x, -x]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(tape(x[None])[0], function(x), rtol=1e-15, atol=1e-323)


def test_slopes_at_a_tie():
    found = compiled(lambda x: np.logaddexp(x[0], x[1]))(np.zeros(INPUTS))
    assert found[1:3] == approx([0.5, 0.5])
    assert found[4:6] == approx([0.25, -0.25])
