"""The ways to turn a problem into a nonlinear program. They hold options only."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import numbers, positive_number, whole_number

MAX_ELEMENTS = 1_000_000
MAX_POINTS = 10
MAX_INTERVALS = 100_000


@dataclass(frozen=True, eq=False)
class Collocation:
    """Orthogonal collocation on finite elements.

    With `elements` or `mesh` (times, of which only the proportions count) the mesh is fixed, unless
    `accuracy` is given too. With neither, it adapts until the relative error is below `accuracy`,
    1e-6 by default. Stage ends, the controls' grids and the model's break points are always mesh
    points. `scheme` is "radau" or "legendre", with 1 to 10 `points` in each element.
    `placement="optimal"` lets an outer problem choose the element lengths; its `gradient` comes
    from "sensitivities" of the inner solve, or from "central" differences of it.
    """

    elements: int | None = None
    points: int = 3
    scheme: str = "radau"
    mesh: Sequence[float] | None = None
    accuracy: float | None = None
    placement: str = "fixed"
    gradient: str = "sensitivities"

    def __post_init__(self) -> None:
        whole_number(self.points, "points in dy.Collocation", 1, MAX_POINTS)
        if self.scheme not in ("radau", "legendre"):
            raise ModelError(
                f"scheme in dy.Collocation is 'radau' or 'legendre', not {self.scheme!r}"
            )
        if self.placement not in ("fixed", "optimal"):
            raise ModelError(
                f"placement in dy.Collocation is 'fixed' or 'optimal', not {self.placement!r}"
            )
        if self.gradient not in ("sensitivities", "central"):
            raise ModelError(
                f"gradient in dy.Collocation is 'sensitivities' or 'central', not {self.gradient!r}"
            )
        if self.accuracy is not None:
            positive_number(self.accuracy, "accuracy in dy.Collocation")
        if self.elements is not None:
            whole_number(self.elements, "elements in dy.Collocation", 1, MAX_ELEMENTS)
        if self.mesh is not None:
            if self.elements is not None:
                raise ModelError("give dy.Collocation either elements or mesh, not both")
            count = len(self.mesh) if hasattr(self.mesh, "__len__") else 0
            times = numbers(self.mesh, (count,), "mesh in dy.Collocation")
            if not 2 <= count <= MAX_ELEMENTS + 1 or (np.diff(times) <= 0).any():
                raise ModelError(
                    f"mesh in dy.Collocation must be 2 to {MAX_ELEMENTS + 1:,} times that increase"
                )
            object.__setattr__(self, "mesh", times)


@dataclass(frozen=True)
class Shooting:
    """What single and multiple shooting share.

    There are `intervals` equal intervals, and stage ends, the controls' grids and the model's break
    points divide them further. `integrator` is `dy.Radau()`, `dy.BDF()` or `dy.RK45()`.

    With `path="points"`, path constraints and the states' bounds hold at `path_points` points in
    each interval; by default points are added until the limits also hold between them. With
    `path="integral"` the integral of the squared violations is bounded instead. The `gradient`
    comes from integrated "sensitivities", or from "forward" or "central" differences.
    """

    intervals: int
    integrator: Any = None
    _: KW_ONLY
    path: str = "points"
    path_points: int | None = None
    gradient: str = "sensitivities"

    def __post_init__(self) -> None:
        name = f"dy.{type(self).__name__}"
        whole_number(self.intervals, f"intervals in {name}", 1, MAX_INTERVALS)
        for option, choices in (
            ("path", ("points", "integral")),
            ("gradient", ("sensitivities", "forward", "central")),
        ):
            value = getattr(self, option)
            if not isinstance(value, str) or value not in choices:
                listed = " or ".join(map(repr, choices))
                raise ModelError(f"{option} in {name} is {listed}, not {value!r}")
        if self.path_points is not None:
            whole_number(self.path_points, f"path_points in {name}", 1, 10_000)
            if self.path == "integral":
                raise ModelError(f"path_points in {name} goes with path='points' only")


@dataclass(frozen=True)
class SingleShooting(Shooting):
    """The sequential approach: the model is integrated over the whole horizon for each trial.

    It suits large, stable models with few control values. See `Shooting` for the options.
    """


@dataclass(frozen=True)
class MultipleShooting(Shooting):
    """Each interval is integrated from a start of its own, and the solver closes the gaps.

    With a `penalty`, that times the squared gaps joins the objective, and gaps remain. `threads`
    is the most that integrate at once, by default one for each processor; the result does not
    depend on it. See `Shooting` for the other options.
    """

    penalty: float | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty is not None:
            positive_number(self.penalty, "penalty in dy.MultipleShooting")
        if self.threads is not None:
            whole_number(self.threads, "threads in dy.MultipleShooting", 1, 1024)
