"""What a simulation is given: parameters, controls and initial states."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import Expr, nodes_of, scope_of
from dynopt_cpp.model.ops import Op, Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Functionals, Model
from dynopt_cpp.model.switches import break_points, read_side
from dynopt_cpp.model.tracing import trace
from dynopt_cpp.model.variables import Variable, numbers
from dynopt_cpp.simulation.sampling import tabulate

_SCAN = 4096  # intervals at which the inputs are searched for narrow peaks
_MOST_SIGNALS = 200
_MOST_PEAKS = 500


class Scenario:
    """The `values` and `constants` of one simulation, checked.

    A control is either a number in `levels`, or a node of time, `side` and `model.fixed` in
    `inputs`, which holds -1 for the others. `states` and `algebraics` are NaN where not given.
    `guessed` names the variables that fell back on their guess.
    """

    def __init__(self, model: Model, values: Any, constants: Any, tol: float = 1e-9) -> None:
        """A control that cannot be traced is tabulated to the relative `tol`."""
        if values is not None and not isinstance(values, Mapping):
            raise ModelError(f"values must map controls and parameters to values, not {values!r}")
        self.model, self._tol = model, tol
        self.parameters = np.full(len(model.parameters), np.nan)
        self.constants = model.constant_values(constants)
        self.states = np.full(len(model.states), np.nan)
        self.algebraics = np.full(len(model.algebraics), np.nan)
        self.levels = np.full(len(model.controls), np.nan)
        self.inputs: Ints = np.full(len(model.controls), -1, np.int32)
        self.guessed: list[str] = []
        self._traced: list[int] = []
        self._jumps = np.zeros(0)
        given = [(*model.find(key, "values"), value) for key, value in (values or {}).items()]
        for variable, part, value in given:
            if variable.kind != Kind.CONTROL:
                self._set_number(variable, part, value)
        self._guess_parameters()
        self.fixed = np.concatenate([self.parameters, self.constants])
        self.boundaries = model.boundaries(self.parameters)
        if (np.diff(self.boundaries) < 0).any() or self.boundaries[-1] == self.boundaries[0]:
            raise ModelError(
                f"the times of the stages must increase, but are {self.boundaries.tolist()}"
            )
        for variable, part, value in given:
            if variable.kind == Kind.CONTROL:
                self._set_control(variable, part, value)
        self._guess_controls()

    def mesh(self, stage: int, with_switches: bool = True) -> Floats:
        """A stage's ends, and the times in it at which an integrator has to stop."""
        model = self.model
        start, end = self.boundaries[stage : stage + 2]
        stops = [self._jumps, self._narrow_peaks(stage)]
        if with_switches:
            stops.append(break_points(model, stage, self.parameters, self.constants))
        if with_switches and self._traced:  # the controls are integrands too
            nodes = np.array(self._traced)
            driven = replace(model, integrals=Functionals(nodes, nodes, np.full(len(nodes), -1)))
            stops.append(break_points(driven, stage, self.parameters, self.constants))
        gap = max(1e-12 * (end - start), 16 * np.spacing(max(abs(start), abs(end))))
        times = np.sort(np.concatenate(stops))
        times = times[(times > start + gap) & (times < end - gap)]
        return np.concatenate([[start], times[np.diff(times, prepend=-np.inf) > gap], [end]])

    def _narrow_peaks(self, stage: int) -> Floats:
        """Where a function of time alone has a peak that a long step could miss."""
        model, graph = self.model, self.model.graph
        roots = np.concatenate(
            [
                self.inputs[self.inputs >= 0],
                model.phases[stage].equations.nodes,
                model.integrals.expressions,
            ]
        )
        roots = roots[graph.kinds_of(roots) & Kind.TIME > 0]
        if not len(roots):
            return np.zeros(0)
        found = graph.reachable(roots)
        timed = graph.kinds_of(found) & ~(Kind.PARAMETER | Kind.CONSTANT) == Kind.TIME
        if (graph.ops(found) == Op.CALL).any():  # a black box is too slow to scan
            timed[np.argmax(graph.ops(found) == Op.CALL) :] = False
        times = np.linspace(self.boundaries[stage], self.boundaries[stage + 1], _SCAN + 1)
        signals = self._evaluate(found[timed][-_MOST_SIGNALS:], times)
        with np.errstate(invalid="ignore"):
            turns = np.diff(np.sign(np.diff(signals)), axis=1)
            rows, places = np.nonzero(np.abs(turns) == 2)
            places, reach = places + 1, _SCAN // 64
            around = signals[rows[:, None], np.clip(places[:, None] + [-reach, reach], 0, _SCAN)]
            height = np.abs(around - signals[rows, places][:, None]).min(axis=1)
            narrow = (height > 0.05 * np.ptp(signals, axis=1)[rows]) & (
                np.bincount(rows)[rows] < _MOST_PEAKS
            )
        return times[places[narrow]]

    def _evaluate(self, nodes: Ints, times: Floats) -> Floats:
        model = self.model
        used = np.isin(model.fixed, model.scope.symbols_in(nodes))
        tape = Tape(model.graph, np.r_[model.time, model.side, model.fixed[used]], nodes)
        return tape(
            np.vstack([times, times, np.repeat(self.fixed[used, None], len(times), axis=1)])
        )

    def _set_number(self, variable: Variable, part: slice, value: Any) -> None:
        model = self.model
        group, target = {
            Kind.STATE: (model.states, self.states),
            Kind.ALGEBRAIC: (model.algebraics, self.algebraics),
            Kind.CONTROL: (model.controls, self.levels),
            Kind.PARAMETER: (model.parameters, self.parameters),
            Kind.CONSTANT: (model.constants, self.constants),
        }[variable.kind]
        shape = variable.shape if part == slice(None) else ()
        what = f"the value of {variable.name}"
        target[group.slices[variable.name]][part] = numbers(value, shape, what)

    def _guess_parameters(self) -> None:
        group = self.model.parameters
        for k in np.flatnonzero(np.isnan(self.parameters)).tolist():
            if np.isnan(group.guess[k]):
                raise ModelError(
                    f"the parameter {group.labels[k]} has no value; give it in values="
                )
            self.parameters[k] = group.guess[k]
            self.guessed.append(group.labels[k])

    def _guess_controls(self) -> None:
        group, (start, end) = self.model.controls, self.boundaries[[0, -1]]
        for variable in group.variables:
            rows, guess = group.slices[variable.name], variable.guess
            missing = np.flatnonzero(np.isnan(self.levels[rows]))
            if not len(missing):
                continue
            if len(missing) < len(guess.start) or (np.isnan(guess.start[0]) and not guess.function):
                raise ModelError(
                    f"the control {group.labels[rows.start + missing[0]]} has no value; give it a "
                    "number or a function of time in values="
                )
            self.guessed.append(variable.name)
            value: Any = guess.function or guess.start.reshape(variable.shape)
            if not guess.function and (guess.start != guess.end).any():
                share = (Expr(self.model.scope, self.model.time) - start) / (end - start)
                value = value + share * (guess.end - guess.start).reshape(variable.shape)
            self._set_control(variable, slice(None), value)

    def _set_control(self, variable: Variable, part: slice, value: Any) -> None:
        rows = np.arange(len(self.levels))[self.model.controls.slices[variable.name]][part]
        is_list = isinstance(value, list | tuple) and len(value) == len(rows)
        if is_list and variable.shape and part == slice(None):
            for k, member in enumerate(value):
                self._set_control(variable, slice(k, k + 1), member)
        elif callable(value) or scope_of(value):
            self.inputs[rows] = self._as_nodes(value, len(rows), f"the value of {variable.name}")
            self.levels[rows] = 0.0
        else:
            self._set_number(variable, part, value)

    def _as_nodes(self, value: Any, count: int, what: str) -> Ints:
        model, scope = self.model, self.model.scope
        if callable(value):
            times = self.boundaries[0] + np.ptp(self.boundaries) * np.array([0, 0.382, 0.854])
            if scope_of(value(float(times[0]))) is None:  # it holds none of the problem's symbols
                traced = trace(value, [times[0]], [Kind.TIME])
                if traced is None or not all(traced.agrees([t]) for t in times[1:]):
                    return self._tabulated(value, count, what)
            value = value(Expr(scope, model.time))
        nodes = nodes_of(scope, value).ravel()
        if len(nodes) not in (1, count):
            raise ModelError(f"{what} must have {count} components, not {len(nodes)}")
        if (model.graph.kinds_of(nodes) & ~(Kind.TIME | Kind.PARAMETER | Kind.CONSTANT)).any():
            raise ModelError(
                f"{what} may depend on time, parameters and constants only; for feedback, declare "
                "an algebraic variable with its equation"
            )
        nodes = read_side(scope, nodes, model.side)
        self._traced += nodes.tolist()
        return nodes

    def _tabulated(self, function: Callable[[Any], Any], count: int, what: str) -> Ints:
        graph, shape = self.model.graph, (count,) if count > 1 else ()

        def sample(times: Floats) -> Floats:
            returned = _call_on_array(function, times, count)
            returned = [function(t) for t in times.tolist()] if returned is None else returned
            try:
                values = np.array(returned, float).reshape(len(times), count)
                if np.isfinite(values).all():
                    return values
            except (TypeError, ValueError):
                pass
            pairs = zip(returned, times, strict=True)
            return np.array([numbers(v, shape, f"{what} at t = {t:.12g}") for v, t in pairs])

        breaks, tables, jumps = tabulate(sample, self.boundaries[[0, -1]], self._tol, what)
        self._jumps = np.concatenate([self._jumps, jumps])
        nodes = [
            graph.lookup(graph.add_table(breaks, pieces), self.model.time) for pieces in tables
        ]
        return read_side(self.model.scope, np.array(nodes), self.model.side)


def _call_on_array(function: Callable[[Any], Any], times: Floats, count: int) -> Any:
    """The function's values from one call, if it takes arrays as an interpolator does."""
    try:
        values = np.array(function(times.copy()), float).reshape(count, len(times)).T
        checked = np.linspace(0, len(times) - 1, 7).astype(int)
        singly = np.reshape([function(t) for t in times[checked].tolist()], (-1, count))
    except Exception:  # calling it time by time gives the answer or the true error
        return None
    return values if np.allclose(values[checked], singly, rtol=1e-13, atol=0) else None
