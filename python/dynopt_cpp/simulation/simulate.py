"""`Problem.simulate`."""

import time
from functools import partial
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.structure import check_equations
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.simulation.dynamics import Dynamics
from dynopt_cpp.simulation.integrators import Adaptive, BackwardEuler, adaptive
from dynopt_cpp.simulation.ivp_request import checked_times
from dynopt_cpp.simulation.marching import Integration, Leg, march
from dynopt_cpp.simulation.outcomes import Status
from dynopt_cpp.simulation.replay import stage_integrands
from dynopt_cpp.simulation.reporting import announce, objective_of, with_open_controls
from dynopt_cpp.simulation.scenario import Scenario
from dynopt_cpp.simulation.sensitivities import Integrated
from dynopt_cpp.simulation.starting import check_start, starting_values

_LEAST_STEPS = 20  # so that sol.t draws a smooth curve
_ASSUMED_SIZE = 1e-3  # of a variable that starts at zero, until a run has shown its size
_STATUSES = {
    Status.DONE: "optimal",
    Status.NOT_FINITE: "evaluation_error",
    Status.TOO_MANY_STEPS: "iteration_limit",
}


def simulate(model: Model, values: Any, integrator: Any, constants: Any, t_eval: Any) -> Solution:
    """Integrate a model from its initial values; see `Problem.simulate`."""
    began = time.perf_counter()
    check_equations(model)
    if isinstance(integrator, BackwardEuler):
        from dynopt_cpp.simulation.backward_euler import simulate_backward_euler

        return simulate_backward_euler(model, values, integrator, constants, t_eval)
    integrator = adaptive(integrator)
    scenario = Scenario(model, values, constants, max(0.1 * integrator.rtol, 1e-13))
    span = tuple(scenario.boundaries[[0, -1]])
    times = None if t_eval is None else checked_times(t_eval, span)
    legs = [_leg(scenario, stage) for stage in range(len(model.phases))]
    start = starting_values(scenario)[0]
    result, sizes = _integrate(scenario, legs, start, integrator)
    reached = result.trajectory.curves.mesh[-1]
    if result.status == Status.INCONSISTENT and reached == span[0]:
        raise ModelError(result.message)
    if reached > span[0]:
        check_start(scenario, start, result.trajectory)
    shown, trajectory = with_open_controls(model, result.trajectory)

    message, objective, sensitivities = result.message, np.nan, None
    if result.status == Status.DONE:
        message = f"integrated to t = {reached:.12g} in {result.counts['steps']} steps"
        objective = objective_of(shown, trajectory, result.integrals)
        sensitivities = Integrated(scenario, shown, trajectory, integrator, sizes)
    return Solution(
        status=_STATUSES.get(result.status, "stalled"),
        message=announce(scenario, message, result.status != Status.DONE, stacklevel=2),
        objective=objective,
        stats={
            "integrator": repr(integrator),
            **result.counts,
            "time": time.perf_counter() - began,
        },
        _trajectory=trajectory,
        _times=None if times is None else times[times <= reached],
        _model=shown,
        _pointwise=sensitivities,
    )


def _leg(scenario: Scenario, stage: int) -> Leg:
    model, inputs = scenario.model, scenario.inputs
    # The rounding of a late clock counts as noise only if the equations are differentiated by it.
    is_late = bool(abs(scenario.boundaries[0]) > 100 * np.ptp(scenario.boundaries))
    # Integrating the controls makes the steps follow them, even where the states do not.
    integrands = np.concatenate([stage_integrands(model, stage), model.controls.nodes[inputs >= 0]])
    varying = [len(model.fixed)] * is_late
    build = partial(Dynamics, model, stage, integrands=integrands, varying=varying, inputs=inputs)
    dynamics = build() if (inputs >= 0).any() else model.keep(("simulate", stage, is_late), build)
    mesh = scenario.mesh(stage)
    levels = np.tile(scenario.levels, (len(mesh) - 1, 1))
    return Leg(dynamics, mesh, dynamics.parameter_rows(scenario.fixed, mesh, levels))


def _integrate(
    scenario: Scenario, legs: list[Leg], start: Floats, integrator: Adaptive
) -> tuple[Integration, Floats]:
    """Run again while some variable turns out far smaller than its tolerance assumed."""
    model = scenario.model
    rest = legs[0].dynamics.size - len(start)
    scale = np.concatenate([model.states.scale, model.algebraics.scale, np.full(rest, np.nan)])
    sizes = np.where(np.isnan(scale), np.concatenate([np.abs(start), np.zeros(rest)]), scale)
    # A variable of higher index is too noisy to be followed to its own size.
    is_plain = np.max([leg.dynamics.core.description.index for leg in legs], axis=0) == 1
    sizes = np.where(sizes > 0, sizes, np.where(is_plain, _ASSUMED_SIZE, 1.0))
    run = partial(
        march, model, legs, start, integrator, max_step=np.ptp(scenario.boundaries) / _LEAST_STEPS
    )
    result = run(sizes)
    for _ in range(3 if integrator.atol is None else 0):
        too_small = (result.peaks > 0) & (result.peaks < 1e-2 * sizes) & np.isnan(scale) & is_plain
        if result.status != Status.DONE or not too_small.any():
            break
        smaller = np.where(too_small, result.peaks, sizes)
        again = run(smaller, most_steps=100_000 + 20 * result.counts["steps"])
        if again.status != Status.DONE:  # what is left of that variable is rounding
            break
        result, sizes = again, smaller
    return result, sizes
