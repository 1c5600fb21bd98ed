"""The graph of one problem, with the meaning of each of its symbols."""

import math
import os
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.ops import Graph, Op


class Kind:
    """Bits for the kinds of symbol; `graph.kinds(node)` joins those that a node depends on."""

    TIME = 1
    STATE = 2
    RATE = 4
    ALGEBRAIC = 8
    CONTROL = 16
    CONTROL_RATE = 32
    PARAMETER = 64
    CONSTANT = 128
    FUNCTIONAL = 256
    INTERNAL = 512
    VARYING = TIME | STATE | RATE | ALGEBRAIC | CONTROL | CONTROL_RATE


class Functional(NamedTuple):
    """The value of `expression` at the node `time`; or its integral, if `time` is None."""

    expression: int
    time: int | None
    stage: int | None = None


class Scope:
    """A graph with its symbols' names, and the horizon that its times refer to."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.identity = os.urandom(16)  # the same in a pickled copy
        self.names: dict[int, str] = {}
        self.vectors: dict[int, tuple[str, int]] = {}  # name and size, by the first component
        self.rates: dict[int, int] = {}  # the symbol for the time derivative of a symbol
        self.functionals: dict[int, Functional] = {}
        self.boundaries: list[int] = []  # the start, the cuts between stages, and the end
        self.externals: dict[tuple[object, int], int] = {}  # by function and number of arguments
        self.cancelled: set[int] = set()  # the user's nodes that a factor of zero has removed
        self.time = self.symbol("t", Kind.TIME)
        self._functional_symbols: dict[Functional, int] = {}

    def symbol(self, name: str, kind: int) -> int:
        """Make a named symbol."""
        node = self.graph.symbol(kind)
        self.names[node] = name
        return node

    def rate(self, symbol: int) -> int:
        """The symbol for the time derivative of a state, or of one of its derivatives."""
        if symbol not in self.rates:
            self.rates[symbol] = self.symbol(f"der({self.names[symbol]})", Kind.RATE)
        return self.rates[symbol]

    def functional(self, meaning: Functional) -> int:
        """The symbol for a point value or an integral."""
        symbol = self._functional_symbols.get(meaning)
        if symbol is None:
            symbol = self._functional_symbols[meaning] = self.graph.symbol(Kind.FUNCTIONAL)
            self.functionals[symbol] = meaning
        return symbol

    def number(self, node: int) -> float | None:
        """The node's value if it is a plain number."""
        return self.graph.value(node) if self.graph.op(node) == Op.CONSTANT else None

    def symbols_in(self, nodes: ArrayLike, kinds: int = -1) -> Ints:
        """The symbols of the given kinds that the nodes depend on, in order of creation."""
        return self.graph.symbols_in(nodes, kinds)

    def check_time(self, time: int, what: str) -> None:
        """Refuse a time that cannot lie in the horizon, or that moves against the mesh."""
        if self.graph.kinds(time) & ~(Kind.PARAMETER | Kind.CONSTANT):
            raise ModelError(f"the time in {what} must be a number or a multiple of p.tf")
        value = self.number(time)
        if value is None:
            return
        ends = [self.number(node) for node in self.boundaries]
        start = ends[0] or 0.0
        end = math.inf if ends[-1] is None else ends[-1]
        slack = 4 * math.ulp(value) + (0.0 if ends[-1] is None else 1e-12 * (end - start))
        if not start - slack <= value <= end + slack:
            last = "tf" if ends[-1] is None else f"{end:.12g}"
            raise ModelError(
                f"the time {value:.12g} in {what} is outside the horizon [{start:.12g}, {last}]"
            )
        fixed = [(a, b) for a, b in pairwise(ends) if None not in (a, b)]
        if value not in ends and not any(a - slack <= value <= b + slack for a, b in fixed):  # type: ignore[operator]
            raise ModelError(
                f"the time {value:.12g} in {what} is a plain number, but the horizon is free there; "
                "write it as a multiple of the final time, such as 0.5 * p.tf, or cut the "
                "horizon at that time with p.split"
            )


def transfer(source: Scope, nodes: Ints, copy: Scope) -> Ints:
    """The same expressions in a pickled copy of their scope. Both may have grown since."""
    image: dict[int, int] = {}
    for node in source.graph.reachable(nodes).tolist():
        op = source.graph.op(node)
        operands = [image[operand] for operand in source.graph.operands(node)]
        if op == Op.CONSTANT:
            image[node] = copy.graph.constant(source.graph.value(node))
        elif (meaning := source.functionals.get(node)) is not None:
            inner, time = transfer(
                source, np.array([meaning.expression, meaning.time or 0]), copy
            ).tolist()
            image[node] = copy.functional(
                Functional(inner, None if meaning.time is None else time, meaning.stage)
            )
        elif op == Op.WHERE:
            image[node] = copy.graph.where(*operands)
        elif Op.SYMBOL < op < Op.ADD:
            image[node] = copy.graph.unary(op, *operands)
        elif Op.ADD <= op < Op.TABLE:
            image[node] = copy.graph.binary(op, *operands)
        elif node < len(copy.graph) and (copy.graph.op(node), copy.names.get(node)) == (
            op,
            source.names.get(node),
        ):
            image[node] = copy.graph.rebuild(node, operands)
        else:
            raise ModelError(
                f"{source.names.get(node, 'a table or function')} is newer than this copy of the problem"
            )
    return np.array([image[node] for node in nodes.ravel().tolist()]).reshape(nodes.shape)
