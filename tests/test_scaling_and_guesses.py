"""Natural units work, and no guess is needed."""

import dynopt_cpp as dy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

MESH = dy.Collocation(elements=20)
SOLVERS = [dy.InteriorPoint(), dy.ReducedSQP(), dy.SQP()]


def regulator(state=1.0, control=1.0, duration=1.0, cost=1.0, t0=0.0):
    """x' = u from 1, with the cost tanh 1, in other units."""
    p = dy.Problem(t0 + duration, t0)
    x, u = p.state("x", initial=state), p.control("u")
    p.equation(dy.der(x) == state / (control * duration) * u)
    p.minimize(cost / duration * dy.integral((x / state) ** 2 + (u / control) ** 2))
    return p


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize(("cost", "t0"), [(1, 0), (1e-10, 0), (1, 1.7e9)])
def test_awkward_units(solver, cost, t0):
    sol = regulator(1e-9, 1e6, 3600, cost, t0).solve(MESH, solver)
    assert sol.objective == pytest.approx(cost * np.tanh(1), rel=1e-7, abs=0)
    assert sol("x", t0 + 3600) == pytest.approx(1e-9 / np.cosh(1), rel=1e-5, abs=0)
    assert sol("u", t0) == pytest.approx(-1e6 * np.tanh(1), rel=1e-4)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(-12, 12), min_size=4, max_size=4))
def test_invariance_to_units_with_active_limits(exponents):
    def car(metre, second, force, cost):
        p = dy.Problem(dy.Free(50 * second))
        s = p.state("s", initial=0, final=300 * metre)
        v = p.state("v", initial=0, final=0)
        u = p.control("u", bounds=(-2 * force, force))
        p.equation([dy.der(s) == v, dy.der(v) == metre / second**2 / force * u])
        p.subject_to(v <= 10 * metre / second)
        p.minimize(cost * p.tf / second)
        return p.solve(dy.Collocation(6)).objective / cost

    assert car(*10.0 ** np.array(exponents)) == pytest.approx(37.560250, rel=1e-6)


def tank(start, end, guess=None):
    p = dy.Problem(dy.Free(1.0))
    h, u = p.state("h", initial=start, final=end, guess=guess), p.control("u", bounds=(0, 2))
    p.equation(dy.der(h) == u - np.sqrt(h))
    p.minimize(p.tf)
    return p


def test_root_with_no_guess():
    assert tank(4, 1).solve(MESH).tf == pytest.approx(2, rel=1e-7)


def test_root_singular_at_the_initial_state():
    assert tank(0, 1).solve(dy.Collocation(100)).tf == pytest.approx(4 * np.log(2) - 2, rel=1e-4)


def test_a_guess_outside_the_domain_is_repaired_and_reported():
    sol = tank(4, 1, guess=-1).solve(MESH)
    assert sol.tf == pytest.approx(2, rel=1e-7)
    assert "guess" in sol.message


@pytest.mark.parametrize("guess", [1.0, 0.0, 50.0])
def test_time_does_not_run_backwards(guess):
    p = dy.Problem(dy.Free(guess))
    x, u = p.state("x", initial=0, final=1), p.control("u", bounds=(-1, 1))
    p.equation(dy.der(x) == u)
    p.minimize(p.tf)
    assert p.solve(MESH).tf == pytest.approx(1, rel=1e-7)


def test_algebraic_variable_whose_slope_vanishes_at_zero():
    p = dy.Problem(2.0)
    x, z = p.state("x", initial=4), p.algebraic("z", bounds=(0, None))
    p.equation([dy.der(x) == -z, z**2 == x])
    assert p.solve(MESH)(x, 2) == pytest.approx(1, rel=1e-8)


def test_logarithm_of_an_unguessed_control():
    """Spending one unit at a constant rate is best."""
    p = dy.Problem(2.0)
    x, u = p.state("x", initial=1, final=0), p.control("u")
    p.equation(dy.der(x) == -u)
    p.maximize(dy.integral(np.log(u)))
    assert p.solve(MESH).objective == pytest.approx(2 * np.log(0.5), rel=1e-7)


@pytest.mark.parametrize("guess", [1e-7, 1e7])
def test_a_guess_of_the_wrong_size_does_not_loosen_the_tolerance(guess):
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=1, guess=guess), p.control("u", bounds=(-0.5, None), guess=guess)
    p.equation(dy.der(x) == u)
    p.minimize(dy.final(x) ** 2)
    assert p.solve(MESH).objective == pytest.approx(0.25, rel=1e-6)


def test_a_small_objective_beside_large_values():
    """A deviation of 0.01 from a level of 350, with the control on its bound throughout."""
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=350.02), p.control("u", bounds=(-0.01, 0.01))
    p.equation(dy.der(x) == u)
    p.minimize(dy.integral((x - 350) ** 2))
    assert p.solve(MESH).objective == pytest.approx(7e-4 / 3, rel=1e-6)


def test_a_steep_valley_is_followed_to_its_end():
    p = dy.Problem(1.0)
    x, y = p.parameter("x", guess=-1), p.parameter("y", guess=-1)
    z = p.state("z", initial=0)
    p.equation(dy.der(z) == x)
    p.minimize(1e8 * (y - dy.final(z) ** 2) ** 2 + (1 - x) ** 2)
    assert p.solve(dy.Collocation(2), max_iter=5000)[x] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("power", [2, 3])
@pytest.mark.parametrize(
    ("method", "solver"), [(MESH, s) for s in SOLVERS] + [(dy.SingleShooting(4), None)]
)
def test_a_stationary_guess_is_not_taken_for_the_optimum(method, solver, power):
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=0), p.control("u", bounds=(-1, 1))
    p.equation(dy.der(x) == u)
    p.maximize(dy.final(x) ** power)
    assert p.solve(method, solver).objective == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", [MESH, dy.SingleShooting(4), dy.MultipleShooting(4)])
def test_a_state_that_lies_dormant_is_not_taken_for_unstable(method):
    """The product forms only once the inhibitor is gone, and is below 1e-12 early on."""
    p = dy.Problem(1.0)
    inhibitor, product = p.state("inhibitor", initial=1.0), p.state("product", initial=0.0)
    u = p.control("u", bounds=(0, 1))
    p.equation(dy.der(inhibitor) == -8 * u * inhibitor)
    p.equation(dy.der(product) == np.exp(-80 * inhibitor))
    p.maximize(dy.final(product))
    exact = quad(lambda t: np.exp(-80 * np.exp(-8 * t)), 0, 1)[0]
    assert p.solve(method).objective == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("guess", [0.1, 1.0, 3.0, 50.0, 1e4])
@pytest.mark.parametrize("price", [0.1, 1.0, 20.0])
def test_a_free_horizon_does_not_collapse(guess, price):
    p = dy.Problem(dy.Free(guess))
    x, u = p.state("x", initial=0, final=2), p.control("u")
    p.equation(dy.der(x) == u)
    p.minimize(dy.integral(price + u**2))
    sol = p.solve(dy.Collocation(60))
    assert (sol.tf, sol.objective) == pytest.approx((2 / price**0.5, 4 * price**0.5), rel=1e-6)


@pytest.mark.parametrize("method", [None, MESH])
@pytest.mark.parametrize("top", [1e6, 1e9, 1e15])
def test_a_huge_bound_that_stands_for_none(method, top):
    p = dy.Problem(1.0)
    x, other = p.state("x", initial=0), p.state("other", initial=1)
    u = p.control("u", bounds=(0, top))
    p.equation([dy.der(x) == u, dy.der(other) == -other])
    p.minimize(dy.integral((x - 1) ** 2 + u**2))
    assert p.solve(method).objective == pytest.approx(np.tanh(1), rel=1e-6)


@pytest.mark.parametrize("limit", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("exactly", [False, True])
def test_a_limit_on_a_trace_is_met_to_its_own_size(limit, exactly):
    p = dy.Problem(dy.Free(1.0))
    c, u = p.state("c", initial=1, bounds=(0, None)), p.control("u", bounds=(0, 1))
    p.equation(dy.der(c) == -u * c)
    p.subject_to(dy.final(c) == limit if exactly else dy.final(c) <= limit)
    p.minimize(p.tf)
    assert p.solve().tf == pytest.approx(-np.log(limit), rel=3e-6)


def test_growth_over_thirteen_orders_is_not_unbounded():
    p = dy.Problem(30.0)
    x, u = p.state("x", initial=1e-6), p.control("u", bounds=(0, 2))
    p.equation(dy.der(x) == (2 * u - u**2) * x)
    p.maximize(dy.final(x))
    assert p.solve().objective == pytest.approx(1e-6 * np.exp(30), rel=1e-6)
