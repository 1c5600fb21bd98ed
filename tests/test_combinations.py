"""Features used together, under each method, on problems with closed forms."""

import dynopt_cpp as dy
import numpy as np
import pytest
from pytest import approx

METHODS = {
    "adaptive": None,
    "fixed": dy.Collocation(elements=20),
    "placed": dy.Collocation(elements=4, placement="optimal"),
    "single shooting": dy.SingleShooting(8),
    "multiple shooting": dy.MultipleShooting(8),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@every_method
def test_sensitivity_and_replay_with_a_condition_at_an_inner_time(method):
    p = dy.Problem(tf=dy.Free(1.0, bounds=(0.1, 10)))
    height = p.constant("height", 1.0)
    x, u = p.state("x", initial=0, final=0), p.control("u")
    p.equation(dy.der(x) == u)
    p.subject_to(dy.at(x, p.tf / 4) == height)
    p.minimize(p.tf + dy.integral(u**2))
    sol = p.solve(method)
    assert sol.success and sol.verify().ok
    assert sol.objective == approx(8 / 3**0.5, rel=1e-6)
    assert sol.sensitivity(height) == approx(8 / 3**0.5, rel=1e-5)


@every_method
def test_nothing_varies_with_time(method):
    p = dy.Problem(tf=1.0)
    k = p.parameter("k", size=2)
    p.subject_to(k[0] + k[1] >= 1)
    p.minimize(k @ k)
    assert p.solve(method)[k] == approx([0.5, 0.5], abs=1e-6)


def test_least_final_time_that_happens_to_be_zero():
    p = dy.Problem(tf=dy.Free(1.0), t0=-2.0)
    x, v = p.state("x", initial=0, final=1), p.state("v", initial=0, final=0)
    u = p.control("u", bounds=(-1, 1))
    p.equation(dy.der(x) == v)
    p.equation(dy.der(v) == u)
    p.minimize(p.tf)
    sol = p.solve()
    assert sol.success and sol.tf == approx(0, abs=1e-6)
    assert sol.switches(u) == approx(np.array([-1.0]), abs=1e-6)
