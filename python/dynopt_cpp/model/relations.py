"""Equations and constraints as the user wrote them, each with its place in the source."""

import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import Relation, Symbolic, nodes_of
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Scope, transfer

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_EXAMPLES = os.path.join(_PACKAGE, "examples")


def caller() -> str:
    """The file and line of the user's code that is running."""
    frame = sys._getframe(1)
    while frame.f_back and (file := frame.f_code.co_filename).startswith(_PACKAGE):
        if file.startswith(_EXAMPLES):
            break
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno}"


@dataclass(frozen=True, slots=True)
class Statement:
    """One scalar relation between two nodes. `sign` is "==", "<=" or ">="."""

    left: int
    sign: str
    right: int
    place: str
    stage: int | None = None

    def text(self, scope: Scope) -> str:
        """The relation in the user's names."""
        return f"{describe(scope, self.left)} {self.sign} {describe(scope, self.right)}"

    def cite(self, scope: Scope) -> str:
        """The relation and where it was written."""
        return f"{self.text(scope)} ({self.place})" if self.place else self.text(scope)


def statements(scope: Scope, given: Any, verb: str, stage: int | None) -> Iterator[Statement]:
    """The scalar statements in a relation, or in any collection of relations."""
    if isinstance(given, Relation):
        sides = [given.left.ravel(), given.right.ravel()]
        if given.scope is not scope:
            nodes_of(scope, given)  # refuses all but a copy's
            sides = [transfer(given.scope, side, scope) for side in sides]
        place = caller()
        for left, right in zip(sides[0].tolist(), sides[1].tolist(), strict=True):
            statement = Statement(left, given.sign, right, place, stage)
            if not _holds_always(scope, statement):
                yield statement
    elif isinstance(given, bool | np.bool_):
        raise ModelError(
            f"{verb} got {given}: the relation compares plain numbers, and no variable"
        )
    elif isinstance(given, Symbolic | str) or not hasattr(given, "__iter__"):
        raise ModelError(f"{verb} takes a relation made with ==, <= or >=, not {given!r}")
    else:
        for member in given:
            yield from statements(scope, member, verb, stage)


def _holds_always(scope: Scope, statement: Statement) -> bool:
    """Whether it is a limit at infinity, such as x <= inf; other uses of infinity are refused."""
    graph = scope.graph
    for node, open_sign in ((statement.right, "<="), (statement.left, ">=")):
        if graph.op(node) == Op.CONSTANT and math.isinf(value := graph.value(node)):
            if statement.sign == "==" or (statement.sign == open_sign) != (value > 0):
                raise ModelError(f"{statement.cite(scope)} can never hold")
            return True
    return False
