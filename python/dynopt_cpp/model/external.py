"""Black boxes: Python functions that cannot be traced."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import Expr, nodes_of, scope_of

# Relative steps that balance truncation against rounding in central differences.
_FIRST_STEP = 6e-6
_SECOND_STEP = 1e-4


def external(
    function: Callable[..., Any], outputs: int, jacobian: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """Wrap a function of floats so that it can be called on expressions.

    It takes one float for each argument and returns `outputs` floats, or a bare float for one.
    `jacobian` takes the same arguments and returns a row for each output; without it the function
    is differenced. Second derivatives are always differenced. Where the function is undefined it
    should return NaN; an exception ends the solve and comes through unchanged.
    """
    if not callable(function) or not (jacobian is None or callable(jacobian)):
        raise ModelError("function and jacobian in dy.external must be callable")
    if isinstance(outputs, bool) or not isinstance(outputs, int | np.integer) or outputs < 1:
        raise ModelError(f"outputs in dy.external must be a positive whole number, not {outputs!r}")
    return External(function, int(outputs), jacobian)


class External:
    """A black box with its derivatives."""

    def __init__(
        self, function: Callable[..., Any], outputs: int, jacobian: Callable[..., Any] | None
    ) -> None:
        self._function, self._outputs, self._jacobian = function, outputs, jacobian
        self._name = getattr(function, "__name__", "the external function")

    def __call__(self, *arguments: Any) -> Any:
        """The function's value on numbers, or its expression on expressions."""
        scope = scope_of(*arguments)
        if scope is None:
            return self._function(*arguments)
        nodes = [nodes_of(scope, argument) for argument in arguments]
        if any(node.ndim for node in nodes):
            raise ModelError(f"{self._name} takes one scalar for each argument; unpack with *x")
        key = (self, len(nodes))
        if key not in scope.externals:
            scope.externals[key] = scope.graph.add_external(
                self.evaluate, len(nodes), self._outputs
            )
        results = [
            Expr(scope, node) for node in scope.graph.call(scope.externals[key], nodes).tolist()
        ]
        return results[0] if self._outputs == 1 else tuple(results)

    def evaluate(self, x: Floats, order: int) -> Floats:
        """The derivatives of one order, with an axis for each differentiation."""
        if not np.isfinite(x).all():
            return np.full((self._outputs,) + x.shape * order, np.nan)
        if order == 0:
            return self._checked(self._function, x, (self._outputs,), self._name)
        if order == 1 and self._jacobian is not None:
            shape = (self._outputs, len(x))
            return self._checked(self._jacobian, x, shape, f"the Jacobian of {self._name}")
        step = _FIRST_STEP if order == 1 or self._jacobian is not None else _SECOND_STEP
        return np.stack([self._difference(x, order - 1, j, step) for j in range(len(x))], axis=-1)

    def _difference(self, x: Floats, order: int, j: int, relative: float) -> Floats:
        # The step follows the argument's own size, unless the change would drown in rounding.
        step = relative * (abs(x[j]) or 1.0)
        while True:
            move = np.zeros_like(x)
            move[j] = step
            ahead, behind = self._beside(x + move, order), self._beside(x - move, order)
            if not np.isfinite(ahead + behind).all():  # at the edge of the function's domain
                here = self.evaluate(x, order)
                return (ahead - here if np.isfinite(ahead).all() else here - behind) / step
            if step >= relative or np.abs(ahead - behind).max() > 1e-7 * np.abs(ahead).max():
                return (ahead - behind) / (2 * step)
            step = min(relative, 1e3 * step)

    def _beside(self, x: Floats, order: int) -> Floats:
        """A point of our own choosing, which may be one that the function refuses."""
        try:
            return self.evaluate(x, order)
        except ModelError:
            raise
        except (ValueError, ArithmeticError):
            return self.evaluate(x * np.nan, order)

    @staticmethod
    def _checked(
        function: Callable[..., Any], x: Floats, shape: tuple[int, ...], name: str
    ) -> Floats:
        returned = function(*x.tolist())
        try:
            if returned is None:
                raise TypeError
            return np.array(returned, float).reshape(shape)
        except (TypeError, ValueError) as error:
            wanted = " by ".join(map(str, shape))
            raise ModelError(
                f"{name} must return {wanted} floats, but gave {returned!r}"
            ) from error
