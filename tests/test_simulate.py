"""Problem.simulate against closed forms."""

import math
import pickle

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.replay import replay
from numpy.testing import assert_allclose

every_integrator = pytest.mark.parametrize(
    "integrator", [dy.Radau(), dy.BDF(), dy.RK45()], ids=repr
)
implicit = pytest.mark.parametrize("integrator", [dy.Radau(), dy.BDF()], ids=repr)
PULSE_END = 100 * (np.exp(0.01) - 1) * np.exp(-5)


def lag(tf=10.0, t0=0.0, **control):
    p = dy.Problem(tf, t0)
    x, u = p.state("x", initial=0.0), p.control("u", **control)
    p.equation(dy.der(x) == u - x)
    return p, x, u


@every_integrator
def test_states_controls_and_objective(integrator):
    p, x, u = lag(2.0)
    k = p.parameter("k")
    p.maximize(dy.integral(k * x) + dy.final(x))
    sol = p.simulate({u: 3.0, k: 2.0}, integrator)
    assert sol.success and sol.t[0] == 0 and sol.t[-1] == 2 and sol[k] == 2
    assert_allclose(sol[x], 3 * (1 - np.exp(-sol.t)), atol=3e-7)
    assert_allclose(sol[u], 3)
    assert sol.objective == pytest.approx(6 * (1 + np.exp(-2)) + 3 * (1 - np.exp(-2)), rel=1e-7)
    assert list(p.simulate({"u": 1, "k": 0}, t_eval=[0.5, 1]).t) == [0.5, 1]


@every_integrator
@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: np.where((t >= 5) & (t <= 5.01), 100.0, 0.0),
        lambda t: 100.0 if 5 <= t <= 5.01 else 0.0,
        lambda t: dy.interp(t, [0, 5, 5.01], [0, 100, 0], "previous"),
    ],
)
def test_a_short_pulse_is_not_missed(integrator, pulse):
    p, x, u = lag()
    sol = p.simulate({u: pulse}, integrator)
    assert_allclose(sol(x, [5.01, 10]), [100 * (1 - np.exp(-0.01)), PULSE_END], rtol=2e-6)
    assert_allclose(sol(u, [5, 5.005, 5.01, 5.02]), [0, 100, 100, 0], atol=1e-9)


@every_integrator
def test_break_points_and_narrow_peaks_in_the_equations(integrator):
    p = dy.Problem(10)
    x, y = p.state("x", initial=0), p.state("y", initial=0)
    p.equation(dy.der(x) == dy.where((p.t > 5) & (p.t < 5.01), 100, 0) - x)
    p.equation(dy.der(y) == np.exp(-(((p.t - 7.3) / 0.003) ** 2)))
    sol = p.simulate(integrator=integrator)
    assert {5.0, 5.01} <= set(sol.mesh)
    assert_allclose([sol[x][-1], sol[y][-1]], [PULSE_END, 0.003 * np.sqrt(np.pi)], rtol=2e-6)


@pytest.mark.parametrize("function", [np.sin, math.sin, lambda t: np.sin(np.asarray(t, float))])
def test_smooth_controls_traced_or_not(function):
    p, x, u = lag(bounds=(0, 0.5))
    sol = p.simulate({u: function})
    assert_allclose(sol[x], (np.sin(sol.t) - np.cos(sol.t) + np.exp(-sol.t)) / 2, atol=3e-8)
    assert_allclose(sol(u, np.linspace(0, 10, 777)), np.sin(np.linspace(0, 10, 777)), atol=1e-7)
    assert pickle.loads(pickle.dumps(p)).simulate({"u": 1}).success


def test_vector_controls_and_guesses():
    p = dy.Problem(1)
    x, u = p.state("x", 2, initial=0), p.control("u", 2, guess=([0, 2], [4, 2]))
    p.equation(dy.der(x) == u)
    for value in (
        [2, 2],
        lambda t: [4 * t, 2],
        [lambda t: 4 * math.fabs(t), 2],
        lambda t: 2.0,
        np.stack([4 * p.t, 2]),
    ):
        assert_allclose(p.simulate({u: value})[x][:, -1], 2)
    guessed = p.simulate()
    assert_allclose(guessed[x][:, -1], 2)
    assert "guess stood in for a value of u" in guessed.message


@every_integrator
def test_state_switch_and_tables(integrator):
    p = dy.Problem(2)
    x, y = p.state("x", initial=0), p.state("y", initial=0)
    p.equation(dy.der(x) == dy.where(x < 1, 1, 2))
    p.equation(dy.der(y) == dy.interp(x, [0, 0.5, 3], [0, 1, 1]))
    sol = p.simulate(integrator=integrator)
    assert_allclose([sol[x][-1], sol[y][-1]], [3, 1.75], rtol=1e-8)
    assert np.abs(sol.mesh - 1).min() < 1e-12


@every_integrator
def test_implicit_and_second_order_equations(integrator):
    p = dy.Problem(3)
    x = p.state("x", initial=1)
    p.equation(4 * dy.der(x, 2) + x == 0)
    p.subject_to(dy.initial(dy.der(x)) == 0)
    sol = p.simulate(integrator=integrator)
    assert_allclose(sol[x], np.cos(sol.t / 2), atol=1e-7)


@implicit
@pytest.mark.parametrize(("bounds", "sign"), [((0, None), 1), ((None, 0), -1), (None, 1)])
def test_algebraic_variable_with_no_guess(integrator, bounds, sign):
    p = dy.Problem(2)
    x, z = p.state("x", initial=4), p.algebraic("z", bounds=bounds)
    p.equation([dy.der(x) == -sign * z, z**2 == x])
    sol = p.simulate(integrator=integrator)
    assert_allclose(sol[z], sign * (2 - sol.t / 2), rtol=1e-6)
    with pytest.raises(dy.ModelError, match="use Radau or BDF"):
        p.simulate(integrator=dy.RK45())
    p.subject_to(dy.initial(z) == 3 * sign)
    with pytest.raises(dy.ModelError, match=f"off by 1: .* to be {2 * sign}"):
        p.simulate()


def test_a_chain_of_algebraic_variables_is_solved_level_by_level():
    p = dy.Problem(1)
    x, z = p.state("x", initial=350.0), p.algebraic("z", 4)
    p.equation([dy.der(x) == -z[3], z[0] == x - 40, np.log(z[1]) == 20 - 3000 / z[0]])
    p.equation([z[2] ** 3 == z[1], z[3] * z[2] == np.log(z[1])])
    pressure = np.exp(20 - 3000 / 310)
    wanted = [310, pressure, np.cbrt(pressure), np.log(pressure) / np.cbrt(pressure)]
    assert_allclose(p.simulate()(z, 0), wanted, rtol=1e-8)


@pytest.mark.parametrize("initial", [0, None, 1])
def test_index_two(initial):
    p = dy.Problem(3)
    x, z = p.state("x", initial=initial), p.algebraic("z")
    p.equation([dy.der(x) == z, x == np.sin(p.t)])
    if initial == 1:
        with pytest.raises(dy.ModelError, match=r"x is not free at t = 0.* must be 0$"):
            p.simulate()
    else:
        sol = p.simulate()
        assert_allclose(sol[z], np.cos(sol.t), atol=1e-6)


def test_index_three_across_a_break_point():
    p = dy.Problem(4)
    x, v, force = p.state("x", 2, initial=[1, 0]), p.state("v", 2, initial=0), p.algebraic("force")
    gravity = dy.where(p.t < 1.5, 1.0, 2.0) * np.array([0, 1])
    p.equation([dy.der(x) == v, dy.der(v) == -force * x - gravity, x @ x == 1])
    sol = p.simulate()
    height = sol(x[1], 1.5)
    energy = sol[v @ v / 2] + np.where(sol.t <= 1.5, sol[x[1]], 2 * sol[x[1]] - height)
    assert sol.success
    assert_allclose(energy, 0, atol=1e-5)


def test_a_steady_start():
    p = dy.Problem(1)
    x, k = p.state("x", bounds=(0, None)), p.constant("k", 9.0)
    p.equation(dy.der(x) == k + p.t - x**2)
    with pytest.raises(dy.ModelError, match="x has no initial value"):
        p.simulate()
    assert p.simulate({x: 2})(x, 0) == 2
    p.subject_to(dy.initial(dy.der(x)) == 0)
    sol = p.simulate()
    assert sol(x, 0) == pytest.approx(3) and sol.sensitivity(k, x, 0) == pytest.approx(1 / 6)


@every_integrator
def test_stages_with_a_jump(integrator):
    p = dy.Problem(3)
    x = p.state("x", initial=1)
    first, second = p.split(1)
    first.equation(dy.der(x) == -x)
    second.equation(dy.der(x) == 1)
    second.jump(x, 2 * x + dy.integral(x, first))
    sol = p.simulate(integrator=integrator)
    assert_allclose(sol(x, [1, 3]), [np.exp(-1), np.exp(-1) + 3], rtol=1e-6)


@implicit
@pytest.mark.parametrize(("cuts", "final"), [((1, 1), 5), ((0, 1), 4), ((1, 3), 5)])
def test_a_stage_of_no_duration(integrator, cuts, final):
    p = dy.Problem(3)
    x, z = p.state("x", initial=1), p.algebraic("z")
    stages = p.split(dy.Free(1), dy.Free(2))
    p.equation([dy.der(x) == z, z**3 == 1])
    stages[1].jump(x, x + dy.where(p.t > 0.5, 1, 0))
    p.minimize(dy.final(x))
    sol = p.simulate(dict(zip(["split.t1", "split.t2"], cuts, strict=True)), integrator)
    assert sol.objective == pytest.approx(final)
    assert sol.sensitivity("split.t2") == pytest.approx(0, abs=1e-8)
    again = replay(p._model, sol._trajectory, integrator).trajectory
    assert again.values("x", np.array([3.0])) == pytest.approx(final)


@implicit
def test_external_function(integrator):
    p = dy.Problem(1)
    x, z = p.state("x", initial=0), p.algebraic("z")
    p.equation([dy.der(x) == -z, z == dy.external(math.exp, 1)(x)])
    assert p.simulate(integrator=integrator)[x][-1] == pytest.approx(-np.log(2), rel=1e-6)


@every_integrator
@pytest.mark.parametrize("unit", [1e-20, 1e-9, 1e12])
def test_any_units(integrator, unit):
    p = dy.Problem(3600)
    a, b, c = (p.state(name, initial=v) for name, v in zip("abc", [1, 0, 0], strict=True))
    p.equation([dy.der(a) == 0, dy.der(b) == unit * np.cos(p.t / 100) * a, dy.der(c) == b])
    sol = p.simulate(integrator=integrator)
    assert_allclose(sol[b] / unit / 100, np.sin(sol.t / 100), atol=2e-6)


@every_integrator
def test_a_variable_that_is_only_rounding_does_not_stall(integrator):
    p = dy.Problem(100)
    a, b, c = (p.state(name, initial=v) for name, v in zip("abc", [1e9, 3e9, 0], strict=True))
    p.equation([dy.der(a) == -a / 70, dy.der(b) == -b / 70, dy.der(c) == 3 * a - b])
    sol = p.simulate(integrator=integrator)
    assert sol.success and sol.stats["steps"] < 1000 and np.abs(sol[c]).max() < 1e-2


@implicit
@pytest.mark.parametrize("t0", [0.0, 1.7e9])
def test_a_late_clock(integrator, t0):
    p = dy.Problem(t0 + 10, t0)
    x, z, w, u = p.state("x", initial=0), p.algebraic("z"), p.algebraic("w"), p.control("u")
    p.equation([dy.der(x) == z + u - x, z == np.sin(p.t - t0), w == np.sin(p.t * 2)])
    sol = p.simulate({u: lambda t: math.cos(t - t0) if t < t0 + 8 else 0}, integrator)
    t = sol.t - t0
    assert sol.success and sol.stats["steps"] < 2000
    smooth = (t > 1e-4) & (t < 8)  # the first steps are as short as the ticks of the late clock
    assert sol[x][0] == 0
    assert_allclose(sol[x][smooth], np.sin(t[smooth]), atol=3e-7)
    assert_allclose(sol[w], np.sin(2 * sol.t), atol=1e-4)


@every_integrator
@pytest.mark.parametrize(
    ("slope", "status", "message", "end"),
    [
        (
            lambda x, t: x**2,
            "stalled",
            r"t = 1: x in the equation der\(x\) == x\*\*2 \(test_sim",
            1,
        ),
        (lambda x, t: np.sqrt(1.5 - t), "evaluation_error", "not finite .* at t = 1.5", 1.5),
        (lambda x, t: np.log(-x), "evaluation_error", "not finite .* at t = 0", 0),
        (lambda x, t: dy.where(x < 1.5, 1, -1), "stalled", "x < 1.5 switches back and forth", 0.5),
    ],
)
def test_failures_return_the_trajectory_so_far(integrator, slope, status, message, end):
    p = dy.Problem(2)
    x = p.state("x", initial=1)
    p.equation(dy.der(x) == slope(x, p.t))
    with pytest.warns(dy.ConvergenceWarning, match=message):
        sol = p.simulate(integrator=integrator)
    assert sol.status == status and sol.t[-1] == pytest.approx(end, abs=1e-5) and sol[x][0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "control u has no value"),
        ({"values": {"w": 1}}, "not a variable"),
        ({"values": [1]}, "must map"),
        ({"values": {"u": np.nan}}, "finite"),
        ({"values": {"u": [1, 2]}}, "one number"),
        ({"values": {"u": lambda t: [t, t]}}, "1 components"),
        ({"values": {"u": lambda t: math.nan if t > 2 else 0}}, "u at t = 2.0.* must be finite"),
        (
            {"values": {"u": lambda t: np.random.default_rng().random(np.shape(t))}},
            "different values",
        ),
        ({"values": {"u": 1}, "t_eval": [11]}, "within"),
        ({"values": {"u": 1}, "integrator": "Radau"}, "dy.Radau"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(dy.ModelError, match=message):
        lag()[0].simulate(**arguments)


def test_bad_models_and_integrators():
    p, _, _ = lag()
    p.algebraic("z")
    with pytest.raises(dy.ModelError, match="no equation is left for z"):
        p.simulate({"u": 1})
    for make in (lambda: dy.Radau(0), lambda: dy.RK45(atol=-1), lambda: dy.BDF(max_order=7)):
        with pytest.raises(dy.ModelError):
            make()


@every_integrator
def test_replay_of_many_clipped_pieces(integrator):
    p, x, _ = lag(bounds=(-0.5, 0.5))
    p.minimize(dy.integral(x))
    model, pieces = p._model, 1000
    mesh, levels = np.linspace(0, 10, pieces + 1), np.random.default_rng(0).normal(size=pieces)
    values = np.stack([np.ones((pieces, 3)), np.repeat(levels[:, None], 3, axis=1)])
    curves = Piecewise(mesh, np.array([0.2, 0.6, 1]), values)
    trajectory = Trajectory.of(model, curves, np.zeros(0), np.zeros(0))
    result = replay(model, trajectory, integrator, (2.005, 9), np.array([2.0]))
    ends = np.clip(mesh, 2.005, 9)
    applied = np.clip(levels, -0.5, 0.5)
    final = 2 * np.exp(2.005 - 9) + applied @ np.diff(np.exp(ends - 9))
    assert result.trajectory.curves(np.array([9.0]))[0, 0] == pytest.approx(final, abs=1e-6)
    assert result.integrals[0] == pytest.approx(applied @ np.diff(ends) - final + 2, abs=1e-6)


@implicit
@pytest.mark.parametrize(
    "valve",
    [lambda d: np.sign(d) * np.sqrt(abs(d)), lambda d: dy.where(d > 0, np.sqrt(d), -np.sqrt(-d))],
)
@pytest.mark.parametrize("has_flow", [False, True])
def test_two_levels_come_to_rest_on_a_switch(integrator, valve, has_flow):
    p = dy.Problem(6)
    a, b = p.state("a", initial=5), p.state("b", initial=1)
    flow = p.algebraic("flow") if has_flow else valve(a - b)
    p.equation([dy.der(a) == -flow, dy.der(b) == flow] + [flow == valve(a - b)] * has_flow)
    sol = p.simulate(integrator=integrator)
    assert sol.stats["steps"] < 5000
    assert_allclose(sol[a], 3 + np.maximum(2 - sol.t, 0) ** 2 / 2, atol=1e-5)
