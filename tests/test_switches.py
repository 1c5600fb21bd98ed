"""Switches, arcs and break points: their times, and the mesh points on them."""

import dynopt_cpp as dy
import numpy as np
import pytest
from closed_forms import double_integrator, integrator, singular_arc, waypoint
from dynopt_cpp.examples import batch_reactor, car, catalyst_mixing
from published import CASES


def assert_switches(sol, u, times, tol=1e-6):
    found = sol.switches(u)
    assert sol.success and found == pytest.approx(times, abs=tol)
    assert np.isin(found, sol.mesh).all()


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize(("limit", "tf", "times"), [(10.0, 37.5, [10, 32.5]), (None, 30, [20])])
def test_car(limit, tf, times, held):
    sol = car.build(limit, held).solve()
    assert sol.tf == pytest.approx(tf, abs=1e-6)
    assert_switches(sol, "u", times)


def test_catalyst_mixing():
    sol = catalyst_mixing.build().solve()
    assert_switches(sol, "u", [0.1362990346, 0.7252301076], 1e-5)
    assert sol("u", np.linspace(0.137, 0.725, 500)) == pytest.approx(0.2271420827, abs=1e-3)
    assert "u at its upper bound 1 from t = 0 to 0.1362" in str(sol)


def test_a_control_that_meets_its_bound_smoothly():
    assert_switches(batch_reactor.build().solve(), "u", [0.9499732], 2e-4)


@pytest.mark.parametrize("start", [0.7, 0.7371, 0.013, 1.96])
def test_a_singular_arc_does_not_ring(start):
    sol = singular_arc(start).solve()
    t = np.linspace(0, 2, 4001)
    assert_switches(sol, "u", [start], 1e-5)
    assert np.abs(np.diff(sol("u", t))).sum() == pytest.approx(1, abs=1e-3)
    assert sol.costate("x", t) == pytest.approx(np.maximum(start - t, 0) ** 2, abs=1e-6)


def test_a_singular_arc_that_varies_is_smooth():
    sol = CASES["goddard_rocket"].build(dy).solve()
    start, end = sol.switches("thrust")
    assert (np.diff(sol("thrust", np.linspace(start + 1e-6, end, 300))) > 0).all()


def test_limits_written_as_constraints():
    p = dy.Problem(dy.Free(40.0))
    v, s = p.state("v", initial=0.0, final=0.0), p.state("s", initial=0.0, final=300.0)
    u, top = p.control("u"), p.constant("top", 10.0)
    p.equation([dy.der(v) == u, dy.der(s) == v])
    p.subject_to([u <= 1, u >= -2, v <= top])
    p.minimize(p.tf)
    sol = p.solve()
    assert_switches(sol, u, [10, 32.5])
    # tf = 300 / top + 0.75 top, and the junctions move with it.
    assert sol.sensitivity(top) == pytest.approx(-2.25, rel=1e-5)
    assert sol.sensitivity(top, of=s, t=[5, 20]) == pytest.approx([0, 10], abs=1e-4)
    assert sol.sensitivity(top, of=v, t=35.0) == pytest.approx(-4.5, rel=1e-4)
    assert_switches(p.solve(guess=sol, constants={top: 12.0}), u, [12, 28])


def test_a_limit_of_second_order():
    p = dy.Problem(dy.Free(8.0))
    x, a = p.state("x", initial=0.0, final=5.0), p.state("a", initial=0.0, final=0.0)
    v, u = p.state("v", initial=0.0, final=0.0, bounds=(-1, 1)), p.control("u", bounds=(-1, 1))
    p.equation([dy.der(x) == v, dy.der(v) == a, dy.der(a) == u])
    p.minimize(p.tf)
    assert_switches(p.solve(), u, [1, 2, 5, 6])


def test_many_switches():
    p = dy.Problem(dy.Free(20.0))
    x, v = p.state("x", initial=11.3, final=0.0), p.state("v", initial=2.0, final=0.0)
    u = p.control("u", bounds=(-1, 1))
    p.equation([dy.der(x) == v, dy.der(v) == u - x])
    p.minimize(p.tf)
    assert np.diff(p.solve().switches(u)) == pytest.approx([np.pi] * 5, abs=1e-5)


def test_an_axis_with_time_to_spare_does_not_stop_refinement():
    p, _, u = double_integrator(dy.Free(3.0), (0, 0), (2, 0), limit=1.0)
    y = p.state("y", initial=0.0, final=0.5)
    p.equation(dy.der(y) == p.control("w", bounds=(-1, 1)))
    p.minimize(p.tf)
    assert_switches(p.solve(), u, [np.sqrt(2)])


def test_a_jump_that_is_left_to_refinement_is_reported_once():
    p = dy.Problem(2.0)
    x = p.state("x", initial=1.0)
    saved, spent = p.control("saved", bounds=(0, 1)), p.control("spent", bounds=(0, 1))
    p.equation(dy.der(x) == saved * x)
    p.subject_to(saved + spent == 1)
    p.maximize(dy.integral(1.1 * spent * x) + 0.3 * dy.final(x))
    assert p.solve().switches(saved) == pytest.approx([2 - 0.8 / 1.1], abs=1e-3)


def test_a_condition_in_the_interior_makes_a_jump():
    assert_switches(waypoint().solve(), "u", [0.77])


def test_a_switch_inside_an_element_of_a_fixed_mesh():
    sol = car.build(None).solve(dy.Collocation(elements=40))
    assert sol.switches("u") == pytest.approx([20], abs=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_no_finer_mesh_improves_on_the_arcs(seed):
    rng = np.random.default_rng(seed)
    size, speed = rng.integers(1, 4), rng.uniform(0.5, 2)
    p = dy.Problem(rng.uniform(2, 8))
    x = p.state("x", size, initial=rng.normal(size=size))
    u = p.control("u", bounds=(-rng.uniform(0.3, 1), rng.uniform(0.3, 1)))
    slopes = 0.6 * rng.normal(size=(size, size)) - 0.3 * np.eye(size)
    p.equation(dy.der(x) == slopes @ x + rng.normal(size=size) * u - 0.2 * x**3)
    p.minimize(dy.integral((x[0] - np.sin(speed * p.t)) ** 2 + 0.1 * x @ x))
    sol = p.solve()
    fine = p.solve(dy.Collocation(elements=600), guess=sol)
    assert sol.success and fine.success
    assert sol.objective == pytest.approx(fine.objective, rel=1e-5)


METHODS = [None, dy.Collocation(elements=7)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("guess", [0.5, 2.0, 9.0])
def test_a_break_point_under_a_free_final_time(method, guess):
    p = dy.Problem(dy.Free(guess))
    x, u = p.state("x", initial=0.0, final=3.0), p.control("u")
    change = p.constant("change", 1.0)
    p.equation(dy.der(x) == u * dy.where(p.t < change, 1.0, 2.0))
    p.minimize(p.tf + dy.integral(u**2))
    sol = p.solve(method)  # it costs 3 + 0.75 change, and takes 1.5 + 0.75 change
    assert sol.success and (sol.objective, sol.tf) == pytest.approx((3.75, 2.25), rel=1e-7)
    assert np.abs(sol.mesh - 1).min() < 1e-9
    assert sol.sensitivity(change) == pytest.approx(0.75, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_free_final_time_passes_break_points(method):
    p = dy.Problem(dy.Free(10.0))
    x, u = p.state("x", initial=0.0, final=3.0), p.control("u", bounds=(0, 1))
    p.equation(dy.der(x) == u * dy.interp(p.t, [0, 2, 4, 7], [1, 3, 0.5, 2], kind="previous"))
    p.minimize(p.tf)
    assert p.solve(method).tf == pytest.approx(7 / 3, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("guess", [0.2, 0.5, 1.5, 3.0, 8.0])
def test_an_optimum_on_a_break_point(method, guess):
    p, _, u = integrator(dy.Free(guess), 0.0, final=2.0)
    p.minimize(dy.integral(u**2 + dy.where(p.t < 1, 1.0, 10.0)))  # a penalty for being late
    sol = p.solve(method)
    assert sol.success and (sol.tf, sol.objective) == pytest.approx((1, 5), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_switching_time_that_is_a_parameter(method):
    p = dy.Problem(dy.Free(40.0))
    v, s = p.state("v", initial=0.0, final=0.0), p.state("s", initial=0.0, final=300.0)
    brake = p.parameter("brake", guess=12.0)
    p.equation([dy.der(v) == dy.where(p.t < brake, 1.0, -2.0), dy.der(s) == v])
    p.minimize(p.tf)
    sol = p.solve(method)
    assert (sol[brake], sol.tf) == pytest.approx((20, 30), rel=1e-7)


@pytest.mark.parametrize("grid", [None, 4])
def test_ramps_follow_a_moving_mesh(grid):
    p, x, u = integrator(dy.Free(3.0), 0.0, final=2.0, profile=dy.PiecewiseLinear(grid))
    p.minimize(p.tf + dy.integral(dy.where(p.t < 0.9, 1.0, 1.2) * u**2 + x**2))
    sol = p.solve(dy.Collocation(elements=8))
    assert sol.success and sol.verify().ok
    assert np.abs(sol.mesh - 0.9).min() < 1e-9


@pytest.mark.parametrize("tf", [2.1, 3.0, 10.0])
def test_least_fuel_burns_coasts_and_burns(tf):
    """The bound on `abs(u)` is a second control, which shares its limits with the first."""
    p, _, u = double_integrator(tf, (0, 0), (1, 0), limit=1)
    p.minimize(dy.integral(abs(u)))
    sol = p.solve()
    burn = (tf - np.sqrt(tf**2 - 4)) / 2
    assert sol.objective == pytest.approx(2 * burn, rel=1e-8)
    assert_switches(sol, u, [burn, tf - burn])
    assert len(sol.mesh) < 60


@pytest.mark.parametrize("tf", [1.0, 20.0])
def test_a_state_that_comes_to_rest_on_the_kink_of_its_cost(tf):
    p, x, u = integrator(tf, 0.37, limit=1)
    p.minimize(dy.integral(abs(x)))
    sol = p.solve()
    assert sol.objective == pytest.approx(0.37**2 / 2, rel=1e-6)
    assert_switches(sol, u, [0.37], 1e-4)
    assert len(sol.mesh) < 200
