"""A nonlinear program whose bounds count as rows, and its evaluated points."""

import math
from dataclasses import dataclass

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.solvers.interface import Nlp

largest = _core.qp.largest

_REMEMBERED_POINTS = 16
_NOTHING = np.empty(0)  # the derivatives, until they are needed


@dataclass(slots=True, eq=False)
class Point:
    """An iterate or a trial. `violation` is a 1-norm, and infinite if the evaluation failed."""

    x: Floats
    objective: float
    values: Floats
    violation: float
    worst_violation: float
    gradient: Floats
    jacobian: Floats

    def merit(self, penalty: float) -> float:
        """The exact penalty function."""
        return self.objective + penalty * self.violation if self.violation < math.inf else math.inf


class Program:
    """Minimize f(x) with `lower <= (c(x), x) <= upper`.

    Values and multipliers have a place for each of these rows.
    """

    def __init__(self, nlp: Nlp) -> None:
        structure = nlp.structure
        self.nlp = nlp
        self.variables, self.constraints = structure.variables, structure.constraints
        self.x_lower, self.x_upper = nlp.lower, nlp.upper
        self.lower = np.concatenate((nlp.row_lower, self.x_lower))
        self.upper = np.concatenate((nlp.row_upper, self.x_upper))
        self.equality = self.lower == self.upper
        self.counts = {"evaluations": 0, "derivative_evaluations": 0}
        self.rows = _core.qp.ProgramRows(structure, self.lower, self.upper)
        self._recent: dict[bytes, Point] = {}

    def clip(self, x: Floats) -> Floats:
        """The nearest point within the variables' bounds."""
        return np.minimum(np.maximum(x, self.x_lower), self.x_upper)

    def evaluate(self, x: Floats) -> Point:
        """The values at x. One may be a whole simulation, so recent ones are not repeated."""
        key = x.tobytes()
        if key not in self._recent:
            if len(self._recent) == _REMEMBERED_POINTS:
                del self._recent[next(iter(self._recent))]
            self.counts["evaluations"] += 1
            objective, rows = self.nlp.values(x)
            values, total, worst = self.rows.measure(np.ascontiguousarray(rows, float), x)
            if not math.isfinite(objective):
                total = worst = math.inf
            self._recent[key] = Point(x, objective, values, total, worst, _NOTHING, _NOTHING)
        return self._recent[key]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Jacobian."""
        self.counts["derivative_evaluations"] += 1
        gradient, jacobian = self.nlp.derivatives(x)
        return np.ascontiguousarray(gradient, float), np.ascontiguousarray(jacobian, float)

    def differentiate(self, point: Point) -> bool:
        """Give the point its derivatives, and say whether it can serve as an iterate."""
        if point.violation == math.inf:
            return False
        if point.gradient is _NOTHING:
            point.gradient, point.jacobian = self.derivatives(point.x)
        return largest(point.gradient) + largest(point.jacobian) < 1e100

    def excess(self, values: Floats) -> Floats:
        """By how much each row exceeds its upper bound or, if negative, misses its lower one."""
        return values - np.minimum(np.maximum(values, self.lower), self.upper)
