"""One experiment's copy of a model, inside the problem that fits them all.

The copies share the parameters and one horizon, that of the longest experiment. A shorter one is
stretched to it (in a split problem, its last stage is), so each copy has a clock of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.estimation.measurements import Series
from dynopt_cpp.estimation.misfit import Misfit
from dynopt_cpp.model.expression import Expr, nodes_of
from dynopt_cpp.model.freeze import symbols_behind
from dynopt_cpp.model.functions import der, where
from dynopt_cpp.model.record import Record
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Functional, Kind
from dynopt_cpp.model.variables import Guess, Profile, Variable

_GUESS_POINTS = 200


@dataclass(frozen=True)
class Run:
    """An experiment in the model's terms. `suffix` sets its variables' names apart."""

    suffix: str
    tf: float
    constants: dict[str, Floats]
    inputs: dict[int, int]
    series: list[Series]
    rows: int


@dataclass(frozen=True)
class Clock:
    """Between an experiment's time and the shared one. They agree up to `cut`."""

    cut: float
    own_end: float
    shared_end: float

    def shared(self, t: Floats) -> Floats:
        """The shared times of the experiment's times."""
        return _stretched(t, self.cut, self.own_end, self.shared_end)

    def own(self, t: Floats) -> Floats:
        """The experiment's times of shared times."""
        return _stretched(t, self.cut, self.shared_end, self.own_end)


def _stretched(t: Floats, cut: float, old: float, new: float) -> Floats:
    return t if old == new else np.where(t <= cut, t, np.interp(t, [cut, old], [cut, new]))


class Replica:
    """Adds a run's variables and statements to `joint`, whose scope is a copy of the source's."""

    def __init__(self, source: Record, joint: Record, run: Run) -> None:
        self.run, self._source, self._joint = run, source, joint
        scope = self._scope = joint.scope
        cut, end = map(scope.graph.value, scope.boundaries[-2:])
        self.clock = Clock(cut, run.tf, end)
        t, ratio = Expr(scope, scope.time), (run.tf - cut) / (end - cut)
        time, self._pace = (t if ratio == 1 else cut + (t - cut) * ratio), ratio
        if len(scope.boundaries) > 2 and ratio != 1:
            time, self._pace = where(t <= cut, t, time), where(t <= cut, 1.0, ratio)
        self.curves: list[str] = []  # the names of its variables that vary with time
        self._image = {scope.time: time.node}

        copied = [v for v in source.variables.values() if v.kind != Kind.PARAMETER]
        for variable in sorted(copied, key=lambda v: v.kind != Kind.CONSTANT):  # grids use these
            if int(variable.nodes[0]) not in run.inputs:
                self._declare(variable)
        stated = source.equations + source.constraints + source.jumps
        roots = [node for s in stated for node in (s.left, s.right)]
        self._map_inputs()
        self._map_functionals(roots + [series.node for series in run.series])
        joint.equations += self._statements(source.equations, Kind.VARYING)
        joint.constraints += self._statements(source.constraints, ~(Kind.TIME | Kind.CONSTANT))
        joint.jumps += self._statements(source.jumps, -1)
        self.observed = self.image([series.node for series in run.series])
        self.misfits = [Misfit(self.clock.shared(s.t), s.values, s.sigma) for s in run.series]

    def image(self, nodes: ArrayLike) -> Ints:
        """The source's nodes in this copy's variables."""
        return self._scope.graph.substitute(nodes, list(self._image), list(self._image.values()))

    def observe(
        self, read: Callable[[Ints, Floats], Floats], times: Sequence[Floats]
    ) -> list[Floats]:
        """Each series at its own shared times, by one call of `read` on all nodes and times."""
        t, places = np.unique(np.concatenate(times), return_inverse=True)
        ends = np.cumsum([len(own) for own in times])
        return list(map(np.take, read(self.observed, t), np.split(places, ends[:-1])))

    def _declare(self, variable: Variable) -> None:
        scope, name = self._scope, variable.name + self.run.suffix
        if name in self._joint.variables:
            raise ModelError(f"the name {name!r} is needed for an experiment's {variable.name}")
        labels = [scope.names[node] + self.run.suffix for node in variable.nodes.tolist()]
        nodes = np.array([scope.symbol(label, variable.kind) for label in labels], np.int32)
        for old, new in zip(variable.nodes.tolist(), nodes.tolist(), strict=True):
            self._image[old], order = new, 0
            while old in self._source.scope.rates:
                if variable.kind == Kind.CONTROL:
                    scope.rates[new] = scope.symbol(f"der({scope.names[new]})", Kind.CONTROL_RATE)
                old, new, order = scope.rates[old], scope.rate(new), order + 1
                self._image[old] = (Expr(scope, new) / self._pace**order).node
                # The first derivative on the shared clock would have to jump at the last cut.
                if order > 1 and isinstance(self._pace, Expr):
                    raise ModelError(
                        "experiments of different lengths cannot share a split problem with second "
                        f"derivatives; declare der({variable.name}) as a state of its own"
                    )
        self._joint.variables[name] = replace(
            variable,
            name=name,
            nodes=nodes,
            guess=self._guess(variable),
            profile=self._profile(variable.profile),
        )
        self.curves += [name] if variable.kind & Kind.VARYING else []
        self._joint.places[name] = self._source.places[variable.name]

    def _guess(self, variable: Variable) -> Guess:
        """A constant's value; else the user's guess; else the measurements, if there are any."""
        guess, clock = variable.guess, self.clock
        if variable.kind == Kind.CONSTANT:
            value = self.run.constants[variable.name]
            return Guess(value, value)
        function = guess.function
        if function is None and np.isnan(guess.start).all():
            function = _through_samples(variable, self.run.series)
        if function is None:
            return guess
        return replace(guess, function=_OnClock(function, clock))

    def _profile(self, profile: Profile | None) -> Profile | None:
        if profile is None or not isinstance(profile.grid, tuple):
            return profile
        grid = nodes_of(self._scope, list(profile.grid)).tolist()
        times = [
            self._time(node) for node in grid if (self._scope.number(node) or 0) <= self.run.tf
        ]
        return type(profile)([Expr(self._scope, time) for time in times])

    def _map_inputs(self) -> None:
        scope = self._scope
        given = dict(self.run.inputs)
        for control, node in self.run.inputs.items():
            if control in scope.rates:
                given[scope.rates[control]] = der(Expr(scope, node)).node
        self._image.update(zip(given, self.image(list(given.values())).tolist(), strict=True))

    def _map_functionals(self, roots: list[int]) -> None:
        """Point values and integrals, level by level, as one may stand inside another."""
        scope, graph = self._scope, self._scope.graph
        pending = [s for s in symbols_behind(scope, roots) if s in scope.functionals]
        while pending:
            waiting = set(pending)
            inner = [scope.functionals[symbol].expression for symbol in pending]
            for symbol, old, new in zip(pending, inner, self.image(inner).tolist(), strict=True):
                nested = graph.kinds(old) & Kind.FUNCTIONAL
                if nested and waiting.intersection(scope.symbols_in([old]).tolist()):
                    continue
                _, time, stage = scope.functionals[symbol]
                if time is None:
                    meaning = Functional((Expr(scope, new) * self._pace).node, None, stage)
                else:
                    meaning = Functional(new, self._time(time))
                is_plain = time is not None and not graph.kinds(new) & Kind.VARYING
                self._image[symbol] = new if is_plain else scope.functional(meaning)
            pending = [symbol for symbol in pending if symbol not in self._image]

    def _time(self, node: int) -> int:
        """A stated time on the shared clock. The problem's end is the experiment's end."""
        scope, clock = self._scope, self.clock
        if node == self._source.scope.boundaries[-1] or scope.number(node) == clock.own_end:
            return scope.boundaries[-1]
        if (value := scope.number(node)) is None:
            time = Expr(scope, int(self.image([node])[0]))
            ratio = (clock.shared_end - clock.cut) / (clock.own_end - clock.cut)
            return (time + (ratio - 1) * np.maximum(time - clock.cut, 0)).node
        if value > clock.own_end:
            raise ModelError(
                f"the problem uses the time {value:g}, after an experiment's tf = {clock.own_end:g}"
            )
        return scope.graph.constant(float(clock.shared(np.array(value))))

    def _statements(self, stated: list[Statement], kinds: int) -> list[Statement]:
        """The copies, less those that the inputs have left with nothing of the given kinds."""
        graph = self._scope.graph
        lefts = self.image([s.left for s in stated]).tolist()
        rights = self.image([s.right for s in stated]).tolist()
        return [
            replace(s, left=left, right=right)
            for s, left, right in zip(stated, lefts, rights, strict=True)
            if (graph.kinds(left) | graph.kinds(right)) & kinds
        ]


@dataclass(frozen=True)
class _OnClock:
    """A function of an experiment's time, called with the shared time."""

    function: Callable[[float], ArrayLike]
    clock: Clock

    def __call__(self, t: float) -> ArrayLike:
        return self.function(float(self.clock.own(np.array(t))))


def _through_samples(variable: Variable, series: list[Series]) -> Callable[[float], Floats] | None:
    """A line through the means of neighbouring samples, if every component is measured."""
    measured = {s.node: s for s in series if len(s.t)}
    if not all(node in measured for node in variable.nodes.tolist()):
        return None
    lines = []
    for node in variable.nodes.tolist():
        samples = measured[node]
        groups = np.array_split(np.argsort(samples.t), min(len(samples.t), _GUESS_POINTS))
        lines.append(
            [[part[group].mean() for group in groups] for part in (samples.t, samples.values)]
        )

    def guess(t: float) -> Floats:
        return np.array([np.interp(t, xs, ys) for xs, ys in lines]).reshape(variable.shape)

    return guess
