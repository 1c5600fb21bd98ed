"""Successive quadratic programming with a quasi-Newton Hessian over all the variables."""

from dataclasses import dataclass
from typing import Literal

from dynopt_cpp.solvers.interface import Limits, Nlp, Outcome, Solver, Start
from dynopt_cpp.solvers.sqp_steps.curvature import Curvature, DampedBfgs, SymmetricRankOne
from dynopt_cpp.solvers.sqp_steps.globalization import Globalization, LineSearch, TrustRegion
from dynopt_cpp.solvers.sqp_steps.iteration import SqpRun, check_choice
from dynopt_cpp.solvers.sqp_steps.reduced_space import check_memory

_HESSIANS: dict[str, type[Curvature]] = {"bfgs": DampedBfgs, "sr1": SymmetricRankOne}
_GLOBALIZATIONS: dict[str, type[Globalization]] = {
    "line-search": LineSearch,
    "trust-region": TrustRegion,
}


@dataclass(frozen=True)
class SQP(Solver):
    """Full-space SQP, for collocation (Biegler 1983) and for shooting.

    It needs only first derivatives, and shortens a step whose trial point cannot be evaluated. The
    `hessian` is a damped "bfgs" or an "sr1" approximation. The `globalization` is a "line-search"
    on the l1 merit function, or a "trust-region".
    """

    hessian: Literal["bfgs", "sr1"] = "bfgs"
    globalization: Literal["line-search", "trust-region"] = "line-search"

    def __post_init__(self) -> None:
        check_choice("SQP", "hessian", self.hessian, tuple(_HESSIANS))
        check_choice("SQP", "globalization", self.globalization, tuple(_GLOBALIZATIONS))

    def _minimize(self, nlp: Nlp, start: Start, limits: Limits) -> Outcome:
        check_memory(nlp, "SQP")
        globalization = _GLOBALIZATIONS[self.globalization]
        return SqpRun(nlp, start, limits, _HESSIANS[self.hessian], globalization).minimize()
