"""The ways to turn a problem into a nonlinear program. They hold options only."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import numbers, positive_number, whole_number

MAX_ELEMENTS = 1_000_000
MAX_POINTS = 10


@dataclass(frozen=True, eq=False)
class Collocation:
    """Orthogonal collocation on finite elements.

    With `elements` or `mesh` (times, of which only the proportions count) the mesh is fixed, unless
    `accuracy` is given too. With neither, it adapts until the relative error is below `accuracy`,
    1e-6 by default. Stage ends, the controls' grids and the model's break points are always mesh
    points. `scheme` is "radau" or "legendre", with 1 to 10 `points` in each element.
    `placement="optimal"` lets an outer problem choose the element lengths.
    """

    elements: int | None = None
    points: int = 3
    scheme: str = "radau"
    mesh: Sequence[float] | None = None
    accuracy: float | None = None
    placement: str = "fixed"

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
