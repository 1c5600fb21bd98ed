"""The examples of Biegler (1983) and of Tanartkit and Biegler (1994), by every collocation solver.

The reference values are closed forms, or IPOPT's optima of the same discretizations.
"""

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.examples import batch_reactor, bock, car, catalyst_mixing, van_der_pol, zeolite

REDUCED = [dy.ReducedSQP(p, h) for p in ("infeasible", "feasible") for h in ("bfgs", "exact")]
SPARSE = [*REDUCED, dy.InteriorPoint()]
FULL = [dy.SQP(), dy.SQP("sr1", "trust-region")]
every_solver = pytest.mark.parametrize("solver", SPARSE + FULL, ids=repr)
on_fine_meshes = pytest.mark.parametrize("solver", SPARSE, ids=repr)


def solve(problem, solver, tol=1e-8, **mesh):
    solution = problem.solve(dy.Collocation(**mesh), solver, tol=tol)
    assert solution.success, solution.message
    return solution


@every_solver
@pytest.mark.parametrize("guess", [1.0, 5.0])
def test_batch_reactor_on_one_legendre_element(solver, guess):
    problem = batch_reactor.build(guess)
    yields = [
        solve(problem, solver, elements=1, points=points, scheme="legendre").objective
        for points in range(1, 6)
    ]
    assert yields == pytest.approx(
        [2 / 3, 0.594381650, 0.582059134, 0.578581106, 0.576607869], 1e-7
    )


@on_fine_meshes
def test_batch_reactor_on_a_fine_mesh(solver):
    solution = solve(batch_reactor.build(), solver, elements=60)
    assert solution.objective == pytest.approx(0.573545, abs=5e-7)
    assert solution("u", [0.5, 0.98]) == pytest.approx([1.15341, 5], abs=2e-3)


@every_solver
@pytest.mark.parametrize(
    ("points", "elements", "free", "constrained"),
    [
        (3, 6, 2.866366, 2.951579),
        (3, 8, 2.866667, 2.953474),
        (4, 8, 2.867060, 2.953597),
        (3, 9, 2.866838, 2.952759),
        (3, 10, 2.866915, 2.952808),
    ],
)
def test_van_der_pol(solver, points, elements, free, constrained):
    costs = [
        solve(van_der_pol.build(limited), solver, elements=elements, points=points).objective
        for limited in (False, True)
    ]
    assert costs == pytest.approx([free, constrained], abs=1e-6)


@every_solver
@pytest.mark.parametrize(
    ("points", "elements", "error"),
    [(3, 10, 3.6e-6), (4, 10, 7.3e-8), (3, 40, 2.0e-9), (4, 40, 7e-12)],
)
def test_bock_as_a_boundary_value_problem(solver, points, elements, error):
    solution = solve(bock.build(estimate=False), solver, elements=elements, points=points)
    errors = solution("y1", solution.mesh) - np.sin(np.pi * solution.mesh)
    assert np.abs(errors).max() == pytest.approx(error, rel=0.05)


@every_solver
@pytest.mark.parametrize(
    ("form", "points", "exact", "noisy"),
    [
        ("boundary", 3, 3.14159236, 3.14078148),
        ("boundary", 4, 3.14159260, 3.14091816),
        ("initial", 4, 3.14158640, 3.14158640),
    ],
)
def test_bock_estimation(solver, form, points, exact, noisy):
    estimates = [
        solve(bock.build(form=form, noisy=errors), solver, 1e-10, elements=10, points=points)["p"]
        for errors in (False, True)
    ]
    assert estimates == pytest.approx([exact, noisy], abs=2e-8)


@every_solver
@pytest.mark.parametrize(
    ("case", "best"), [(0, 0.6507655), (1, 0.6628703), (2, 0.6691473), (3, 0.6470548)]
)
def test_zeolite(solver, case, best):
    solution = solve(zeolite.build(case), solver, elements=6)
    assert solution.objective == pytest.approx(best, abs=1e-7)


@every_solver
@pytest.mark.parametrize(
    ("mesh", "per_point", "per_element"),
    [
        (dict(elements=3), 37.831924, 45),
        (dict(elements=6), 37.560250, 38.745079),
        (dict(elements=7), 37.520952, 37.896689),
        (dict(elements=10, points=4), 37.541272, 37.979590),
        (dict(mesh=[0, 10, 32.5, 37.5]), 37.5, 37.5),
    ],
)
def test_car(solver, mesh, per_point, per_element):
    times = [solve(car.build(piecewise_constant=held), solver, **mesh).tf for held in (False, True)]
    assert times == pytest.approx([per_point, per_element], abs=2e-6)


@every_solver
def test_car_with_no_speed_limit(solver):
    assert solve(car.build(None, True), solver, mesh=[0, 20, 30]).tf == pytest.approx(30)


@every_solver
def test_catalyst_mixing(solver):
    solution = solve(catalyst_mixing.build(), solver, elements=30)
    assert solution.objective == pytest.approx(0.0480556859, rel=2e-5)
    assert solution("u", [0.05, 0.9]) == pytest.approx([1, 0], abs=1e-6)


@every_solver
@pytest.mark.parametrize("points", [1, 2, 3])
@pytest.mark.parametrize(("scheme", "deficit"), [("radau", 1), ("legendre", 0)])
def test_orders_of_convergence(solver, scheme, deficit, points):
    p = dy.Problem(tf=2.0)
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == x * np.cos(p.t))
    errors = [
        solve(p, solver, elements=elements, points=points, scheme=scheme)["x"][-1]
        - np.exp(np.sin(2))
        for elements in (10, 20)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * points - deficit, abs=0.15)


@every_solver
def test_an_index_two_dae(solver):
    # The constraint forces z = cos t - u, so the best control is u = cos(t) / 2.
    p = dy.Problem(tf=np.pi)
    x, z, u = p.state("x", initial=0.0), p.algebraic("z"), p.control("u")
    p.equation(dy.der(x) == z + u)
    p.equation(x == np.sin(p.t))
    p.minimize(dy.integral(z**2 + u**2))
    solution = solve(p, solver, elements=20)
    times = solution.mesh[1:]
    assert solution.objective == pytest.approx(np.pi / 4, rel=1e-6)
    assert solution(z, times - 1e-9) == pytest.approx(np.cos(times) / 2, abs=1e-4)


@pytest.mark.parametrize("solver", REDUCED + FULL, ids=repr)
def test_costates_and_warm_starts_agree_with_the_interior_point_method(solver):
    problem, method = van_der_pol.build(constrained=True), dy.Collocation(elements=10)
    peer, solution = problem.solve(method, dy.InteriorPoint()), problem.solve(method, solver)
    assert solution.costate("y1", 0.3) == pytest.approx(peer.costate("y1", 0.3), rel=1e-4)
    assert problem.solve(method, solver, guess=solution).iterations <= 5


@pytest.mark.parametrize("solver", REDUCED + FULL, ids=repr)
@pytest.mark.parametrize(("status", "limit"), [("infeasible", 1.0), ("unbounded", None)])
def test_an_impossible_or_unlimited_heater_is_named(solver, status, limit):
    p = dy.Problem(tf=1.0)
    y, q = p.state("y", initial=0.0), p.control("q", bounds=(0, limit))
    p.equation(dy.der(y) == q - y)
    p.subject_to(dy.final(y) >= 0.8)
    p.maximize(dy.integral(y))
    with pytest.warns(dy.ConvergenceWarning):
        assert p.solve(dy.Collocation(elements=5), solver).status == status


@pytest.mark.parametrize("path", ["infeasible", "feasible"])
def test_only_the_feasible_path_solves_the_equations_at_each_iterate(path):
    violations = []
    method = dy.Collocation(elements=8)
    van_der_pol.build().solve(
        method, dy.ReducedSQP(path), callback=lambda progress: violations.append(progress.violation)
    )
    assert (max(violations[1:]) < 1e-8) == (path == "feasible")


@pytest.mark.parametrize("solver", [dy.ReducedSQP(), dy.SQP()], ids=repr)
def test_a_problem_too_large_for_dense_matrices_is_refused(solver):
    p = dy.Problem(tf=1.0)
    x, u = p.state("x", initial=1.0), p.control("u", 20)
    p.equation(dy.der(x) == np.sum(u))
    p.minimize(dy.integral(x**2 + u @ u))
    with pytest.raises(dy.ModelError, match=r"GB; use dy\.InteriorPoint"):
        p.solve(dy.Collocation(elements=200), solver)
