"""Both SQP methods on small programs whose answers are known."""

import time

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.solvers.interface import Limits, Start
from small_programs import NoisyShooting, SmallProgram

REDUCED = [dy.ReducedSQP(p, h) for p in ("infeasible", "feasible") for h in ("bfgs", "exact")]
FULL = [dy.SQP(h, g) for h in ("bfgs", "sr1") for g in ("line-search", "trust-region")]
every_solver = pytest.mark.parametrize("solver", REDUCED + FULL, ids=repr)
ZERO, POSITIVE = (0, 0), (0, np.inf)


def rosenbrock(x):
    return [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2]


def hs71(x):
    return [x[0] * x[3] * x[:3].sum() + x[2], x.prod() - 25, x @ x - 40]


# Numbered problems are from Hock and Schittkowski (1981). Each entry ends with the least objective.
PROGRAMS = {
    "rosenbrock": (rosenbrock, [-1.2, 1], 0),
    "hs6": (lambda x: [(1 - x[0]) ** 2, 10 * (x[1] - x[0] ** 2)], [-1.2, 1], [ZERO], 0),
    "hs7": (
        lambda x: [np.log(1 + x[0] ** 2) - x[1], (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4],
        [2, 2],
        [ZERO],
        -np.sqrt(3),
    ),
    "hs10": (
        lambda x: [x[0] - x[1], 1 - 3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2],
        [-10, 10],
        [POSITIVE],
        -1,
    ),
    "hs39": (
        lambda x: [-x[0], x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
        [2, 2, 2, 2],
        [ZERO, ZERO],
        -1,
    ),
    "hs71": (hs71, [1, 5, 5, 1], [POSITIVE, ZERO], (1, 5), 17.0140173),
    "full steps raise the merit": (
        lambda x: [2 * (x @ x - 1) - x[0], x @ x - 1],
        [np.cos(1), np.sin(1)],
        [ZERO],
        -1,
    ),
    "the first QP is infeasible": (lambda x: [x[0], x[0] ** 2 - 1], [0.1], [POSITIVE], (0, 2), 1),
    "the range step breaks a bound": (
        lambda x: [x[0] + x[1], x[0] * x[1] - 1],
        [0.1, 0.1],
        [ZERO],
        (0, 2),
        2,
    ),
    "repeated equality": (lambda x: [x @ x, x.sum() - 2, 2 * x.sum() - 4], [3, 0], [ZERO] * 2, 2),
    "no freedom": (lambda x: [x[0], x[0] ** 3 - 8], [5], [ZERO], 2),
    "linear": (lambda x: [-x[0] - 2 * x[1], 40 - x.sum()], [0, 0], [POSITIVE], (0, 30), -70),
    "trials give NaN": (lambda x: [10 * x[0] - np.log(x[0])], [3], 1 + np.log(10)),
    "singular on a bound": (lambda x: [x[0] - np.log(x[0])], [0], [], (0, 9), 1),
}


def solve(solver, program, **limits):
    return solver._minimize(program, Start(program.start), Limits(**limits))


@every_solver
@pytest.mark.parametrize("name", PROGRAMS)
def test_optimum_and_multipliers(name, solver):
    *statement, least = PROGRAMS[name]
    program = SmallProgram(*statement)
    outcome = solve(solver, program)
    assert outcome.status == "optimal"
    assert len(set(program.visited)) == len(program.visited)
    assert program.values(outcome.x)[0] == pytest.approx(least, abs=1e-7)
    slopes = np.r_[1, outcome.multipliers] @ program.slopes(outcome.x)
    assert slopes + outcome.bound_multipliers == pytest.approx(0, abs=1e-6)
    assert len(outcome.log) == outcome.iterations + 1


@every_solver
@pytest.mark.parametrize(
    ("status", "statement"),
    [
        ("infeasible", (lambda x: [x @ x, x.sum() - 3], [0, 0], [ZERO], (0, 1))),
        ("infeasible", (lambda x: [x[0], x.sum() - 1, x.sum() - 2], [0, 0], [ZERO] * 2, (-5, 5))),
        ("infeasible", (lambda x: [x[0], 1 - x @ x, x.sum() - 3], [0, 0], [POSITIVE] * 2)),
        ("unbounded", (lambda x: [-x[0], x[0] - x[1]], [0, 0], [ZERO])),
        ("evaluation_error", (lambda x: [np.log(x[0])], [-1])),
    ],
)
def test_failures_are_named(solver, status, statement):
    assert solve(solver, SmallProgram(*statement)).status == status


@every_solver
def test_limits_stop_the_solve(solver):
    def interrupt(count, line, x):
        if count == 3:
            raise KeyboardInterrupt

    program = SmallProgram(rosenbrock, [-1.2, 1])
    for limits, status, iterations in [
        (dict(max_iter=4), "iteration_limit", 4),
        (dict(deadline=time.monotonic()), "time_limit", 0),
        (dict(monitor=lambda count, line, x: count == 2), "interrupted", 2),
        (dict(monitor=interrupt), "interrupted", 3),
    ]:
        outcome = solve(solver, program, **limits)
        assert (outcome.status, outcome.iterations) == (status, iterations)
        assert rosenbrock(outcome.x)[0] == min(line.objective for line in outcome.log)


@every_solver
def test_a_warm_start_at_the_optimum_ends_at_once(solver):
    program = SmallProgram(*PROGRAMS["hs71"][:-1])
    cold = solve(solver, program)
    warm = solver._minimize(program, Start(cold.x, cold.multipliers), Limits())
    assert warm.status == "optimal" and warm.iterations <= 1


@pytest.mark.parametrize("solver", FULL, ids=repr)
@pytest.mark.parametrize(("intervals", "best"), [(5, 0.0476516520), (50, 0.0480554893)])
def test_a_flat_optimum_is_found_through_noise(solver, intervals, best):
    outcome = solve(solver, NoisyShooting(intervals, 1e-9))
    assert outcome.status == "optimal"
    assert 1 - outcome.x[-2:].sum() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("solver", "option"),
    [
        (dy.ReducedSQP, "path"),
        (dy.ReducedSQP, "hessian"),
        (dy.SQP, "hessian"),
        (dy.SQP, "globalization"),
    ],
)
def test_unknown_options_are_named(solver, option):
    with pytest.raises(dy.ModelError, match=f"{option} must be '.*' or '.*', not 'newton'"):
        solver(**{option: "newton"})


@pytest.mark.parametrize("solver", [dy.SQP(), dy.ReducedSQP(hessian="exact")], ids=repr)
def test_a_crawl_along_a_steep_valley_is_not_taken_for_the_optimum(solver):
    p = dy.Problem(1.0)
    x, a = p.state("x", initial=0), p.parameter("a", 2, guess=-1.0)
    p.equation(dy.der(x) == a[0])
    p.minimize(1e6 * (a[1] - dy.final(x) ** 2) ** 2 + (1 - dy.final(x)) ** 2)
    solution = p.solve(dy.Collocation(10), solver, max_iter=3000)
    assert solution.success and solution.objective < 1e-6


@pytest.mark.parametrize("hessian", ["bfgs", "sr1"])
def test_a_trust_region_solves_the_brachistochrone_from_rest(hessian):
    p = dy.Problem(dy.Free(1.0))
    x, y = p.state("x", initial=0, final=10), p.state("y", initial=10, final=5)
    v, angle = p.state("v", initial=0), p.control("angle", bounds=(0, np.pi))
    p.equation([dy.der(x) == v * np.sin(angle), dy.der(y) == -v * np.cos(angle)])
    p.equation(dy.der(v) == 9.81 * np.cos(angle))
    p.minimize(p.tf)
    solution = p.solve(dy.Collocation(10), dy.SQP(hessian, "trust-region"))
    assert solution.success and solution.objective == pytest.approx(1.80129548, rel=1e-6)
