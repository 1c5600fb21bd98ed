"""What the user declares: variables, free times and control profiles, with their checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import scope_of

MAX_SIZE = 1_000_000
Bounds = tuple[Any, Any] | Sequence[Any] | None


@dataclass(frozen=True)
class Free:
    """A time that the optimizer chooses, starting from `guess`. A duration never goes negative."""

    guess: float
    bounds: Bounds = None

    def __post_init__(self) -> None:
        numbers(self.guess, (), "the guess of dy.Free")
        parse_bounds(self.bounds, (), "dy.Free")


@dataclass(frozen=True, eq=False)
class Profile:
    """The pieces of a control: a count of equal ones, a list of times, or None for the mesh's."""

    grid: int | Sequence[Any] | None = None

    def __post_init__(self) -> None:
        name = f"the grid of dy.{type(self).__name__}"
        grid: Any = self.grid
        if grid is None:
            return
        if isinstance(grid, str) or not hasattr(grid, "__len__") or getattr(grid, "ndim", 1) == 0:
            object.__setattr__(self, "grid", whole_number(grid, name, 1, MAX_SIZE))
        elif len(grid) == 0:
            raise ModelError(f"{name} is empty")
        else:
            object.__setattr__(self, "grid", tuple(grid))


class PiecewiseConstant(Profile):
    """A control that takes a new value at each time of `grid`, and holds the last to the end."""


class PiecewiseLinear(Profile):
    """A continuous control, linear between the times of `grid` and constant after the last."""


@dataclass(frozen=True)
class Guess:
    """A ramp between two vectors, or a function of time."""

    start: Floats
    end: Floats
    function: Callable[[float], Any] | None = None


@dataclass(frozen=True, eq=False)
class Variable:
    """One declaration. Arrays have one value for each component; NaN means not given."""

    name: str
    kind: int
    shape: tuple[int, ...]
    nodes: Ints
    lower: Floats
    upper: Floats
    scale: Floats
    guess: Guess  # of a constant, its value
    profile: Profile | None = None
    hidden: bool = False  # made by the library, such as a free time


def whole_number(value: Any, what: str, low: int, high: int) -> int:
    """The value as an int, which must lie from `low` to `high`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not low <= value <= high
    ):
        raise ModelError(f"{what} must be a whole number from {low} to {high:,}, not {value!r}")
    return int(value)


def positive_number(value: Any, what: str) -> float:
    """The value as a float, which must be finite and above zero."""
    number = float(numbers(value, (), what)[0])
    if number <= 0:
        raise ModelError(f"{what} must be positive, not {value!r}")
    return number


def numbers(value: Any, shape: tuple[int, ...], what: str, missing: float | None = None) -> Floats:
    """One finite number for each component. With `missing`, None means it and infinities pass."""
    count = shape[0] if shape else 1
    if value is None and missing is not None:
        return np.array([missing] * count)
    if type(value) in (float, int) and abs(value) < 1e308:
        return np.array([float(value)] * count)
    if missing is not None and (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
        value = [missing if member is None else member for member in value]
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "biufO":
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{what} must be made of plain numbers, not {value!r}") from error
    if array.shape not in ((), shape):
        wanted = f"a number or {count} of them" if shape else "one number"
        raise ModelError(f"{what} must be {wanted}, but has shape {array.shape}")
    if (np.isnan(array) if missing is not None else ~np.isfinite(array)).any():
        wanted = "be finite" if missing is None else "be a number or None"
        raise ModelError(f"{what} must {wanted}, not {value!r}")
    return np.full(count, array)


def parse_bounds(bounds: Bounds, shape: tuple[int, ...], name: str) -> tuple[Floats, Floats]:
    """The lower and upper bounds of each component."""
    if bounds is None:
        bounds = (None, None)
    if isinstance(bounds, np.ndarray):
        bounds = bounds.tolist()
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ModelError(f"the bounds of {name} must be a pair (low, high), not {bounds!r}")
    if scope_of(bounds):
        raise ModelError(
            f"the bounds of {name} must be plain numbers, not {bounds!r}; "
            "state a limit that is an expression with p.subject_to"
        )
    lower = numbers(bounds[0], shape, f"the lower bound of {name}", -np.inf)
    upper = numbers(bounds[1], shape, f"the upper bound of {name}", np.inf)
    for low, high in zip(lower.tolist(), upper.tolist(), strict=True):
        if low > high or low == np.inf or high == -np.inf:
            raise ModelError(
                f"the bounds of {name} leave no value: low is {low:g}, high is {high:g}"
            )
    return lower, upper


def parse_guess(guess: Any, shape: tuple[int, ...], name: str, varying: bool) -> Guess:
    """A guess in any of its forms."""
    what = f"the guess of {name}"
    if not varying and (callable(guess) or (isinstance(guess, tuple) and len(guess) == 2)):
        raise ModelError(f"{name} does not vary with time, so its guess is a number or a list")
    if guess is None or callable(guess):
        unknown = numbers(None, shape, what, np.nan)
        return Guess(unknown, unknown, guess)
    if isinstance(guess, tuple) and varying:
        if len(guess) != 2:
            raise ModelError(
                f"{what} is a tuple, which means (start, end); use a list for a vector"
            )
        return Guess(numbers(guess[0], shape, what), numbers(guess[1], shape, what))
    value = numbers(guess, shape, what)
    return Guess(value, value)


def parse_scale(scale: Any, shape: tuple[int, ...], name: str) -> Floats:
    """The typical size of each component, or NaN to have it found."""
    sizes = numbers(scale, shape, f"the scale of {name}", np.nan if scale is None else None)
    if scale is not None and (sizes <= 0).any():
        raise ModelError(f"the scale of {name} must be positive, not {scale!r}")
    return sizes
