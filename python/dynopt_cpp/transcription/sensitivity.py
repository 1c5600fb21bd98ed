"""Derivatives of a collocation solution from its optimality conditions.

Fiacco (1976); Tanartkit and Biegler (1994), equations 73 to 75. Active limits act through their
barrier curvature, as in the interior-point method's last factorization, whichever solver ran.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.collocation import Collocated
from dynopt_cpp.transcription.element import basis_of
from dynopt_cpp.transcription.horizon import Horizon, Mesh, positions_of
from dynopt_cpp.transcription.scaled import Scaled

_TOUCHING = 1e-13
_REGULARIZATIONS = ((0.0, 0.0), (0.0, 1e-10), (1e-9, 1e-10), (1e-6, 1e-8))


class _Linearized(NamedTuple):
    """The program with its data as further variables, and its derivatives at the solution."""

    program: Collocated
    rows: Floats
    gradient: Floats
    jacobian: tuple[Ints, Ints, Floats]
    hessian: tuple[Ints, Ints, Floats]


@dataclass(eq=False)
class KktSensitivities:
    """A solution of the scaled program. Nothing is computed until a derivative is asked for.

    A datum's index counts through the constants and then the mesh's shares, stage after stage.
    """

    horizon: Horizon
    scheme: str
    points: int
    mesh: Mesh
    scaled: Scaled
    x: Floats
    multipliers: Floats
    bound_multipliers: Floats

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_")}

    def objective(self, columns: Ints) -> Floats:
        """The derivatives of the user's objective with respect to entries of `model.fixed`."""
        return self.horizon.model.sign * self._data_gradient()[self._constants(columns)]

    def trajectories(self, columns: Ints) -> list[Trajectory]:
        """The derivatives of the trajectory with respect to entries of `model.fixed`."""
        model, program = self.horizon.model, self._linearized.program
        changes = []
        for datum in self._constants(columns).tolist():
            step = self._response(1.0 * (np.arange(len(model.constants)) == datum))
            parameters = step[program.layout.border[: len(model.parameters)]]
            constants = 1.0 * (np.arange(len(model.constants)) == datum)
            ends = model.boundaries(parameters) - model.boundaries(0 * parameters)
            if program.layout.motion.data.size:
                times, values = self._moving(step, constants, ends)
            else:
                times, values = self.horizon.times(self.mesh, ends), program.curves(step)
            curves = Piecewise(times, program.basis.nodes, values)
            changes.append(Trajectory({}, curves, np.concatenate([parameters, constants]), ends))
        return changes

    def mesh_gradient(self) -> Floats:
        """The derivative of the minimized objective with respect to each mesh point's share."""
        return self._data_gradient()[self._shares]

    def mesh_response(self, direction: Floats) -> tuple[Floats, Floats]:
        """The derivatives of the curves' values and of the parameters, as the mesh points move."""
        program = self._linearized.program
        change = np.zeros(self._shares[-1] + 1)
        change[self._shares] = direction
        step, x = self._response(change), self.scaled.natural(self.x)
        values = program.curves(step) + program.curves(x, direction) - program.curves(x)
        return values, step[program.layout.border[: len(self.horizon.model.parameters)]]

    @property
    def _shares(self) -> Ints:
        """The datum of each mesh point. A cut between stages has two, and never moves."""
        positions = positions_of(self.mesh)
        stages = np.minimum(positions.astype(int), len(self.mesh) - 1)
        return len(self.horizon.constants) + np.arange(len(positions)) + stages

    def _data_gradient(self) -> Floats:
        """The derivative of the minimized objective with respect to each datum."""
        _, _, gradient, (rows, columns, slopes), _ = self._linearized
        total = gradient + np.bincount(columns, slopes * self.multipliers[rows], len(gradient))
        return total[len(self.x) :] / self.scaled.objective

    def _response(self, change: Floats) -> Floats:
        """The derivative of the unknowns, in natural units, along a change of the first data."""
        n, m = len(self.x), len(self.multipliers)
        moves = np.zeros(len(self._linearized.gradient))
        moves[n : n + len(change)] = change
        rows, columns, slopes = self._linearized.jacobian
        chosen = moves[columns] != 0
        in_rows = np.bincount(rows[chosen], (slopes * moves[columns])[chosen], m)
        rows, columns, slopes = self._linearized.hessian
        chosen = (moves[rows] != 0) & (columns < n)
        in_gradient = np.bincount(columns[chosen], (slopes * moves[rows])[chosen], n)
        _, step = self._factored.solve(-np.concatenate([in_gradient, in_rows]))
        return step[:n] * self.scaled.variables

    def _moving(self, step: Floats, constants: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """The derivatives of the mesh and of the curves, where mesh points move."""
        program, horizon = self._linearized.program, self.horizon
        model, x = horizon.model, self.scaled.natural(self.x)
        moved = program.displacements(x, horizon.constants)
        small = 1e-6 / max(np.abs(step / self.scaled.variables).max(), 1e-6)
        ahead, behind = (
            program.displacements(x + a * step, horizon.constants + a * constants)
            for a in (small, -small)
        )
        rates, positions = (ahead - behind) / (2 * small), program.layout.motion.positions
        durations = np.diff(model.boundaries(x[program.layout.border[: len(model.parameters)]]))
        times = np.interp(positions + moved, np.arange(len(ends)), ends)
        times[:-1] += rates[:-1] * durations[positions[:-1].astype(int)]
        shifted = program.curves(x, moved + rates) - program.curves(x, moved)
        return times, program.curves(step, moved) + shifted

    def _constants(self, columns: Ints) -> Ints:
        parameters = self.horizon.model.parameters
        if columns[0] < len(parameters):
            raise ModelError(
                f"{parameters.labels[columns[0]]} is chosen by the solve; declare it with p.constant "
                "to get the sensitivity to it"
            )
        return columns - len(parameters)

    @cached_property
    def _linearized(self) -> _Linearized:
        program = Collocated(
            self.horizon, basis_of(self.scheme, self.points), self.mesh, extended=True
        )
        program.set_constants(self.horizon.constants)
        nlp, scaled = program.nlp, self.scaled
        data = np.concatenate([self.horizon.constants, program.data])
        nlp.set_scaling(
            np.append(scaled.offsets, data),
            np.append(scaled.variables, np.ones(len(data))),
            scaled.rows,
            scaled.objective,
        )
        point, s = np.append(self.x, np.zeros(len(data))), nlp.structure
        gradient, slopes = nlp.derivatives(point)
        curvatures = np.nan_to_num(nlp.hessian(point, self.multipliers, 1.0), posinf=0, neginf=0)
        return _Linearized(
            program,
            nlp.values(point)[1],
            gradient,
            (s.jacobian_rows, s.jacobian_columns, slopes),
            (s.hessian_rows, s.hessian_columns, curvatures),
        )

    @cached_property
    def _factored(self) -> _core.kkt.Solver:
        program, rows, _, jacobian, hessian = self._linearized
        n, s, scaled = len(self.x), program.nlp.structure, self.scaled
        *jacobian_pattern, slopes = (part[jacobian[1] < n] for part in jacobian)
        *hessian_pattern, curvatures = (part[hessian[0] < n] for part in hessian)
        stages = (s.variable_stage[:n], s.constraint_stage, s.dependent[:n], s.defining)
        solver = _core.kkt.Solver(_core.nlp.Structure(*stages, *jacobian_pattern, *hessian_pattern))

        natural = scaled.natural(self.x)
        room = np.minimum(natural - program.lower, program.upper - natural) / scaled.variables
        primal = np.abs(self.bound_multipliers) / np.maximum(room, _TOUCHING)
        primal[program.lower == program.upper] = 1e20
        give = np.maximum(np.abs(rows), _TOUCHING) / np.maximum(np.abs(self.multipliers), _TOUCHING)
        dual = np.where(program.nlp.row_lower == program.nlp.row_upper, 0.0, give)
        for shift, softness in _REGULARIZATIONS:
            if solver.factor(curvatures, slopes, primal + shift, dual + softness) == "correct":
                return solver
        raise ModelError("this optimum is not isolated, so only its objective has a sensitivity")
