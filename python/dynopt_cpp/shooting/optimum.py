"""What can be derived from a shooting optimum later: costates and sensitivities."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.results.piecewise import Piecewise, lagrange
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.shooting.formulation import starting_conditions
from dynopt_cpp.shooting.multipliers import costates
from dynopt_cpp.shooting.program import Design, Program
from dynopt_cpp.simulation.integrators import Radau
from dynopt_cpp.solvers.interface import Outcome

_STEP = 1e-4  # the relative change of a constant in a central difference
_TOUCHING = 1e-13
_REGULARIZATIONS = ((0.0, 0.0), (0.0, 1e-10), (1e-9, 1e-10), (1e-6, 1e-8))


class ShootingSolution(Solution):
    """A solution whose curves are on the integrator's steps, not on its intervals."""

    @property
    def mesh(self) -> Floats:
        """The boundaries of the shooting intervals, in real time."""
        return np.array(self.stats["mesh"])


class Duals(Mapping[str, Any]):
    """An optimum's multipliers, with those that need the costates found on first use.

    Those are listed, and so saved or copied, only where they are cheap and sure to exist.
    """

    def __init__(self, known: dict[str, Any], optimum: "Optimum", listed: bool) -> None:
        self._known, self._optimum, self._listed = known, optimum, listed

    def __getitem__(self, name: str) -> Any:
        known, optimum = self._known, self._optimum
        wanted = name == "costates" or (name == "conditions" and self._listed)
        if wanted and "costates" not in known:
            curves = costates(optimum.program(), optimum.outcome.x, optimum.outcome.multipliers)
            first = curves(curves.mesh[:1])[:, 0]
            for row, (state, side) in starting_conditions(optimum.design.horizon.model).items():
                known["conditions"][row] = -side * first[state]
            known["costates"] = curves
        return known[name]

    def __contains__(self, name: object) -> bool:
        return name == "costates" or name in self._known

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._known, *["costates"] * self._listed]))

    def __len__(self) -> int:
        return sum(1 for _ in self)


@dataclass(eq=False)
class Optimum:
    """Meets `results.solution.Sensitivities`, by the implicit function theorem (Fiacco 1976).

    The optimality conditions are differenced in each constant, with tight integrations.
    """

    design: Design
    row_factors: Floats
    objective_factor: float
    guesses: Floats
    outcome: Outcome
    trajectory: Trajectory

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_")}

    def program(self, **changes: Any) -> Program:
        """The program that was solved, with those changes to its design."""
        design = self.design
        changes.setdefault("curvature", "none")
        program = Program(
            replace(
                design,
                method=replace(design.method, gradient="sensitivities"),
                rough_slopes=False,
                **changes,
            )
        )
        program.set_scaling(self.row_factors, self.objective_factor)
        program.simulator.guesses = self.guesses.copy()
        return program

    def objective(self, columns: Ints) -> Floats:
        """The derivatives of the user's objective with respect to entries of `model.fixed`."""
        x, multipliers, rates = self.outcome.x, self.outcome.multipliers, []
        for index in self._constants(columns):
            step, programs = self._beside(index)
            (f, c), (g, d) = (program.values(x) for program in programs)
            rates.append((f - g + multipliers @ (c - d)) / (2 * step * self.objective_factor))
        return self.design.horizon.model.sign * _checked(np.array(rates))

    def trajectories(self, columns: Ints) -> list[Trajectory]:
        """The derivatives of the trajectory with respect to entries of `model.fixed`."""
        return [self._trajectory_change(index) for index in self._constants(columns)]

    def _constants(self, columns: Ints) -> list[int]:
        parameters = self.design.horizon.model.parameters
        if columns[0] < len(parameters):
            raise ModelError(
                f"{parameters.labels[columns[0]]} is chosen by the solve, so nothing is sensitive to "
                "it; declare it with p.constant"
            )
        return [int(column) - len(parameters) for column in columns]

    def _beside(self, index: int) -> tuple[float, list[Program]]:
        """A step in one constant, and the programs a step above and below."""
        horizon = self.design.horizon
        step = _STEP * (abs(horizon.constants[index]) or 1.0)
        move = step * (np.arange(len(horizon.constants)) == index)
        integrator = Radau(min(self.design.integrator.rtol, 1e-10))
        return step, [
            self.program(
                horizon=replace(horizon, constants=horizon.constants + way * move),
                integrator=integrator,
            )
            for way in (1, -1)
        ]

    def _trajectory_change(self, index: int) -> Trajectory:
        x, base = self.outcome.x, self.trajectory
        step, programs = self._beside(index)
        above, below = (self._conditions(program) for program in programs)
        move = self._factored.solve(_checked(below - above) / 2)[1][: len(x)] if len(x) else x
        ahead, behind = (
            self._resampled(program, x + way * move)
            for way, program in zip((1, -1), programs, strict=True)
        )
        mesh, values, fixed, ends = (
            (a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)
        )
        return Trajectory({}, Piecewise(mesh, base.curves.nodes, values), fixed, ends)

    def _conditions(self, program: Program) -> Floats:
        """The Lagrangian's gradient, and the rows."""
        x, pattern = self.outcome.x, program.structure
        gradient, jacobian = program.derivatives(x)
        pulls = jacobian * self.outcome.multipliers[pattern.jacobian_rows]
        return np.append(
            gradient + np.bincount(pattern.jacobian_columns, pulls, len(x)), program.values(x)[1]
        )

    def _resampled(self, program: Program, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Another trajectory on the optimum's steps, stretched with the stages."""
        traced, base = program.simulator.trace(x), self.trajectory
        if traced is None:
            raise ModelError(
                f"the sensitivities could not be integrated: {program.simulator.failure}"
            )
        other, nodes = traced.trajectory, base.curves.nodes
        mesh = np.interp(base.curves.mesh, base.boundaries, other.boundaries)
        # Each step is read from inside, where no control jumps, and extended to its ends.
        inside = 0.001 + 0.998 * nodes
        values = other.curves(mesh[:-1, None] + np.diff(mesh)[:, None] * inside)
        return mesh, values @ lagrange(inside, nodes).T, other.fixed, other.boundaries

    @cached_property
    def _factored(self) -> _core.kkt.Solver:
        """Active limits act through their barrier curvature, whichever solver ran."""
        if not self.program().layout.formulation.is_regular:
            raise ModelError(
                "shooting has such sensitivities only for models of index 1; solve by collocation"
            )
        program, x = self.program(curvature="fine differences"), self.outcome.x
        multipliers, forces = self.outcome.multipliers, self.outcome.bound_multipliers
        solver, rows = _core.kkt.Solver(program.structure), program.values(x)[1]
        jacobian, hessian = (
            program.derivatives(x)[1],
            np.nan_to_num(program.hessian(x, multipliers, 1.0)),
        )
        room = np.maximum(np.minimum(x - program.lower, program.upper - x), _TOUCHING)
        primal = np.where(program.lower == program.upper, 1e20, np.abs(forces) / room)
        slack = np.clip(
            np.minimum(rows - program.row_lower, program.row_upper - rows), _TOUCHING, 1e3
        )
        dual = np.where(
            program.row_lower == program.row_upper,
            0.0,
            slack / np.maximum(np.abs(multipliers), 1e-20),
        )
        for shift, softness in _REGULARIZATIONS:
            if solver.factor(hessian, jacobian, primal + shift, dual + softness) == "correct":
                return solver
        raise ModelError("this optimum is not isolated; only its objective has a sensitivity")


def _checked(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ModelError("the model cannot be integrated on both sides of that constant's value")
    return values
