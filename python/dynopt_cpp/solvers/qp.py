"""Dense convex quadratic programs."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ConvergenceWarning, ModelError

# In the order of the kernel's status codes.
_OUTCOMES = (
    ("optimal", "The optimum was found."),
    ("infeasible", "No point satisfies all the constraints."),
    ("unbounded", "The objective falls without limit along a direction in which H is singular."),
    ("inaccurate", "The problem is too ill-conditioned to solve accurately; rescale it."),
    ("iteration_limit", "The active set did not settle; the constraints are nearly dependent."),
)
_NONCONVEX = len(_OUTCOMES)


@dataclass(slots=True, eq=False)
class QPResult:
    """The answer of `solve_qp`, with `H x + g + A' multipliers + bound_multipliers = 0`.

    A multiplier is positive at an upper bound and negative at a lower one. `iterations` counts
    the changes of the active set.
    """

    x: Floats
    objective: float
    success: bool
    status: str
    message: str
    multipliers: Floats
    bound_multipliers: Floats
    iterations: int


def solve_qp(
    H: ArrayLike,
    g: ArrayLike,
    A: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    x_lower: ArrayLike | None = None,
    x_upper: ArrayLike | None = None,
    *,
    guess: QPResult | None = None,
) -> QPResult:
    """Minimize `x' H x / 2 + g' x` with `lower <= A x <= upper` and `x_lower <= x <= x_upper`.

    `H` is symmetric, and positive definite or semidefinite. A bound is one number or a value for
    each row or variable; `None` or an infinity leaves a side open, and equal bounds make an
    equality. Constraints may depend on each other. `guess` is the result for a problem of the same
    shape, and the solve starts from its active set.

    The method is the dual active set of Goldfarb and Idnani (1983). Faulty data and an indefinite
    `H` raise `ModelError`. A solve that fails issues a `ConvergenceWarning`, and its `status` is
    "infeasible", "unbounded", "inaccurate" or "iteration_limit".
    """
    if guess is None:
        row_guess = x_guess = None
    elif isinstance(guess, QPResult):
        row_guess, x_guess = guess.multipliers, guess.bound_multipliers
    else:
        raise ModelError(f"guess must be an earlier result of solve_qp, not {type(guess).__name__}")
    try:
        answer = _core.qp.solve(H, g, A, lower, upper, x_lower, x_upper, row_guess, x_guess)
    except ValueError:
        answer = None
    if answer is None:
        # The kernel takes only sound arrays of floats. Convert the rest, or say what is wrong.
        answer = _core.qp.solve(*_checked(H, g, A, lower, upper, x_lower, x_upper, guess))
    code, x, objective, multipliers, bound_multipliers, iterations = answer
    if code == _NONCONVEX:
        raise ModelError(
            "H has a negative eigenvalue, so the problem is not convex; "
            "solve_qp needs a positive definite or semidefinite H"
        )
    status, message = _OUTCOMES[code]
    if code:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return QPResult(
        x, objective, not code, status, message, multipliers, bound_multipliers, iterations
    )


def _checked(
    H: Any, g: Any, A: Any, lower: Any, upper: Any, x_lower: Any, x_upper: Any, guess: Any
) -> tuple[Floats | None, ...]:
    """The kernel's arguments."""
    hessian, gradient = _finite("H", H, 2), _finite("g", g, 1)
    size = len(hessian)
    if hessian.shape != (size, size) or hessian.size == 0:
        raise ModelError(f"H must be a square matrix, but its shape is {np.shape(H)}")
    if gradient.shape != (size,):
        raise ModelError(f"g must have shape ({size},) to match H, not {gradient.shape}")
    if A is None and (lower is not None or upper is not None):
        raise ModelError("lower and upper bound A x, but A is missing; bound x by x_lower, x_upper")
    rows = np.empty((0, size)) if A is None else _finite("A", A, 2)
    if rows.size == 0:
        rows = np.empty((0, size))
    if rows.shape[1:] != (size,):
        raise ModelError(f"A must have {size} columns to match H, but its shape is {rows.shape}")
    row_guess = x_guess = None
    if guess is not None:
        row_guess = _floats("guess", guess.multipliers)
        x_guess = _floats("guess", guess.bound_multipliers)
        if (row_guess.shape, x_guess.shape) != ((len(rows),), (size,)):
            raise ModelError(
                f"guess is for {x_guess.size} variables and {row_guess.size} rows, "
                f"but this problem has {size} and {len(rows)}"
            )
    return (
        _symmetric(hessian),
        gradient,
        rows,
        *_bounds("", lower, upper, len(rows)),
        *_bounds("x_", x_lower, x_upper, size),
        row_guess,
        x_guess,
    )


def _floats(name: str, value: Any) -> Floats:
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind in "biufO":
            return np.asarray(array, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{name} must be an array of real numbers")


def _finite(name: str, value: Any, dimensions: int) -> Floats:
    array = np.array(_floats(name, value), ndmin=dimensions)
    faulty = np.argwhere(~(np.abs(array) < 1e140))
    if len(faulty):
        index = faulty[0].tolist()
        raise ModelError(f"{name}{index} is {array[tuple(index)]}; it must be finite, below 1e140")
    return array


def _symmetric(hessian: Floats) -> Floats:
    gaps = np.abs(hessian - hessian.T)
    if gaps.max() > 1e-7 * np.abs(hessian).max():
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ModelError(
            f"H must be symmetric, but H[{i}, {j}] is {hessian[i, j]:g} "
            f"and H[{j}, {i}] is {hessian[j, i]:g}"
        )
    return np.ascontiguousarray((hessian + hessian.T) / 2)


def _bounds(prefix: str, lower: Any, upper: Any, count: int) -> tuple[Floats, Floats]:
    low = _side(f"{prefix}lower", lower, -np.inf, count)
    high = _side(f"{prefix}upper", upper, np.inf, count)
    for i in np.flatnonzero(low > high):
        raise ModelError(
            f"{prefix}lower[{i}] = {low[i]:g} exceeds {prefix}upper[{i}] = {high[i]:g}"
        )
    return low, high


def _side(name: str, value: Any, unbounded: float, count: int) -> Floats:
    if isinstance(value, list | tuple):
        value = [unbounded if entry is None else entry for entry in value]
    side = _floats(name, unbounded if value is None else value)
    if side.shape not in ((), (count,)):
        raise ModelError(f"{name} must be a number or have shape ({count},), not {side.shape}")
    side = np.full(count, side)
    for i in np.flatnonzero(np.isnan(side) | (side == -unbounded)):
        raise ModelError(f"{name}[{i}] is {side[i]}; an open side is None or {unbounded}")
    return side
