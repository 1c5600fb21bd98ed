"""Many backward Euler steps as one nonlinear system (Drąg and Styczeń, 2013)."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.solvers.newton_iteration import norm
from dynopt_cpp.solvers.newton_krylov import Triplets

_TOLERANCE = 1e-13  # on each equation, against the size of its terms


@dataclass(frozen=True)
class StageTapes:
    """A stage's equations, and their Jacobian in the states, rates and algebraic variables."""

    residuals: Tape
    derivatives: Tape
    rows: Ints
    columns: Ints
    differential: Ints  # the rows that hold a rate

    @staticmethod
    def of(model: Model, stage: int) -> "StageTapes":
        """Built once for each model."""

        def build() -> StageTapes:
            graph, equations = model.graph, model.phases[stage].equations.nodes
            inputs = np.concatenate([model.instant, model.fixed])
            varied = inputs[: 2 * len(model.states) + len(model.algebraics)]
            rows, columns, nodes = graph.jacobian(equations, varied)
            tapes = Tape(graph, inputs, equations), Tape(graph, inputs, nodes)
            differential = np.flatnonzero(graph.kinds_of(equations) & Kind.RATE)
            return StageTapes(*tapes, rows, columns, differential)

        return model.keep(("backward Euler", stage), build)


class EulerSteps:
    """The unknowns are the states and algebraic variables at the end of each step, step by step.

    An equation with a rate is multiplied by the step, as in `y[n] - y[n-1] - h f = 0`. For the
    iteration each is also divided by the size of its terms, so that units do not matter.
    """

    tolerance = 0.1 * _TOLERANCE

    def __init__(
        self, tapes: StageTapes, states: int, start: Floats, lengths: Floats, known: Floats
    ) -> None:
        """`known` holds the tapes' other inputs, with a column for each step."""
        self._tapes, self._states, self._start = tapes, states, start
        self._lengths, self._known = lengths, known
        self.guess = np.tile(start, len(lengths))
        self._factors = np.ones((len(start), len(lengths)))
        self._factors[tapes.differential] = lengths

        self._is_rate = (tapes.columns >= states) & (tapes.columns < 2 * states)
        self._variable = np.where(tapes.columns < states, tapes.columns, tapes.columns - states)
        offsets = len(start) * np.arange(len(lengths))
        rows, columns = tapes.rows[:, None] + offsets, self._variable[:, None] + offsets
        self._rows = np.r_[rows.ravel(), rows[self._is_rate, 1:].ravel()].astype(np.int32)
        self._columns = np.r_[columns.ravel(), columns[self._is_rate, :-1].ravel()].astype(np.int32)
        self._strengths = abs(self._entries(self.guess))
        # Errors in the rates add up over the steps, so those equations weigh that much more.
        self._strengths[self._is_rate] /= len(lengths)
        terms = self._terms(np.where(start == 0, 1.0, abs(start))[:, None]).max(axis=1)
        self._weights = 1 / np.where((terms > 0) & (terms < np.inf), terms, 1.0)[:, None]

    def values(self, x: Floats) -> Floats:
        """The unknowns with a row for each variable."""
        return x.reshape(len(self._lengths), -1).T

    def _inputs(self, x: Floats) -> Floats:
        values, n = self.values(x), self._states
        rates = np.diff(values[:n], prepend=self._start[:n, None]) / self._lengths
        return np.concatenate([values[:n], rates, values[n:], self._known])

    def _entries(self, x: Floats) -> Floats:
        entries = self._tapes.derivatives(self._inputs(x)) * self._factors[self._tapes.rows]
        entries[self._is_rate] /= self._lengths
        # An infinite slope, as of a root at zero, gives no direction; the next iterate has one.
        return np.where(np.isfinite(entries), entries, 0.0)

    def _terms(self, sizes: Floats) -> Floats:
        """The size of each equation's terms, given that of each variable, in each step."""
        products = self._strengths * sizes[self._variable]
        sums = np.bincount(self._rows[: products.size], products.ravel(), len(self.guess))
        return self.values(sums.astype(float))

    def residual(self, x: Floats) -> Floats:
        """The weighted residuals."""
        return (self._tapes.residuals(self._inputs(x)) * self._factors * self._weights).T.ravel()

    def jacobian(self, x: Floats, _residual: Floats) -> Triplets:
        """Their Jacobian, which is block bidiagonal."""
        entries = self._entries(x)
        self._strengths = abs(entries)
        entries *= self._weights[self._tapes.rows]
        values = np.r_[entries.ravel(), -entries[self._is_rate, 1:].ravel()]
        return Triplets(self._rows, self._columns, values)

    def error(self, x: Floats, residual: Floats) -> Floats:
        """Each equation's residual over the size of its terms, with a column for each step."""
        sizes = np.maximum.accumulate(abs(self.values(x)), axis=1)  # the largest so far
        terms = self._terms(np.maximum(sizes, abs(self._start)[:, None])) * self._weights
        return abs(self.values(residual)) / np.maximum(terms, 1e-300)

    def solved(self, x: Floats, residual: Floats) -> bool:
        """Whether every equation holds to rounding."""
        return bool((self.error(x, residual) <= _TOLERANCE).all())

    def reported(self, residual: Floats) -> float:
        """The norm without the weights."""
        return norm(self.values(residual) / self._weights)
