"""All that a problem can state, solved by shooting and compared with closed forms."""

import math
import pickle

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.examples import batch_reactor, catalyst_mixing, van_der_pol

WAYS = {
    "single": (dy.SingleShooting, None),
    "multiple": (dy.MultipleShooting, None),
    "sqp": (dy.MultipleShooting, dy.SQP()),
    "ssqp": (dy.SingleShooting, dy.SSQP()),
}
METHODS = [dy.SingleShooting, dy.MultipleShooting]


def steered(tf=1.0, initial=0.0, final=None, bounds=None, **control):
    """x' = u."""
    p = dy.Problem(tf=tf)
    x, u = p.state("x", initial=initial, final=final, bounds=bounds), p.control("u", **control)
    p.equation(dy.der(x) == u)
    return p, x, u


def regulator(size=1.0, clock=0.0, span=1.0):
    """Its cost is a^2 tanh 1, and its state a cosh(1 - t) / cosh 1."""
    p = dy.Problem(t0=clock, tf=clock + span)
    x = p.state("x", initial=size * p.constant("a", 1.0))
    u = p.control("u", profile=dy.PiecewiseLinear())
    p.equation(dy.der(x) == size * u / span)
    p.minimize(dy.integral((x / size) ** 2 + u**2) / span)
    return p, math.tanh(1)


def natural_units():
    return regulator(1e-9, 1.7e9, 3600.0)


def draining_tank():
    p = dy.Problem(tf=dy.Free(1.0))
    h, u = p.state("h", initial=4.0, final=1.0), p.control("u", bounds=(0, 2))
    p.equation(dy.der(h) == u - np.sqrt(h))
    p.minimize(p.tf)
    return p, 2.0


def filling_an_empty_tank():
    p = dy.Problem(tf=dy.Free(1.0))
    h, u = p.state("h", initial=0.0, final=1.0), p.control("u", bounds=(0, 2))
    p.equation(dy.der(h) == u - np.sqrt(h))
    p.minimize(p.tf)
    return p, 4 * math.log(2) - 2


def free_start_and_interior_point():
    p, x, u = steered(initial=None)
    p.subject_to(dy.at(x, 0.5) == 1)
    p.minimize(dy.initial(x) ** 2 + dy.integral(u**2) + (dy.at(x, 0.77) - 1) ** 2)
    return p, 2 / 3


def periodic():
    p, x, u = steered(initial=None)
    p.subject_to(dy.initial(x) == dy.final(x))
    p.subject_to(dy.at(x, 0.5) - dy.initial(x) == 1)
    p.subject_to(dy.integral(x) == 3)
    p.minimize(dy.integral(u**2))
    return p, 4.0


def nonlinear_in_an_integral():
    p, _, u = steered()
    p.minimize((dy.integral(u) - 2) ** 2 + dy.integral(u**2))
    return p, 2.0


def end_value_in_an_equation():
    p = dy.Problem(tf=1.0)
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == dy.final(x) / 2)
    p.minimize(dy.final(x))
    return p, 2.0


def bounded_state():
    p, x, _ = steered(bounds=(None, 0.5))
    p.subject_to(dy.der(x) <= 1)
    p.maximize(dy.integral(x))
    return p, 0.375


def rate_limit():
    p, x, u = steered(profile=dy.PiecewiseLinear(4))
    p.subject_to(dy.initial(u) == 0)
    p.subject_to(dy.der(u) <= 2)
    p.maximize(dy.final(x))
    return p, 1.0


def held_after_its_grid():
    p, x, u = steered(tf=3.0, profile=dy.PiecewiseConstant([0, 1]))
    p.minimize((dy.at(x, 1) - 1) ** 2 + (dy.final(x) - 5) ** 2 + dy.at(u, 2.5))
    return p, 1.875


def mixture_of_controls():
    p, _, u = steered()
    v = p.control("v")
    p.subject_to(u + v == 1)
    p.minimize(dy.integral(u**2 + 3 * v**2))
    return p, 0.75


def algebraic_root():
    p = dy.Problem(tf=2.0)
    x, z = p.state("x", initial=p.parameter("start", guess=3.0)), p.algebraic("z", bounds=(0, None))
    p.equation(dy.der(x) == -z)
    p.equation(z**2 == x)
    p.subject_to(dy.final(z) >= 1)
    p.minimize(dy.initial(x))
    return p, 4.0


def pulse_from_a_table():
    p = dy.Problem(tf=10.0)
    x = p.state("x", initial=0.0)
    p.equation(dy.der(x) == dy.interp(p.t, [0, 5, 5.01], [0, 100, 0], kind="previous") - x)
    p.minimize(dy.final(x))
    return p, 100 * -math.expm1(-0.01) * math.exp(-4.99)


def switch_on_a_state():
    p = dy.Problem(tf=2.0)
    x, k = p.state("x", initial=0.0), p.parameter("k", bounds=(0.6, 3), guess=1.5)
    p.equation(dy.der(x) == dy.where(x < 1, k, 2))
    p.minimize(k - dy.final(x) / 2)  # x(2) = 5 - 2 / k
    return p, -0.5


def stages_with_a_jump():
    p = dy.Problem(tf=2.0)
    x, u = p.state("x", initial=0.0), p.control("u", bounds=(0, 1))
    first, second = p.split(dy.Free(0.7))
    first.equation(dy.der(x) == u)
    second.equation(dy.der(x) == 2 * u)
    second.jump(x, 3 * x - x**2 / 2)
    p.maximize(dy.final(x))
    return p, 4.5


def black_box():
    p = dy.Problem(tf=1.0)
    x, u = p.state("x", initial=0.0, final=1.0), p.control("u", bounds=(-1, 3))
    p.equation(dy.der(x) == dy.external(lambda v: math.sinh(v), 1)(u))
    p.minimize(dy.integral(dy.external(lambda v: math.sinh(v) ** 2, 1)(u)))
    return p, 1.0


def second_order():
    p = dy.Problem(tf=1.0)
    x, u = p.state("x", initial=0.0, final=1.0), p.control("u", profile=dy.PiecewiseLinear(1))
    p.equation(dy.der(x, 2) == u)
    p.subject_to(dy.initial(dy.der(x)) == 0)
    p.minimize(dy.integral(u**2))
    return p, 3.0


def no_states():
    p = dy.Problem(tf=1.0)
    u = p.control("u", profile=dy.PiecewiseLinear())
    p.minimize(dy.integral((u - p.t) ** 2 + 1))
    return p, 1.0


PROBLEMS = [
    regulator, natural_units, draining_tank, filling_an_empty_tank, free_start_and_interior_point,
    periodic, nonlinear_in_an_integral, end_value_in_an_equation, bounded_state, rate_limit,
    held_after_its_grid, mixture_of_controls, algebraic_root, pulse_from_a_table, switch_on_a_state,
    stages_with_a_jump, black_box, second_order, no_states,
]  # fmt: skip


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("build", PROBLEMS)
def test_closed_forms(build, way):
    (p, expected), (method, solver) = build(), WAYS[way]
    sol = p.solve(method(8), solver)
    assert sol.success
    assert sol.objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("integrator", [dy.BDF(), dy.RK45(), dy.Radau(1e-6)], ids=repr)
@pytest.mark.parametrize("method", METHODS)
def test_integrators(method, integrator):
    p = batch_reactor.build()
    assert p.solve(method(10, integrator)).objective == pytest.approx(
        p.solve(method(10)).objective, rel=1e-6
    )


def test_a_boundary_value_problem():
    p = dy.Problem(tf=1.0)
    x = p.state("x", initial=0.0, final=1.0)
    p.equation(dy.der(x, 2) == 900 * x)
    t = np.linspace(0, 1, 30)
    assert p.solve(dy.MultipleShooting(10))(x, t) == pytest.approx(
        np.sinh(30 * t) / np.sinh(30), abs=1e-6
    )


def limited_oscillator():
    p = dy.Problem(tf=5.0)
    v, x = p.state("v", initial=0.0), p.state("x", initial=1.0)
    u = p.control("u", bounds=(-0.3, 1.0))
    p.equation(dy.der(v) == (1 - x**2) * v - x + u)
    p.equation(dy.der(x) == v)
    p.subject_to(v >= -0.4)
    p.minimize(dy.integral(v**2 + x**2 + u**2))
    return p


@pytest.mark.parametrize(("path", "miss"), [("points", 2e-5), ("integral", 1e-4)])
@pytest.mark.parametrize("method", METHODS)
def test_limits_hold_between_the_points(method, path, miss):
    sol = limited_oscillator().solve(method(20, path=path))
    assert sol("v", np.linspace(0, 5, 5001)).min() == pytest.approx(-0.4, abs=miss)
    assert sol.success
    assert 2.9538783 < sol.objective < 2.98  # above the optimum over all controls
    assert sol.verify(5 * miss).ok


def test_stated_path_points_are_kept_and_what_they_miss_is_reported():
    sol = limited_oscillator().solve(dy.MultipleShooting(8, path_points=1))
    assert sol("v", sol.mesh).min() == pytest.approx(-0.4, abs=1e-6)
    assert sol["v"].min() < -0.401
    assert "v >= -0.4" in sol.message


def test_results_are_identical_for_any_thread_count():
    one, *others = (
        van_der_pol.build().solve(dy.MultipleShooting(40, threads=n)) for n in (1, 2, 5)
    )
    for other in others:
        assert other.stats["log"] == one.stats["log"]
        assert np.array_equal(other.t, one.t)


@pytest.mark.parametrize("way", WAYS)
def test_costates_and_sensitivities(way):
    (method, solver), p, t = WAYS[way], regulator()[0], np.array([0, 0.13, 0.5, 0.9, 1])
    sol = pickle.loads(pickle.dumps(p.solve(method(20), solver, constants={"a": 2.0})))
    assert sol.objective == pytest.approx(4 * math.tanh(1), rel=1e-7)
    assert sol.costate("x", t) == pytest.approx(4 * np.sinh(1 - t) / math.cosh(1), abs=1e-4)
    assert sol.sensitivity("a") == pytest.approx(4 * math.tanh(1), rel=1e-5)
    assert sol.sensitivity("a", "x", t) == pytest.approx(np.cosh(1 - t) / math.cosh(1), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_sensitivities_with_active_limits_and_a_free_time(method):
    p = dy.Problem(tf=dy.Free(1.0))
    top = p.constant("top", 2.0)
    x, u = p.state("x", initial=0.0, final=3.0), p.control("u")
    p.equation(dy.der(x) == u)
    p.subject_to(limit := u <= top)
    p.minimize(p.tf)
    sol = p.solve(method(5))
    assert (sol.sensitivity(top), sol.sensitivity(top, p.tf)) == pytest.approx(
        (-0.75, -0.75), rel=1e-5
    )
    assert sol.sensitivity(top, x, 1.0) == pytest.approx(1.0, rel=1e-4)
    assert sol.costate(x, [0.0, 0.7]) == pytest.approx(-0.5, rel=1e-5)
    assert sol.multiplier(limit, 0.7) == pytest.approx(-0.5, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_multiplier_of_an_initial_condition(method):
    p, x, u = steered(initial=None)
    p.subject_to(start := dy.initial(x) == 1)
    p.minimize(dy.integral(u**2) + dy.final(x) ** 2)
    assert p.solve(method(4)).multiplier(start) == pytest.approx(1.0, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_warm_starts(method, tmp_path):
    p = limited_oscillator()
    cold = p.solve(method(20))
    cold.save(tmp_path / "cold")
    again = p.solve(method(20), guess=dy.load(tmp_path / "cold"))
    assert again.iterations <= 4
    assert again.objective == pytest.approx(cold.objective, rel=1e-6)
    assert p.solve(method(40), guess=cold).objective < cold.objective
    assert p.solve(method(20), guess=p.solve()).objective == pytest.approx(cold.objective, rel=2e-5)
    assert p.solve(guess=cold).objective == pytest.approx(2.9538783, rel=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_limits_and_callback(way):
    (method, solver), p, seen = WAYS[way], catalyst_mixing.build(), []

    def watch(progress):
        seen.append(progress.solution().objective - progress.objective)
        return progress.iteration == 2

    def interrupt(_):
        raise KeyboardInterrupt

    for arguments, status in (
        ({"callback": watch}, "interrupted"),
        ({"callback": interrupt}, "interrupted"),
        ({"max_iter": 2}, "iteration_limit"),
        ({"time_limit": 0}, "time_limit"),
    ):
        with pytest.warns(dy.ConvergenceWarning):
            sol = p.solve(method(10), solver, **arguments)
        assert (sol.status, sol.iterations <= 2, sol.tf) == (status, True, 1.0)
    assert seen == pytest.approx([0, 0, 0], abs=1e-12)


@pytest.mark.parametrize("way", WAYS)
def test_an_unreachable_target(way):
    (method, solver), p = WAYS[way], dy.Problem(tf=1.0)
    y, q = p.state("y", initial=0.0), p.control("q", bounds=(0, 1))
    p.equation(dy.der(y) == q - y)
    p.subject_to(dy.final(y) >= 0.8)
    p.minimize(dy.integral(q**2))
    with pytest.warns(dy.ConvergenceWarning):
        assert p.solve(method(5), solver).status == "infeasible"


@pytest.mark.parametrize("solver", [None, dy.SQP(), dy.SSQP()])
def test_a_trial_that_blows_up_shortens_the_step(solver):
    p = dy.Problem(tf=1.0)
    x, k = p.state("x", initial=1.0), p.parameter("k", guess=0.1, scale=10.0)
    p.equation(dy.der(x) == k * x**2)
    p.minimize((dy.final(x) - 20) ** 2)
    assert p.solve(dy.SingleShooting(1), solver)[k] == pytest.approx(0.95, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_that_cannot_be_integrated_is_named(method):
    p = dy.Problem(tf=1.0)
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == np.sqrt(0.5 - p.t) + p.control("u"))
    with pytest.warns(dy.ConvergenceWarning, match=r"sqrt"):
        assert p.solve(method(4)).status == "evaluation_error"


def test_an_exception_in_a_black_box_comes_through_the_threads():
    def fragile(x):
        raise RuntimeError(x)

    p = dy.Problem(tf=1.0)
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == dy.external(fragile, 1)(x))
    with pytest.raises(RuntimeError):
        p.solve(dy.MultipleShooting(4, threads=2))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda p: dy.SingleShooting(0), "intervals"),
        (lambda p: dy.MultipleShooting(2.5), "intervals"),
        (lambda p: dy.MultipleShooting(2, penalty=-1), "penalty"),
        (lambda p: dy.MultipleShooting(2, threads=0), "threads"),
        (lambda p: dy.SingleShooting(2, gradient="adjoint"), "'central'"),
        (lambda p: dy.SingleShooting(2, path="integral", path_points=3), "path_points"),
        (lambda p: dy.SSQP("exact"), "'linearized'"),
        (lambda p: p.solve(dy.MultipleShooting(2), dy.SSQP()), "SingleShooting"),
        (lambda p: p.solve(dy.SingleShooting(2, dy.BackwardEuler())), "Radau"),
        (lambda p: p.solve(dy.SingleShooting(2, "RK45")), "dy.RK45"),
        (lambda p: p.solve(dy.SingleShooting(100_000)), "fewer intervals"),
    ],
)
def test_faulty_arguments(attempt, words):
    with pytest.raises(dy.ModelError, match=words):
        attempt(catalyst_mixing.build())


@pytest.mark.parametrize("seed", range(4))
def test_derivatives_of_random_programs_match_differences(seed):
    class Inspector(dy.InteriorPoint):
        def _minimize(self, nlp, start, limits):
            s, x, way = nlp.structure, start.x, rng.normal(size=len(start.x))
            multipliers = rng.normal(size=s.constraints)

            def lagrangian(step):
                (f, c), (g, j) = nlp.values(x + step * way), nlp.derivatives(x + step * way)
                pulls = np.bincount(s.jacobian_columns, j * multipliers[s.jacobian_rows], len(x))
                return np.r_[f + multipliers @ c, g + pulls]

            lower = np.zeros((len(x), len(x)))
            np.add.at(lower, (s.hessian_rows, s.hessian_columns), nlp.hessian(x, multipliers, 1.0))
            bend = (lower + np.tril(lower, -1).T) @ way
            slopes = (lagrangian(1e-4) - lagrangian(-1e-4)) / 2e-4
            assert slopes[0] == pytest.approx(lagrangian(0)[1:] @ way, rel=1e-4)
            assert slopes[1:] == pytest.approx(bend, abs=2e-3 * np.abs(bend).max())
            raise StopIteration

    rng = np.random.default_rng(seed)
    p = dy.Problem(tf=dy.Free(1.0))
    x, z = p.state("x", 2, initial=[0.5, None], guess=0.4), p.algebraic("z")
    u = p.control("u", guess=0.3, profile=dy.PiecewiseLinear(3))
    k = p.parameter("k", guess=0.7)
    p.equation(dy.der(x) == rng.normal(size=(2, 2)) @ np.sin(x * k) + u * z * np.cos(p.t))
    p.equation(z + z**3 == x[0] * u)
    p.subject_to(z * x[1] <= 5)
    p.minimize(dy.integral(z**2 + u * x[1]) + dy.at(x[0] * u, 0.37 * p.tf) ** 2)
    with pytest.raises(StopIteration):
        p.solve(METHODS[seed % 2](5), Inspector())


@pytest.mark.parametrize("method", METHODS)
def test_costates_survive_a_reformulation_and_a_file(method, tmp_path):
    p, x, u = steered()
    p.minimize(dy.integral(np.abs(u) + u**2) + (dy.final(x) - 1) ** 2)
    sol = p.solve(method(4))
    sol.save(tmp_path / "kinked")
    assert sol.mesh == pytest.approx(np.linspace(0, 1, 5))
    assert sol.objective == pytest.approx(0.875, rel=1e-6)
    assert dy.load(tmp_path / "kinked").costate("x", 0.3) == pytest.approx(-1.5, rel=1e-5)


@pytest.mark.parametrize("intervals", [1, 2, 3, 4])
def test_the_exponential_map_of_a_linear_model_is_exact(intervals):
    """So the first step is the last, for any number of columns in the map."""
    p = dy.Problem(1.0)
    x, v = p.state("x", initial=0.0), p.state("v", initial=0.0)
    u = p.control("u", bounds=(-1, 1), guess=0.0)
    p.equation(2 * dy.der(x) + dy.der(v) == v)
    p.equation(dy.der(v) == u - v)
    p.minimize(
        sum((dy.at(u, (k + 0.5) / intervals) - 0.1) ** 2 for k in range(intervals)) + dy.final(x)
    )
    method = dy.SingleShooting(intervals)
    sol = p.solve(method, dy.SSQP(linearization="exponential"))
    assert sol.stats["log"][1].objective == pytest.approx(p.solve(method).objective, abs=1e-7)
