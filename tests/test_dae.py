"""solve_dae: consistent starts, higher index and faulty systems."""

import dynopt_cpp as dy
import numpy as np
import pytest
from numpy.testing import assert_allclose

TIGHT = {"rtol": 1e-8, "atol": 1e-10}
both_methods = pytest.mark.parametrize("method", ["Radau", "BDF"])
both_paths = pytest.mark.parametrize("trace", [True, False])


def pendulum(t, y, yp):
    x, z, u, w, tension = y
    return [yp[0] - u, yp[1] - w, yp[2] + tension * x, yp[3] + tension * z + 1, x * x + z * z - 1]


@both_methods
@both_paths
def test_algebraic_variable_from_a_singular_guess(method, trace):
    def residual(t, y, yp):
        return [yp[0] + y[1], y[1] ** 2 - y[0]]

    result = dy.solve_dae(residual, (0, 2), [4, 0], None, method, trace=trace, **TIGHT)
    assert result.success and result.traced == trace
    assert_allclose(result.y, [(2 - result.t / 2) ** 2, 2 - result.t / 2], rtol=1e-6)


@both_methods
@both_paths
def test_nonlinear_in_the_slope(method, trace):
    def residual(t, y, yp):
        return [np.exp(yp[0]) - 1 - t]

    result = dy.solve_dae(residual, (3, 0), [4 * np.log(4) - 3], None, method, trace=trace, **TIGHT)
    assert_allclose(result.y[0], (1 + result.t) * np.log1p(result.t) - result.t, atol=1e-6)


@both_methods
@both_paths
def test_singular_mass_matrix_with_no_algebraic_variable(method, trace):
    def residual(t, y, yp):
        return [yp[0] - yp[1] + y[0] - np.sin(t), yp[1] - yp[0] + y[1]]

    result = dy.solve_dae(residual, (0, 5), [1, -1], None, method, trace=trace, **TIGHT)
    t = result.t
    difference = 2.4 * np.exp(-t / 2) + (np.sin(t) - 2 * np.cos(t)) / 5
    assert result.success
    assert_allclose(result.y[0], (np.sin(t) + difference) / 2, atol=1e-6)


@both_methods
@both_paths
def test_a_tiny_tolerance_on_a_variable_that_starts_at_zero(method, trace):
    def robertson(t, y, yp):
        decay = 0.04 * y[0] - 1e4 * y[1] * y[2]
        return [yp[0] + decay, yp[1] - decay + 3e7 * y[1] ** 2, sum(y) - 1]

    atol = [1e-10, 1e-16, 1e-10]
    result = dy.solve_dae(robertson, (0, 40), [1, 0, 0], None, method, 1e-7, atol, trace=trace)
    assert_allclose(result.y[:, -1], [0.7158270687, 9.185534765e-6, 0.2841637457], rtol=1e-5)


@both_methods
def test_a_fast_algebraic_variable_is_resolved_between_steps(method):
    def residual(t, y, yp):
        return [yp[0], y[1] - np.sin(40 * t)]

    times = np.linspace(0, 1, 1001)
    result = dy.solve_dae(residual, (0, 1), [1, 5], None, method, t_eval=times, **TIGHT)
    assert_allclose(result.y[1], np.sin(40 * times), atol=1e-7)


@both_methods
@both_paths
def test_index_two(method, trace):
    def residual(t, y, yp):
        return [yp[0] - y[1], y[0] - np.sin(t)]

    times = np.linspace(0, 3, 301)
    result = dy.solve_dae(
        residual, (0, 3), [0, 0], None, method, t_eval=times, trace=trace, **TIGHT
    )
    assert_allclose(result.y, [np.sin(times), np.cos(times)], atol=1e-5)
    wrong = dy.solve_dae(residual, (0, 3), [1, 0], None, method, trace=trace)
    assert wrong.message == "y[0] is not free at t = 0: by the constraints it must be 0"


@both_paths
@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
def test_index_three(trace, tol):
    start = [np.sin(1), -np.cos(1), 0, 0, 0]
    result = dy.solve_dae(pendulum, (0, 5), start, rtol=tol, atol=tol, trace=trace)
    swing = dy.solve_ivp(
        lambda t, a: [a[1], -np.sin(a[0])], (0, 5), [1, 0], t_eval=result.t, rtol=1e-12, atol=1e-13
    )
    angle, speed = swing.y
    assert result.success
    assert_allclose(result.y[0], np.sin(angle), atol=30 * tol)
    assert_allclose(result.y[4], np.cos(angle) + speed**2, atol=10 * tol**0.5)


def test_a_start_that_breaks_a_hidden_constraint_is_reported():
    result = dy.solve_dae(pendulum, (0, 1), [1, 0, 0.5, 0, 0])
    assert not result.success and result.message.startswith("y[2] is not free at t = 0")


@both_paths
def test_events_jacobian_and_arguments(trace):
    def residual(t, y, yp, k):
        return [yp[0] + y[1], y[1] - k * y[0]]

    def jac(t, y, yp, k):
        return [[0, 1], [-k, 1]], [[1, 0], [0, 0]]

    events = [lambda t, y, k: y[0] - 0.5, lambda t, y, yp, k: yp[0] + 0.5]
    result = dy.solve_dae(residual, (0, 1), [1, 0], args=(2,), jac=jac, events=events, trace=trace)
    assert_allclose(result.t_events, [[np.log(2) / 2], [np.log(4) / 2]], rtol=1e-3)


@both_methods
def test_failures_name_the_equation(method):
    rootless = dy.solve_dae(lambda t, y, yp: [yp[0], y[1] ** 2 + 1], (0, 1), [1, 1], None, method)
    assert "residual[1] could not be solved for y[1] at t = 0" in rootless.message
    ending = dy.solve_dae(
        lambda t, y, yp: [yp[0] + 1, y[1] ** 2 - y[0]], (0, 2), [1, 1], None, method
    )
    assert not ending.success and "at t = 1: y[1] in residual[1]" in ending.message
    twice = dy.solve_dae(
        lambda t, y, yp: [sum(y) - t, 2 * (sum(y) - t)], (0, 1), [0, 0], None, method
    )
    assert "singular at t = 0" in twice.message


def test_refusals():
    with pytest.raises(dy.ModelError, match=r"y\[4\] has index 3, which BDF .* use Radau"):
        dy.solve_dae(pendulum, (0, 1), [1, 0, 0, 0, 0], method="BDF")
    with pytest.raises(dy.ModelError, match=r"no equation determines y\[1\]"):
        dy.solve_dae(lambda t, y, yp: [yp[0], y[0]], (0, 1), [0, 0])
    with pytest.raises(dy.ModelError, match="'Radau' or 'BDF'"):
        dy.solve_dae(pendulum, (0, 1), [1, 0, 0, 0, 0], method="RK45")
    with pytest.raises(dy.ModelError, match="yp0"):
        dy.solve_dae(pendulum, (0, 1), [1, 0, 0, 0, 0], [0, 0])
