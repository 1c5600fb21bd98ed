"""The interior-point solver: published optima, and its limits, callbacks and threads."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dynopt_cpp as dy
import numpy as np
import pytest
from published import CASES, rates

MESH = dy.Collocation(elements=30)


@pytest.mark.parametrize("factor", [1, 2, 4])
@pytest.mark.parametrize("name", CASES)
def test_published_optimum(name, factor):
    case = CASES[name]
    sol = case.build(dy).solve(dy.Collocation(elements=factor * case.elements))
    assert sol.success
    several_optima = case.rtol >= 1e-2 and factor > 1
    assert sol.objective == pytest.approx(case.optimum, rel=2e-2 if several_optima else case.rtol)


def test_shuttle_on_meshes_where_ipopt_fails():
    p = CASES["shuttle_reentry"].build(dy)
    for elements in (40, 100):
        assert p.solve(dy.Collocation(elements)).objective == pytest.approx(0.5958761, rel=1e-5)


def test_fine_mesh_starts_from_a_coarse_one_and_keeps_its_own():
    sol = CASES["bryson_denham"].build(dy).solve(dy.Collocation(999))
    assert sol.objective == pytest.approx(4, rel=1e-7)
    assert sol.mesh == pytest.approx(np.linspace(0, 1, 1000))


def test_stiff_kinetics_with_tiny_intermediate():
    """Robertson's reaction: with the rate pinned, the answer is that of an integrator."""
    p = dy.Problem(40.0)
    a, b, c = (p.state(name, initial=float(name == "a")) for name in "abc")
    u = p.control("u", bounds=(0.5, 1))
    decay = 0.04 * u * a - 1e4 * b * c
    rates(dy, p, (a, -decay), (b, decay - 3e7 * b * b), (c, 3e7 * b * b))
    p.minimize(dy.final(a))
    sol = p.solve(dy.Collocation(mesh=np.r_[0, np.geomspace(1e-4, 40, 40)]))
    assert sol(a, 40) == pytest.approx(0.7158270687, rel=1e-6)  # Hairer and Wanner's value
    assert sol(b, 40) == pytest.approx(9.185534764e-6, rel=1e-5)


def test_redundant_conditions_are_tolerated():
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=0, final=1), p.control("u")
    rates(dy, p, (x, u))
    p.subject_to(2 * dy.final(x) == 2)
    p.subject_to(dy.integral(u) == 1)
    p.minimize(dy.integral(u**2))
    assert p.solve(MESH).objective == pytest.approx(1, rel=1e-7)


def test_leaves_a_stationary_point_that_is_no_minimum():
    p = dy.Problem(1.0)
    x, k = p.state("x", initial=0), p.parameter("k", guess=0)
    rates(dy, p, (x, k))
    p.minimize((dy.final(x) ** 2 - 1) ** 2)
    sol = p.solve(MESH)
    assert abs(sol[k]) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("gain", [np.positive, np.log])
def test_unbounded(gain):
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=1), p.control("u", profile=dy.PiecewiseConstant(1))
    rates(dy, p, (x, u))
    p.maximize(gain(dy.final(x)))
    with pytest.warns(dy.ConvergenceWarning):
        assert p.solve(MESH).status == "unbounded"


def test_iteration_limit_returns_a_point():
    with pytest.warns(dy.ConvergenceWarning):
        sol = CASES["robot_arm"].build(dy).solve(MESH, max_iter=3)
    assert (sol.status, sol.iterations, sol.success) == ("iteration_limit", 3, False)
    assert np.isfinite(sol["reach"]).all()


def test_time_limit():
    with pytest.warns(dy.ConvergenceWarning):
        sol = (
            CASES["robot_arm"]
            .build(dy)
            .solve(MESH, time_limit=0.02, callback=lambda _: time.sleep(0.02))
        )
    assert sol.status == "time_limit"


def test_callback_sees_each_iteration_and_stops_the_solve():
    seen = []

    def watch(progress):
        assert progress.solution().objective == pytest.approx(progress.objective)
        seen.append(progress.iteration)
        return progress.iteration == 4

    with pytest.warns(dy.ConvergenceWarning):
        sol = CASES["goddard_rocket"].build(dy).solve(MESH, callback=watch)
    assert (sol.status, seen) == ("interrupted", [0, 1, 2, 3, 4])


def test_ctrl_c_returns_the_best_point():
    def press(progress):
        if progress.iteration == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(dy.ConvergenceWarning):
        sol = CASES["robot_arm"].build(dy).solve(MESH, callback=press)
    assert (sol.status, sol.iterations) == ("interrupted", 2)


def test_an_error_in_the_callback_comes_through_and_leaves_the_problem_usable():
    p = CASES["luus_cstr"].build(dy)
    with pytest.raises(ZeroDivisionError):
        p.solve(MESH, callback=lambda _: 1 / 0)
    assert p.solve(MESH).success


def test_cold_solves_repeat_exactly_also_in_threads():
    p = CASES["moon_lander"].build(dy)
    first = p.solve(MESH)
    p.solve(MESH, guess=first)
    with ThreadPoolExecutor(2) as pool:
        for again in pool.map(lambda n: p.solve(MESH, dy.InteriorPoint(threads=n)), [1, 2, 1, 2]):
            assert (again.objective, again.iterations) == (first.objective, first.iterations)


def test_verbose_prints_a_line_for_each_iterate(capsys):
    sol = CASES["luus_cstr"].build(dy).solve(MESH, verbose=True)
    assert len(capsys.readouterr().out.splitlines()) == sol.iterations + 2


def test_a_discretized_pde_is_not_treated_as_dense_in_its_states():
    """Heat let in at one end stays in the rod, so the least effort is a constant flux."""
    cells = 400
    p = dy.Problem(1.0)
    heat, flux = p.state("heat", cells, initial=0), p.control("flux")
    across = np.concatenate([[flux], -cells * np.diff(heat), [0]])
    p.equation(dy.der(heat) == -cells * np.diff(across))
    p.subject_to(dy.final(heat.mean()) == 2)
    p.minimize(dy.integral(flux**2))
    sol = p.solve(dy.Collocation(4))
    assert sol.objective == pytest.approx(4, rel=1e-6)
    assert sol.stats["stagewise_factorizations"] == 0
