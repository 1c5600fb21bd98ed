"""A stage's equations at single instants, for finding a first guess and the variables' sizes."""

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.transcription.guess import joined
from dynopt_cpp.transcription.lifting import lifting


class Balances:
    """The equations, and their slopes with respect to the curves, the parameters and the rates.

    Slope k is that of equation `rows[k]` with respect to variable `columns[k]`, or to its rate.
    It is `defining` if that equation is one that sets the variable.
    """

    def __init__(self, model: Model, phase: int) -> None:
        graph, equations = model.graph, model.phases[phase].equations.nodes
        unknowns = joined(model, "nodes")
        self.states, self.count = len(model.states), len(equations)
        self.lower, self.upper = (joined(model, side)[: self.count] for side in ("lower", "upper"))
        sloped = np.concatenate([unknowns, model.rates])
        self.rows, self.input_columns, slopes = graph.jacobian(equations, sloped)
        self.of_rate = self.input_columns >= len(unknowns)
        self.columns = self.input_columns - self.of_rate * len(unknowns)
        static = graph.kinds_of(equations)[self.rows] & Kind.RATE == 0
        self.defining = self.of_rate | (
            static & (self.columns >= self.states) & (self.columns < self.count)
        )
        others = [
            model.constants.nodes,
            [model.time, model.side],
            lifting(model).lifted,
            model.control_rates,
        ]
        inputs = np.concatenate([sloped, *others])
        self.first_rate, self.width, self.lifted = (
            len(unknowns),
            len(inputs),
            len(lifting(model).lifted),
        )
        self.tape = Tape(graph, inputs, np.concatenate([equations, slopes]))

    def read(
        self, values: Floats, constants: Floats, times: Floats, duration: float
    ) -> tuple[Floats, Floats]:
        """The size of each residual and slope. A state's rate counts as its size over `duration`."""
        sizes = np.abs(self.tape(self._inputs(values, constants, times)))
        sizes = np.where(sizes < np.inf, sizes, 0).max(axis=1)
        slopes = np.where(self.of_rate, sizes[self.count :] / duration, sizes[self.count :])
        pairs = self.rows.astype(int) * self.first_rate + self.columns
        pair = np.unique(pairs, return_inverse=True)[1]
        return sizes[: self.count], np.bincount(pair, slopes).astype(float)[pair]

    def roll_out(self, values: Floats, constants: Floats, times: Floats) -> Floats:
        """The states and algebraic variables by a rough simulation, at as many times as it reaches."""
        table = self._inputs(values, constants, times).T
        system = (
            self.states,
            self.first_rate,
            self.rows,
            self.input_columns,
            self.lower,
            self.upper,
        )
        try:
            return _core.nlp.roll_out(self.tape, *system, times, table)[:, : self.count].T
        except ModelError:
            raise
        except (
            ValueError,
            ArithmeticError,
        ):  # an external function refused a point of our choosing
            return values[: self.count, :1]

    def _inputs(self, values: Floats, constants: Floats, times: Floats) -> Floats:
        inputs = np.zeros((self.width, len(times)))
        first = self.first_rate + self.states
        at = first + len(constants)
        inputs[: self.first_rate], inputs[first:at] = values, constants[:, None]
        inputs[at : at + 2], inputs[at + 2 : at + 2 + self.lifted] = times, 1.0
        return inputs


def balances_of(model: Model) -> list[Balances]:
    """The balances of each stage."""
    return model.keep("balances", lambda: [Balances(model, k) for k in range(len(model.phases))])
