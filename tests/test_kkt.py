"""The KKT solver against dense solves and eigenvalue counts."""

from dataclasses import dataclass

import numpy as np
import pytest
from dynopt_cpp import _core
from dynopt_cpp.solvers.interface import Structure

BORDER = -1


@dataclass
class System:
    hessian: np.ndarray
    jacobian: np.ndarray
    primal: np.ndarray
    dual: np.ndarray
    variable_stage: np.ndarray
    constraint_stage: np.ndarray
    dependent: np.ndarray
    defining: np.ndarray

    def matrix(self):
        return np.block(
            [
                [self.hessian + np.diag(self.primal), self.jacobian.T],
                [self.jacobian, -np.diag(self.dual)],
            ]
        )

    def triplets(self):
        """Shuffled, and with a third of the entries split in two."""
        rng = np.random.default_rng(0)
        for matrix in (self.jacobian, np.tril(self.hessian)):
            rows, columns = np.nonzero(matrix)
            picks = np.r_[np.arange(rows.size), np.arange(0, rows.size, 3)]
            picks = rng.permutation(picks)
            values = matrix[rows, columns][picks] / np.bincount(picks)[picks]
            yield rows[picks], columns[picks], values

    def solver(self):
        jacobian, hessian = self.triplets()
        labels = self.variable_stage, self.constraint_stage, self.dependent, self.defining
        return _core.kkt.Solver(Structure(*labels, *jacobian[:2], *hessian[:2]))

    def factor(self, solver):
        jacobian, hessian = self.triplets()
        return solver.factor(hessian[2], jacobian[2], self.primal, self.dual)

    def add_row(self, row, stage, dual=0.0):
        self.jacobian = np.vstack([self.jacobian, row])
        self.dual = np.append(self.dual, dual)
        self.constraint_stage = np.append(self.constraint_stage, stage)
        self.defining = np.append(self.defining, 0)

    def fix(self, variable):
        self.add_row(np.eye(self.primal.size)[variable], self.variable_stage[variable])


def recursion(transitions, inputs, parameters=0):
    """x[k+1] = A[k] x[k] + B[k] u[k], with variables p, x[0], then u[k] and x[k+1] in turn."""
    stages, states, controls = inputs.shape
    width = states + controls
    stage = np.r_[[BORDER] * parameters, [0] * states, np.arange(stages * width) // width + 1]
    dependent = np.r_[[0] * (parameters + states), ([0] * controls + [1] * states) * stages]
    jacobian = np.zeros((stages * states, stage.size))
    for k in range(stages):
        first = parameters + k * width
        block = np.hstack([transitions[k], inputs[k], -np.eye(states)])
        jacobian[k * states : (k + 1) * states, first : first + width + states] = block
    rows = np.arange(stages * states)
    return System(
        np.zeros((stage.size, stage.size)),
        jacobian,
        np.ones(stage.size),
        np.zeros(rows.size),
        stage.astype(int),
        rows // states + 1,
        dependent,
        np.ones(rows.size, int),
    )


def random_system(rng):
    """Stages with every kind of coupling: near, far, held and to the border."""
    stages, states, controls, parameters = rng.integers([1, 1, 1, 0], [12, 5, 4, 3])
    system = recursion(
        np.eye(states) + 0.3 * rng.normal(size=(stages, states, states)),
        rng.normal(size=(stages, states, controls)),
        parameters,
    )
    stage = system.variable_stage
    n = stage.size

    def sparse(shape, density):
        return rng.normal(size=shape) * (rng.random(shape) < density)

    gap = system.constraint_stage[:, None] - stage
    own = (gap == 0) | (stage == BORDER)
    system.jacobian += 0.3 * sparse(gap.shape, np.where(own, 0.4, 0.01 * (gap > 0)))
    half = sparse((n, n), np.where(abs(stage[:, None] - stage) <= 1, 0.2, 0.005))
    system.hessian = 0.3 * (half + half.T)
    system.primal = rng.choice([0.5, 2, 5]) * rng.random(n)
    for variable in range(parameters, parameters + states):
        if rng.random() < 0.8:
            system.fix(variable)
    for _ in range(rng.integers(0, 2 * stages)):
        at = rng.integers(0, stages + 1)
        system.add_row(sparse(n, 0.5 * (stage == at)), at, 10 ** rng.uniform(-6, 6))
    for _ in range(rng.integers(0, min(4, stages * controls) + 1)):
        at = rng.integers(BORDER, stages + 1)
        system.add_row(sparse(n, 0.5 if at == BORDER else (stage == at) | (stage == 1)), at)
    return system


def check_solution(system, solver, tolerance=1e-8):
    matrix = system.matrix()
    right_side = np.random.default_rng(1).normal(size=len(matrix))
    verdict, x = solver.solve(right_side)
    assert verdict == "correct"
    wanted = np.linalg.solve(matrix, right_side)
    assert abs(x - wanted).max() <= tolerance * abs(wanted).max()


def check_against_eigenvalues(system):
    solver = system.solver()
    verdict = system.factor(solver)
    eigenvalues = np.linalg.eigvalsh(system.matrix())
    if abs(eigenvalues).min() > 1e-6:
        assert verdict == ("correct" if (eigenvalues < 0).sum() == system.dual.size else "wrong")
        if verdict == "correct":
            check_solution(system, solver, 1e-7)
    return verdict, solver.counts()[1]


def test_random_stages_need_no_general_pivoting():
    rng = np.random.default_rng(2)
    results = [check_against_eigenvalues(random_system(rng)) for _ in range(300)]
    for wanted in ("correct", "wrong"):
        pivoted = [count for verdict, count in results if verdict == wanted]
        assert len(pivoted) > 50
        assert sum(pivoted) <= 3


def test_dual_terms_on_defining_rows():
    rng = np.random.default_rng(3)
    for _ in range(100):
        system = random_system(rng)
        system.dual += 10 ** rng.uniform(-10, 1, system.dual.size)
        assert check_against_eigenvalues(system)[1] >= 1


def test_any_labels_give_the_right_answer():
    rng = np.random.default_rng(4)
    for _ in range(200):
        system = random_system(rng)
        share = rng.choice([0.02, 0.1, 1])
        for name, low, high in [
            ("variable_stage", BORDER, 4),
            ("constraint_stage", BORDER, 4),
            ("dependent", 0, 2),
            ("defining", 0, 2),
        ]:
            labels = getattr(system, name)
            spoilt = rng.random(labels.size) < share
            labels[spoilt] = rng.integers(low, high, spoilt.sum())
        check_against_eigenvalues(system)


def integrator(stages):
    step = 1 / stages
    system = recursion(
        np.tile([[1, step], [0, 1]], (stages, 1, 1)),
        np.tile([[step**2 / 2], [step]], (stages, 1, 1)),
    )
    for variable in (0, 1, -2, -1):
        system.fix(variable)
    return system


@pytest.mark.parametrize("dual", [0, 1e-12], ids=["stagewise", "pivoted"])
def test_wide_barrier_terms_are_not_singularity(dual):
    rng = np.random.default_rng(5)
    for _ in range(20):
        system = integrator(40)
        system.dual += dual
        active = rng.random(system.primal.size) < np.where(system.dependent, 0.05, 0.5)
        system.primal = 10 ** np.where(active, rng.uniform(6, 15), rng.uniform(-10, -6))
        solver = system.solver()
        assert system.factor(solver) == "correct"
        wanted = rng.normal(size=system.primal.size + system.dual.size)
        wanted[: active.size][active] /= system.primal[active]
        matrix = system.matrix()
        verdict, x = solver.solve(matrix @ wanted)
        assert verdict == "correct"
        assert abs(matrix @ (x - wanted)).max() <= 1e-8 * abs(x).max()


def test_redundant_equalities_are_singular_until_regularized():
    rng = np.random.default_rng(6)
    verdicts = []
    for _ in range(100):
        system = random_system(rng)
        system.primal += 10
        rows = rng.choice(np.flatnonzero(system.dual == 0), 2)
        system.add_row(rng.normal(size=2) @ system.jacobian[rows], BORDER)
        solver = system.solver()
        # Rounding may hide it from the pivots, but not from a right-hand side with no solution.
        verdicts.append(system.factor(solver))
        assert solver.solve(rng.normal(size=system.primal.size + system.dual.size))[0] == "singular"
        system.dual[system.defining == 0] += 1e-8
        assert system.factor(solver) == "correct"
        matrix = system.matrix()
        right_side = matrix @ rng.normal(size=len(matrix))
        verdict, x = solver.solve(right_side)
        assert verdict == "correct"
        np.testing.assert_allclose(matrix @ x, right_side, atol=1e-7, rtol=1e-7)
    assert verdicts.count("singular") >= 90


def test_a_growing_mode_held_only_at_the_far_end():
    stages, rate = 100, 0.6
    transition = [[np.cosh(rate), np.sinh(rate)], [np.sinh(rate), np.cosh(rate)]]
    system = recursion(np.tile(transition, (stages, 1, 1)), np.zeros((stages, 2, 0)), 1)
    system.jacobian[:, 0] = 0.1
    system.fix(1)
    system.fix(-2)
    solver = system.solver()
    for _ in range(3):
        assert system.factor(solver) == "correct"
        check_solution(system, solver)


def test_pivot_orders_follow_the_values():
    rng = np.random.default_rng(7)
    system = recursion(rng.normal(size=(9, 3, 3)), rng.normal(size=(9, 3, 1)))
    blocks = [
        np.ix_(system.constraint_stage == k, np.arange(4 * k, 4 * k + 3)) for k in range(1, 10)
    ]
    solver = None
    for _ in range(6):
        permutation = rng.permutation(np.eye(3))
        for block in blocks:
            system.jacobian[block] = permutation + 1e-14 * rng.normal(size=(3, 3))
        solver = solver or system.solver()
        assert system.factor(solver) == "correct"
        check_solution(system, solver)
    assert solver.counts()[1] == 0


def test_a_singular_block_in_a_regular_matrix():
    system = integrator(10)
    system.jacobian[6, system.jacobian[6] == -1] = 1e-300
    system.jacobian[6, 13] = 1
    system.jacobian[7, 12] = -1e-300
    assert check_against_eigenvalues(system)[0] == "correct"


def test_a_row_may_lose_and_regain_its_dual_term():
    system = integrator(10)
    solver = system.solver()
    for dual in (1.0, 0.0, 1e-3):
        system.dual[system.defining == 0] = dual
        assert system.factor(solver) == "correct"
        check_solution(system, solver)
    assert solver.counts()[1] == 0


@pytest.mark.parametrize("part", ["hessian", "jacobian", "primal"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_give_no_answer(part, value):
    system = integrator(10)
    getattr(system, part)[(6,) * getattr(system, part).ndim] = value
    solver = system.solver()
    system.factor(solver)
    assert solver.solve(np.ones(system.primal.size + system.dual.size))[0] != "correct"


def test_empty_and_unconstrained_systems():
    empty = _core.kkt.Solver(Structure(*[[]] * 8))
    assert empty.factor([], [], [], []) == "correct"
    assert empty.solve([])[0] == "correct"
    single = _core.kkt.Solver(Structure([BORDER], [], [0], [], [], [], [0], [0]))
    assert single.factor([-1.0], [], [0.0], []) == "wrong"
    assert single.factor([0.0], [], [0.0], []) == "singular"
    assert single.factor([1.0], [], [1.0], []) == "correct"
    assert single.solve([4.0])[1] == pytest.approx([2.0])
