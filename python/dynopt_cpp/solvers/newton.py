"""`inexact_newton`: large nonlinear systems by Newton's method with GMRES."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ConvergenceWarning, ModelError
from dynopt_cpp.model import tracing
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.variables import numbers, positive_number, whole_number
from dynopt_cpp.solvers.forcing import forcing_rule
from dynopt_cpp.solvers.newton_iteration import NewtonResult, iterate, norm
from dynopt_cpp.solvers.newton_krylov import LinearSolver, Operator, Triplets

_DIFFERENCE_STEP = 1.5e-8
_DENSEST_TRACE = 2_000_000  # operations; beyond this, tracing costs more than it saves


def inexact_newton(
    fun: Callable[[Floats], Any],
    x0: ArrayLike,
    jac: Any = None,
    forcing: str = "eisenstat-walker-2",
    tol: float = 1e-10,
    *,
    preconditioner: Any = None,
    restart: int = 50,
    max_iter: int = 200,
    trace: bool = True,
) -> NewtonResult:
    """Find an `x` at which the 2-norm of `fun(x)` is at most `tol` (Drąg and Styczeń, 2013).

    Each step solves the Newton equations by GMRES, restarted every `restart` iterations, only as
    exactly as the rule `forcing` asks, and backtracks until the norm falls. The rules are
    "dembo-steihaug", "eisenstat-walker-1", "eisenstat-walker-2" and "an-mo-liu".

    `jac` is an array, a sparse matrix or a `LinearOperator`, or a function of `x` that returns
    one. Without it, `fun` is traced for its exact sparse Jacobian; if that cannot be done, or with
    `trace=False`, products with the Jacobian are differences. `preconditioner` approximates the
    Jacobian's inverse, as a matrix, a `LinearOperator` or a function of a vector. "lu" asks for the
    Jacobian's sparse LU, which also steps in by itself where GMRES falls short.

    The result has `x`, `fun`, `success`, `status`, `message`, `iterations`, `traced` and `history`,
    whose records have `residual`, `forcing`, `linear_iterations` and `backtracks`. A failure issues
    a `ConvergenceWarning`.
    """
    if not callable(fun):
        raise ModelError(f"fun must be callable, not {fun!r}")
    x, shape = _checked_start(x0)
    rule, max_iter = forcing_rule(forcing), whole_number(max_iter, "max_iter", 0, 10**9)
    wants_lu = isinstance(preconditioner, str) and preconditioner == "lu"
    linear = LinearSolver(
        None if wants_lu or preconditioner is None else _operator(preconditioner, x.size),
        whole_number(restart, "restart", 1, 10**4),
        wants_lu,
    )
    with np.errstate(all="ignore"):  # trial steps may leave the function's domain
        system = _Function(fun, shape, jac, positive_number(tol, "tol"))
        if jac is None and trace:
            system.trace(x)
        result = iterate(system, x, rule, linear, max_iter)
    result.message = _message(result, linear)
    result.x, result.traced = result.x.reshape(shape), system.traced is not None
    if not result.success:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


class _Function:
    """The user's equations. Residuals always come from real calls, so a trace cannot mislead."""

    def __init__(self, fun: Any, shape: tuple[int, ...], jac: Any, tolerance: float) -> None:
        self._fun, self._shape, self._jac, self.tolerance = fun, shape, jac, tolerance
        self.traced: Callable[[Floats], Triplets] | None = None

    def trace(self, x: Floats) -> None:
        """Take the Jacobian from a trace, if one can be had."""
        self.residual(x)
        found = tracing.trace(self._fun, [x.reshape(self._shape)])
        if found is None or found.tape.operations > _DENSEST_TRACE:
            return
        graph, symbols = found.scope.graph, found.inputs[0].ravel()
        rows, columns, nodes = graph.jacobian(found.outputs.ravel(), symbols)
        tape = Tape(graph, symbols, nodes)
        self.traced = lambda point: Triplets(rows, columns, tape(point))

    def residual(self, x: Floats) -> Floats:
        return _vector(self._fun(x.reshape(self._shape).copy()), x.size, "fun")

    def jacobian(self, x: Floats, residual: Floats) -> Triplets | Operator:
        if self._jac is not None:
            fixed = hasattr(self._jac, "shape") or not callable(self._jac)
            matrix = self._jac if fixed else self._jac(x.reshape(self._shape).copy())
            return (
                _operator(matrix, x.size, "jac") if callable(matrix) else _triplets(matrix, x.size)
            )
        if self.traced and np.isfinite((exact := self.traced(x)).values).all():
            return exact
        reach = _DIFFERENCE_STEP * (1 + norm(x))

        def product(v: Floats) -> Floats:
            step = reach / (norm(v) or 1.0)
            return (self.residual(x + step * v) - residual) / step

        return product

    def solved(self, _x: Floats, residual: Floats) -> bool:
        return norm(residual) <= self.tolerance

    def reported(self, residual: Floats) -> float:
        return norm(residual)


def _checked_start(x0: Any) -> tuple[Floats, tuple[int, ...]]:
    try:
        shape = np.shape(x0) or (1,)
    except ValueError as error:
        raise ModelError(f"x0 must be an array of numbers, not {x0!r}") from error
    if 0 in shape:
        raise ModelError("x0 is empty")
    return numbers(np.ravel(x0), (np.size(x0),), "x0"), shape


def _vector(returned: Any, size: int, name: str) -> Floats:
    try:
        values = np.asarray(returned)
        if values.dtype.kind == "c" or returned is None:
            raise TypeError(f"it gave {values.dtype} values")
        return values.astype(float).reshape(size)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{name} must give {size} real numbers, one for each unknown: {error}"
        ) from error


def _triplets(matrix: Any, size: int, name: str = "jac") -> Triplets:
    from scipy.sparse import coo_array, issparse

    try:
        sparse = coo_array(matrix if issparse(matrix) else np.atleast_2d(np.asarray(matrix, float)))
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a matrix or a function, not {matrix!r}") from error
    if sparse.shape != (size, size) or sparse.dtype.kind == "c":
        raise ModelError(f"{name} must be real and of shape {(size, size)}, not {sparse.shape}")
    return Triplets(sparse.row.copy(), sparse.col.copy(), sparse.data.astype(float))


def _operator(given: Any, size: int, name: str = "preconditioner") -> Operator:
    if getattr(given, "shape", (size, size)) != (size, size):
        raise ModelError(f"{name} must have shape {(size, size)}, not {given.shape}")
    if callable(given):
        return lambda v: _vector(given(v), size, name)
    rows, columns, values = _triplets(given, size, name)
    return lambda v: np.bincount(rows, values * v[columns], size).astype(float)


def _message(result: NewtonResult, linear: LinearSolver) -> str:
    reached = f"the residual's norm is {result.history[-1].residual:.3g}"
    worst = int(np.argmax(np.nan_to_num(abs(result.fun), nan=np.inf)))
    if result.success:
        return f"Converged in {result.iterations} iterations; {reached}."
    if result.status == "evaluation_error":
        return f"fun(x0)[{worst}] is {result.fun[worst]:g}; start from another x0."
    reached += f", most of all in fun(x)[{worst}]"
    if result.status == "iteration_limit":
        return f"After {result.iterations} iterations {reached}."
    if linear.fault:
        row, column = linear.fault
        return (
            f"The Jacobian is singular or not finite in fun(x)[{row}] and x[{column}]; {reached}."
        )
    return (
        f"No step lowers the residual any further; {reached}. There may be no root nearby, "
        "or tol may lie below the rounding error of fun."
    )
