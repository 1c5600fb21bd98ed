"""`inexact_newton` on the system of Drąg and Styczeń (2013), and on nonlinear ones."""

import itertools
import math

import dynopt_cpp as dy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

RULES = ["dembo-steihaug", "eisenstat-walker-1", "eisenstat-walker-2", "an-mo-liu"]
STEPS = 1000


def catalyst_steps(x):
    """Backward Euler on the catalyst mixing DAE with u = t."""
    y1, y2, z = x.reshape(3, STEPS)
    u = np.arange(1, STEPS + 1) / STEPS
    first = y1 - np.concatenate([[1.0], y1[:-1]]) - u * (10 * y2 - y1) / STEPS
    second = y2 - np.concatenate([[0.0], y2[:-1]]) - (u * (y1 - 10 * y2) - (1 - u) * y2) / STEPS
    return np.concatenate([first, second, z + y1 + y2 - 1])


CATALYST_GUESS = np.repeat([1.0, 0, 0], STEPS)


@pytest.mark.parametrize(("rule", "trace"), [*((rule, True) for rule in RULES), (RULES[2], False)])
def test_the_published_system(rule, trace):
    result = dy.inexact_newton(catalyst_steps, CATALYST_GUESS, forcing=rule, trace=trace)
    assert result.success and result.traced == trace
    assert result.history[0].residual == pytest.approx(0.0258392531, abs=1e-10)
    ends = result.x.reshape(3, STEPS)[:, -1]
    assert ends == pytest.approx([0.8938403581, 0.0880303623, 0.0181292796], abs=5e-9)
    assert 3 <= result.iterations <= 12 and result.history[-1].residual <= 1e-10
    for step, after in itertools.pairwise(result.history):
        assert step.backtracks == 0 and step.linear_iterations > 0
        if trace:  # the system is linear, so each step gains what its forcing term asks
            assert after.residual <= step.forcing * step.residual * 1.001


SIZE = 60
LAPLACIAN = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE)).tocsc()
LOAD = (SIZE + 1) ** -2.0


def bratu(x):
    return LAPLACIAN @ x - LOAD * np.exp(x)


def bratu_jacobian(x):
    return LAPLACIAN - sp.diags_array(LOAD * np.exp(x))


def test_the_rules_follow_their_formulas():
    def history(rule):
        return dy.inexact_newton(bratu, np.ones(SIZE), bratu_jacobian, rule, 1e-12).history[:-2]

    for k, step in enumerate(history("dembo-steihaug")):
        assert step.forcing == min(1 / (k + 2), step.residual)
    for last, step in itertools.pairwise(history("eisenstat-walker-2")):
        term, floor = 0.5 * (step.residual / last.residual) ** 1.5, 0.5 * last.forcing**1.5
        assert step.forcing == pytest.approx(max(term, floor) if floor > 0.1 else term)
    assert [s.forcing for s in history("an-mo-liu")[:3]] == pytest.approx([0.5, 0.25, 0.125])
    golden = (1 + 5**0.5) / 2
    assert history("eisenstat-walker-1")[1].forcing == pytest.approx(0.5**golden)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": bratu_jacobian},
        {"jac": lambda x: bratu_jacobian(x).toarray()},
        {"jac": lambda x: aslinearoperator(bratu_jacobian(x))},
        {"jac": LAPLACIAN},
        {"jac": bratu_jacobian, "restart": 2},
        {"jac": bratu_jacobian, "preconditioner": "lu"},
        {"preconditioner": np.linalg.inv(LAPLACIAN.toarray())},
        {"preconditioner": LinearOperator((SIZE, SIZE), splu(LAPLACIAN).solve), "trace": False},
    ],
)
def test_every_kind_of_jacobian_and_preconditioner(options):
    result = dy.inexact_newton(bratu, np.zeros(SIZE), **options)
    theta, t = 1.5171645990508, np.arange(1, SIZE + 1) / (SIZE + 1)
    exact = -2 * np.log(np.cosh((t - 0.5) * theta / 2) / np.cosh(theta / 4))
    assert result.success and result.x == pytest.approx(exact, abs=1e-5)
    if "preconditioner" in options:
        assert max(step.linear_iterations for step in result.history) < 8


@pytest.mark.parametrize("rule", RULES)
def test_backtracking_rescues_a_diverging_iteration(rule):
    result = dy.inexact_newton(lambda x: np.arctan(x - [1, 2]), [12.0, -9.0], forcing=rule)
    assert result.x == pytest.approx([1, 2]) and result.history[0].backtracks > 0
    assert (np.diff([step.residual for step in result.history]) < 0).all()


def test_functions_that_cannot_be_traced():
    def branching(x):
        return [math.log(x[0]) if x[0] > 1 else x[0] - 1, x[1] - x[0]]

    result = dy.inexact_newton(branching, [9, 0])
    assert not result.traced and result.x == pytest.approx([1, 1])
    assert dy.inexact_newton(np.log, 20.0).x == pytest.approx([1])
    assert dy.inexact_newton(lambda x: x**3 - 8, np.ones((2, 3))).x == pytest.approx(
        np.full((2, 3), 2)
    )


@pytest.mark.parametrize(
    ("fun", "x0", "options", "status", "words"),
    [
        (lambda x: x**2 + 1, [0.0], {}, "stalled", "singular"),
        (lambda x: x**2 + 1, [0.7], {}, "stalled", "residual"),
        (np.sqrt, [1.0, -1.0], {}, "evaluation_error", r"fun\(x0\)\[1\]"),
        (lambda x: x**3, [1.0], {"max_iter": 2}, "iteration_limit", "2 iterations"),
    ],
)
def test_failures_say_why(fun, x0, options, status, words):
    with pytest.warns(dy.ConvergenceWarning, match=words):
        result = dy.inexact_newton(fun, x0, **options)
    assert not result.success and result.status == status


@pytest.mark.parametrize(
    "change",
    [
        {"x0": [np.nan]},
        {"x0": []},
        {"fun": lambda x: [1, 2, 3]},
        {"fun": None},
        {"jac": np.eye(3)},
        {"forcing": "newton"},
        {"tol": 0},
        {"restart": 0},
        {"preconditioner": "ilu"},
    ],
)
def test_bad_arguments_are_named(change):
    with pytest.raises(dy.ModelError, match=next(iter(change))):
        dy.inexact_newton(**{"fun": np.sin, "x0": [1.0, 2.0]} | change)


def test_an_exception_comes_through_gmres():
    def broken(v):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        dy.inexact_newton(np.sin, [1.0], preconditioner=broken)
