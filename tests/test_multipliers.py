"""Costates, multipliers, sensitivities and warm starts, against closed forms and differences."""

import dynopt_cpp as dy
import numpy as np
import pytest
from published import CASES

MESH = dy.Collocation(elements=40)
T = np.linspace(0, 1, 7)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
@pytest.mark.parametrize("sign", [1, -1])
def test_costate_of_the_regulator(scheme, sign):
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=1), p.control("u")
    p.equation(3 * u == 3 * dy.der(x))
    (p.minimize if sign > 0 else p.maximize)(sign * dy.integral(x**2 + u**2))
    sol = p.solve(dy.Collocation(40, scheme=scheme))
    assert sol.costate(x, T) == pytest.approx(2 * sign * np.sinh(1 - T) / np.cosh(1), abs=1e-6)


@pytest.mark.parametrize("profile", [None, dy.PiecewiseConstant(), dy.PiecewiseLinear()], ids=repr)
def test_bound_and_path_multipliers_are_prices(profile):
    """A unit more of a control at time t adds 1 - t to the integral of x."""
    p = dy.Problem(1.0)
    x, u, w = (
        p.state("x", initial=0),
        p.control("u", bounds=(0, 1), profile=profile),
        p.control("w"),
    )
    p.equation(dy.der(x) == u + w)
    p.subject_to(w <= 2)
    p.maximize(dy.integral(x))
    sol = p.solve(MESH)
    resolution = 1.001 / 40 if profile else 1e-6  # a held value has one multiplier for an element
    assert sol.multiplier(u, T[1:-1]) == pytest.approx(1 - T[1:-1], abs=resolution)
    assert sol.multiplier(w <= 2, T) == pytest.approx(1 - T, abs=1e-6)


def test_condition_multiplier():
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=0), p.control("u")
    p.equation(dy.der(x) == u)
    p.subject_to(dy.final(x) >= 3)
    p.minimize(dy.integral(u**2))
    assert p.solve(MESH).multiplier(dy.final(x) >= 3) == pytest.approx(6, rel=1e-6)


def oscillator(free):
    p = dy.Problem(dy.Free(2.0, (0.5, 5)) if free else 2.0)
    k = p.constant("k", [1.0, 0.0, 0.7])
    x, v = p.state("x", initial=k[0]), p.state("v", initial=0)
    u = p.control("u", bounds=(-0.3, 1))
    p.equation([dy.der(x) == v, dy.der(v) == (1 - x**2) * v - x + u + k[1]])
    p.subject_to(v >= -k[2])
    p.maximize(-dy.integral(x**2 + v**2 + u**2) - 3 * dy.final(x) ** 2 - 0.3 * p.tf)
    return p, k, x, v


@pytest.mark.parametrize("solver", [dy.InteriorPoint(), dy.ReducedSQP(hessian="exact")], ids=repr)
@pytest.mark.parametrize("free", [False, True])
def test_sensitivities_against_differences(free, solver):
    p, k, x, v = oscillator(free)
    method, values = dy.Collocation(12), np.array([1.0, 0.0, 0.7])
    sol = p.solve(method, solver, tol=1e-10)
    for j, step in enumerate(1e-5 * np.eye(3)):
        above, below = (
            p.solve(method, guess=sol, tol=1e-11, constants={k: values + s}) for s in (step, -step)
        )
        assert sol.sensitivity(k)[j] == pytest.approx(
            (above.objective - below.objective) / 2e-5, abs=1e-5
        )
        for e in (x, x * np.sin(v), dy.integral(v**2), p.tf + 0 * x):
            change = (above(e, 0.45) - below(e, 0.45)) / 2e-5
            assert sol.sensitivity(k[j], of=e, t=0.45) == pytest.approx(change, abs=1e-4, rel=1e-4)


def test_constants_hold_for_one_call():
    p, k, *_ = oscillator(False)
    first = p.solve(MESH)
    assert p.solve(MESH, constants={k[0]: 0.5}).objective > first.objective
    assert p.solve(MESH).objective == first.objective


@pytest.mark.parametrize(
    "name", ["shuttle_reentry", "moon_lander", "tuberculosis", "pendulum_index3"]
)
def test_warm_start_on_any_mesh_by_name(name):
    sol = CASES[name].build(dy).solve(MESH)
    other = CASES[name].build(dy)
    assert other.solve(MESH, guess=sol).iterations <= 2
    finer = other.solve(dy.Collocation(57, points=4), guess=sol)
    assert finer.iterations <= 8
    assert finer.objective == pytest.approx(CASES[name].optimum, rel=1e-4)


def test_receding_horizon_control_settles_the_column():
    from dynopt_cpp.examples import column

    steps = column.receding_horizon(steps=25, trays=12, purity=0.76)
    purity = [sol("x", 0)[0] for sol in steps]
    assert all(sol.success for sol in steps)
    assert abs(purity[-1] - 0.76) < 0.1 * abs(purity[0] - 0.76)
    assert max(sol.iterations for sol in steps[1:]) < steps[0].iterations


@pytest.mark.parametrize("method", [None, MESH], ids=["default", "fixed"])
@pytest.mark.parametrize("time", [0.5, 0.437])
def test_sensitivity_to_the_time_of_a_condition(method, time):
    """Reaching 1 by the time T costs 1 / T."""
    p = dy.Problem(2.0)
    deadline, x, u = p.constant("T", time), p.state("x", initial=0), p.control("u")
    p.equation(dy.der(x) == u)
    p.subject_to(dy.at(x, deadline) == 1)
    p.minimize(dy.integral(u**2))
    assert p.solve(method).sensitivity(deadline) == pytest.approx(-1 / time**2, rel=1e-5)
    assert p.solve(method, constants={deadline: 1.25}).objective == pytest.approx(0.8, rel=1e-6)
