"""The almost block diagonal factorization, against dense algebra and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from dynopt_cpp import _core
from staged_systems import BORDER, Staged

DOUBLE_INTEGRATOR = np.array([[0.0, 1], [0, 0]])


def check_against_dense(system, rng, count=3):
    abd = system.factored()
    full = system.matrix.toarray()
    rows = np.setdiff1d(np.flatnonzero(system.equality), abd.redundant)
    basic = np.setdiff1d(np.arange(full.shape[1]), abd.independent)
    assert len(rows) == len(basic) == np.linalg.matrix_rank(full[system.equality], tol=1e-11)
    basis = full[np.ix_(rows, basic)]
    inverse = np.linalg.inv(basis)
    skeel = (abs(inverse) @ abs(basis)).sum(axis=1).max()
    assert skeel / 10 <= abd.condition() <= skeel * 1.01

    def assert_close(found, places, wanted):
        expected = np.zeros_like(found)
        expected[places] = wanted
        assert abs(found - expected).max() <= 1e-13 * skeel * abs(expected).max()

    for shape in [(), (count,)]:
        b, g = (rng.normal(size=(size, *shape)) for size in full.shape)
        assert_close(abd.solve(b), basic, inverse @ b[rows])
        assert_close(abd.solve_transposed(g), rows, inverse.T @ g[basic])
    z = abd.null_space()
    assert np.array_equal(z[abd.independent], np.eye(len(abd.independent)))
    assert abs(full[system.equality] @ z).max(initial=0) <= 1e-10 * abs(z).max(initial=1)
    assert abs(z).max(initial=0) < 1e5
    assert not abd.degraded()
    return abd


def random_system(rng):
    n, inputs, parameters = rng.integers(1, 5), rng.integers(0, 3), rng.integers(0, 3)
    system = Staged(
        rng.normal(size=(n, n)),
        rng.integers(1, 12),
        rng.normal(size=(n, inputs)),
        lambda t: rng.normal(size=(t.size * n, parameters)),
        hold=rng.integers(1, 4),
    )
    x, every = system.x, np.arange(system.matrix.shape[1])
    system.fix(x[0, : rng.integers(0, n + 1)])
    kinds = [(x[-1], None), (x[len(x) // 2], None), (x[[0, -1]], BORDER), (every, BORDER)]
    for kind in rng.integers(0, len(kinds), rng.integers(0, 4)):
        columns, stage = kinds[kind]
        system.add_row(columns, rng.normal(size=columns.size), stage)
    system.add_row(every, equality=False)
    return system


@pytest.mark.parametrize("seed", range(150))
def test_random_staged_systems(seed):
    rng = np.random.default_rng(seed)
    check_against_dense(random_system(rng), rng, count=2 + seed % 20)


@pytest.mark.parametrize("seed", range(30))
def test_any_labels_give_the_right_answer(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng)
    system.variable_stage = rng.integers(-1, 5, system.variable_stage.size)
    system.constraint_stage = rng.integers(-1, 5, system.constraint_stage.size)
    check_against_dense(system, rng)


def test_initial_value_problem_keeps_the_controls_independent():
    system = Staged([[0, 1], [-1, 0.5]], 200, [[0], [1]], length=5)
    system.fix(system.x[0])
    assert np.array_equal(system.factored().independent, system.u)


def test_terminal_conditions_take_controls_far_apart():
    system = Staged(DOUBLE_INTEGRATOR, 300, [[0], [1]])
    system.fix(system.x[[0, -1]])
    abd = system.factored()
    assert np.isin(abd.independent, system.u).all() and len(abd.independent) == 298
    assert abs(abd.null_space()).max() < 3


def test_path_equalities_take_their_own_controls():
    system = Staged(DOUBLE_INTEGRATOR, 20, np.eye(2))
    system.fix(system.x[0])
    for end, u in zip(system.x[3::3], system.u[::2], strict=True):
        system.add_row([end[0], u])
    abd = check_against_dense(system, np.random.default_rng(0))
    assert np.array_equal(abd.independent, system.u[1::2])


def bock(elements, tau=60.0, free=False):
    """Bock's problem, linearized at p = pi, and the right-hand side of its solution sin(pi t)."""

    def second_row(values):
        return np.c_[0 * values, values].reshape(-1, 1)

    def by_p(t):
        return second_row(
            -2 * np.pi * np.sin(np.pi * t) - (tau**2 + np.pi**2) * t * np.cos(np.pi * t)
        )

    system = Staged([[0, 1], [tau**2, 0]], elements, p=by_p if free else None)
    forcing = second_row(-(tau**2 + np.pi**2) * np.sin(np.pi * system.times[1:])) / elements
    return system, forcing.ravel()


@pytest.mark.parametrize(("elements", "tau"), [(100, 60), (5000, 60), (5000, 5000)])
def test_bock_as_a_boundary_value_problem(elements, tau):
    system, forcing = bock(elements, tau)
    system.fix(system.x[[0, -1], 0])
    x = system.factored().solve(np.r_[forcing, 0, 0])
    assert x[system.x[::3, 0]] == pytest.approx(np.sin(np.pi * system.times[::3]), abs=1e-8)


def test_bock_as_an_initial_value_problem_needs_its_parameter():
    fixed, _ = bock(100)
    fixed.fix(fixed.x[0])
    assert fixed.factored().condition() > 1e20

    system, forcing = bock(100, free=True)
    system.fix(system.x[0])
    abd = system.factored()
    assert system.p[0] not in abd.independent and abd.condition() < 1e7
    x = abd.solve(np.r_[forcing, 0, np.pi])
    assert x[system.p[0]] == pytest.approx(0, abs=1e-7)


def test_coupled_ends_cause_no_growth():
    """Wright's example, on which plain partial pivoting loses every digit."""
    system = Staged([[-1 / 6, 1], [1, -1 / 6]], 600, length=120)
    for k in range(2):
        system.add_row(system.x[[0, -1], k], stage=BORDER)
    x = np.random.default_rng(0).normal(size=system.x.size)
    assert system.factored().solve(system.matrix @ x) == pytest.approx(x, abs=1e-11)


@pytest.mark.parametrize("rate", [-2000, 2000])
def test_an_integral_condition_holds_a_fast_mode(rate):
    system = Staged([[rate]], 4000)
    system.add_row(system.x, 1 / system.x.size, BORDER)
    x = np.random.default_rng(0).normal(size=system.x.size)
    assert system.factored().solve(system.matrix @ x) == pytest.approx(x, abs=1e-9)


def test_redundant_conditions_are_named():
    system = Staged([[-1, 2], [1, -2]], 50, [[1], [-1]])  # the sum of the states is conserved
    system.fix(system.x[0])
    last = system.fix(system.x[-1])
    abd = check_against_dense(system, np.random.default_rng(0))
    assert len(abd.redundant) == 1 and abd.redundant[0] in last

    leaking = system.matrix.data.copy()
    leaking[(system.matrix.col >= system.u[0]) & (system.matrix.row % 2 == 0)] *= 2
    assert abd.factor(leaking, keep_basis=True) and abd.degraded()
    assert abd.factor(leaking) and len(abd.redundant) == 0


def test_a_square_matrix_may_be_redundant_too():
    system = Staged([[-1, 2], [1, -2]], 30)
    for k in range(2):
        system.add_row(system.x[[0, -1], k], [1, -1], BORDER)
    assert len(check_against_dense(system, np.random.default_rng(0)).redundant) == 1


def test_a_kept_basis_says_when_it_has_gone_bad():
    stable, mild, unstable = (Staged([[rate]], 40, [[1]]) for rate in (-1, 1, 30))
    for system in (stable, mild, unstable):
        system.fix(system.x[0])
    abd = stable.factored()
    assert abd.factor(mild.matrix.data, keep_basis=True) and not abd.degraded()
    assert abd.factor(unstable.matrix.data, keep_basis=True) and abd.degraded()
    assert np.array_equal(abd.independent, stable.u)
    assert abd.factor(unstable.matrix.data) and not abd.degraded()
    assert abs(abd.null_space()).max() < 100


@pytest.mark.parametrize("singular_block", [False, True])
def test_large_sparse_elements(singular_block):
    n, rng = 70, np.random.default_rng(0)
    chain = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    system = Staged(chain, 3, rng.normal(size=(n, 2)))
    system.fix(system.x[0])
    system.fix(system.x[-1, 0])
    system.add_row(system.x[:, 5], stage=BORDER)
    if singular_block:
        system.matrix.data[system.matrix.col == system.x[4, 0]] = 0
    check_against_dense(system, rng, count=18)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="out of range"):
        _core.linalg.Abd([0], [3], [0], [0], [True], [True], [True])
    abd = _core.linalg.Abd([0], [0], [0], [0], [True], [True], [True])
    with pytest.raises(ValueError, match="does not fit"):
        abd.factor(np.ones(2))
    assert not abd.factor(np.array([np.nan]))
    with pytest.raises(RuntimeError, match="not been factored"):
        abd.solve(np.ones(1))
    assert abd.factor(np.ones(1)) and not abd.factor(np.zeros(1), keep_basis=True)
    assert abd.factor(np.zeros(1)) and list(abd.redundant) == list(abd.independent) == [0]
