"""Whole-horizon backward Euler, against published figures and step-by-step recurrences."""

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.examples import large_column
from scipy.optimize import brentq, fsolve

RULES = ["dembo-steihaug", "eisenstat-walker-1", "eisenstat-walker-2", "an-mo-liu"]


@pytest.mark.parametrize("rule", RULES)
def test_the_figures_of_drag_and_styczen(rule):
    p = dy.Problem(tf=1.0)
    y1, y2 = p.state("y1", initial=1.0), p.state("y2", initial=0.0)
    z, u = p.algebraic("z"), p.control("u", bounds=(0, 1))
    p.equation(dy.der(y1) == u * (10 * y2 - y1))
    p.equation(dy.der(y2) == u * (y1 - 10 * y2) - (1 - u) * y2)
    p.equation(z + y1 + y2 == 1)
    p.maximize(dy.final(z))
    sol = p.simulate({u: lambda t: t}, dy.BackwardEuler(1000, rule))
    assert sol.success and len(sol.t) == 1001 and sol.stats["windows"] == 1
    assert sol.stats["history"][0].residual == pytest.approx(0.0258392531, abs=1e-10)
    assert sol.stats["history"][-1].residual < 1e-10
    ends = [sol[y1][-1], sol[y2][-1], sol.objective]
    assert ends == pytest.approx([0.8938403581, 0.0880303623, 0.0181292796], abs=1e-10)


@pytest.mark.parametrize("rule", RULES)
def test_a_nonlinear_dae_backtracks(rule):
    p = dy.Problem(tf=2.0)
    x, z = p.state("x", initial=0.0), p.algebraic("z")
    p.equation(dy.der(x) == 1 - z / 50)
    p.equation(np.exp(z) == 1 + 40 * x)
    sol = p.simulate(None, dy.BackwardEuler(50, rule))
    wanted = [0.0]
    for _ in range(50):
        wanted.append(brentq(lambda x: x - wanted[-1] - 0.04 * (1 - np.log1p(40 * x) / 50), 0, 9))
    assert sol[x] == pytest.approx(wanted, abs=1e-10) and sol.stats["windows"] == 1
    assert sum(record.backtracks for record in sol.stats["history"]) > 0


def test_a_long_oscillation_is_cut_into_windows():
    p = dy.Problem(tf=40.0)
    x = p.state("x", initial=0.1)
    v = p.state("v", initial=0.0)
    p.equation(dy.der(x) == v)
    p.equation(dy.der(v) == 3 * (1 - x**2) * v - x)
    sol = p.simulate(None, dy.BackwardEuler(800))

    def step(new, old):
        return new - old - 0.05 * np.array([new[1], 3 * (1 - new[0] ** 2) * new[1] - new[0]])

    state = np.array([0.1, 0])
    for _ in range(800):
        state = fsolve(step, state, (state,), xtol=1e-11, full_output=True)[0]
    assert sol.success and sol.stats["windows"] > 1
    assert [sol[x][-1], sol[v][-1]] == pytest.approx(state, abs=1e-6)


def test_units_do_not_matter():
    p = dy.Problem(tf=3600.0)
    c, q = p.state("c", initial=1e-9), p.state("q", initial=1e8)
    p.equation(dy.der(c) == -1e9 * c**2 / 3600)
    p.equation(dy.der(q) == -1e-8 * q**2 / 3600)
    sol = p.simulate(None, dy.BackwardEuler(20))
    wanted = 1.0
    for _ in range(20):
        wanted = (np.sqrt(1 + 0.2 * wanted) - 1) / 0.1
    assert [sol[c][-1] * 1e9, sol[q][-1] * 1e-8] == pytest.approx([wanted] * 2, rel=1e-10)


def test_early_steps_stay_exact_under_growth():
    p = dy.Problem(tf=50.0)
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == x)
    sol = p.simulate(None, dy.BackwardEuler(500))
    assert sol[x] == pytest.approx(0.9 ** -np.arange(501), rel=1e-9)


def test_stages_jumps_break_points_and_unbounded_controls():
    p = dy.Problem(tf=1.0)
    x, u = p.state("x", initial=0.0), p.control("u", bounds=(0, 1))
    first, second = p.split(0.45)
    first.equation(dy.der(x) == dy.where((p.t > 0.11) & (p.t < 0.12), 100.0, 0.0))
    second.equation(dy.der(x) == u)
    second.jump(x, 3 * x)
    sol = p.simulate({u: 2.0}, dy.BackwardEuler(4), t_eval=[0.45, 1.0])
    assert sol[x] == pytest.approx([1, 4.1]) and sol[u] == pytest.approx([2, 2])


def test_consistent_starts_and_index_two():
    p = dy.Problem(tf=2.0)
    x, z = p.state("x", initial=4.0), p.algebraic("z", bounds=(0, None))
    p.equation(dy.der(x) == -z)
    p.equation(z**2 == x)
    sol = p.simulate(None, dy.BackwardEuler(2000))
    assert sol[z][0] == pytest.approx(2) and sol[x][-1] == pytest.approx(1, abs=1e-3)

    p = dy.Problem(tf=1.0)
    x, z = p.state("x", initial=0.0), p.algebraic("z")
    p.equation(dy.der(x) == z)
    p.equation(x == np.sin(p.t))
    sol = p.simulate(None, dy.BackwardEuler(100))
    assert sol[z][1:] == pytest.approx(100 * np.diff(np.sin(sol.t)))
    with pytest.raises(dy.ModelError, match="not free"):
        p.simulate({x: 1.0}, dy.BackwardEuler(100))


def test_sensitivities_are_those_of_the_steps():
    p = dy.Problem(tf=1.0)
    x, k = p.state("x", initial=1.0), p.parameter("k")
    p.equation(dy.der(x) == -k * x)
    p.minimize(dy.final(x))
    sol = p.simulate({k: 2.0}, dy.BackwardEuler(10))
    assert sol.sensitivity(k) == pytest.approx(-(1.2**-11))
    assert sol.sensitivity(k, x, 0.5) == pytest.approx(-0.5 * 1.2**-6)


@pytest.mark.parametrize(
    ("rate", "words"),
    [(lambda x, t: x**2, r"t = 0\.9"), (lambda x, t: np.log(0.955 - t), "finite")],
)
def test_a_failure_returns_the_steps_before_it(rate, words):
    p = dy.Problem(tf=2.0)
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == rate(x, p.t))
    with pytest.warns(dy.ConvergenceWarning, match=words):
        sol = p.simulate(None, dy.BackwardEuler(200))
    assert not sol.success and "der(x)" in sol.message and 0.9 < sol.t[-1] < 1


def test_the_column_reaches_its_new_steady_state():
    p = large_column.build(5)
    sol = p.simulate(None, dy.BackwardEuler(20))
    wanted = p.simulate()["x_methanol_0"]
    assert sol.success and wanted[-1] > wanted[0] + 0.02
    assert sol["x_methanol_0"][-1] == pytest.approx(wanted[-1], abs=1e-3)
