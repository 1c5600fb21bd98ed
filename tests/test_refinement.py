"""The default solve: its accuracy, the honesty of its estimate, and its limits."""

import dynopt_cpp as dy
import numpy as np
import pytest
from closed_forms import EXACT, integrator, oscillator, regulator, true_error, unstable_modes
from dynopt_cpp.examples import batch_reactor, catalyst_mixing, polystyrene, van_der_pol
from dynopt_cpp.mesh import refinement
from dynopt_cpp.mesh.spacing import respaced
from published import CASES


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6])
@pytest.mark.parametrize("name", EXACT)
def test_accuracy_holds_and_the_estimate_is_honest(name, accuracy):
    sol = EXACT[name].build().solve(dy.Collocation(accuracy=accuracy))
    error = true_error(EXACT[name], sol)
    assert sol.success and sol.stats["verification"]["ok"]
    assert sol.stats["error"] <= accuracy
    assert error <= 2 * accuracy
    assert error <= 10 * sol.stats["error"] + 1e-8  # the solver's own tolerance
    assert len(sol.stats["element_errors"]) == len(sol.mesh) - 1


@pytest.mark.parametrize("name", sorted(set(CASES) - {"penicillin"}))
def test_published_problems(name):
    case = CASES[name]
    sol = case.build(dy).solve()
    assert sol.success and sol.stats["verification"]["ok"]
    assert sol.objective == pytest.approx(case.optimum, rel=3e-6)


@pytest.mark.parametrize(("limited", "optimum"), [(False, 2.8672610), (True, 2.9538783)])
def test_van_der_pol(limited, optimum):
    sol = van_der_pol.build(limited).solve()
    assert sol.objective == pytest.approx(optimum, rel=1e-6)
    if limited:
        assert sol("y1", np.linspace(0, 5, 20_001)).min() > -0.4 - 1e-6


def test_a_free_initiator_goes_to_its_bound():
    sol = polystyrene.build(0.0078, free_initiator=True).solve()
    assert sol["initiator"] == pytest.approx(0.0078, rel=1e-6)
    assert sol.objective == pytest.approx(566.493739, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        (dy.Collocation(scheme="legendre"), None),
        (dy.Collocation(points=2), None),
        (dy.Collocation(points=5), None),
        (dy.Collocation(elements=2, accuracy=1e-6), None),
        (dy.Collocation(accuracy=1e-9), None),
        (None, dy.ReducedSQP()),
        (None, dy.SQP()),
    ],
)
def test_schemes_and_solvers(method, solver):
    sol = catalyst_mixing.build().solve(method, solver)
    assert sol.success
    assert sol.objective == pytest.approx(0.0480556858609, rel=(method and method.accuracy) or 1e-6)


@pytest.mark.parametrize("profile", [dy.PiecewiseConstant(), dy.PiecewiseLinear()])
def test_profiles_that_follow_the_mesh_reach_the_continuous_optimum(profile):
    assert true_error(EXACT["regulator"], regulator(profile).solve()) < 2e-6


def test_a_ramp_that_should_jump():
    p, _, u = integrator(2.0, 0.0, profile=dy.PiecewiseLinear())
    p.minimize(dy.integral((u - dy.where(p.t < 0.7, 0.0, 1.0)) ** 2 + 1))
    sol = p.solve()
    assert sol.success and sol.objective == pytest.approx(2, rel=1e-6) and len(sol.mesh) < 500


def test_a_mixed_limit_holds_between_the_points():
    p = dy.Problem(4.5)  # Rayleigh's problem, as in Betts (2020)
    x, v, u = p.state("x", initial=-5.0), p.state("v", initial=-5.0), p.control("u")
    p.equation([dy.der(x) == v, dy.der(v) == -x + v * (1.4 - 0.14 * v**2) + 4 * u])
    p.subject_to(u + x / 6 <= 0)
    p.minimize(dy.integral(u**2 + x**2))
    assert p.solve()(u + x / 6, np.linspace(0, 4.5, 20_001)).max() < 1e-4


def test_a_stiff_start():
    p = dy.Problem(1e5)  # Robertson (1966)
    a, b, c = (p.state(name, initial=float(name == "a")) for name in "abc")
    slow, fast = 0.04 * a - 1e4 * b * c, 3e7 * b**2
    p.equation([dy.der(a) == -slow, dy.der(b) == slow - fast, dy.der(c) == fast])
    sol = p.solve()
    t = np.geomspace(1e-5, 1e5, 50)
    reference = p.simulate(integrator=dy.Radau(rtol=1e-11))
    assert sol.success and len(sol.mesh) < 1000
    assert sol(b, t) == pytest.approx(reference(b, t), abs=1e-10)


def test_zeros_have_no_relative_error():
    p, x, _ = integrator(5.0, 0.0, limit=2.0)
    idle = p.state("idle", initial=0.0)
    p.equation(dy.der(idle) == -idle * x)
    p.minimize(dy.integral((x - np.sin(p.t)) ** 2))
    sol = p.solve()
    assert sol.success and sol.objective < 1e-11
    assert sol[x] == pytest.approx(np.sin(sol.t), abs=2e-6)


def test_a_late_clock():
    p = dy.Problem(t0=1.7e9, tf=1.7e9 + 1)
    x, u = p.state("x", initial=1.0), p.control("u")
    p.equation(dy.der(x) == u)
    p.minimize(dy.integral(x**2 + u**2))
    sol = p.solve()
    assert sol.success and sol.objective == pytest.approx(np.tanh(1), rel=1e-6)


def test_a_mesh_too_coarse_to_be_feasible_is_not_believed():
    p = dy.Problem(1.0)
    x, v = p.state("x", initial=0.0, final=1.0), p.state("v", initial=0.0, final=0.0)
    u = p.control("u", bounds=(-5, 5))
    p.equation([dy.der(x) == v, dy.der(v) == u])
    p.minimize(dy.integral(u**2))
    with pytest.warns(dy.ConvergenceWarning):
        assert not p.solve(dy.Collocation(elements=1, points=1)).success
    assert p.solve(dy.Collocation(elements=1, points=1, accuracy=1e-2)).success


def test_the_size_limit_is_reported(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_ELEMENTS", 200)
    with pytest.warns(dy.ConvergenceWarning, match=r"near t = .*no more than 200 elements"):
        sol = oscillator().solve()
    assert sol.status == "inaccurate" and sol.stats["error"] > 1e-6 and len(sol.mesh) <= 201


def test_an_optimum_that_does_not_exist_is_inaccurate():
    p, x, _ = integrator(1.0, 0.0, final=1.0)  # it would take an impulse at the end
    p.minimize(dy.integral(x**2))
    with pytest.warns(dy.ConvergenceWarning, match="near t = 1"):
        assert p.solve().status == "inaccurate"


def test_an_ill_conditioned_problem_is_never_solved():
    with pytest.warns(dy.ConvergenceWarning, match="ill-conditioned"):
        assert unstable_modes(from_the_start=True).solve().status == "inaccurate"


def test_a_limit_during_refinement_keeps_the_last_solution():
    p = batch_reactor.build()
    first = p.solve(dy.Collocation(elements=20)).iterations
    with pytest.warns(dy.ConvergenceWarning, match="being refined"):
        sol = p.solve(max_iter=first + 1)
    assert (sol.status, sol.iterations) == ("iteration_limit", first + 1)
    assert sol.objective == pytest.approx(0.573545, abs=1e-4)


@pytest.mark.parametrize("name", ["batch_reactor", "catalyst_mixing", "car", "polystyrene"])
def test_a_solve_resumes_from_a_saved_one(name, tmp_path):
    sol = EXACT[name].build().solve()
    sol.save(tmp_path / "first.npz")
    again = EXACT[name].build().solve(guess=dy.load(tmp_path / "first.npz"))
    assert again.success and again.iterations <= 5
    assert again.mesh == pytest.approx(sol.mesh, rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_respacing_keeps_what_it_must(seed):
    rng = np.random.default_rng(seed)
    mesh = np.r_[0, np.sort(rng.random(30)), 1]
    parts, kept = 2.0 ** rng.uniform(-3, 3, 31), np.r_[0, np.sort(rng.choice(mesh[1:-1], 4)), 1]
    new = respaced(mesh, parts, kept)
    assert (np.diff(new) > 0).all() and np.isin(kept, new).all()
    counts = np.diff(np.interp(mesh, new, np.arange(len(new))))
    assert counts[parts > 1].sum() >= parts[parts > 1].sum() - 1e-9


@pytest.mark.parametrize("unit", [1.0, np.pi / 180])
def test_a_steering_angle_stays_continuous_through_half_a_turn(unit):
    """Bryson and Ho's (1975) orbit raising, against the same with the direction as a unit vector."""

    def raised(direction):
        p = dy.Problem(3.32)
        r, u, v = p.state("r", initial=1), p.state("u", initial=0, final=0), p.state("v", initial=1)
        outward, forward = direction(p)
        thrust = 0.1405 / (1 - 0.0749 * p.t)
        p.equation(dy.der(r) == u)
        p.equation(dy.der(u) == v**2 / r - 1 / r**2 + thrust * outward)
        p.equation(dy.der(v) == -u * v / r + thrust * forward)
        p.subject_to(dy.final(v**2 * r) == 1)
        p.maximize(dy.final(r))
        return p.solve()

    def angle(p):
        phi = unit * p.control("phi")
        return np.sin(phi), np.cos(phi)

    def vector(p):
        w = p.control("w", 2, guess=[0.5, 0.5])
        p.subject_to(w @ w == 1)
        return w[0], w[1]

    sol = raised(angle)
    assert sol.objective == pytest.approx(raised(vector).objective, rel=1e-6)
    assert np.abs(np.diff(unit * sol["phi"])).max() < 0.5


@pytest.mark.parametrize(("rate", "tf"), [(3, 5), (20, 1), (20, 5)])
@pytest.mark.parametrize(("start", "guess"), [(1, None), (0, None), (1, 1e9)])
def test_errors_are_not_measured_against_a_wild_start(rate, tf, start, guess):
    """Left alone, this plant grows 1e6-fold or more; under control it never exceeds its start."""
    p = dy.Problem(tf)
    x, u = p.state("x", initial=start, guess=guess), p.control("u", guess=guess)
    offset = x + 1 - start
    p.equation(dy.der(x) == rate * offset + u)
    p.minimize(dy.integral(offset**2 + u**2))
    root = np.hypot(rate, 1)
    riccati = 1 / (root / np.tanh(root * tf) - rate)
    assert p.solve().objective == pytest.approx(riccati, rel=1e-6)
