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


def test_a_state_passes_the_corners_of_a_table():
    def solved(method):
        p = dy.Problem(tf=dy.Free(5.0))
        x, v = p.state("x", initial=0, final=10), p.state("v", initial=0, final=0)
        u = p.control("u", bounds=(-2, 2), profile=method and dy.PiecewiseLinear())
        p.equation(dy.der(x) == v)
        p.equation(dy.der(v) == u - dy.interp(v, [0, 1, 2, 3, 5], [0, 0.1, 0.5, 1.2, 3]))
        p.minimize(p.tf + dy.integral(u**2) / 2)
        return p.solve(method)

    sol = solved(None)
    assert sol.success and sol.verify().ok
    assert sol.objective == approx(solved(dy.MultipleShooting(60)).objective, rel=1e-5)


def test_a_control_rests_on_the_corner_of_a_table():
    p = dy.Problem(tf=1.0)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 3))
    p.equation(dy.der(x) == dy.interp(u, [0, 1, 3], [0, 2, 3]))
    p.maximize(dy.final(x) - dy.integral(u))
    sol = p.solve(dy.Collocation(elements=4))
    assert sol.success and sol.objective == approx(1, rel=1e-6)
    assert sol[u] == approx(1, abs=1e-5)


def test_the_last_point_of_a_table_is_not_flat():
    p, places = dy.Problem(tf=1.0), np.linspace(0, 3, 31)
    k = p.parameter("k", bounds=(0, 3), guess=3)
    p.minimize(dy.interp(k, places, (places - 1) ** 2, kind="cubic"))
    assert p.solve(dy.SingleShooting(1), dy.SQP())[k] == approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("start", "style"), [(45000.5, "dd/mm/yyyy hh:mm"), (0.98, "hh:mm:ss"), (0, "[h]:mm:ss")]
)
def test_serial_times_in_a_workbook(tmp_path, start, style):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["t", "A"])
    for row, hours in enumerate([0, 0.25, 0.5, 1], start=2):
        book.active.append([start + hours / 24, np.exp(-2 * hours)])
        book.active.cell(row, 1).number_format = style
    book.save(tmp_path / "run.xlsx")
    p = dy.Problem(tf=1.0)
    k, a = p.parameter("k", guess=1), p.state("a", initial=1)
    p.equation(dy.der(a) == -k * a)
    fit = dy.fit(p, tmp_path / "run.xlsx", {"A": a}, time_unit="h")
    assert fit.parameters["k"] == approx(2, rel=1e-5)


def test_a_solution_lists_its_variables():
    p = dy.Problem(tf=1.0)
    x = p.state("x", initial=1)
    p.equation(dy.der(x) == -x)
    sol = p.solve()
    assert list(sol) == ["x"]
    assert "x" in sol and x in sol and "y" not in sol


@pytest.mark.parametrize("method", ["adaptive", "fixed", "multiple shooting"])
@pytest.mark.parametrize("guess", [0.0, 0.3])
def test_fit_of_a_dead_time_that_starts_on_a_sample(method, guess):
    p, t = dy.Problem(tf=1.0), np.linspace(0, 1, 21)
    k, delay = p.parameter("k", guess=1), p.parameter("delay", guess=guess, bounds=(0, 1))
    a = p.state("a", initial=1)
    p.equation(dy.der(a) == dy.where(p.t > delay, -k * a, 0))
    elapsed = np.maximum(t - 0.42, 0)
    values = np.exp(-2 * elapsed)
    fit = dy.fit(p, {"t": t, "A": values}, {"A": a}, sigma=0.01, method=METHODS[method])
    assert fit.success and fit.parameters == approx({"k": 2, "delay": 0.42}, rel=1e-5)
    slopes = np.array([-elapsed * values, 2 * values * (elapsed > 0)]) / 0.01
    errors = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    assert list(fit.standard_errors.values()) == approx(errors, rel=1e-3)


def test_replay_with_a_rate_limit_that_is_active_throughout():
    p = dy.Problem(tf=dy.Free(3.0))
    x, u = p.state("x", initial=0, final=1), p.control("u", profile=dy.PiecewiseLinear())
    p.equation(dy.der(x) == u)
    p.subject_to(np.abs(dy.der(u)) <= 1)
    p.subject_to(dy.initial(u) == 0)
    p.subject_to(dy.final(u) == 0)
    p.minimize(p.tf)
    sol = p.solve()
    assert sol.tf == approx(2, rel=1e-6) and sol.verify().ok


def test_a_stop_during_the_coarse_start_of_a_fine_mesh_is_final():
    p = dy.Problem(tf=1.0)
    x, u = p.state("x", initial=1), p.control("u", bounds=(-0.5, 1))
    p.equation(dy.der(x) == u)
    p.minimize(dy.integral(x**2 + u**2))
    with pytest.warns(dy.ConvergenceWarning):
        sol = p.solve(dy.Collocation(elements=5000), callback=lambda now: now.iteration == 2)
    assert (sol.status, sol.iterations) == ("interrupted", 2)


@every_method
def test_ctrl_c_during_the_set_up(method):
    def cost(value):
        if pending:
            raise pending.pop()
        return value**2

    p = dy.Problem(tf=1.0)
    x, u = p.state("x", initial=1), p.control("u")
    p.equation(dy.der(x) == u)
    p.minimize(dy.integral(dy.external(cost, 1)(x) + u**2))
    pending = [KeyboardInterrupt()]
    with pytest.warns(dy.ConvergenceWarning):
        sol = p.solve(method)
    assert sol.status == "interrupted" and sol(x, 0) == 1 and "interrupted" in str(sol)
    assert p.solve(method).objective == approx(np.tanh(1), rel=2e-3)


@pytest.mark.parametrize(
    "step", [lambda x: dy.where(x < 1, 1, 2), lambda x: dy.interp(x, [0, 1], [1, 2], "previous")]
)
def test_the_optimum_accounts_for_a_crossing_that_moves(step):
    p = dy.Problem(tf=2.0)
    x, k = p.state("x", initial=0), p.parameter("k", guess=1.2, bounds=(0.6, 3))
    p.equation(dy.der(x) == k * step(x))  # x(2) = 4 k - 1
    p.minimize((dy.final(x) - 3.3) ** 2 + (k - 1) ** 2)
    sol = p.solve()
    assert sol.success and sol[k] == approx(18.2 / 17, rel=1e-6)
