"""The results of the papers on shooting, against independently computed values."""

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.examples import (
    biegler_baselines,
    bock,
    catalyst_mixing,
    grade_change,
    large_column,
    polystyrene,
)

# Intervals: the yield with exact continuity; with the penalty, the yield, y1 and the objective.
CATALYST = {
    1: (0.0391638215, 0.0391638, 0.888285, 0.0391638215),
    5: (0.0476516520, 0.0479583, 0.899710, 0.0478049676),
    25: (0.0480527266, 0.0499693, 0.898427, 0.0490108322),
    50: (0.0480554893, 0.0519838, 0.896718, 0.0500189384),
    100: (0.0480556251, 0.0560142, 0.893365, 0.0520320720),
}


@pytest.mark.parametrize("method", [dy.SingleShooting, dy.MultipleShooting])
@pytest.mark.parametrize("intervals", CATALYST)
def test_catalyst_mixing_with_exact_continuity(method, intervals):
    sol = catalyst_mixing.build().solve(method(intervals))
    assert sol.objective == pytest.approx(CATALYST[intervals][0], rel=1e-7)
    assert sol.mesh == pytest.approx(np.linspace(0, 1, intervals + 1))
    assert sol.stats.get("largest_gap", 0.0) < 1e-8


@pytest.mark.parametrize("intervals", CATALYST)
def test_the_penalty_overstates_the_yield_and_reports_its_gaps(intervals):
    sol = catalyst_mixing.build().solve(dy.MultipleShooting(intervals, penalty=1e4))
    _, overstated, y1, penalized = CATALYST[intervals]
    assert (sol.objective, sol("y1", 1.0)) == pytest.approx((overstated, y1), abs=2e-6)
    assert sol.stats["penalized_objective"] == pytest.approx(penalized, rel=1e-6)
    assert sol.stats["gaps"].shape == (2, intervals - 1)
    assert ("gaps" in sol.message) == (intervals > 1)
    assert sol.stats["largest_gap"] <= 1.001 / (2 * 1e4)


@pytest.mark.parametrize("gradient", ["forward", "central"])
@pytest.mark.parametrize("solver", [None, dy.SQP()])
def test_difference_gradients_reach_the_same_yield(gradient, solver):
    sol = catalyst_mixing.build().solve(dy.MultipleShooting(25, gradient=gradient), solver)
    assert sol.objective == pytest.approx(CATALYST[25][0], rel=1e-6)


@pytest.mark.parametrize("hessian", ["bfgs", "sr1"])
@pytest.mark.parametrize("globalization", ["line-search", "trust-region"])
@pytest.mark.parametrize("method", [dy.SingleShooting(5), dy.MultipleShooting(5)])
def test_every_form_of_sqp_shoots(method, hessian, globalization):
    sol = catalyst_mixing.build().solve(method, dy.SQP(hessian, globalization))
    assert sol.objective == pytest.approx(CATALYST[5][0], rel=1e-6)


@pytest.mark.parametrize(
    ("initiator", "minutes"),
    [
        (0.0082, 626.843927),
        (0.00806, 606.748719),
        (0.008, 597.839097),
        (0.0079, 582.51782),
        (0.0078, 566.493739),
    ],
)
def test_polystyrene_in_two_stages(initiator, minutes):
    sol = polystyrene.build(initiator).solve(dy.MultipleShooting(100))
    assert minutes < sol.tf < minutes + 0.02  # a stepped temperature is a little slower


def test_free_initiator_goes_to_its_lower_bound():
    sol = polystyrene.build(free_initiator=True).solve(dy.SingleShooting(20))
    assert sol["initiator"] == pytest.approx(0.008, rel=1e-6)


@pytest.mark.parametrize(
    "solver", [dy.SSQP(), dy.SSQP("linearized"), dy.SSQP(linearization="exponential")], ids=repr
)
def test_ssqp_changes_grade_in_few_simulations(solver):
    sol = grade_change.build().solve(dy.SingleShooting(10), solver)
    assert sol.stats["log"][0].objective == pytest.approx(76.426461, rel=1e-7)
    assert sol.objective == pytest.approx(188.545699, rel=1e-7)
    assert sol("hydrogen_target", [0, 4.8, 12, 25]) == pytest.approx(
        [0.7, 0.15616, 0.4, 0.4], abs=2e-3
    )
    assert sol.stats["sensitivity_runs"] <= sol.stats["simulations"] <= 25
    assert sol.stats["inner_evaluations"] > 5 * sol.stats["simulations"]


def test_ssqp_needs_a_third_of_the_simulations_of_sqp():
    p, method = grade_change.build(), dy.SingleShooting(10)
    ours, theirs = p.solve(method, dy.SSQP()), p.solve(method, dy.SQP(globalization="trust-region"))
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-7)
    assert 3 * ours.stats["simulations"] <= theirs.stats["simulations"]


def test_ssqp_adds_value_to_a_column_within_its_holdup_limits():
    p = large_column.build(4)
    with pytest.warns(dy.ConvergenceWarning):
        sol = p.solve(dy.SingleShooting(1, dy.Radau(1e-5)), dy.SSQP(), max_iter=1)
    assert sol.objective > sol.stats["log"][0].objective
    assert sol["money"] == pytest.approx(sol("money", 0.0), rel=0.075)
    grid = np.linspace(0, large_column.CONTROL_HORIZON, 10)
    inputs = {name: dy.interp(p.t, grid, sol(name, grid)) for name in large_column.Inputs._fields}
    replay = p.simulate(inputs, dy.Radau(1e-6))
    assert replay.objective == pytest.approx(sol.objective, rel=1e-4)


@pytest.mark.parametrize(("noisy", "expected"), [(False, np.pi), (True, 3.140903782)])
def test_multiple_shooting_recovers_bocks_parameter(noisy, expected):
    assert bock.build(noisy=noisy).solve(dy.MultipleShooting(20))["p"] == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    ("form", "estimate"), [("boundary", True), ("initial", True), ("boundary", False)]
)
def test_single_shooting_names_bocks_instability(form, estimate):
    with pytest.warns(dy.ConvergenceWarning, match="unstable.*MultipleShooting"):
        assert not bock.build(estimate, form).solve(dy.SingleShooting(10)).success


def test_control_vector_iteration():
    assert 0.57345 < biegler_baselines.control_vector_iteration().objective < 0.573545058


def test_feedback_by_complex_search():
    found = biegler_baselines.feedback_by_complex_search()
    assert found.objective == pytest.approx(0.569100773, abs=1e-6)
    assert found.unknowns == pytest.approx([3.85106, -7.58040, 4.66153], abs=0.05)


def test_clipped_collocation():
    found = biegler_baselines.clipped_collocation()
    assert found.objective == pytest.approx(0.573438201, abs=1e-7)
    assert found.unknowns == pytest.approx([0.74521, 0.92115, 1.08120, 2.05677, 4.57085], abs=2e-2)
