"""Problems with abs, min, max and where, against closed forms."""

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp import der
from pytest import approx

MESH = dy.Collocation(elements=20)


def solved(p, method=MESH, **options):
    sol = p.solve(method, **options)
    assert sol.success, sol.message
    return sol


def driven(rate=lambda u: u, size=None, **control):
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=0), p.control("u", size, **control)
    p.equation(der(x) == rate(u))
    return p, x, u


def least_fuel(unit=1.0):
    """Full thrust for one second, a coast for two, and full braking."""
    p = dy.Problem(4.0)
    distance = p.constant("distance", 3.0)
    x, v = p.state("x", initial=0, final=distance), p.state("v", initial=0, final=0)
    u = p.control("u", bounds=(-unit, unit))
    p.equation([der(x) == v, der(v) == u / unit])
    p.minimize(dy.integral(abs(u)) / unit)
    return p, u


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
@pytest.mark.parametrize(
    ("method", "solver"), [(MESH, None), (MESH, dy.ReducedSQP()), (dy.MultipleShooting(8), None)]
)
def test_least_fuel(unit, method, solver):
    p, u = least_fuel(unit)
    sol = solved(p, method, solver=solver)
    assert sol.objective == approx(2)
    assert sol(u, [0.4, 2.1, 3.6]) / unit == approx([1, 0, -1], abs=1e-5)


def test_the_solution_has_only_the_users_variables(tmp_path):
    p, u = least_fuel()
    sol = solved(p, constants={"distance": 2.9})
    assert list(sol._trajectory.entries) == ["x", "v", "u", "distance"]
    assert sol[dy.integral(abs(u))] == approx(sol.objective, rel=2e-2)
    step = solved(p, constants={"distance": 2.9001}).objective - sol.objective
    assert sol.sensitivity("distance") == approx(step / 1e-4, rel=1e-3)
    assert solved(p, constants={"distance": 2.9}, guess=sol).iterations <= 4
    sol.save(tmp_path / "fuel")
    assert solved(p, guess=dy.load(tmp_path / "fuel")).objective == approx(2)


@pytest.mark.parametrize("method", [MESH, dy.SingleShooting(3)])
@pytest.mark.parametrize(
    ("limit", "best"),
    [
        (lambda u: np.max(abs(u)) <= 1, 6),
        (lambda u: np.linalg.norm(u, 1) <= 1, 3),
        (lambda u: [np.min(u) >= -2, np.maximum(u[0], u[2]) <= 1], 9),
        (lambda u: 1 - abs(u[0]) - 2 * np.maximum(abs(u[1]), abs(u[2])) >= 0, 2.5),
        (lambda u: dy.integral(np.sum(abs(u))) <= 2, 6),
    ],
)
def test_convex_constraints(method, limit, best):
    p, x, u = driven(lambda u: u @ [1, -3, 2], 3, bounds=(-5, 5))
    p.subject_to(limit(u))
    p.maximize(dy.final(x))
    assert solved(p, method).objective == approx(best)


def test_the_multiplier_of_a_constraint_with_branches():
    p, x, u = driven()
    limit = abs(u) <= 2
    p.subject_to(limit)
    p.minimize(3 * dy.final(x))
    assert solved(p).multiplier(limit, 0.5) == approx(-3)


def test_terms_at_points_and_in_one_stage():
    p, x, u = driven()
    first, _ = p.split(0.5)
    p.minimize(4 * dy.final(abs(x - 1)) + dy.integral(u**2) + dy.integral(abs(u), first))
    sol = solved(p)
    assert sol(u, [0.25, 0.75]) == approx([0.75, 1.25], abs=1e-6)
    assert sol.objective == approx(1.4375)


@pytest.mark.parametrize("method", [MESH, dy.SingleShooting(10)])
def test_a_conditional_that_is_a_maximum_at_a_price_from_a_table(method):
    p, x, u = driven(bounds=(-2, 2))
    price = dy.interp(p.t, [0, 0.3], [1, 2], "previous")
    p.minimize(dy.integral(price * dy.where(u > 0, u, 0) + 0.1 * u**2) - 1.5 * dy.final(x))
    assert solved(p, method).objective == approx(0.3 * (2.4 - 3))


def test_least_fuel_in_the_plane():
    p = dy.Problem(4.0)
    x, v = p.state("x", 2, initial=[1.8, 2.4], final=0), p.state("v", 2, initial=0, final=0)
    u = p.control("u", 2)
    p.equation([der(x) == v, der(v) == u])
    p.subject_to(np.linalg.norm(u) <= 1)
    p.minimize(dy.integral(np.linalg.norm(u)))
    assert solved(p, dy.Collocation(elements=4)).objective == approx(2)


def test_the_sign_of_a_constant_decides_what_is_convex():
    p, _, u = driven(bounds=(-1, 2), guess=1)
    weight = p.constant("weight", 1.0)
    p.minimize(dy.integral(weight * abs(u) + (u - 0.25) ** 2))
    assert solved(p).objective == approx(0.0625)
    assert solved(p, constants={weight: -1.0}).objective == approx(-0.5)


def test_a_term_wanted_both_small_and_large_is_left_alone():
    p, _, u = driven(bounds=(-3, 3), guess=1)
    p.minimize(dy.integral((abs(u) - 2) ** 2 + abs(u)))
    assert solved(p).objective == approx(1.75)


@pytest.mark.parametrize(("order", "best"), [(1, 2.0), (np.inf, 2.5)])
def test_fits_in_other_norms(order, best):
    t = np.linspace(0.1, 1, 101)
    p = dy.Problem(1.0)
    x, k = p.state("x", initial=0), p.parameter("k")
    p.equation(der(x) == k)
    slopes = np.where(np.arange(101) % 10 == 0, 3.0, 2.0)
    p.minimize(np.linalg.norm(dy.at(x, t) / t - slopes, order))
    assert solved(p)[k] == approx(best)


@pytest.mark.parametrize(
    "rate", [abs, lambda u: np.maximum(u, 0), lambda u: dy.where(u < 0, -u, 0)]
)
@pytest.mark.parametrize("method", [MESH, dy.SingleShooting(3)])
def test_a_guess_on_a_kink_is_left(rate, method):
    p, x, u = driven(rate, bounds=(-1, 1), guess=0)
    p.minimize((dy.final(x) - 0.5) ** 2 + dy.integral(u**2))
    assert solved(p, method).objective == approx(1 / 8)


def test_an_optimum_on_a_kink_of_the_equations():
    p, x, u = driven(abs, guess=1)
    p.minimize(dy.final(x) + dy.integral((u - 0.2) ** 2))
    sol = solved(p, dy.Collocation(elements=5))
    assert sol.objective == approx(0.04)
    assert sol[u] == approx(0, abs=1e-6)


@pytest.mark.filterwarnings("ignore::dynopt_cpp.ConvergenceWarning")
def test_a_kink_that_cannot_be_restated_is_named():
    p, x, u = driven(lambda u: dy.where(u > 0, u, -u), guess=1)
    p.minimize(dy.final(x) + dy.integral((u - 0.2) ** 2))
    assert "kink of 0 < u in the equation der(x)" in p.solve(dy.Collocation(elements=2)).message


@pytest.mark.parametrize("size", [2, 3])
def test_least_time_under_a_limit_on_the_length_of_a_force(size):
    p = dy.Problem(dy.Free(1.0))
    zeros, u = np.zeros(size), p.control("u", size)
    x = p.state("x", size, initial=zeros, final=zeros + 1)
    v = p.state("v", size, initial=zeros, final=zeros)
    p.equation([dy.der(x) == v, dy.der(v) == u])
    p.subject_to(np.linalg.norm(u) <= 2)
    p.minimize(p.tf)
    sol = p.solve(dy.Collocation(20))
    assert sol.tf == pytest.approx(np.sqrt(2 * np.sqrt(size)), rel=1e-7)
    assert sol.iterations < 100
