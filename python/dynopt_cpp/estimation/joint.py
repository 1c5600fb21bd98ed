"""The one least-squares problem of all experiments, and the way back to each of them."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dynopt_cpp.estimation.misfit import Misfit
from dynopt_cpp.estimation.replica import Replica, Run
from dynopt_cpp.estimation.search import misses_the_data, scanned_start
from dynopt_cpp.model.freeze import rewrite
from dynopt_cpp.model.ops import Op, Tape
from dynopt_cpp.model.record import Record
from dynopt_cpp.model.scope import Functional, Kind, Scope
from dynopt_cpp.model.statement import Model
from dynopt_cpp.problem import Problem
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.run import Run as Call
from dynopt_cpp.solving import solve

_LIMITS = {"tol", "max_iter", "time_limit", "verbose", "callback"}


def private_scope(scope: Scope) -> Scope:
    """A copy that can grow by itself, and still takes the original's expressions."""
    twin = copy.copy(scope)
    vars(twin).update({name: copy.copy(part) for name, part in vars(scope).items()})
    return twin


class Joint:
    """`problem` minimizes the sum of squares; `constrained` is its model with no objective."""

    def __init__(self, source: Problem, scope: Scope, runs: list[Run]) -> None:
        self.source = source._model
        stated = source._record
        scope.boundaries[-1] = scope.graph.constant(max(run.tf for run in runs))
        shared = {name: v for name, v in stated.variables.items() if v.kind == Kind.PARAMETER}
        record = Record(scope, shared, {name: stated.places[name] for name in shared})
        self.replicas = [Replica(stated, record, run) for run in runs]
        record.constraints = list(dict.fromkeys(record.constraints))  # those on parameters alone

        self.problem = copy.copy(source)
        self.problem._record, self.problem._frozen = record, None
        self.constrained = self.problem._model

    def solve(
        self, method: Any = None, solver: Any = None, guess: Any = None, **limits: Any
    ) -> Solution:
        """Minimize the sum of squares; if that goes badly, from a scanned start too."""
        if unknown := limits.keys() - _LIMITS:
            raise TypeError(f"dy.fit has no argument {min(unknown)!r}")
        run, model = Call(**limits), self.constrained
        solved = self._minimized(method, solver, run, self._guess_from(guess))
        if run.is_over(solved.status) or (
            solved.success and not misses_the_data(model, self.replicas, solved._trajectory)
        ):
            return solved
        if (start := scanned_start(model, self.replicas)) is None:
            return solved
        other = self._minimized(method, solver, run, start)
        is_better = not solved.success or other.objective < 0.999 * solved.objective
        return other if (other.success and is_better) or other.status == "interrupted" else solved

    def _minimized(self, method: Any, solver: Any, run: Call, guess: Any) -> Solution:
        """Solve, and again while the short form of the sum misses part of the solution."""
        record = self.problem._record
        while True:
            squares = [
                _sum_of_squares(record.scope, node, misfit)
                for replica in self.replicas
                for node, misfit in zip(replica.observed.tolist(), replica.misfits, strict=True)
            ]
            record.objective = int(record.scope.graph.row_sums([squares])[0])
            record.version += 1
            with run.bar:
                guess = solved = solve(self.problem._model, method, solver, run, guess, None)
            if not solved.success or not self._release(solved._trajectory):
                return solved

    def _release(self, trajectory: Trajectory) -> bool:
        changed, read = False, partial(evaluate, self.constrained, trajectory)
        for replica in self.replicas:
            values = replica.observe(read, [misfit.probes() for misfit in replica.misfits])
            changed |= any(list(map(Misfit.release, replica.misfits, values)))
        return changed

    def _guess_from(self, earlier: Any) -> Any:
        """An earlier solution, as a guess for every experiment."""
        if not isinstance(earlier, Solution) or len(self.replicas) == 1:
            return earlier
        entries = earlier._trajectory.entries
        suffixes = [replica.run.suffix for replica in self.replicas]
        named = {name + suffix: entry for name, entry in entries.items() for suffix in suffixes}
        trajectory = replace(earlier._trajectory, entries=named | entries)
        return replace(earlier, _trajectory=trajectory, _duals={})

    def solution_of(self, replica: Replica, solved: Solution, objective: float) -> Solution:
        """One experiment's part of the solution, in the user's variables and on its own clock."""
        source, whole, run = self.source, solved._trajectory, replica.run
        mesh, nodes = whole.curves.mesh, whole.curves.nodes
        model = self.constrained
        symbols = [source.states.nodes, source.algebraics.nodes, source.controls.nodes]
        rate_of = {state: rate for rate, state in source.promoted.items()}
        images = replica.image([rate_of.get(n, n) for n in np.concatenate(symbols).tolist()])
        piece = np.repeat(np.arange(len(mesh) - 1), len(nodes))
        inputs = whole.inputs(model, piece, np.tile(nodes, len(mesh) - 1))
        outputs = rewrite(model.scope, model.promoted, model.side, images)
        values = Tape(model.graph, np.concatenate([model.instant, model.fixed]), outputs)(inputs)
        curves = Piecewise(
            replica.clock.own(mesh), nodes, values.reshape(len(images), -1, len(nodes))
        )

        parameters = whole.fixed[: len(source.parameters)]
        constants = np.concatenate([np.zeros(0), *run.constants.values()])
        trajectory = Trajectory.of(source, curves, parameters, constants)
        entries = dict(trajectory.entries)
        for v in source.controls.variables:  # an input is what it was, whatever its bounds
            if int(v.nodes[0]) in run.inputs:
                free = np.full(len(v.nodes), math.inf)
                entries[v.name] = replace(entries[v.name], lower=-free, upper=free)
        boundaries = replica.clock.own(whole.boundaries)
        return Solution(
            status=solved.status,
            message=solved.message,
            objective=objective,
            iterations=solved.iterations,
            stats=solved.stats,
            _trajectory=replace(trajectory, entries=entries, boundaries=boundaries),
            _model=_evaluating(source, run),
        )


def _evaluating(source: Model, run: Run) -> Model:
    """The user's model as the experiment ran: with its end, its inputs and no objective."""
    controls = copy.copy(source.controls)
    given = np.isin(controls.nodes, list(run.inputs))
    controls.lower = np.where(given, -math.inf, controls.lower)
    controls.upper = np.where(given, math.inf, controls.upper)
    last = replace(source.phases[-1], end=source.graph.constant(run.tf))
    points = source.points
    where = np.where(points.where == source.phases[-1].end, last.end, points.where)
    return replace(
        source,
        controls=controls,
        phases=[*source.phases[:-1], last],
        points=replace(points, where=where),
        objective=None,
    )


def _sum_of_squares(scope: Scope, node: int, misfit: Misfit) -> int:
    graph = scope.graph
    times, targets, weights, constant = misfit.terms()
    if graph.kinds(node) & Kind.VARYING:
        points = [scope.functional(Functional(node, t)) for t in graph.constants(times).tolist()]
    else:
        points = [node] * len(times)
    misses = graph.map(Op.SUBTRACT, points, graph.constants(targets))
    terms = graph.map(Op.MULTIPLY, graph.map(Op.MULTIPLY, misses, misses), graph.constants(weights))
    return int(graph.row_sums([np.append(terms, graph.constant(constant))])[0])
