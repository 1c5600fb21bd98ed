"""From a node to the statement that the user wrote it in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Ints
from dynopt_cpp.model.freeze import symbols_behind
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model

_CHOSEN = Kind.STATE | Kind.ALGEBRAIC | Kind.CONTROL | Kind.PARAMETER


class Source(NamedTuple):
    """The objective, or a statement with its left minus its right side, in the user's nodes."""

    node: int
    role: str
    statement: Statement | None = None

    @property
    def stage(self) -> int | None:
        """The stage that it holds in, or None for all."""
        stage = None if self.statement is None else self.statement.stage
        return stage - 1 if stage and self.role == "jump" else stage

    def text(self, model: Model) -> str:
        """Such as "the equation der(x) == u (tank.py, line 7)"."""
        if self.statement is not None:
            return f"the {self.role} {self.statement.cite(model.scope)}"
        return f"the objective {describe(model.scope, self.node)} ({model.record.objective_place})"


def sources(model: Model) -> list[Source]:
    """All that was stated."""
    record = model.record
    roles = {"equation": record.equations, "constraint": record.constraints, "jump": record.jumps}
    found = [
        Source(model.graph.binary(Op.SUBTRACT, s.left, s.right), role, s)
        for role, stated in roles.items()
        for s in stated
    ]
    return found if record.objective is None else [*found, Source(record.objective, "objective")]


def behind(model: Model, roots: ArrayLike) -> Ints:
    """All nodes that the roots use, also inside point values and integrals."""
    functionals = model.scope.functionals
    inner = {
        functionals[s].expression for s in symbols_behind(model.scope, roots) if s in functionals
    }
    return model.graph.reachable(np.append(roots, list(inner)))


def source_of(model: Model, node: int) -> Source:
    """The first statement that uses the node."""
    every = sources(model)
    while len(every) > 1:
        first, second = every[: len(every) // 2], every[len(every) // 2 :]
        every = first if node in behind(model, [source.node for source in first]) else second
    return every[0]


def variables_in(model: Model, nodes: list[int]) -> list[str]:
    """The names of the unknowns that the nodes depend on."""
    scope = model.scope
    used = set(symbols_behind(scope, nodes))
    used |= {state for state, rate in scope.rates.items() if rate in used}
    return [scope.names[s] for s in sorted(used) if scope.graph.kinds(s) & _CHOSEN]
