"""`solve_bvp` against closed forms, and on problems that have no trustworthy solution."""

import math

import dynopt_cpp as dy
import numpy as np
import pytest
from cash_problems import PROBLEMS, SecondOrder, boundary_layer, corner, oscillation

X = np.linspace(0, 1, 11)
ZEROS = np.zeros((2, 11))


def pinned(ya, yb):
    return np.array([ya[0], yb[0]])


def second_order(curvature):
    return lambda x, y: np.vstack([y[1], curvature(x, y[0])])


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_is_within_the_tolerance(name, tol, trace):
    problem = PROBLEMS[name]
    result = dy.solve_bvp(*problem.arguments(), tol=tol, trace=trace)
    assert result.success and result.traced == trace and result.rms_residuals.max() <= tol
    assert problem.error(result) <= min(tol, max(10 * result.error, 1e-10))
    assert result.sol(result.x) == pytest.approx(result.y, rel=1e-9, abs=1e-9)
    assert result.sol(result.x, 1) == pytest.approx(result.yp, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("problem", [boundary_layer(1e-5), corner(0.005), oscillation(0.0051)])
def test_harder_cases(problem):
    result = dy.solve_bvp(*problem.arguments(), max_nodes=3000)
    assert result.success and problem.error(result) <= 1e-3


def test_the_order_is_seven():
    problem, errors = oscillation(0.3), []
    for nodes in (5, 9):
        x = np.linspace(0, 1, nodes)
        result = dy.solve_bvp(*problem.arguments()[:2], x, np.zeros((2, nodes)), tol=0.1)
        assert np.array_equal(result.x, x)
        errors.append(problem.error(result))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(7, abs=0.7)


def test_troesch_from_the_straight_line():
    troesch = SecondOrder((0, 1), lambda x, y, slope: 10 * np.sinh(10 * y), lambda x: [x])
    result = dy.solve_bvp(*troesch.arguments(), tol=1e-9)
    assert result.y[1, 0] == pytest.approx(3.5833778463081369e-4, rel=1e-7)


@pytest.mark.parametrize("mode", ["traced", "differenced", "given"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_eigenvalue_with_a_singular_term(mode, dtype):
    """y'' + 2 y' / x + k^2 y = 0 has the solution sin(pi x) / (pi x)."""

    def fun_jac(x, y, p):
        by_y, by_p = np.zeros((2, 2, len(x)), dtype), np.zeros((2, 1, len(x)), dtype)
        by_y[0, 1], by_y[1, 0], by_p[1, 0] = 1, -(p[0] ** 2), -2 * p[0] * y[0]
        return by_y, by_p

    def bc_jac(ya, yb, p):
        return [[1, 0], [0, 1], [0, 0]], [[0, 0], [0, 0], [1, 0]], np.zeros((3, 1))

    height = 1 + 2j if dtype is complex else 1
    result = dy.solve_bvp(
        lambda x, y, p: np.vstack([y[1], -(p[0] ** 2) * y[0]]),
        lambda ya, yb, p: [ya[0] - height, ya[1], yb[0]],
        X,
        height * np.vstack([1 - X**2, -2 * X]),
        [3],
        [[0, 0], [0, -2]],
        *((fun_jac, bc_jac) if mode == "given" else ()),
        tol=1e-8,
        trace=mode == "traced",
    )
    assert result.success and result.traced == (mode == "traced" and dtype is float)
    assert result.p == pytest.approx([np.pi], abs=1e-9) and result.y.dtype == dtype
    assert result.sol(X / 2)[0] == pytest.approx(height * np.sinc(X / 2), abs=1e-8)


def test_periodic_conditions():
    fun = second_order(lambda x, y: 900 * y - (900 + 4 * np.pi**2) * np.cos(2 * np.pi * x))
    result = dy.solve_bvp(fun, lambda ya, yb: ya - yb, X, ZEROS, tol=1e-8)
    assert result.sol(X)[0] == pytest.approx(np.cos(2 * np.pi * X), abs=1e-8)


def test_many_states():
    rates = np.linspace(-30, 30, 60)
    result = dy.solve_bvp(
        lambda x, y: rates[:, None] * y,
        lambda ya, yb: np.where(rates < 0, ya, yb) - 1,
        X,
        np.ones((60, 11)),
        tol=1e-6,
    )
    assert result.sol(0.3) == pytest.approx(np.exp(rates * (0.3 - (rates > 0))), abs=1e-6)


def test_functions_that_cannot_be_traced():
    def filled(x, y):
        slopes = np.zeros((2, len(x)))
        slopes[0], slopes[1] = y[1], [-math.exp(value) for value in y[0]]
        return slopes

    result = dy.solve_bvp(filled, pinned, X, ZEROS, tol=1e-8)
    assert not result.traced and result.sol(0.5)[0] == pytest.approx(0.1405392144, abs=1e-9)


def test_a_trace_that_fails_at_the_solution_is_dropped():
    def clipped(x, y):
        try:
            load = np.ones(len(x)) + [float(value) > 100 for value in y[0]]
        except dy.ModelError:
            load = np.ones(len(x))
        return np.vstack([y[1], load])

    result = dy.solve_bvp(clipped, lambda ya, yb: [ya[0] - 200, yb[0] - 200], X, ZEROS)
    assert not result.traced and result.sol(0.5)[0] == pytest.approx(199.75)


def test_a_jump_in_the_equation():
    fun = second_order(lambda x, y: np.where(x < 1 / 3, 9.0, 0.0))
    result = dy.solve_bvp(fun, pinned, X, ZEROS, tol=1e-8)
    assert result.success and result.sol(1 / 3)[0] == pytest.approx(-1 / 3, abs=1e-8)


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6, 1e-9])
def test_bock_is_solved_only_in_its_stable_form(tol):
    fun = second_order(lambda x, y: 3600 * y - (3600 + np.pi**2) * np.sin(np.pi * x))
    stable = dy.solve_bvp(fun, pinned, X, ZEROS + 1, tol=tol)
    assert stable.success and stable.sol(X)[0] == pytest.approx(np.sin(np.pi * X), abs=tol)
    marched = dy.solve_bvp(fun, lambda ya, yb: [ya[0], ya[1] - np.pi], X, ZEROS + 1, tol=tol)
    assert not marched.success and marched.status == 4 and "ill-conditioned" in marched.message


@pytest.mark.parametrize(
    ("curvature", "bc", "status", "words"),
    [
        (lambda x, y: 1 - np.pi**2 * y, pinned, 2, "singular"),
        (lambda x, y: 1 + y, lambda ya, yb: [ya[0], 2 * ya[0]], 2, "singular"),
        (lambda x, y: -4 * np.exp(y), pinned, 5, "no solution"),
        (lambda x, y: y + np.log(x), pinned, 6, "fun is not finite at the guess for x = 0"),
        (lambda x, y: y + 1 / (x - 0.33) ** 2, pinned, 1, "near x = 0.33"),
        (lambda x, y: 1 - 1e8 * y, pinned, 1, "maximum number of mesh nodes"),
    ],
)
def test_failures_say_why(curvature, bc, status, words):
    result = dy.solve_bvp(second_order(curvature), bc, X, ZEROS, max_nodes=300)
    assert not result.success and result.status == status and words in result.message
    assert len(result.x) <= 300


@pytest.mark.parametrize(
    "change",
    [
        {"x": X[::-1]},
        {"x": [0.0]},
        {"y": np.zeros(11)},
        {"y": np.zeros((2, 5))},
        {"y": ZEROS * np.nan},
        {"fun": lambda x, y: y[0]},
        {"fun": lambda x, y: 1j * y},
        {"bc": lambda ya, yb: [ya[0]]},
        {"bc": None},
        {"S": np.eye(3)},
        {"p": [[1.0]]},
        {"tol": -1},
        {"verbose": 3},
        {"fun_jac": lambda x, y: np.eye(2), "trace": False},
    ],
)
def test_bad_arguments_are_named(change):
    good = {"fun": lambda x, y: y[::-1], "bc": pinned, "x": X, "y": ZEROS}
    with pytest.raises(dy.ModelError, match=f"^{next(iter(change))} "):
        dy.solve_bvp(**good | change)


def test_an_exception_comes_through():
    def fragile(x, y):
        if len(x) > 11:
            raise KeyError("mine")
        return y[::-1]

    with pytest.raises(KeyError, match="mine"):
        dy.solve_bvp(fragile, pinned, X, ZEROS, trace=False)


def test_verbose(capsys):
    result = dy.solve_bvp(*boundary_layer().arguments(), verbose=2)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == result.niter + 2 and lines[-1].startswith("Solved in")
