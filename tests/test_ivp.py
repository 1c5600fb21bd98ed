"""solve_ivp against closed forms and against SciPy."""

import math
import signal

import dynopt_cpp as dy
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from stiff_problems import PROBLEMS

METHODS = ["RK45", "Radau", "BDF"]
IMPLICIT = METHODS[1:]
TIGHT = {"rtol": 1e-9, "atol": 1e-12}
every_method = pytest.mark.parametrize("method", METHODS)
both_paths = pytest.mark.parametrize("trace", [True, False])


def oscillator(t, y):
    return [y[1], -y[0]]


def predator_prey(t, y, a=1.5, b=3.0):
    return [a * y[0] - y[0] * y[1], -b * y[1] + y[0] * y[1]]


@every_method
@both_paths
@pytest.mark.parametrize("end", [3.0, -3.0])
def test_steps_outputs_and_dense_output_follow_the_solution(method, trace, end):
    result = dy.solve_ivp(
        oscillator, (0, end), [0, 1], method, dense_output=True, trace=trace, **TIGHT
    )
    assert result.success and result.status == 0 and result.traced == trace
    assert result.t[0] == 0 and result.t[-1] == end and list(result.y[:, 0]) == [0, 1]
    assert_allclose(result.y[0], np.sin(result.t), atol=1e-7)
    times = np.linspace(0, end, 101)
    assert_allclose(result.sol(times), [np.sin(times), np.cos(times)], atol=1e-7)
    assert result.sol(end / 2).shape == (2,)
    sampled = dy.solve_ivp(oscillator, (0, end), [0, 1], method, times, trace=trace, **TIGHT)
    assert_allclose(sampled.y, result.sol(times), atol=1e-14)
    assert sampled.sol is None and sampled.t_events is None


def test_rk45_takes_the_steps_of_scipy():
    arguments = {"t_span": (0, 10), "y0": [10, 5], "args": (1.2, 2.0), "dense_output": True}
    ours = dy.solve_ivp(predator_prey, **arguments)
    theirs = scipy.integrate.solve_ivp(predator_prey, **arguments)
    assert set(theirs) <= set(ours) and ours.nfev == theirs.nfev
    assert_allclose(ours.t, theirs.t, rtol=1e-8)
    assert_allclose(ours.sol(np.arange(10)), theirs.sol(np.arange(10)), rtol=1e-7)


@pytest.mark.parametrize(("method", "order"), [("RK45", 5), ("Radau", 5)])
def test_order_of_convergence(method, order):
    def error(h):
        steps = {"first_step": h, "max_step": h, "rtol": 0.1, "atol": 1.0}
        return np.hypot(*dy.solve_ivp(oscillator, (0, 2), [0, 1], method, **steps).y[:, -1] - exact)

    exact = [np.sin(2), np.cos(2)]
    assert np.log2(error(1 / 8) / error(1 / 16)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_bdf_works_at_its_highest_order(order):
    def steps(tol):
        result = dy.solve_ivp(
            oscillator, (0, 60), [0, 1], "BDF", rtol=tol, atol=tol, max_order=order
        )
        return len(result.t)

    loose = 10.0 ** -(order + 3)
    assert np.log(1e3) / np.log(steps(loose / 1e3) / steps(loose)) == pytest.approx(
        order + 1, rel=0.25
    )


@pytest.mark.parametrize("method", IMPLICIT)
@pytest.mark.parametrize("seed", range(6))
def test_random_stiff_linear_systems(method, seed):
    rng = np.random.default_rng(seed)
    size = [2, 5, 9, 20, 40, 60][seed]
    coupling = rng.normal(size=(size, size)) * (rng.random((size, size)) < 3 / size)
    matrix = coupling - coupling.T - np.diag(10 ** rng.uniform(-1, 5, size))
    y0 = rng.normal(size=size)
    result = dy.solve_ivp(lambda t, y: matrix @ y, (0, 1), y0, method, **TIGHT)
    assert result.traced and len(result.t) < 3000
    assert_allclose(result.y[:, -1], scipy.linalg.expm(matrix) @ y0, atol=1e-7)


@pytest.mark.parametrize("method", IMPLICIT)
def test_differences_serve_over_eleven_decades(method):
    problem = PROBLEMS["Robertson"]
    options = {"rtol": 1e-7, "atol": 1e-17, "trace": False}
    result = dy.solve_ivp(problem.function, (0, problem.end), problem.y0, method, **options)
    assert problem.digits(result.y[:, -1]) > 5


def test_dense_output_of_a_stiff_variable_is_as_good_as_its_steps():
    def tracking(t, y):
        return -1e8 * (y - np.sin(t)) + np.cos(t)

    result = dy.solve_ivp(tracking, (0, 20), [0], "Radau", dense_output=True, rtol=1e-7, atol=1e-7)
    times = np.linspace(0, 20, 2001)
    assert_allclose(result.sol(times)[0], np.sin(times), atol=5e-7)


@pytest.mark.parametrize("method", IMPLICIT)
@pytest.mark.parametrize("given", ["function", "sparse function", "matrix", "sparsity"])
def test_jacobians_of_a_called_back_function(method, given):
    matrix = scipy.sparse.diags([400.0, -800.0, 400.0], [-1, 0, 1], (40, 40)).tocsc()
    options = {
        "function": {"jac": lambda t, y: matrix.toarray()},
        "sparse function": {"jac": lambda t, y: matrix},
        "matrix": {"jac": matrix},
        "sparsity": {"jac_sparsity": matrix},
    }[given]
    y0 = np.ones(40)
    result = dy.solve_ivp(lambda t, y: matrix @ y, (0, 1), y0, method, trace=False, **options)
    assert len(result.t) < 100
    assert_allclose(result.y[:, -1], scipy.linalg.expm(matrix.toarray()) @ y0, atol=1e-3)


def fills_zeros(t, y):
    slope = np.zeros(1)
    slope[0] = -y[0]
    return slope


def hides_a_branch(t, y):
    try:
        return [1.0 if y[0] < 1 else 2.0]
    except ValueError:
        return [1.0]


@every_method
@pytest.mark.parametrize(
    ("fun", "y0", "final"),
    [
        (lambda t, y: [1.0 if y[0] < 1 else 2.0], 0, 3),
        (lambda t, y: [-math.exp(y[0])], 0, -math.log(3)),
        (fills_zeros, 1, math.exp(-2)),
        (hides_a_branch, 0, 3),
    ],
)
def test_untraceable_functions_are_called_back(method, fun, y0, final):
    result = dy.solve_ivp(fun, (0, 2), [y0], method, **TIGHT)
    assert not result.traced
    assert result.y[0, -1] == pytest.approx(final, abs=1e-6)


@every_method
@pytest.mark.parametrize(
    ("fun", "y0", "final"),
    [
        (lambda t, y: np.where(y < 1, 1.0, 2.0), 0, 19),
        (
            lambda t, y: np.where((t >= 5) & (t <= 5.01), 100, 0) - y,
            0,
            100 * (np.exp(0.01) - 1) * np.exp(-5),
        ),
        (lambda t, y: [np.where(np.sin(7 * t) > 0.999, 1, 0)], 0, 11 * 2 * np.arccos(0.999) / 7),
        (lambda t, y: [np.floor(t)], 0, 45),
        (lambda t, y: np.where(y > 0, -np.sqrt(y), 0), 4, 0),
    ],
)
def test_traced_switches_are_located(method, fun, y0, final):
    result = dy.solve_ivp(fun, (0, 10), [y0], method, **TIGHT)
    assert result.success and result.traced
    assert result.y[0, -1] == pytest.approx(final, abs=1e-8)


@every_method
@both_paths
def test_events(method, trace):
    def falling(t, y, rate):
        return y[0]

    def turning(t, y, rate):
        return y[1]

    falling.direction, falling.terminal = -1, 2
    result = dy.solve_ivp(
        lambda t, y, rate: [rate * y[1], -rate * y[0]], (0, np.inf), [0, 1], method,
        events=[falling, turning], args=(2,), dense_output=True, trace=trace, **TIGHT,
    )  # fmt: skip
    assert result.status == 1 and result.success and result.t[-1] == result.t_events[0][-1]
    assert_allclose(result.t_events[0], np.pi * np.array([0.5, 1.5]), rtol=1e-7)
    assert_allclose(result.t_events[1], np.pi * np.array([0.25, 0.75, 1.25]), rtol=1e-7)
    assert_allclose(result.y_events[0], [[0, -1], [0, -1]], atol=1e-6)
    assert_allclose(result.sol(result.t[-1]), result.y[:, -1], atol=1e-14)


@every_method
def test_a_late_clock_loses_nothing(method):
    result = dy.solve_ivp(lambda t, y: -y, (1.7e9, 1.7e9 + 3), [1], method, rtol=1e-8, atol=1e-10)
    assert result.success
    assert_allclose(result.y[0], np.exp(1.7e9 - result.t), rtol=1e-6)


@every_method
@both_paths
def test_failures_give_the_time_the_equation_and_the_trajectory(method, trace):
    blown = dy.solve_ivp(
        lambda t, y: [0, y[1] ** 2], (0, 2), [1, 1], method, rtol=1e-6, trace=trace
    )
    assert blown.status == -1 and "equation for y[1] blows up" in blown.message
    assert blown.t[-1] == pytest.approx(1, abs=1e-3) and blown.y[1, -1] > 1e6
    with np.errstate(invalid="ignore"):
        lost = dy.solve_ivp(lambda t, y: [0, np.sqrt(1.5 - t)], (0, 2), [1, 1], method, trace=trace)
    assert not lost.success and "y[1] is not finite (NaN or infinity) at t = 1.5" in lost.message


def test_a_sliding_solution_is_followed_by_rk45_and_named_by_the_others():
    def relay(t, y):
        return np.where(y > 0, -1.0, 1.0)

    assert dy.solve_ivp(relay, (0, 1.01), [1]).y[0, -1] == pytest.approx(0, abs=1e-2)
    stuck = dy.solve_ivp(relay, (0, 2), [1], "Radau")
    assert "0 < y[0] switches back and forth without end at t = 1," in stuck.message


@every_method
def test_an_exception_in_a_callback_comes_through(method):
    def fun(t, y):
        if t > 0.5:
            raise KeyError("mine")
        return -y

    with pytest.raises(KeyError, match="mine"):
        dy.solve_ivp(fun, (0, 1), [1], method)


def test_a_signal_interrupts_a_traced_run():
    def interrupt(*_):
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
    try:
        with pytest.raises(KeyboardInterrupt):
            dy.solve_ivp(oscillator, (0, 1e12), [0, 1], "Radau", t_eval=[1e12])
    finally:
        signal.signal(signal.SIGVTALRM, previous)


def test_scipy_takes_what_we_do_not():
    assert dy.solve_ivp(oscillator, (0, 1), [0, 1], "DOP853").y[0, -1] == pytest.approx(np.sin(1))
    turned = dy.solve_ivp(lambda t, y: 1j * y, (0, 1), [1 + 0j], rtol=1e-8)
    assert not turned.traced and turned.y[0, -1] == pytest.approx(np.exp(1j), abs=1e-5)
    assert dy.solve_ivp(oscillator, (0, 1), [0, 1], scipy.integrate.Radau).traced


def test_corner_cases_have_scipys_shapes():
    for options in ({"t_span": (1, 1)}, {"t_span": (0, 1), "vectorized": True, "events": []}):
        ours = dy.solve_ivp(oscillator, y0=[0, 1], **options)
        assert_allclose(ours.y, scipy.integrate.solve_ivp(oscillator, y0=[0, 1], **options).y)
    with pytest.warns(UserWarning, match="no effect with RK45: `jac`"):
        dy.solve_ivp(oscillator, (0, 1), [0, 1], jac=np.eye(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y0": [0, np.nan]}, "y0 must be finite"),
        ({"y0": [[0, 1]]}, "1-dimensional"),
        ({"fun": lambda t, y: [1, 2, 3]}, "must return 2 real numbers"),
        ({"fun": lambda t, y: None}, "must return 2 real numbers"),
        ({"t_span": (0, np.nan)}, "t_span"),
        ({"t_eval": [0.5, 2]}, "within"),
        ({"t_eval": [0.5, 0.2]}, "sorted"),
        ({"atol": -1}, "negative"),
        ({"atol": [1, 2, 3]}, "atol"),
        ({"max_step": 0}, "max_step"),
        ({"first_step": 2}, "first_step"),
        ({"method": "BDF", "max_order": 6}, "max_order"),
        ({"method": "BDF", "jac": np.eye(3)}, "shape"),
        ({"events": 3}, "callable"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(dy.ModelError, match=message):
        dy.solve_ivp(**{"fun": oscillator, "t_span": (0, 1), "y0": [0, 1]} | change)
