"""The frozen model: a first-order DAE in stages, with its constraints and objective, as nodes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import Symbolic, nodes_of
from dynopt_cpp.model.ops import Graph, Tape
from dynopt_cpp.model.record import Record
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Scope
from dynopt_cpp.model.variables import Variable, numbers

T = TypeVar("T")
SIDE = 1e-4  # how far into an element, as a share of it, its ends read the symbol `side`
_NO_NUMBERS, _NO_NODES = np.zeros(0), np.zeros(0, np.int32)


class Group:
    """The variables of one kind, component by component."""

    def __init__(self, scope: Scope, variables: Sequence[Variable]) -> None:
        def joined(parts: list[Any], empty: Any = _NO_NUMBERS) -> Any:
            return np.concatenate(parts) if parts else empty

        self.variables = list(variables)
        self.nodes: Ints = joined([v.nodes for v in variables], _NO_NODES)
        self.labels = [scope.names[node] for node in self.nodes.tolist()]
        self.lower: Floats = joined([v.lower for v in variables])
        self.upper: Floats = joined([v.upper for v in variables])
        self.scale: Floats = joined([v.scale for v in variables])  # NaN where not given
        self.guess: Floats = joined([v.guess.start for v in variables])  # at t0; NaN likewise
        self.guess_end: Floats = joined([v.guess.end for v in variables])
        self.slices: dict[str, slice] = {}
        first = 0
        for v in variables:
            self.slices[v.name] = slice(first, first + len(v.nodes))
            first += len(v.nodes)

    def __len__(self) -> int:
        return len(self.nodes)


@dataclass(frozen=True)
class Rows:
    """Relations `lower <= node <= upper`, each node being its statement's left minus right side."""

    nodes: Ints
    lower: Floats  # 0 or -inf
    upper: Floats  # 0 or inf
    statements: list[Statement]

    def __len__(self) -> int:
        return len(self.nodes)


@dataclass(frozen=True)
class Phase:
    """One stage. Its `start` and `end` are nodes: numbers, or parameters where they are free."""

    start: int
    end: int
    equations: Rows
    path: Rows
    jump: Ints | None  # each state just after `start`, in terms of the values just before
    jump_statements: dict[int, Statement]  # by the index of the state


@dataclass(frozen=True)
class Functionals:
    """Symbols that stand for point values or for integrals of `expressions`."""

    symbols: Ints
    expressions: Ints
    where: Ints  # a point value's time as a node; an integral's stage, or -1 for all of them

    def __len__(self) -> int:
        return len(self.symbols)


@dataclass(frozen=True, eq=False)
class Model:
    """A problem at one moment of its stating. It never changes, so set-up can be kept with it.

    Second and higher derivatives have become hidden states, and free times hidden parameters.
    Whatever selects a branch by time alone (`dy.where`, tables, `floor`) reads the symbol `side`
    in place of `time`. Set it to the time; at a break point, to a time just inside the wanted side.
    """

    scope: Scope
    time: int
    side: int
    states: Group
    rates: Ints
    algebraics: Group
    controls: Group
    control_rates: Ints  # zero unless the control is piecewise linear
    parameters: Group
    constants: Group
    phases: list[Phase]
    conditions: Rows  # point constraints, the end values among them
    initial: Ints  # each state's initial value in terms of parameters and constants, or -1
    final: Ints
    points: Functionals
    integrals: Functionals
    objective: int | None  # to be minimized
    sign: float  # the user's objective is this times ours
    promoted: dict[int, int]  # the hidden state for each derivative that has one of its own
    places: dict[str, str]
    record: Record  # what it was frozen from, for deriving other models
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def graph(self) -> Graph:
        """The graph that the nodes belong to."""
        return self.scope.graph

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """All declarations by name."""
        groups = (self.states, self.algebraics, self.controls, self.parameters, self.constants)
        return {v.name: v for group in groups for v in group.variables}

    @cached_property
    def instant(self) -> Ints:
        """The symbols that vary with time, in the order that every point evaluation uses."""
        parts = [self.states.nodes, self.rates, self.algebraics.nodes, self.controls.nodes]
        return np.concatenate([*parts, self.control_rates, [self.time, self.side]]).astype(np.int32)

    @cached_property
    def fixed(self) -> Ints:
        """The symbols that do not vary with time: parameters, then constants."""
        return np.concatenate([self.parameters.nodes, self.constants.nodes])

    @cached_property
    def path_statements(self) -> list[Statement]:
        """The path constraints of all stages, each once."""
        return list(dict.fromkeys(s for phase in self.phases for s in phase.path.statements))

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """Set-up that is built on first use and then shared, also between threads."""
        kept: T = self._kept[key] if key in self._kept else self._kept.setdefault(key, build())
        return kept

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    def evaluate_fixed(self, nodes: ArrayLike, parameters: Floats, constants: Floats) -> Floats:
        """The values of nodes that depend on parameters and constants alone."""
        key = ("fixed", np.asarray(nodes, np.int32).tobytes())
        tape = self.keep(key, lambda: Tape(self.graph, self.fixed, nodes))
        return tape(np.concatenate([parameters, constants]))

    def boundaries(self, parameters: Floats) -> Floats:
        """The start, the cuts between stages and the end, as real times."""

        def compiled() -> Tape:
            nodes = [self.phases[0].start, *(phase.end for phase in self.phases)]
            return Tape(self.graph, self.parameters.nodes, nodes)

        return self.keep("boundaries", compiled)(parameters)

    def find(self, key: Any, what: str) -> tuple[Variable, slice]:
        """The variable, and its components, that a name, a variable or one component refers to."""
        if isinstance(key, Symbolic):
            nodes_of(self.scope, key)
        name = key.name if isinstance(key, Symbolic) else key
        if isinstance(name, str):
            if name in self.variables:
                return self.variables[name], slice(None)
            vector, _, index = name.removesuffix("]").rpartition("[")
            variable = self.variables.get(vector)
            if variable and variable.shape and index.isdigit() and int(index) < variable.shape[0]:
                return variable, slice(int(index), int(index) + 1)
        known = ", ".join(list(self.variables)[:12])
        raise ModelError(f"{key!r} in {what} is not a variable of this problem, which has {known}")

    def constant_values(self, changes: Mapping[Any, Any] | None) -> Floats:
        """The constants' values, with those that a call changes."""
        values = self.constants.guess.copy()
        if changes is not None and not isinstance(changes, Mapping):
            raise ModelError(f"constants must map names to values, not {changes!r}")
        for key, value in (changes or {}).items():
            variable, part = self.find(key, "constants")
            if variable.name not in self.constants.slices:
                raise ModelError(f"{variable.name} is not a constant; declare it with p.constant")
            shape = variable.shape if part == slice(None) else ()
            target = values[self.constants.slices[variable.name]]
            target[part] = numbers(value, shape, f"the constant {variable.name}")
        return values
