"""The result of a solve or a simulation."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import positive_number
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.values import Values


class Solution(Values):
    """The values found, at any time, with the verdict on them.

    `status` is "optimal", "infeasible", "unbounded", "inaccurate", "stalled", "evaluation_error",
    "iteration_limit", "time_limit" or "interrupted". `objective` has the user's sign, and is 0 if
    there is none. `stats` holds counts, times and the iteration log.
    """

    def shifted(self, period: float) -> Solution:
        """A guess for the next step of receding-horizon control: this solution, `period` later.

        The first half of the horizon moves by `period`, and the shift fades out towards the end.
        """
        mesh = self._trajectory.curves.mesh
        if not 0 < positive_number(period, "period") < (mesh[-1] - mesh[0]) / 2:
            raise ModelError(f"period must be less than half the horizon, not {period!r}")
        duals = {
            name: dual.shifted(period) if isinstance(dual, Piecewise) else dual
            for name, dual in self._duals.items()
        }
        trajectory = replace(self._trajectory, curves=self._trajectory.curves.shifted(period))
        return Solution(
            status="interrupted",
            message="a shifted solution is only a guess",
            objective=self.objective,
            _trajectory=trajectory,
            _duals=duals,
        )

    def verify(self, tol: float = 1e-4) -> Any:
        """Replay the controls through an adaptive integrator, and compare.

        The result has `.ok`, `.state_error`, `.objective` and `.violation`.
        """
        from dynopt_cpp.simulation.verification import verify

        return verify(self._need_model("verify itself"), self._trajectory, self.objective, tol)

    def plot(self, *variables: Any, **options: Any) -> Any:
        """Draw the solution, or some of its variables, and return the Matplotlib figure."""
        from dynopt_cpp.results.plots import plot_solution

        return plot_solution(self, *variables, **options)

    def to_dataframe(self) -> Any:
        """The variables at the times `sol.t`, as a pandas table."""
        from dynopt_cpp.results.export import to_dataframe

        return to_dataframe(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the variables at the times `sol.t`."""
        from dynopt_cpp.results.export import to_csv

        to_csv(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution for `dy.load`."""
        from dynopt_cpp.results.archive import write

        write(self, path)

    def __str__(self) -> str:
        from dynopt_cpp.results.summary import summary

        return summary(self)

    def __repr__(self) -> str:
        return f"<Solution {self.status}, objective {self.objective:.8g}>"

    def _repr_html_(self) -> str:
        from dynopt_cpp.results.notebook import to_html

        return to_html(self)
