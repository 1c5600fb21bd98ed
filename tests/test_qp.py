"""Dense quadratic programs, against answers known by construction and against HiGHS."""

import warnings

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp import _core
from scipy.optimize import linprog


def constructed(rng, size, count, condition=100.0, rank=None, dependent=False):
    """A problem and its solution. Some constraints are equalities, and some hold with no force."""
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0][:, :rank]
    H = (basis * np.geomspace(1, 1 / condition, basis.shape[1])) @ basis.T
    A, x = rng.normal(size=(count, size)), rng.normal(size=size)
    if dependent:
        half = count // 2
        A[half:] = rng.integers(-1, 2, (count - half, half)) @ A[:half]
    normals = np.vstack([np.eye(size), A])
    kinds = ["slack", "upper", "lower", "equal", "weak"]
    kind = rng.choice(kinds, size + count, p=rng.dirichlet([8, 2, 2, 0.5, 1]))
    force = rng.uniform(0.1, 1, size + count)
    force *= 1.0 * np.isin(kind, ["upper", "equal"]) - (kind == "lower")
    room = rng.choice([0.1, 1, np.inf], (2, size + count))
    low = normals @ x - np.where(np.isin(kind, ["lower", "equal"]), 0, room[0])
    high = normals @ x + np.where(np.isin(kind, ["upper", "equal", "weak"]), 0, room[1])
    return [H, -H @ x - normals.T @ force, A, low[size:], high[size:], low[:size], high[:size]], x


def assert_optimal(problem, result, tolerance=1e-8):
    H, g, A, lower, upper, x_lower, x_upper = problem
    assert result.success and result.status == "optimal"
    x = result.x
    forces = np.r_[result.multipliers, result.bound_multipliers]
    values, low, high = np.r_[A @ x, x], np.r_[lower, x_lower], np.r_[upper, x_upper]
    residual = H @ x + g + A.T @ result.multipliers + result.bound_multipliers
    assert np.abs(residual).max() <= tolerance * max(1, np.abs(forces).max())
    assert np.all((low - tolerance <= values) & (values <= high + tolerance))
    assert np.all(np.abs(np.where(forces > 0, high, values) - values) <= tolerance)
    assert np.all(np.abs(np.where(forces < 0, low, values) - values) <= tolerance)
    assert result.objective == pytest.approx(x @ H @ x / 2 + g @ x, abs=1e-9)


@pytest.mark.parametrize("condition", [1.0, 1e4, 1e10])
@pytest.mark.parametrize("dependent", [False, True])
def test_constructed_solutions_are_found(condition, dependent):
    rng = np.random.default_rng(1)
    for _ in range(150):
        size, count = rng.integers(1, 40), rng.integers(0, 80)
        problem, x = constructed(rng, size, count, condition, dependent=dependent)
        result = dy.solve_qp(*problem)
        assert_optimal(problem, result)
        assert np.abs(result.x - x).max() < 1e-9 + 1e-13 * condition


def test_units_do_not_matter():
    rng = np.random.default_rng(2)
    for _ in range(100):
        (H, g, A, lower, upper, x_lower, x_upper), x = constructed(rng, 12, 10)
        unit, row, cost = (10 ** rng.uniform(-6, 6, size) for size in (12, 10, 1))
        result = dy.solve_qp(
            cost * H * np.outer(unit, unit),
            cost * g * unit,
            A * np.outer(row, unit),
            lower * row,
            upper * row,
            x_lower / unit,
            x_upper / unit,
        )
        assert result.success
        assert result.x * unit == pytest.approx(x, abs=1e-8)


def test_any_guess_gives_the_same_answer():
    rng = np.random.default_rng(3)
    for _ in range(100):
        guess = dy.solve_qp(*constructed(rng, 15, 30)[0])
        problem, x = constructed(rng, 15, 30, dependent=True)
        result = dy.solve_qp(*problem, guess=guess)
        assert_optimal(problem, result)
        assert result.x == pytest.approx(x, abs=1e-8)


def test_its_own_answer_as_the_guess_needs_no_iteration():
    rng = np.random.default_rng(4)
    problem = np.eye(150), 10 * rng.normal(size=150), rng.normal(size=(200, 150)), -1, 1, -0.2, 0.2
    cold = dy.solve_qp(*problem)
    warm = dy.solve_qp(*problem, guess=cold)
    assert cold.iterations > 100 and warm.iterations == 0
    assert warm.x == pytest.approx(cold.x, abs=1e-10)


def test_semidefinite_problems_reach_the_least_objective():
    rng = np.random.default_rng(5)
    for _ in range(200):
        size = rng.integers(2, 25)
        problem, x = constructed(rng, size, rng.integers(0, 30), rank=rng.integers(0, size))
        result = dy.solve_qp(*problem)
        assert_optimal(problem, result)
        assert result.objective == pytest.approx(x @ problem[0] @ x / 2 + problem[1] @ x, abs=1e-7)


def test_linear_programs_get_the_verdict_of_highs():
    rng = np.random.default_rng(6)
    seen = set()
    for _ in range(200):
        size, count = rng.integers(1, 8), rng.integers(1, 14)
        g, b, A = (rng.integers(-3, 4, shape) for shape in (size, count, (count, size)))
        peer = linprog(g, A, b, bounds=(None, None), options={"presolve": False})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dy.ConvergenceWarning)
            result = dy.solve_qp(np.zeros((size, size)), g, A, upper=b)
        assert result.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[peer.status]
        assert not result.success or result.objective == pytest.approx(peer.fun, abs=1e-8)
        seen.add(result.status)
    assert len(seen) == 3


@pytest.mark.parametrize(
    "constraints",
    [
        dict(A=[[1, 1], [2, 2]], lower=[1, 2.000001], upper=[1, 2.000001]),
        dict(A=[[1, 1]], lower=3, x_upper=1),
        dict(A=[[0, 0]], lower=1e-3),
    ],
)
def test_contradictions_are_reported(constraints):
    with pytest.warns(dy.ConvergenceWarning, match="No point satisfies"):
        result = dy.solve_qp(np.eye(2), [1, 1], **constraints)
    assert (result.success, result.status) == (False, "infeasible")


def test_a_slope_along_a_flat_direction_is_unbounded():
    rng = np.random.default_rng(7)
    for size in range(2, 30):
        root = rng.normal(size=(size, size - 1))
        with pytest.warns(dy.ConvergenceWarning, match="without limit"):
            assert dy.solve_qp(root @ root.T, rng.normal(size=size)).status == "unbounded"


def test_lists_integers_views_and_open_sides_are_taken():
    H = np.asfortranarray([[2, 0], [0, 2]])
    result = dy.solve_qp(H, np.array([-2.0, 0, -6.0])[::2], [1, 1], upper=2, x_lower=[0.5, None])
    assert result.x == pytest.approx([0.5, 1.5])
    assert result.multipliers == pytest.approx([3])
    assert result.bound_multipliers == pytest.approx([-2, 0])
    assert dy.solve_qp(2, -4).x == pytest.approx([2])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(H=np.diag([1.0, -1e-3])), "not convex"),
        (dict(H=np.array([[0.0, 1], [1, 0]])), "not convex"),
        (dict(H=np.array([[2.0, 1], [0, 2]])), "symmetric"),
        (dict(H=np.ones((2, 3))), "square"),
        (dict(H=np.empty((0, 0)), g=np.empty(0)), "square"),
        (dict(H=np.diag([1, np.nan])), r"H\[1, 1\] is nan"),
        (dict(H=1j * np.eye(2)), "H must be an array of real"),
        (dict(H=None), "H"),
        (dict(g=np.ones(3)), "g must have shape"),
        (dict(g=np.array([np.inf, 0])), r"g\[0\] is inf"),
        (dict(g="ab"), "g must be an array"),
        (dict(A=np.ones((1, 3))), "2 columns"),
        (dict(A=[[1, 2], [3]]), "A must be an array"),
        (dict(A=np.array([[1, np.nan]])), r"A\[0, 1\]"),
        (dict(lower=np.zeros(2)), "A is missing"),
        (dict(x_lower=np.zeros(3)), "x_lower must be"),
        (dict(x_upper=np.array([0, np.nan])), r"x_upper\[1\] is nan"),
        (dict(x_lower=np.full(2, np.inf)), r"x_lower\[0\] is inf"),
        (dict(x_lower=np.ones(2), x_upper=np.zeros(2)), "exceeds"),
        (dict(guess=np.zeros(2)), "earlier result"),
        (dict(guess=dy.solve_qp(1, 1)), "guess is for 1 variables"),
    ],
)
def test_faulty_input_is_named(change, words):
    with pytest.raises(dy.ModelError, match=words):
        dy.solve_qp(**{"H": np.eye(2), "g": np.ones(2), **change})


@pytest.mark.parametrize("size", [1, 5, 18])
def test_updates_of_the_inverse_factor_match_damped_bfgs(size):
    rng = np.random.default_rng(size)
    matrix, factor = np.eye(size), _core.qp.InverseFactor(size)
    for _ in range(8):
        step = rng.normal(size=size)
        change = matrix @ step / 3 + rng.normal(size=size)
        assert factor.update(step, change, 1, 1)
        pushed = matrix @ step
        if step @ change < 0.2 * step @ pushed:
            change = pushed + 0.8 * step @ pushed / (step @ (pushed - change)) * (change - pushed)
        matrix += np.outer(change, change) / (step @ change)
        matrix -= np.outer(pushed, pushed) / (step @ pushed)
    free = np.full(size, np.inf)
    _, x, _ = factor.solve(step, np.empty((0, size)), -free, free, np.zeros(size))
    assert x == pytest.approx(-np.linalg.solve(matrix, step), rel=1e-8)
    assert factor.curvature(step) == pytest.approx(step @ matrix @ step)
