"""The choice of integrator, and its tolerances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import MAX_SIZE, numbers, positive_number, whole_number
from dynopt_cpp.simulation.ivp_request import LEAST_RTOL
from dynopt_cpp.simulation.outcomes import METHODS
from dynopt_cpp.solvers.forcing import forcing_rule

# With atol=None, a variable is followed to `rtol` until it falls to this share of its size.
_SHARE = 1e-3


@dataclass(frozen=True)
class Adaptive:
    """What the integrators with error control share."""

    rtol: float = 1e-8
    atol: float | None = None

    def __post_init__(self) -> None:
        rtol = positive_number(self.rtol, f"rtol of dy.{self.name}")
        if not LEAST_RTOL <= rtol < 1:
            raise ModelError(
                f"rtol of dy.{self.name} must be from {LEAST_RTOL:.1e} to below 1, not {rtol:g}"
            )
        if self.atol is not None and numbers(self.atol, (), f"atol of dy.{self.name}")[0] < 0:
            raise ModelError(f"atol of dy.{self.name} must not be negative, not {self.atol!r}")

    @property
    def name(self) -> str:
        """The method's name."""
        return type(self).__name__

    def _options(self, sizes: Floats, most_steps: int) -> _core.integrate.Options:
        """For C++, given the typical size of each variable."""
        share = max(_SHARE, LEAST_RTOL / self.rtol) if self.atol is None else 0.0
        atol = self.rtol * share * sizes + (self.atol or 0.0)
        rtol, order = np.full(len(sizes), self.rtol), getattr(self, "max_order", 5)
        return _core.integrate.Options(METHODS[self.name], rtol, atol, share, order, most_steps)


@dataclass(frozen=True)
class Radau(Adaptive):
    """Radau IIA of order 5, for stiff models and those of index up to 3.

    With `atol=None` each variable's tolerance follows its own size, so any units will do.
    """


@dataclass(frozen=True)
class BDF(Adaptive):
    """Backward differentiation of variable order, for large stiff models of index up to 2."""

    max_order: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.max_order, "max_order of dy.BDF", 1, 5)


@dataclass(frozen=True)
class RK45(Adaptive):
    """The explicit Dormand-Prince pair, for models that are neither stiff nor algebraic."""


@dataclass(frozen=True)
class BackwardEuler:
    """`steps` equal implicit Euler steps, solved all at once by inexact Newton with that forcing."""

    steps: int = 100
    forcing: str = "eisenstat-walker-2"

    def __post_init__(self) -> None:
        whole_number(self.steps, "steps of dy.BackwardEuler", 1, MAX_SIZE)
        forcing_rule(self.forcing)


def adaptive(integrator: Any) -> Adaptive:
    """The user's choice of an integrator with error control, or the default."""
    if integrator is None:
        return Radau()
    if not isinstance(integrator, Adaptive):
        raise ModelError(
            f"integrator must be dy.Radau(), dy.BDF() or dy.RK45(), not {integrator!r}"
        )
    return integrator
