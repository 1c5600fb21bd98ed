"""Backward Euler through the stages of a model, in as few nonlinear systems as will converge."""

from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.ops import ONE, Tape
from dynopt_cpp.model.statement import SIDE
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.dynamics import Dynamics
from dynopt_cpp.simulation.euler_steps import EulerSteps, StageTapes
from dynopt_cpp.simulation.integrators import BackwardEuler, Radau
from dynopt_cpp.simulation.marching import Leg, march
from dynopt_cpp.simulation.outcomes import Status
from dynopt_cpp.simulation.scenario import Scenario
from dynopt_cpp.simulation.starting import starting_values
from dynopt_cpp.solvers.forcing import forcing_rule
from dynopt_cpp.solvers.newton_iteration import Iteration, NewtonResult, iterate
from dynopt_cpp.solvers.newton_krylov import LinearSolver

_MOST_UNKNOWNS = 200_000  # in one system, which bounds the memory
_MOST_STORED = 30_000_000
_MOST_ITERATIONS = 30, 100  # for several steps, which can be split, and for one
_ROUNDING = 1e-9  # an iteration that stalls below this relative error has converged
_SAME_TIME = 1e-6  # of a step


class EulerHorizon:
    """Runs on construction. `failure` is None, or the status and the message."""

    def __init__(self, scenario: Scenario, method: BackwardEuler) -> None:
        self._scenario, self._method, self._model = scenario, method, scenario.model
        self.start = starting_values(scenario)[0]
        if method.steps * len(self.start) > _MOST_STORED:
            raise ModelError(
                f"{method.steps:,} steps of {len(self.start):,} variables are too many to store"
            )
        self.history: list[Iteration] = []
        self.windows = 0
        self.failure: tuple[str, str] | None = None
        self._ends: list[Floats] = [scenario.boundaries[:1]]
        self._pieces: list[Floats] = []
        with np.errstate(all="ignore"):
            self._run()

    def trajectory(self) -> Trajectory:
        """Straight lines through the values found so far."""
        scenario, values = self._scenario, np.concatenate(self._pieces, axis=1)
        curves = Piecewise(np.concatenate(self._ends), np.array([0.0, 1.0]), values)
        return Trajectory.of(self._model, curves, scenario.parameters, scenario.constants)

    def _run(self) -> None:
        values, states = self.start.copy(), len(self._model.states)
        for stage, phase in enumerate(self._model.phases):
            mesh = self._mesh(stage)
            if stage and phase.jump is not None:
                values[:states] = evaluate(self._model, self.trajectory(), phase.jump, mesh[:1])[
                    :, 0
                ]
            values = self._consistent(stage, mesh, values)
            solved = values[:, None] if self.failure else self._solve(stage, mesh, values)
            # A stage of no length, or one that fails at once, still leaves a piece.
            reached = np.arange(solved.shape[1]) if solved.shape[1] > 1 else np.zeros(2, int)
            self._record(mesh[reached], solved[:, reached])
            if self.failure:
                return
            values = solved[:, -1].copy()

    def _mesh(self, stage: int) -> Floats:
        """The equal steps that fall in a stage, with its ends and its break points."""
        scenario = self._scenario
        grid = np.linspace(scenario.boundaries[0], scenario.boundaries[-1], self._method.steps + 1)
        ends = scenario.boundaries[stage : stage + 2]
        stops = np.union1d(ends, np.setdiff1d(scenario.mesh(stage), scenario.mesh(stage, False)))
        place = (stops - grid[0]) / (grid[1] - grid[0])
        nearest = np.rint(place).astype(int)
        grid = np.delete(grid, nearest[abs(place - nearest) < _SAME_TIME])
        return np.union1d(stops, grid[(grid > ends[0]) & (grid < ends[1])])

    def _consistent(self, stage: int, mesh: Floats, values: Floats) -> Floats:
        """The values at a stage's start. Radau's start-up finds them, and checks the structure."""
        if len(mesh) < 2:
            return values
        scenario = self._scenario
        dynamics = Dynamics(self._model, stage, varying=[], inputs=scenario.inputs)
        if dynamics.core.description.is_explicit:
            return values
        span = mesh[0] + np.array([0, 1e-2 * (mesh[1] - mesh[0])])
        leg = Leg(dynamics, span, dynamics.parameter_rows(scenario.fixed, span, scenario.levels))
        sizes = np.resize(np.where(values == 0, 1.0, abs(values)), dynamics.size)
        found = march(self._model, [leg], values, Radau(), sizes)
        curves = found.trajectory.curves
        if found.status == Status.INCONSISTENT and stage == 0:
            raise ModelError(found.message)
        if found.status != Status.DONE and curves.mesh[-1] == mesh[0]:
            self.failure = "stalled", found.message
        consistent: Floats = curves.values[: len(values), 0, 0]
        return consistent

    def _known(self, times: Floats, sides: Floats) -> Floats:
        """The controls, their rates, the time, its side, and the fixed values."""
        scenario, model, graph = self._scenario, self._model, self._model.graph
        clock = np.vstack([times, sides, np.repeat(scenario.fixed[:, None], len(times), axis=1)])
        controls = np.where(scenario.inputs >= 0, scenario.inputs, graph.constants(scenario.levels))
        nodes = np.r_[controls, graph.directional(controls, [model.time], [ONE])]
        tape = Tape(graph, np.r_[model.time, model.side, model.fixed], nodes)
        return np.vstack([tape(clock), clock])

    def _record(self, mesh: Floats, values: Floats) -> None:
        inside, count = SIDE * np.diff(mesh), len(self._model.controls)
        first = np.vstack([values[:, :-1], self._known(mesh[:-1], mesh[:-1] + inside)[:count]])
        last = np.vstack([values[:, 1:], self._known(mesh[1:], mesh[1:] - inside)[:count]])
        self._ends.append(mesh[1:])
        self._pieces.append(np.stack([first, last], axis=2))

    def _solve(self, stage: int, mesh: Floats, start: Floats) -> Floats:
        """The values at the mesh points, as far as they can be found. A window of steps on which
        Newton's method fails is cut to a quarter, and grows again with each success."""
        lengths = np.diff(mesh)
        if not len(start):
            return np.zeros((0, len(mesh)))
        tapes, rule = StageTapes.of(self._model, stage), forcing_rule(self._method.forcing)
        known = self._known(mesh[1:], mesh[1:] - SIDE * lengths)
        linear = LinearSolver(factor_first=True)
        solved, done = [start[:, None]], 0
        width = widest = max(1, _MOST_UNKNOWNS // len(start))
        while done < len(lengths):
            width = min(width, widest, len(lengths) - done)
            part = slice(done, done + width)
            states = len(self._model.states)
            system = EulerSteps(tapes, states, solved[-1][:, -1], lengths[part], known[:, part])
            result = iterate(system, system.guess, rule, linear, _MOST_ITERATIONS[width == 1])
            self.history += result.history
            if not result.success and system.error(result.x, result.fun).max() <= _ROUNDING:
                result = replace(result, status="optimal")
            values = system.values(result.x)
            if result.success and (width == 1 or self._within_bounds(values)):
                solved.append(values)
                self.windows, done, width = self.windows + 1, done + width, 2 * width
            elif width > 1:
                width = max(1, width // 4)
            else:
                self.failure = result.status, self._explain(stage, mesh[done + 1], result, linear)
                break
        return np.concatenate(solved, axis=1)

    def _within_bounds(self, values: Floats) -> bool:
        """Bounds on an algebraic variable pick its root; from afar Newton may find another."""
        group, algebraics = self._model.algebraics, values[len(self._model.states) :]
        slack = _ROUNDING * abs(algebraics).max(axis=1)
        low, high = algebraics.min(axis=1) + slack, algebraics.max(axis=1) - slack
        return bool(((low >= group.lower) & (high <= group.upper)).all())

    def _explain(self, stage: int, time: float, result: NewtonResult, linear: LinearSolver) -> str:
        model = self._model
        worst = int(np.argmax(np.nan_to_num(abs(result.fun), nan=np.inf)))
        row, column = linear.fault or (worst, -1)
        statements, when = model.phases[stage].equations.statements, f"at t = {time:.12g}"
        if result.status == "evaluation_error":
            return f"the equation {statements[worst].cite(model.scope)} is not finite {when}"
        equation = statements[row].cite(model.scope)
        if linear.fault:
            variable = (model.states.labels + model.algebraics.labels)[column]
            return f"the system is singular {when}: {equation} does not determine {variable}"
        return (
            f"the equation {equation} could not be solved {when}; its solution may blow up there, "
            "or need more steps"
        )
