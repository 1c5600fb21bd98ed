"""Sensitivities of simulations against closed forms and differences."""

import math

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.simulation.elimination import reduction
from numpy.testing import assert_allclose

every_integrator = pytest.mark.parametrize(
    "integrator", [dy.Radau(), dy.BDF(), dy.RK45()], ids=repr
)
implicit = pytest.mark.parametrize("integrator", [dy.Radau(), dy.BDF()], ids=repr)


def differenced(p, name, value, read, values=None):
    def at(shift):
        return read(p.simulate({**(values or {}), name: value + shift}, dy.Radau(1e-11)))

    return (at(1e-4) - at(-1e-4)) / 2e-4


@every_integrator
def test_decay_in_closed_form(integrator):
    p = dy.Problem(2)
    k, start = p.parameter("k"), p.constant("start", 3e-9)
    x = p.state("x", initial=start)
    p.equation(dy.der(x) == -k * x)
    p.maximize(dy.integral(x) / start)
    sol = p.simulate({k: 1.5}, integrator)
    t = sol.t
    assert_allclose(sol.sensitivity(k, x) / 3e-9, -t * np.exp(-1.5 * t), atol=1e-6)
    assert_allclose(sol.sensitivity("start", "x", [1, 0]), [np.exp(-1.5), 1], rtol=1e-6)
    assert sol.sensitivity(start, dy.der(x), 1) == pytest.approx(-1.5 * np.exp(-1.5), rel=1e-6)
    assert sol.sensitivity(k) == pytest.approx((4 * np.exp(-3) - 1) / 1.5**2, rel=1e-6)
    assert sol.sensitivity(start) * 3e-9 == pytest.approx(0, abs=1e-7)
    with pytest.raises(dy.ModelError, match="varies with time"):
        sol.sensitivity(x)


@every_integrator
def test_sensitivities_are_resolved_where_the_state_rests(integrator):
    p = dy.Problem(20)
    x, v, c = p.state("x", initial=1), p.state("v", initial=0), p.constant("c", 1.0)
    p.equation([dy.der(x) == v, dy.der(v) == 25 * (c - x)])
    t = np.linspace(0, 20, 50)
    assert_allclose(
        p.simulate(integrator=integrator).sensitivity(c, x, t), 1 - np.cos(5 * t), atol=1e-4
    )


@every_integrator
def test_jumps_at_state_and_time_switches(integrator):
    p = dy.Problem(2)
    c = p.constant("c", [1.0, 1.0, 0.7])
    x, y = p.state("x", initial=0), p.state("y", initial=0)
    p.equation([dy.der(x) == dy.where(x < c[0], c[1], 2), dy.der(y) == dy.where(p.t < c[2], 5, 1)])
    rates = p.simulate(integrator=integrator).sensitivity(c, np.stack([x, y]), [0.5, 0.7, 2])
    assert_allclose(rates[..., 2], [[-1, 2, 0], [0, 0, 4]], atol=1e-7)
    assert_allclose(rates[..., 0], [[0, 0.5, 0], [0, 0, 0]], atol=1e-7)
    assert_allclose(rates[1, 2, 1], 0)


@implicit
@pytest.mark.parametrize("seed", range(3))
def test_random_nonlinear_daes_against_differences(integrator, seed):
    rng = np.random.default_rng(seed)
    size = [2, 5, 15][seed]
    p = dy.Problem(2)
    c, u = p.constant("c", rng.uniform(0.5, 1.5, 6)), p.control("u")
    x, z = p.state("x", size, initial=c[0] * rng.normal(size=size)), p.algebraic("z", size)
    stiffness = 10 ** rng.uniform(0, 4, size)
    p.equation((1 + c[1] * x**2) * dy.der(x) == stiffness * (np.roll(z, 1) / 2 - x) + c[2] * u)
    p.equation(z + c[3] * z**3 == x + dy.where(z[-1] > c[4] - 2, c[5], c[5] + 1e-3 * x))
    values, times = {u: lambda t: math.sin(3 * t)}, [0, 0.3, 2]
    rates = p.simulate(values, integrator).sensitivity(c, z * x, times)
    for k in (0, 1 + seed, 5):
        value = p.simulate(values)[c][k]
        wanted = differenced(p, f"c[{k}]", value, lambda sol: sol(z * x, times), values)
        assert_allclose(rates[:, k], wanted, atol=2e-5)


@every_integrator
@pytest.mark.parametrize(("name", "value"), [("tf", 3.0), ("split.t1", 1.0), ("k", 0.8)])
def test_free_times_jumps_and_nested_functionals(integrator, name, value):
    p = dy.Problem(dy.Free(3))
    x, k = p.state("x", initial=1), p.parameter("k", guess=0.8)
    first, second = p.split(dy.Free(1))
    first.equation(dy.der(x) == -k * x)
    second.equation(dy.der(x) == np.sin(p.t) - x**2 + dy.where(p.t > 2, k, 0))
    second.jump(x, k * x + p.t + dy.integral(x, first))
    p.minimize(dy.integral((x - dy.final(x)) ** 2) + dy.at(x, 0.8 * p.tf) * p.tf)
    sol = p.simulate(integrator=integrator)
    wanted = differenced(p, name, value, lambda s: np.r_[s.objective, s(x, [0.5, 2.5])])
    assert_allclose(
        [sol.sensitivity(name), *sol.sensitivity(name, x, [0.5, 2.5])], wanted, atol=2e-5
    )


def test_higher_index():
    p = dy.Problem(2)
    c = p.constant("c", [2.0, 1.0])
    w, z = p.state("w", initial=c[0]), p.algebraic("z")
    x, v, force = p.state("x", 2, initial=[1, 0]), p.state("v", 2, initial=0), p.algebraic("force")
    p.equation([dy.der(w) == z, w == c[0] * np.cos(p.t)])
    p.equation([dy.der(x) == v, dy.der(v) == -force * x - c[1] * np.array([0, 1]), x @ x == 1])
    sol = p.simulate()
    assert sol.sensitivity(c[0], z, 1) == pytest.approx(-np.sin(1), abs=1e-5)
    # Gravity only rescales time.
    assert_allclose(sol.sensitivity(c[1], x, 2), sol(v, 2), atol=1e-5)


def test_definitions_in_a_loop_and_in_a_long_chain():
    p = dy.Problem(1)
    k, x = p.constant("k", 2.0), p.state("x", 70, initial=1)
    a, b, total = p.algebraic("a"), p.algebraic("b"), p.algebraic("total", 70)
    p.equation([a == b / 2 + k, b == a / 2 + k, dy.der(x) == -a * x])
    p.equation([total[0] == x[0], total[1:] == total[:-1] + x[1:]])
    assert 1 < len(reduction(p._model).kept) < 4
    rates = p.simulate().sensitivity(k, np.stack([a, total[-1]]), 1)
    assert_allclose(rates, [2, -140 * np.exp(-4)], rtol=1e-6)
