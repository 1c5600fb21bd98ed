"""The interior-point solver. Its iteration is in cpp/nlp."""

from dataclasses import dataclass

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.model.variables import whole_number
from dynopt_cpp.solvers.interface import Iteration, Limits, Nlp, Outcome, Solver, Start

_MAX_ITER = 600
_KEPT_UNKNOWNS = 250_000


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """A primal-dual interior-point method with exact second derivatives, linear in the mesh.

    `threads` shares the linear algebra of a large problem; the result does not depend on it.
    """

    threads: int = 1

    def __post_init__(self) -> None:
        whole_number(self.threads, "threads in dy.InteriorPoint", 1, 1024)

    def _minimize(self, nlp: Nlp, start: Start, limits: Limits) -> Outcome:
        def monitor(iteration: int, line: tuple[float, ...], x: Floats) -> bool:
            return limits.monitor is not None and limits.monitor(iteration, Iteration(*line), x)

        program = _native(nlp)
        if program.engine is None:
            program.engine = _core.nlp.Engine(program)
        result = program.engine.minimize(
            start.x,
            start.multipliers,
            limits.tol,
            _MAX_ITER if limits.max_iter is None else limits.max_iter,
            min(limits.seconds_left(), 1e300),
            self.threads,
            start.cautious,
            start.growth,
            monitor if limits.monitor else None,
        )
        if len(start.x) > _KEPT_UNKNOWNS:  # its workspace would add to the peak of what follows
            program.engine = None
        result["log"] = list(map(Iteration._make, result["log"].tolist()))
        return Outcome(**result)


def _native(nlp: Nlp) -> _core.nlp.Program:
    if isinstance(nlp, _core.nlp.Program):
        return nlp
    program = _core.nlp.PythonProgram(nlp)
    program.lower, program.upper = nlp.lower, nlp.upper
    program.row_lower, program.row_upper = nlp.row_lower, nlp.row_upper
    return program
