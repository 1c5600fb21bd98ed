"""A shooting program with its model linearized, and all that is stated about the outputs kept."""

import copy

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.shooting.program import Linearization, Program
from dynopt_cpp.shooting.simulator import Rule


class Approximable:
    """Meets `solvers.ssqp.Sequential`."""

    def __init__(self, program: Program) -> None:
        self._program, self.structure = program, program.structure
        self.lower, self.upper = program.lower, program.upper
        self.row_lower, self.row_upper = program.row_lower, program.row_upper
        self.values, self.derivatives, self.hessian = (
            program.values,
            program.derivatives,
            program.hessian,
        )

    def approximate(self, x: Floats, multipliers: Floats, exponential: bool) -> "Surrogate | None":
        """The surrogate around x, or None if the sensitivities cannot be found."""
        at = self._program.linearize(x, Rule.EXPONENTIAL if exponential else None)
        if at is None or not all(
            np.isfinite(part).all() for part in (at.slopes, at.gradient, at.jacobian)
        ):
            return None
        return Surrogate(self._program, at, multipliers)


class Surrogate:
    """Functions of a step, through `z + S step` (Tousain et al. 1998, equations 15 to 17).

    An integral keeps its integrated value and slope, and takes the rest from its sum. So the
    surrogate agrees with the program to first order, however coarse the sum.
    """

    def __init__(self, program: Program, at: Linearization, multipliers: Floats) -> None:
        self._program, self._at, self._shift = program, at, np.zeros(len(at.variables))
        self._functions, self._sums = program.outer.functions, program.outer.sums
        self._blocks = program.output_hessian(at, multipliers, 1.0)
        own = len(program.structure.hessian_rows) - len(self._blocks)
        self.neglected = np.append(np.zeros(own), self._blocks)
        if self._sums is not None:
            self._sum_values, self._sum_slopes = (
                self._sums.values(at.variables),
                self._sums.derivatives(at.variables),
            )

    def corrected(self, step: Floats) -> "Surrogate":
        """With the outputs shifted by their error at a step that has been simulated."""
        other = copy.copy(self)
        reached = self._program.simulate(
            np.clip(self._at.x + step, self._program.lower, self._program.upper)
        )
        if reached is not None:
            other._shift = self._shift + reached - self._at.variables - self._change(step)
        return other

    def values(self, step: Floats) -> tuple[float, Floats]:
        """The objective and the rows."""
        change = self._change(step)
        objective, rows = self._functions.values(self._at.variables + change)
        if self._sums is not None:
            more, more_rows = self._sums.values(self._at.variables + change)
            objective += more - self._sum_values[0] - float(self._sum_slopes[0] @ change)
            rows += (
                more_rows - self._sum_values[1] - self._program.push(1, self._sum_slopes[1], change)
            )
        return objective, rows

    def derivatives(self, step: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Jacobian."""
        variables = self._at.variables + self._change(step)
        gradient, jacobian = self._functions.derivatives(variables)
        if self._sums is not None:
            more, more_rows = self._sums.derivatives(variables)
            gradient += more - self._sum_slopes[0]
            jacobian = np.append(jacobian, more_rows - self._sum_slopes[1])
        return self._program.chain(self._at.slopes, gradient, jacobian)

    def hessian(self, step: Floats, multipliers: Floats, weight: float) -> Floats:
        """The Hessian, in the program's pattern."""
        variables = self._at.variables + self._change(step)
        own = self._program.outer_hessian(self._at.slopes, variables, multipliers, weight)
        return np.append(own, 0 * self._blocks)

    def _change(self, step: Floats) -> Floats:
        return self._program.simulator.forward.multiply(self._at.slopes, step) + self._shift
