"""The `Problem`: what the user states, and the calls that solve and simulate it."""

from collections.abc import Callable, Mapping
from typing import Any

from dynopt_cpp.model.builder import ProblemBuilder
from dynopt_cpp.model.freeze import freeze
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Progress, Run
from dynopt_cpp.solving import solve, warned


class Problem(ProblemBuilder):
    """A dynamic optimization problem on the horizon from `t0` to `tf`.

    `tf` is a number or `dy.Free(guess, bounds=...)`.
    """

    _frozen: tuple[int, Model] | None = None

    @property
    def _model(self) -> Model:
        """The model as stated now. It keeps its set-up until something more is stated."""
        if self._frozen is None or self._frozen[0] != self._record.version:
            self._frozen = (self._record.version, freeze(self._record))
        return self._frozen[1]

    def __repr__(self) -> str:
        record = self._record
        names = [name for name, variable in record.variables.items() if not variable.hidden]
        shown = ", ".join(names[:8] + ["..."] * (len(names) > 8))
        return f"<Problem from {self.t0} to {self.tf}, {len(record.equations)} equations: {shown}>"

    def solve(
        self,
        method: Any = None,
        solver: Any = None,
        *,
        tol: float = 1e-8,
        guess: Solution | None = None,
        constants: Mapping[Any, Any] | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        verbose: bool = False,
        callback: Callable[[Progress], Any] | None = None,
    ) -> Solution:
        """Find the optimum or, with no objective, solve the boundary value problem.

        `tol` is the optimizer's tolerance on the scaled problem. `guess` is an earlier solution to
        start from, on any mesh. `constants` holds for this call alone. `callback` gets the progress
        after each iteration, and stops the solve by returning true. A solve that fails returns its
        best point, with `success` false, and issues a `ConvergenceWarning`.
        """
        run = Run(tol, max_iter, time_limit, verbose, callback)
        with run.bar:
            solution = solve(self._model, method, solver, run, guess, constants)
        return warned(solution)

    def simulate(
        self,
        values: Mapping[Any, Any] | None = None,
        integrator: Any = None,
        *,
        constants: Mapping[Any, Any] | None = None,
        t_eval: Any = None,
    ) -> Solution:
        """Integrate the model from its initial values.

        `values` gives each control a number or a function of time, and each parameter a number.
        """
        from dynopt_cpp.simulation.simulate import simulate

        return simulate(self._model, values, integrator, constants, t_eval)
