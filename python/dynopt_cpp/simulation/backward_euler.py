"""`Problem.simulate` with `dy.BackwardEuler`."""

import copy
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ConvergenceWarning, ModelError
from dynopt_cpp.model.statement import Group, Model
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.euler_horizon import EulerHorizon
from dynopt_cpp.simulation.integrators import BackwardEuler
from dynopt_cpp.simulation.ivp_request import checked_times
from dynopt_cpp.simulation.scenario import Scenario
from dynopt_cpp.simulation.starting import check_start

_DIFFERENCE_STEP = 1e-4


def simulate_backward_euler(
    model: Model, values: Any, method: BackwardEuler, constants: Any, t_eval: Any
) -> Solution:
    """Solve all implicit Euler steps at once; see `Problem.simulate`."""
    began = time.perf_counter()
    model = model.keep("unbounded controls", lambda: _without_control_bounds(model))
    scenario = Scenario(model, values, constants, 1e-11)
    span = tuple(scenario.boundaries[[0, -1]])
    times = None if t_eval is None else checked_times(t_eval, span)
    run = EulerHorizon(scenario, method)
    trajectory = run.trajectory()
    mesh = trajectory.curves.mesh
    if mesh[-1] > span[0]:
        check_start(scenario, run.start, trajectory)
    steps = int(np.count_nonzero(np.diff(mesh)))
    status, message = run.failure or ("optimal", f"solved {steps} steps to t = {mesh[-1]:.12g}")
    if run.failure:
        warnings.warn(f"the simulation failed: {message}", ConvergenceWarning, stacklevel=4)
    if scenario.guessed:
        message += f"; the guess stood in for a value of {', '.join(scenario.guessed[:6])}"
    return Solution(
        status=status,
        message=message,
        objective=np.nan if run.failure else _objective(model, trajectory),
        iterations=sum(record.forcing > 0 for record in run.history),
        stats={
            "integrator": repr(method),
            "steps": steps,
            "windows": run.windows,
            "history": run.history,
            "time": time.perf_counter() - began,
        },
        _trajectory=trajectory,
        _times=None if times is None else times[times <= mesh[-1]],
        _model=model,
        _sensitivities=None if run.failure else _Differences(scenario, method),
    )


def _without_control_bounds(model: Model) -> Model:
    """A simulation obeys any control, so its solution must not clip them."""
    variables = [
        replace(v, lower=v.lower - np.inf, upper=v.upper + np.inf) for v in model.controls.variables
    ]
    return replace(model, controls=Group(model.scope, variables))


def _objective(model: Model, trajectory: Trajectory) -> float:
    nodes = np.array([model.objective or 0])  # node 0 is the number zero
    return model.sign * float(evaluate(model, trajectory, nodes, trajectory.boundaries[:1])[0, 0])


@dataclass(frozen=True)
class _Differences:
    """Sensitivities of the discrete solution, by central differences."""

    scenario: Scenario
    method: BackwardEuler

    def objective(self, columns: Ints) -> Floats:
        model = self.scenario.model
        runs = map(self._neighbours, columns.tolist())
        return np.array([(_objective(model, b) - _objective(model, a)) / gap for a, b, gap in runs])

    def trajectories(self, columns: Ints) -> list[Trajectory]:
        return [_quotient(*self._neighbours(column)) for column in columns.tolist()]

    def _neighbours(self, column: int) -> tuple[Trajectory, Trajectory, float]:
        """The runs on either side of one of `model.fixed`, and the distance between them."""
        step = _DIFFERENCE_STEP * (abs(self.scenario.fixed[column]) or 1.0)
        below, above = (self._moved(column, change) for change in (-step, step))
        return below, above, 2 * step

    def _moved(self, column: int, change: float) -> Trajectory:
        scenario = copy.copy(self.scenario)
        scenario.fixed = scenario.fixed.copy()
        scenario.fixed[column] += change
        scenario.parameters, scenario.constants = np.split(
            scenario.fixed, [len(scenario.parameters)]
        )
        scenario.boundaries = scenario.model.boundaries(scenario.parameters)
        run = EulerHorizon(scenario, self.method)
        if run.failure:
            raise ModelError(f"there is no sensitivity, since a nearby run fails: {run.failure[1]}")
        return run.trajectory()


def _quotient(below: Trajectory, above: Trajectory, gap: float) -> Trajectory:
    first, last = below.curves, above.curves
    if first.mesh.shape != last.mesh.shape:
        raise ModelError("this change adds or removes a step; use dy.Radau() for its sensitivity")
    curves = Piecewise(
        (last.mesh - first.mesh) / gap, first.nodes, (last.values - first.values) / gap
    )
    fixed, boundaries = above.fixed - below.fixed, above.boundaries - below.boundaries
    return Trajectory(below.entries, curves, fixed / gap, boundaries / gap)
