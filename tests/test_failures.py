"""Faulty problems get a message with the user's names, lines, times and figures."""

import inspect
import math
import subprocess
import sys
from itertools import product

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp import der
from dynopt_cpp.diagnosis.structure import check_equations
from dynopt_cpp.examples import bock
from pytest import approx

MESH = dy.Collocation(elements=20)
METHODS = [MESH, dy.SingleShooting(4), dy.MultipleShooting(4)]


def here():
    return f"test_failures.py, line {inspect.currentframe().f_back.f_lineno}"


def refused(p, *words, **options):
    with pytest.raises(dy.ModelError) as error:
        p.solve(MESH, **options)
    for word in words:
        assert word in str(error.value)


def failed(p, status, *words, method=MESH, **options):
    with pytest.warns(dy.ConvergenceWarning):
        sol = p.solve(method, **options)
    assert status in (None, sol.status), sol.message
    for word in words:
        assert word in sol.message
    return sol


def heater(limits=(0, 1), initial=0.0, **state):
    p = dy.Problem(1.0)
    y, q = p.state("y", initial=initial, **state), p.control("q", bounds=limits)
    p.equation(der(y) == q - y)
    p.minimize(dy.integral(q**2))
    return p, y, q


def root_dae(equation=lambda x, z: z**2 - x):
    p = dy.Problem(2.0)
    x, z = p.state("x", initial=4.0), p.algebraic("z", bounds=(0, None))
    p.equation([der(x) == -z, equation(x, z) == 0])
    return p, x, z


def following(initial):
    p = dy.Problem(2.0)
    x, z = p.state("x", initial=initial), p.algebraic("z")
    p.equation([der(x) == z, x - np.sin(p.t) == 0])
    return p, z


def pendulum(position, velocity):
    p = dy.Problem(0.5)
    r, v = p.state("r", 2, initial=position, guess=[0.6, -0.8]), p.state("v", 2, initial=velocity)
    pull = p.algebraic("pull")
    p.equation([der(r) == v, der(v) == -pull * r - [0, 9.81], r @ r == 1])
    return p, r


def test_a_state_with_no_equation():
    p, *_ = heater()
    _, line = p.state("level", initial=1), here()
    refused(p, "too few equations", f"level ({line})", "dy.der(level)")


def test_a_variable_with_two_equations():
    p, y, _ = heater()
    _, line = p.equation(der(y) == 1), here()
    refused(p, "too many equations", f"der(y) == 1 ({line})", "der(y) == q - y")


def test_the_right_number_of_the_wrong_equations():
    p, y, _ = heater()
    p.algebraic("z", 2)
    p.equation([y == 1, y**2 == p.t])
    refused(p, "mismatched", "z[0]", "z[1]", "y == 1")


def test_a_stage_that_lacks_an_equation():
    p = dy.Problem(2.0)
    x = p.state("x", initial=0)
    p.split(1.0)[0].equation(der(x) == 1)
    refused(p, "in stage 2", "left for x")


@pytest.mark.parametrize("kind", ["control", "parameter"])
def test_an_unused_variable(kind):
    p, *_ = heater()
    _, line = getattr(p, kind)("spare"), here()
    refused(p, f"the {kind} spare ({line}) is unused")


def test_a_variable_with_zero_weight_is_not_unused():
    p, _, q = heater()
    k, w = p.parameter("k", bounds=(0, 1)), p.control("w", 2, bounds=(0, 1))
    p.minimize(dy.integral((q - 0.5) ** 2 + np.zeros(2) @ w) + 0.0 * k)
    assert p.solve(MESH).success


@pytest.mark.parametrize("length", [1, 2, 3, 6])
def test_the_index_of_a_chain_of_integrators(length):
    p = dy.Problem(1.0)
    x, z = p.state("x", length), p.algebraic("z")
    p.equation([der(x) == np.append(x[1:], z), x[0] == np.sin(p.t)])
    (structure,) = check_equations(p._model)
    assert (structure.index, structure.freedom) == (length + 1, 0)


def test_the_index_is_reported():
    problems = [heater()[0], root_dae()[0], following(0)[0], pendulum([0.6, -0.8], 0)[0]]
    assert [p.solve(MESH).stats["index"] for p in problems] == [0, 1, 2, 3]


@pytest.mark.parametrize("seed", range(30))
def test_structure_is_refused_exactly_when_the_pencil_is_singular(seed):
    rng = np.random.default_rng(seed)
    mass, stiffness = rng.uniform(1, 2, (2, 5, 5)) * (rng.random((2, 5, 5)) < 0.2)
    p = dy.Problem(1.0)
    x = p.state("x", 5)
    p.equation(mass @ der(x) + stiffness @ x == p.t)
    if np.linalg.matrix_rank(mass + stiffness) < 5:
        with pytest.raises(dy.ModelError, match="mismatched"):
            check_equations(p._model)
    else:  # the degree of the determinant counts the free initial values
        large = [np.linalg.slogdet(s * mass + stiffness)[1] for s in (1e5, 1e6)]
        assert check_equations(p._model)[0].freedom == round(np.ptp(large) / math.log(10))


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (lambda p, y, q: y <= 1, ["y(0) == 1.2", "y <= 1", "contradict"]),
        (lambda p, y, q: y**2 <= 1 + p.t, ["y(0) == 1.2", "y**2 <= 1 + t", "t = 0", "0.44"]),
        (lambda p, y, q: dy.initial(y) == 2, ["y(0) == 1.2", "y(0) == 2"]),
        (lambda p, y, q: q >= 2, ["q >= 2", "the bound q <= 1"]),
        (lambda p, y, q: [dy.at(y, 0.5) >= 3, y <= 2], ["y(0.5) >= 3", "y <= 2"]),
        (lambda p, y, q: p.constant("c", 1) >= 2, ["c >= 2", "off by 1"]),
    ],
)
def test_contradictions_are_found_before_solving(limit, words):
    p, y, q = heater(initial=1.2)
    _, line = p.subject_to(limit(p, y, q)), here()
    refused(p, line, *words, callback=pytest.fail)


def test_limits_in_different_stages_do_not_contradict():
    p, y, q = heater((-5, 5))
    first, second = p.split(0.5)
    first.subject_to([q >= 1, y <= 0.5])
    second.subject_to(q <= 0.9)
    p.subject_to(dy.final(y) >= 0.6)
    assert p.solve(MESH).success


def test_a_contradiction_in_one_calls_constants_is_a_result():
    p = dy.Problem(1.0)
    y = p.state("y", initial=p.constant("start", 0.5), bounds=(0, 1))
    p.equation(der(y) == -y)
    failed(p, "infeasible", "y(0) == start", "y <= 1", "0.2", constants={"start": 1.2})
    assert p.solve(MESH, constants={"start": 1.0}).success


def test_inconsistent_initial_values():
    p, _, z = root_dae()
    p.subject_to(dy.initial(z) == 3)
    refused(p, "off by 5 at t = 0", "x(0) = 4 requires z(0) = 2")
    refused(following(1)[0], "x(0) is not free and must be 0")
    refused(pendulum([0.6, -0.8], [1, 0])[0], "time derivative", "off by 1.2", "v[1](0) = 0.75")


def test_an_inconsistency_behind_nonlinear_equations():
    p, _, z = root_dae()
    w = p.algebraic("w")
    p.equation(w + w**3 == z + z**3)
    p.subject_to(dy.initial(w) == 2.5)
    failed(p, "infeasible", "w(0) == 2.5", "inconsistent")


@pytest.mark.parametrize("method", METHODS)
def test_a_redundant_initial_value_that_agrees(method):
    p, x, z = root_dae()
    p.subject_to(dy.initial(z) == 2)
    assert p.solve(method)(x, 2.0) == approx(1)


def test_higher_index_with_and_without_redundant_initial_values():
    for initial in (0, None):
        p, z = following(initial)
        assert p.solve(MESH)(z, [0.05, 1.0]) == approx(np.cos([0.05, 1.0]), abs=1e-4)
    (whole, r), (part, s) = pendulum([0.6, -0.8], [0.8, 0.6]), pendulum([0.6, None], [0.8, None])
    assert part.solve(MESH)[s] == approx(whole.solve(MESH)[r], abs=1e-7)


def test_a_parameter_that_an_initial_value_sets_through_a_constraint():
    p = dy.Problem(1.0)
    x, z, k = p.state("x", initial=2), p.algebraic("z"), p.parameter("k")
    p.equation([der(x) == z, x == k * np.exp(p.t)])
    assert p.solve(MESH)[k] == approx(2)


def test_too_few_conditions():
    p = dy.Problem(1.0)
    x, v = p.state("x", initial=0), p.state("v")
    p.equation([der(x) == v, der(v) == -x])
    refused(p, "one condition too few", "no value is given for v")
    p.subject_to(dy.final(x) >= 1)
    sol = p.solve(MESH)
    assert sol.success and "not unique" in sol.message


@pytest.mark.parametrize("method", METHODS)
def test_an_unreachable_target(method):
    p, y, _ = heater()
    _, line = p.subject_to(dy.final(y) >= 0.8), here()
    words = "y(1) >= 0.8 is missed by 0.167879; q is at its upper limit throughout"
    sol = failed(p, "infeasible", words, line, "upper limit of 1.26558 on q", method=method)
    assert (sol(y, 1.0), sol.objective) == approx((1 - math.exp(-1), 1))


@pytest.mark.parametrize("solver", [dy.ReducedSQP(), dy.SQP()])
def test_infeasibility_is_explained_for_every_solver(solver):
    p, y, _ = heater()
    p.subject_to(y >= 0.8 * p.t)
    failed(p, "infeasible", "missed by 0.167879 at t = 1", solver=solver)


def test_conditions_that_conflict_through_the_equations():
    p, y, _ = heater()
    p.subject_to([dy.at(y, 0.5) <= 0.1, dy.final(y) >= 0.6])
    miss = 0.6 - (1 - 0.9 * math.exp(-0.5))
    failed(p, "infeasible", f"missed by {miss:.6g}", "conflicts with y(0.5) <= 0.1", "from t = 0.5")


def test_a_bound_that_cannot_be_kept():
    p, *_ = heater((1, 2), bounds=(None, 0.5))
    failed(p, "infeasible", "y <= 0.5 is missed by 0.132121 at t = 1", "q is at its lower limit")


def test_one_condition_too_many():
    p, *_ = heater((1, 1), final=0.5)
    failed(p, "infeasible", "one condition too many", "y(1) == 0.5", "is fixed at 1", "0.132121")
    assert heater((1, 1), final=1 - math.exp(-1))[0].solve(MESH).success


def test_a_false_verdict_of_infeasibility_is_overturned(monkeypatch):
    from dynopt_cpp import solving

    p, *_ = heater(final=0.3)
    collocate = solving.collocate

    def lost_when_cold(model, *arguments):
        sol = collocate(model, *arguments)
        if model is p._model and arguments[-1] is None:
            sol.status = "infeasible"
        return sol

    monkeypatch.setattr(solving, "collocate", lost_when_cold)
    sol = p.solve(MESH)
    assert sol.success and sol.objective == approx(0.18 / (1 - math.exp(-2)))


def test_diagnosis_keeps_to_the_limits():
    p, y, _ = heater()
    p.subject_to(dy.final(y) >= 0.8)
    whole = failed(p, "infeasible").iterations
    for limit in (0, whole // 2, whole - 3):
        assert failed(p, None, max_iter=limit).iterations <= limit
    assert failed(p, "time_limit", time_limit=0).iterations == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_nan_is_traced(method):
    p = dy.Problem(1.0)
    h = p.state("h", initial=-1, bounds=(None, -0.5))
    _, line = p.equation(der(h) == dy.where(h > 0, np.log(h), 1 - np.sqrt(h))), here()
    words = "sqrt(h) in the equation der(h)", line, "argument -1", "at t = ", "bound h"
    failed(p, "evaluation_error", *words, method=method)


def test_a_nan_in_the_objective_is_traced():
    p, y, q = heater()
    _, line = p.minimize(dy.final(y) + dy.integral(q / (p.constant("c", 1) - 1))), here()
    failed(p, "evaluation_error", "q/(c - 1) in the objective", line, "divides by 0")


@pytest.mark.parametrize("method", [None, *METHODS])
def test_a_guess_outside_the_domain_is_repaired_and_said_so(method):
    p = dy.Problem(dy.Free(1.0))
    h, u = p.state("h", initial=4, final=1, guess=-1), p.control("u", bounds=(0, 2))
    p.equation(der(h) == u - np.sqrt(h))
    p.minimize(p.tf)
    sol = p.solve(method)
    assert sol.tf == approx(2)
    assert all(word in sol.message for word in ("repaired", "sqrt(h) in", "argument -1"))


@pytest.mark.parametrize("method", METHODS[:2])
def test_equations_whose_solution_ends_early(method):
    for rate, words in (
        (lambda x: x * x, ["blows up", "t = 1"]),
        (lambda x: -0.5 - np.sqrt(x), ["sqrt(x) in", "t = 0.90"]),
    ):
        p = dy.Problem(2.0)
        x = p.state("x", initial=1)
        p.equation(der(x) == rate(x))
        failed(p, None, *words, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_the_variable_that_runs_away(method):
    p, _, q = heater()
    k, line = p.parameter("k"), here()
    p.minimize(dy.integral(q**2) + k)
    failed(p, "unbounded", f"k ({line}) runs away", "a lower bound", method=method)


@pytest.mark.parametrize(
    ("elements", "scheme"), list(product([2, 10, 31, 200], ["radau", "legendre"]))
)
def test_an_ill_conditioned_problem_is_never_a_success(elements, scheme):
    method = dy.Collocation(elements, 3 if scheme == "radau" else 1, scheme)
    failed(bock.build(False, "initial"), "inaccurate", "ill-conditioned", "y1", method=method)
    assert bock.build(False, "boundary").solve(method).success


def test_a_decaying_mode_fixed_at_the_end_is_ill_conditioned():
    p = dy.Problem(1.0)
    x = p.state("x", final=math.sin(1))
    p.equation(der(x) == 50 * (np.sin(p.t) - x) + np.cos(p.t))
    failed(p, "inaccurate", "ill-conditioned", "an initial value")


def test_fast_growth_of_the_solution_itself_is_not_ill_conditioned():
    p = dy.Problem(1.0)
    x = p.state("x", initial=1, guess=lambda t: math.exp(24 * t))
    p.equation(der(x) == 24 * x)
    sol = p.solve(dy.Collocation(elements=100))
    assert sol.success and sol(x, 1.0) == approx(math.exp(24), rel=1e-5)


@pytest.mark.parametrize("method", [MESH, None])
def test_a_resonance_is_never_a_success(method):
    p = dy.Problem(1.0)
    x, k = p.state("x", initial=0, final=1), p.constant("k", math.pi)
    p.equation(der(x, 2) == -(k**2) * x)
    failed(p, None, "x", method=method)
    near = p.solve(method, constants={k: math.pi - 1e-5})
    assert near.success and near(x, 0.5) == approx(1e5, rel=1e-3)


def test_an_optimum_at_infinity():
    p, y, _ = heater((0, None))
    p.maximize(np.log(1 + dy.final(y)))
    failed(p, "unbounded", "q (", "runs away")


def test_a_pairing_that_makes_no_sense():
    refused(heater()[0], "dy.SingleShooting", "dy.InteriorPoint", solver=dy.SSQP())


CAPPED = """
import resource, numpy as np, dynopt_cpp as dy
def chain(size, coupling):
    p = dy.Problem(1.0)
    x, u = p.state("x", size, initial=1), p.control("u")
    p.equation(dy.der(x) == u - coupling(x))
    p.minimize(dy.integral(x @ x + u**2))
    return p
small = chain(2, lambda x: x)
small.solve(dy.Collocation(elements=5))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 60_000_000,) * 2)
for p, elements, solver in [
    (small, 1_000_000, None),
    (small, 30_000, None),
    (small, 1000, dy.SQP()),
    (chain(1500, lambda x: x * np.tanh(x @ x)), 1, None),
]:
    try:
        p.solve(dy.Collocation(elements=elements), solver)
    except dy.ModelError as error:
        print(error)
print(small.solve(dy.Collocation(elements=5)).status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads and limits the address space")
def test_problems_beyond_a_memory_cap_are_refused():
    ran = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=120
    )
    *refusals, last = ran.stdout.splitlines() or [ran.stderr]
    assert (ran.returncode, len(refusals), last) == (0, 4, "optimal"), ran.stderr
    assert "9,000,000 unknowns" in refusals[0]
    assert all("fewer elements" in refusal for refusal in refusals)


def test_a_solution_that_steps_over_a_pole_is_no_success():
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=1.0, final=-1.0), p.control("u", bounds=(-50, 50))
    p.equation(der(x) == u + 0.01 / x)
    p.minimize(dy.integral(u**2))
    with pytest.warns(dy.ConvergenceWarning, match="denominator x changes sign near t = 0.4"):
        assert p.solve(dy.Collocation(5)).status == "inaccurate"


def test_a_quotient_that_stays_finite_may_pass_through_zero():
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=1.0, final=-1.1), p.control("u")
    p.equation(der(x) == u + np.sin(x) / x)
    p.minimize(dy.integral(u**2))
    assert p.solve(dy.Collocation(7)).success
