"""The result of a fit."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.estimation.estimates import Estimate
from dynopt_cpp.estimation.plots import Comparison, plot_fit
from dynopt_cpp.model.variables import numbers
from dynopt_cpp.results.notebook import html_table, verdict
from dynopt_cpp.results.solution import Solution

_MOST_ROWS = 40
_HEADER = ["", "estimate", "standard error", "95% interval"]


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """Estimates with their uncertainty. Dictionaries are by name, with arrays for vectors.

    `correlation` is a matrix in the order of `parameters`. `solutions` and `residuals` have an
    entry for each experiment; a residual is a column of the data minus the model, row by row.
    `sigma` is the standard deviation of a sample if the fit estimated it, and otherwise None.
    """

    status: str
    message: str
    correlation: Floats
    solutions: list[Solution]
    residuals: list[dict[str, Floats]]
    sum_of_squares: float
    degrees_of_freedom: int
    sigma: float | None
    _estimates: list[Estimate]  # the parameters' components, then the unknown initial values
    _shapes: dict[str, tuple[int, ...]]
    _comparisons: list[Comparison]

    @property
    def success(self) -> bool:
        """Whether the least-squares problem was solved. See also `unidentifiable`."""
        return self.status == "optimal"

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimates."""
        return self._by_name(lambda estimate: estimate.value)

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Infinite for a parameter that is not determined, and NaN for one on a bound."""
        return self._by_name(lambda estimate: estimate.error)

    @property
    def initial_states(self) -> dict[str, tuple[float, float]]:
        """The estimate and standard error of each initial value that the problem leaves free."""
        rest = self._estimates[len(self.correlation) :]
        return {e.name.removeprefix("initial "): (e.value, e.error) for e in rest}

    @property
    def unidentifiable(self) -> list[str]:
        """The parameters that the data do not determine one by one."""
        return [e.name for e in self._estimates[: len(self.correlation)] if e.error == np.inf]

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Confidence intervals as (low, high), inside the bounds, and one-sided on a bound."""
        quantile = self._quantile(level)
        low = self._by_name(lambda estimate: estimate.interval(quantile)[0])
        high = self._by_name(lambda estimate: estimate.interval(quantile)[1])
        return {name: (low[name], high[name]) for name in low}

    def plot(self, *, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the data against the fit, with the residuals, and return the Matplotlib figure."""
        shown = [f"{e.name} = {e.value:.5g}" for e in self._estimates[: len(self.correlation)]]
        title = ", ".join(shown[:4] + ["..."] * (len(shown) > 4)) or self.status
        figure = plot_fit(self._comparisons, title, "" if self.success else self.message)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def __str__(self) -> str:
        rows = [_HEADER, *self._rows()]
        widths = [max(len(row[k]) for row in rows) for k in range(len(_HEADER))]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n  ".join([f"{self.status}: {self.message}", *lines, self._misfit()])

    def __repr__(self) -> str:
        return f"<Fit {self.status}, sum of squares {self.sum_of_squares:.6g}>"

    def _repr_html_(self) -> str:
        table = html_table(_HEADER, [[escape(cell) for cell in row] for row in self._rows()])
        heading = verdict(self.success, self.status, self.message)
        return f"<div>{heading}{table}<p>{self._misfit()}</p></div>"

    def _by_name(self, read: Callable[[Estimate], float]) -> dict[str, Any]:
        values = map(read, self._estimates)
        return {
            name: np.fromiter(values, float, shape[0]) if shape else next(values)
            for name, shape in self._shapes.items()
        }

    def _quantile(self, level: float) -> float:
        """Normal if sigma is known, and Student's if it is estimated."""
        from scipy.special import ndtri, stdtrit

        if not 0 < numbers(level, (), "level")[0] < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        tail = (1 + level) / 2
        return float(ndtri(tail) if self.sigma is None else stdtrit(self.degrees_of_freedom, tail))

    def _rows(self) -> list[list[str]]:
        quantile, rows = self._quantile(0.95), []
        for e in self._estimates[:_MOST_ROWS]:
            error = "on a bound" if e.inward else f"{e.error:.5g}"
            interval = "{:.6g} to {:.6g}".format(*e.interval(quantile))
            if e.error == np.inf or error == "nan":
                error, interval = "not determined" if e.error == np.inf else "unknown", ""
            rows.append([e.name, f"{e.value:.8g}", error, interval])
        if len(self._estimates) > _MOST_ROWS:
            rows.append([f"and {len(self._estimates) - _MOST_ROWS} more", "", "", ""])
        return rows

    def _misfit(self) -> str:
        text = f"sum of squares {self.sum_of_squares:.8g}, degrees of freedom {self.degrees_of_freedom}"
        return text if self.sigma is None else f"{text}, sigma estimated as {self.sigma:.5g}"
