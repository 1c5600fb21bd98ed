"""Replaying a solution: right ones pass, and converged but wrong ones do not."""

from dataclasses import replace

import dynopt_cpp as dy
import numpy as np
import pytest
from closed_forms import EXACT, oscillator, second_order_limit, unstable_modes
from dynopt_cpp.examples import batch_reactor, car


def test_the_summary_gives_the_verdict():
    sol = batch_reactor.build().solve()
    check = sol.verify()
    assert check.ok and check.segments == 1 and check.state_error < 1e-6
    assert check.objective == pytest.approx(0.573545057539, rel=1e-6)
    assert "verified    yes" in str(sol) and "estimated" in str(sol)
    assert not sol.verify(tol=1e-10).ok


def test_numerical_damping_is_found_out():
    sol = oscillator().solve(dy.Collocation(elements=100, points=1))
    check = sol.verify()
    assert sol.success and sol.objective < 1e-10
    assert not check.ok and check.state_error > 0.9 and check.violation > 0.5
    assert "the states" in str(check)


def test_the_replay_clips_the_control():
    sol = batch_reactor.build().solve(dy.Collocation(elements=1, points=5, scheme="legendre"))
    check = sol.verify()  # Biegler (1983): the polynomial reaches 6.74, and the bound is 5
    assert sol.objective == pytest.approx(0.576607869, abs=1e-7)
    assert not check.ok and check.objective == pytest.approx(0.5714088, abs=1e-6)


def test_a_limit_broken_between_the_points():
    sol = second_order_limit().solve(dy.Collocation(elements=7))
    excess = sol("x", np.linspace(0, 1, 2001)).max() - 1 / 9
    check = sol.verify()
    assert not check.ok and "the constraints" in str(check)
    assert check.violation == pytest.approx(9 * excess, abs=check.state_error + excess)


def test_a_wrong_objective_alone_fails():
    sol = car.build().solve()
    assert not replace(sol, objective=37.4).verify().ok


def test_unstable_dynamics_are_replayed_in_segments():
    check = unstable_modes().solve(dy.Collocation(elements=40)).verify()
    assert check.ok and check.segments > 5
    assert not unstable_modes().solve(dy.Collocation(elements=3, points=2)).verify().ok


def test_a_pulse_that_the_mesh_misses():
    assert not EXACT["smooth_pulse"].build().solve(dy.Collocation(elements=100)).verify().ok


def test_stages_jumps_and_an_integral_in_an_equation():
    p = dy.Problem(4.0)
    x, u = p.state("x", initial=1.0), p.control("u", bounds=(-0.3, 0.3))
    _, after = p.split(dy.Free(2.0, bounds=(0.5, 3.5)))
    after.jump(x, x + 0.5)
    p.equation(dy.der(x) == u - 0.05 * dy.integral(x))
    p.minimize(dy.integral((x - 0.4) ** 2 + u**2))
    assert p.solve().verify(1e-5).ok


def test_a_simulation_verifies():
    assert batch_reactor.build().simulate({"u": 1.0}).verify().ok


@pytest.mark.parametrize("tol", [0, -1, "small", np.nan])
def test_a_bad_tolerance(tol):
    with pytest.raises(dy.ModelError, match="tol in verify"):
        car.build().solve(dy.Collocation(elements=3)).verify(tol)
