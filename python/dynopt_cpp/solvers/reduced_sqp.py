"""The reduced-Hessian SQP method of Tanartkit and Biegler (1994)."""

from dataclasses import dataclass
from typing import Literal

from dynopt_cpp.solvers.interface import Limits, Nlp, Outcome, Solver, Start
from dynopt_cpp.solvers.sqp_steps.curvature import Curvature, ExactHessian, ReducedBfgs
from dynopt_cpp.solvers.sqp_steps.globalization import FeasiblePath, Watchdog
from dynopt_cpp.solvers.sqp_steps.iteration import SqpRun, check_choice
from dynopt_cpp.solvers.sqp_steps.reduced_space import check_memory

_PATHS = {"infeasible": Watchdog, "feasible": FeasiblePath}
_HESSIANS: dict[str, type[Curvature]] = {"bfgs": ReducedBfgs, "exact": ExactHessian}


@dataclass(frozen=True)
class ReducedSQP(Solver):
    """Successive quadratic programming in the space that the model's equations leave free.

    It suits problems with up to a few hundred degrees of freedom, however many states they have.
    On the "infeasible" `path` the equations converge together with the optimization; on the
    "feasible" one they are solved at every iterate. The `hessian` is "bfgs", which needs only first
    derivatives, or "exact", which needs fewer iterations.
    """

    path: Literal["infeasible", "feasible"] = "infeasible"
    hessian: Literal["bfgs", "exact"] = "bfgs"

    def __post_init__(self) -> None:
        check_choice("ReducedSQP", "path", self.path, tuple(_PATHS))
        check_choice("ReducedSQP", "hessian", self.hessian, tuple(_HESSIANS))

    def _minimize(self, nlp: Nlp, start: Start, limits: Limits) -> Outcome:
        check_memory(nlp, "ReducedSQP")
        return SqpRun(nlp, start, limits, _HESSIANS[self.hessian], _PATHS[self.path]).minimize()
