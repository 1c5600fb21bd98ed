"""A model made from another by adding hidden variables and restating constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.freeze import freeze, symbols_behind
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import Guess, Profile, Variable
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.results.values import Sensitivities


class Draft:
    """The record of a derived model, while it is being written."""

    def __init__(self, model: Model) -> None:
        self.model, self.record = model, model.record.copy()
        self.meanings: dict[int, int] = {}  # what new symbols stand for, in the model's nodes
        self._origins: dict[Statement, Statement] = {}

    @property
    def is_changed(self) -> bool:
        """Whether it states anything other than the model does."""
        ours, theirs = self.record, self.model.record
        return len(ours.variables) > len(theirs.variables) or ours.constraints != theirs.constraints

    def variable(
        self,
        kind: int,
        label: str,
        *,
        guess: float,
        lower: float = -np.inf,
        scale: float = np.nan,
        profile: Profile | None = None,
    ) -> int:
        """Declare a hidden scalar, and return its symbol."""
        name = f"{label} #{len(self.record.variables)}"
        nodes = np.array([self.record.scope.symbol(name, kind)], np.int32)
        low, high, size, start = np.array([[lower], [np.inf], [scale], [guess]])
        self.record.variables[name] = Variable(
            name, kind, (), nodes, low, high, size, Guess(start, start), profile, hidden=True
        )
        return int(nodes[0])

    def declaration(self, symbol: int) -> Variable | None:
        """The variable that a symbol is a component of; None for the state of a derivative."""
        label, variables = self.record.scope.names[symbol], self.record.variables
        return variables.get(label) or variables.get(label.rpartition("[")[0])

    def as_stated(self, nodes: list[int]) -> Ints:
        """The nodes with each new symbol written as what it stands for."""
        return self.model.graph.substitute(nodes, list(self.meanings), list(self.meanings.values()))

    def substitute(self, images: dict[int, int]) -> None:
        """Replace nodes wherever they stand, also inside point values and integrals."""
        record, scope, images = self.record, self.record.scope, dict(images)
        stated = record.equations + record.constraints + record.jumps
        roots = [record.objective or 0, *(node for s in stated for node in (s.left, s.right))]
        inner: dict[int, int] = {}
        for symbol in symbols_behind(scope, roots):
            if (meaning := scope.functionals.get(symbol)) is not None:
                if meaning.expression not in inner:
                    (inner[meaning.expression],) = self._images([meaning.expression], images)
                if inner[meaning.expression] != meaning.expression:
                    images[symbol] = scope.functional(
                        meaning._replace(expression=inner[meaning.expression])
                    )
        objective, *sides = self._images(roots, images)
        new = {
            s: replace(s, left=a, right=b)
            for s, a, b in zip(stated, sides[::2], sides[1::2], strict=True)
        }
        record.objective = record.objective and objective
        record.equations, record.jumps = (
            [new[s] for s in own] for own in (record.equations, record.jumps)
        )
        self.restate({s: [new[s]] for s in record.constraints})

    def _images(self, nodes: list[int], images: dict[int, int]) -> list[int]:
        return list(
            self.model.graph.substitute(nodes, list(images), list(images.values())).tolist()
        )

    def suggest(self, symbol: int, start: float, end: float) -> None:
        """Give a ramp as the guess of one component, unless the user gave a guess."""
        v = self.declaration(symbol)
        if (
            v is not None
            and v.guess.function is None
            and np.isnan(v.guess.start[symbol - v.nodes[0]])
        ):
            here = v.nodes == symbol
            ramp = Guess(np.where(here, start, v.guess.start), np.where(here, end, v.guess.end))
            self.record.variables[v.name] = replace(v, guess=ramp)

    def restate(self, pieces: dict[Statement, list[Statement]]) -> None:
        """Replace some constraints, each by any number of others whose multipliers add up to its own."""
        self.record.constraints = [
            new for s in self.record.constraints for new in pieces.get(s, [s])
        ]
        self._origins |= {new: self._origins.get(s, s) for s, own in pieces.items() for new in own}

    def finish(self) -> "Derived":
        """Freeze it, with the same hidden states as the model."""
        higher = [self.model.scope.rates[rate] for rate in self.model.promoted]
        return Derived(self.model, freeze(self.record, higher), self._origins)


@dataclass(frozen=True, eq=False)
class Derived:
    """`model` has the variables of `stated`, and after each kind its own."""

    stated: Model
    model: Model
    origins: dict[Statement, Statement]
    _sources: WeakKeyDictionary[Solution, Solution] = field(default_factory=WeakKeyDictionary)

    def restricted(self, solution: Solution) -> Solution:
        """A solution of `model` as one of `stated`."""
        curves, kept = _curves(self.stated), _kept_fixed(self.stated, self.model)
        whole, inner = solution._trajectory, solution._sensitivities
        parameters, constants = np.split(whole.fixed[kept], [len(self.stated.parameters)])
        trajectory = Trajectory.of(self.stated, whole.curves.select(curves), parameters, constants)
        result = replace(
            solution,
            _trajectory=replace(trajectory, boundaries=whole.boundaries),
            _model=self.stated,
            _sensitivities=None if inner is None else _Restricted(inner, curves, kept),
            _duals=self._duals(solution._duals),
        )
        self._sources[result] = solution
        return result

    def widened(self, guess: Solution | None) -> Solution | None:
        """For a warm start: the solution that a guess was restricted from, if it was."""
        return guess if guess is None else self._sources.get(guess, guess)

    def _duals(self, duals: Mapping[str, Any]) -> dict[str, Any]:
        stated, model, duals = self.stated, self.model, dict(duals)
        if "bounds" in duals:
            duals["bounds"] = duals["bounds"].select(_curves(stated))
        if "path" in duals:
            values = self._folded(
                duals["path"].values, model.path_statements, stated.path_statements
            )
            duals["path"] = replace(duals["path"], values=values)
        if "conditions" in duals:
            duals["conditions"] = self._folded(
                duals["conditions"], model.conditions.statements, stated.conditions.statements
            )
        return duals

    def _folded(self, values: Floats, ours: list[Statement], theirs: list[Statement]) -> Floats:
        row_of = {s: row for row, s in enumerate(theirs)}
        rows = np.array([row_of.get(self.origins.get(s, s), len(theirs)) for s in ours], int)
        folded = np.zeros((len(theirs) + 1, *values.shape[1:]))
        np.add.at(folded, rows[: len(values)], values[: len(rows)])
        return folded[:-1]


def _curves(stated: Model) -> slice:
    return slice(len(stated.states) + len(stated.algebraics) + len(stated.controls))


def _kept_fixed(stated: Model, model: Model) -> Ints:
    return np.r_[: len(stated.parameters), len(model.parameters) : len(model.fixed)].astype(int)


@dataclass(frozen=True)
class _Restricted:
    """Sensitivities without the hidden variables."""

    inner: Sensitivities
    curves: slice
    kept: Ints

    def objective(self, columns: Ints) -> Floats:
        return self.inner.objective(self.kept[columns])

    def trajectories(self, columns: Ints) -> list[Trajectory]:
        return [
            replace(change, curves=change.curves.select(self.curves), fixed=change.fixed[self.kept])
            for change in self.inner.trajectories(self.kept[columns])
        ]
