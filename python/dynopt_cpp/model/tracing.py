"""Tracing an ordinary Python function, and checking the trace against real calls."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.expression import nodes_of, wrap
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind, Scope


@dataclass(frozen=True)
class Trace:
    """A function as nodes: `inputs` in the shapes of its arguments, `outputs` in its result's."""

    function: Callable[..., Any]
    scope: Scope
    inputs: list[Ints]
    outputs: Ints
    tape: Tape

    def agrees(self, arguments: Sequence[Any]) -> bool:
        """Whether a real call gives what the trace gives. A call that raises proves nothing."""
        copies = [a if type(a) is float else _copy(a) for a in arguments]
        flat = np.concatenate(copies, axis=None)
        with np.errstate(all="ignore"):
            try:
                real = np.asarray(self.function(*copies), float).ravel()
            except (ValueError, ArithmeticError):
                return True
            if real.size != self.outputs.size:
                return False
            traced = self.tape(flat[:, None]).ravel()
            pairs = zip(traced.tolist(), real.tolist(), strict=True)
            if all(abs(ours - theirs) <= 1e-10 * abs(theirs) for ours, theirs in pairs):
                return True
            # Terms that cancel leave rounding far above the result's own size; a nudge measures it.
            nearby = self.tape((flat * (1 + 1e-9 * _wobble(flat.size, 1)))[:, None]).ravel()
            allowed = 1e-10 * np.abs(real) + np.abs(nearby - traced)
            same = (np.abs(traced - real) <= allowed) | (traced == real)
        return bool((same | (np.isnan(traced) & np.isnan(real))).all())


def trace(
    function: Callable[..., Any], arguments: Sequence[Any], kinds: Sequence[int] | None = None
) -> Trace | None:
    """Trace a function of floats and arrays like `arguments`, or return None if that is not safe.

    A branch on a value raises while tracing, so it is never frozen. Hidden state shows up in the
    spot checks, at the arguments and near them. `kinds` gives the `Kind` of each argument's
    symbols; a scalar of kind TIME is the scope's own time.
    """
    scope = Scope()
    inputs = [
        np.array(scope.time)
        if kind == Kind.TIME and np.ndim(a) == 0
        else scope.graph.symbols(np.size(a), kind).reshape(np.shape(a))
        for a, kind in zip(arguments, kinds or [Kind.STATE] * len(arguments), strict=True)
    ]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            outputs = nodes_of(scope, function(*(wrap(scope, nodes.copy()) for nodes in inputs)))
        tape = Tape(scope.graph, np.concatenate([nodes.ravel() for nodes in inputs]), outputs)
    except Exception:  # whatever went wrong, calling back gives the answer or the true error
        return None
    result = Trace(function, scope, inputs, outputs, tape)
    moved = [
        a + 1e-2 * _wobble(np.size(a), k + 2).reshape(np.shape(a)) * (np.abs(a) + 0.1)
        for k, a in enumerate(arguments)
    ]
    return result if result.agrees(arguments) and result.agrees(moved) else None


def _copy(argument: Any) -> Floats | float:
    array = np.array(argument, float)
    return array if array.ndim else float(array)


@lru_cache(maxsize=32)
def _wobble(count: int, seed: int) -> Floats:
    """Irregular numbers between 0.1 and 1.1, the same every time."""
    return 0.1 + (0.6180339887 * np.arange(seed, count + seed) ** 2) % 1
