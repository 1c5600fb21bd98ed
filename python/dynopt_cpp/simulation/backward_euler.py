"""`Problem.simulate` with `dy.BackwardEuler`."""

import copy
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.euler_horizon import EulerHorizon
from dynopt_cpp.simulation.integrators import BackwardEuler
from dynopt_cpp.simulation.ivp_request import checked_times
from dynopt_cpp.simulation.reporting import announce, objective_of, with_open_controls
from dynopt_cpp.simulation.scenario import Scenario
from dynopt_cpp.simulation.starting import check_start

_DIFFERENCE_STEP = 1e-4


def simulate_backward_euler(
    model: Model, values: Any, method: BackwardEuler, constants: Any, t_eval: Any
) -> Solution:
    """Solve all implicit Euler steps at once; see `Problem.simulate`."""
    began = time.perf_counter()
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
    shown, trajectory = with_open_controls(model, trajectory)
    return Solution(
        status=status,
        message=announce(scenario, message, bool(run.failure), stacklevel=3),
        objective=np.nan if run.failure else objective_of(shown, trajectory),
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
        _model=shown,
        _sensitivities=None if run.failure else _Differences(scenario, method),
    )


@dataclass(frozen=True)
class _Differences:
    """Sensitivities of the discrete solution, by central differences."""

    scenario: Scenario
    method: BackwardEuler

    def objective(self, columns: Ints) -> Floats:
        def value(run: Trajectory) -> float:
            return objective_of(*with_open_controls(self.scenario.model, run))

        runs = map(self._neighbours, columns.tolist())
        return np.array([(value(above) - value(below)) / gap for below, above, gap in runs])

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
