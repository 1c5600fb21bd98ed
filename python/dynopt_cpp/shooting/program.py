"""The nonlinear program of shooting: the outer functions of the simulator's outputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.methods import MultipleShooting, Shooting
from dynopt_cpp.shooting.formulation import Formulation
from dynopt_cpp.shooting.layout import Layout, totals
from dynopt_cpp.shooting.outer import Outer
from dynopt_cpp.shooting.simulator import Rule, Simulator
from dynopt_cpp.shooting.sizes import Sizes
from dynopt_cpp.simulation.integrators import Adaptive
from dynopt_cpp.solvers.interface import Structure
from dynopt_cpp.transcription.horizon import Horizon, Mesh
from dynopt_cpp.transcription.layout import BORDER

SparseProduct = _core.shooting.SparseProduct
_UNMOVED = 1e-3  # relative change of the unknowns and multipliers
_REMEMBERED = 4  # simulations


@dataclass(frozen=True)
class Design:
    """All that defines a program, as plain data.

    `curvature` says how the second derivatives of the outputs are found: from "differences" or
    "fine differences" of sensitivities, by "secants", or "none" if the solver needs none.
    With `allowance`,
    the mean squared violation of the limits at the `points` is bounded by it.
    """

    horizon: Horizon
    method: Shooting
    integrator: Adaptive
    mesh: Mesh
    multiple: bool
    threads: int
    curvature: str
    rough_slopes: bool  # whether sensitivities are integrated to a wider tolerance than values
    points: Ints
    allowance: float | None
    sizes: Sizes

    @property
    def penalty(self) -> float | None:
        """The weight of the squared gaps, if they are not closed."""
        method = self.method
        return method.penalty if self.multiple and isinstance(method, MultipleShooting) else None


def formulate(horizon: Horizon, integrates_violation: bool = False) -> Formulation:
    """The formulation, which is kept with the model."""
    key = "shooting formulation", integrates_violation
    return horizon.model.keep(key, lambda: Formulation(horizon.model, integrates_violation))


@dataclass(frozen=True)
class Linearization:
    """At x: the outer functions' variables, their derivatives, and the functions' own."""

    x: Floats
    variables: Floats
    slopes: Floats
    gradient: Floats
    jacobian: Floats


class Program:
    """Meets `solvers.interface.Nlp`. One solve uses it at a time.

    The unknowns are scaled from the start, and the rows and the objective by `set_scaling`.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        formulation = formulate(design.horizon, design.allowance is not None)
        layout = self.layout = Layout(formulation, design.horizon, design.mesh, design.multiple)
        outer = self.outer = Outer(
            layout,
            design.points,
            design.penalty,
            design.curvature == "secants",
            design.sizes.limits,
        )
        self.simulator = Simulator(
            outer,
            design.sizes,
            design.integrator,
            design.threads,
            design.curvature,
            design.rough_slopes,
        )
        self.rule = Rule[design.method.gradient.upper()]
        self.lower, self.upper = self.scaled(layout.lower), self.scaled(layout.upper)
        self.curvature_runs = 0
        self._simulated: dict[bytes, Floats | None] = {}
        self._latest: tuple[bytes, Rule, tuple[Floats, Floats] | None] | None = None
        self._secants = Secants(self)
        self._differenced: tuple[Floats, Floats, Floats] | None = None
        patterns = [assembly.structure for assembly in (outer.functions, outer.sums) if assembly]
        self._patterns = [(s.jacobian_rows, s.jacobian_columns) for s in patterns]
        self.set_scaling(np.ones(outer.row_count), 1.0)

    def scaled(self, natural: Floats) -> Floats:
        """The unknowns as a solver sees them."""
        return (natural - self.layout.offsets) / self.simulator.scales

    def natural(self, x: Floats) -> Floats:
        """The unknowns in the user's units."""
        return self.layout.offsets + self.simulator.scales * x

    def set_scaling(self, rows: Floats, objective: float) -> None:
        """Multiply the rows and the objective by those factors."""
        outer, design = self.outer, self.design
        self.row_factors, self.objective_factor = rows, objective
        outer.set_scaling(rows, objective)
        # A limit that some state just touches must leave room for the error of the integration.
        room = (
            0.1
            * design.integrator.rtol
            * (outer.labels >= outer.first_limit_label)
            * (outer.lower < outer.upper)
        )
        self.row_lower, self.row_upper = outer.lower * rows - room, outer.upper * rows + room
        if design.allowance is not None:
            row = self.layout.formulation.term_rows - 1
            self.row_upper[row] = design.allowance * rows[row]

    @cached_property
    def structure(self) -> Structure:
        """A segment's start is a stage's dependent unknowns, and the gap before it defines them."""
        layout, outer = self.layout, self.outer
        rows, columns = self._jacobian.rows, self._jacobian.columns
        staged = layout.stages[columns] != BORDER
        first, last = np.full(outer.row_count, layout.segments), np.full(outer.row_count, BORDER)
        np.minimum.at(first, rows[staged], layout.stages[columns[staged]])
        np.maximum.at(last, rows[staged], layout.stages[columns[staged]])
        row_stages = np.where(first >= last - 1, last, BORDER)
        gapped = np.flatnonzero((outer.gap_rows >= 0).any(axis=1))
        row_stages[outer.gap_rows[gapped]] = gapped[:, None]
        dependent, defining = np.zeros(layout.unknowns, bool), np.zeros(outer.row_count, bool)
        dependent[layout.nodes[gapped - 1]] = defining[outer.gap_rows[gapped]] = True
        hessian: tuple[Ints, Ints] = rows[:0], rows[:0]
        if self.design.curvature != "none":
            _, _, projection = self._congruence
            _, left, right = self._block_entries
            hessian = np.append(projection.rows, left), np.append(projection.columns, right)
        return Structure(layout.stages, row_stages, dependent, defining, rows, columns, *hessian)

    def simulate(self, x: Floats) -> Floats | None:
        """The variables of the outer functions, or None where the model cannot be integrated."""
        key = x.tobytes()
        if key not in self._simulated:
            if len(self._simulated) == _REMEMBERED:
                del self._simulated[next(iter(self._simulated))]
            result = self.simulator.run(x)
            self._simulated[key] = result and result[0]
        return self._simulated[key]

    def linearize(self, x: Floats, rule: Rule | None = None) -> Linearization | None:
        """The first derivatives, or None where the model cannot be integrated."""
        key, rule = x.tobytes(), self.rule if rule is None else rule
        if self._latest is None or self._latest[:2] != (key, rule):
            self._latest = None  # in case the run is interrupted
            self._latest = key, rule, self.simulator.run(x, rule)
        # On its own steps, a run with sensitivities has slightly different values.
        if self._latest[2] is None or (variables := self.simulate(x)) is None:
            return None
        slopes = self._latest[2][1]
        return Linearization(
            x.copy(), variables, slopes, *self.outer.functions.derivatives(variables)
        )

    def values(self, x: Floats) -> tuple[float, Floats]:
        """The objective and the rows."""
        variables = self.simulate(x)
        if variables is None:
            return np.nan, np.full(self.outer.row_count, np.nan)
        return self.outer.functions.values(variables)

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Jacobian."""
        at = self.linearize(x)
        if at is None:
            return np.full(len(x), np.nan), np.full(len(self._jacobian.rows), np.nan)
        return self.chain(at.slopes, at.gradient, at.jacobian)

    def hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        """The outer functions' own curvature, and that of the outputs (Tousain et al., eq. 18)."""
        at = self.linearize(x)
        if at is None:
            return np.full(len(self.structure.hessian_rows), np.nan)
        own = self.outer_hessian(at.slopes, at.variables, multipliers, weight)
        return np.append(own, self.output_hessian(at, multipliers, weight))

    def chain(self, slopes: Floats, gradient: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """From outer derivatives, which the sums' Jacobian may follow, to those by the unknowns."""
        total = self.simulator.backward.multiply(slopes, gradient)
        padded = np.zeros(sum(len(rows) for rows, _ in self._patterns))
        padded[: len(jacobian)] = jacobian
        return total, self._jacobian.multiply(padded, slopes)

    def pull(
        self,
        part: int,
        gradient: Floats,
        jacobian: Floats,
        multipliers: Floats,
        weight: float = 1.0,
    ) -> Floats:
        """The Lagrangian's gradient by the outer variables: of the functions (0) or the sums (1)."""
        rows, columns = self._patterns[part]
        return weight * gradient + totals(columns, jacobian * multipliers[rows], len(gradient))

    def push(self, part: int, jacobian: Floats, change: Floats) -> Floats:
        """The change of the rows of the functions (0) or the sums (1), to first order."""
        rows, columns = self._patterns[part]
        return totals(rows, jacobian * change[columns], self.outer.row_count)

    def outer_hessian(
        self, slopes: Floats, variables: Floats, multipliers: Floats, weight: float
    ) -> Floats:
        """The first entries of the Hessian: all of it if the outputs were linear in the unknowns."""
        sources, product, projection = self._congruence
        parts = [
            a.hessian(variables, multipliers, weight)
            for a in (self.outer.functions, self.outer.sums)
            if a
        ]
        return projection.multiply(slopes, product.multiply(np.concatenate(parts)[sources], slopes))

    def output_hessian(self, at: Linearization, multipliers: Floats, weight: float) -> Floats:
        """The remaining entries, a dense block for each segment. `at` must be the latest."""
        places = self._block_entries[0]
        if self.design.curvature == "secants":
            return weight * self._secants.update(at, multipliers, weight).ravel()[places]
        weights = self.pull(0, at.gradient, at.jacobian, multipliers, weight)[
            len(self.layout.base) :
        ]
        if not np.isfinite(weights).all():
            return np.full(len(places), np.nan)
        if not weights.any():
            return np.zeros(len(places))
        if self._differenced is not None:  # near convergence the last one can serve once more
            (x, earlier, entries), self._differenced = self._differenced, None
            change = np.abs(weights - earlier) @ self._output_sizes
            if (
                np.abs(at.x - x).max() < _UNMOVED
                and change < _UNMOVED * np.abs(weights) @ self._output_sizes
            ):
                return entries
        self.curvature_runs += 1
        self._differenced = (
            at.x,
            weights,
            self.simulator.shooter.pull_back(weights, True)[1][places],
        )
        return self._differenced[2]

    @cached_property
    def _output_sizes(self) -> Floats:
        return self.simulator.outer_sizes()[len(self.layout.base) :]

    @cached_property
    def _jacobian(self) -> SparseProduct:
        rows, columns = map(np.concatenate, zip(*self._patterns, strict=True))
        return SparseProduct(rows, columns, self.simulator.rows, self.simulator.columns, False)

    @cached_property
    def _congruence(self) -> tuple[Ints, SparseProduct, SparseProduct]:
        """For S' H S: the sources of both triangles of H, and the products H S and S' (H S)."""
        simulator, outer = self.simulator, self.outer
        patterns = [assembly.structure for assembly in (outer.functions, outer.sums) if assembly]
        rows = np.concatenate([s.hessian_rows for s in patterns])
        columns = np.concatenate([s.hessian_columns for s in patterns])
        below = np.flatnonzero(rows != columns)
        both = np.append(rows, columns[below]), np.append(columns, rows[below])
        product = SparseProduct(*both, simulator.rows, simulator.columns, False)
        projection = SparseProduct(
            simulator.columns, simulator.rows, product.rows, product.columns, True
        )
        return np.append(np.arange(len(rows)), below), product, projection

    @cached_property
    def _block_entries(self) -> tuple[Ints, Ints, Ints]:
        """The places in the segments' blocks that lie in the lower triangle, and their unknowns."""
        directions = self.simulator.directions
        rows, columns = np.broadcast_arrays(directions[:, :, None], directions[:, None, :])
        chosen = (rows >= columns) & (columns >= 0)
        return np.flatnonzero(chosen), rows[chosen], columns[chosen]


class Secants:
    """The curvature of each segment's outputs, by symmetric rank-one updates from zero.

    Updating block by block keeps the stages apart (Bock and Plitt 1984). What the sums explain is
    left out, as in the structured update of Dennis, Gay and Welsch (1981).
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._last: Linearization | None = None
        segments, width = program.simulator.directions.shape
        self._blocks = np.zeros((segments, width, width))

    def update(self, at: Linearization, multipliers: Floats, weight: float) -> Floats:
        """The blocks, having learnt from the move to `at`."""
        last = self._last
        if weight != 1 or (last is not None and np.array_equal(last.x, at.x)):
            return self._blocks
        self._last = at
        if last is None:
            return self._blocks
        directions = self._program.simulator.directions
        moves = np.where(directions >= 0, (at.x - last.x)[directions], 0.0)
        errors = self._changes(last, at, multipliers) - np.einsum("sij,sj->si", self._blocks, moves)
        overlaps, lengths = (errors * moves).sum(axis=1), np.linalg.norm(moves, axis=1)
        safe = (np.abs(overlaps) > 1e-2 * lengths * np.linalg.norm(errors, axis=1)) & (
            lengths > 1e-6
        )
        self._blocks[safe] += (
            errors[safe, :, None] * (errors[safe] / overlaps[safe, None])[:, None, :]
        )
        return self._blocks

    def _changes(self, old: Linearization, new: Linearization, multipliers: Floats) -> Floats:
        program, simulator, sums = self._program, self._program.simulator, self._program.outer.sums
        weights = program.pull(0, new.gradient, new.jacobian, multipliers)
        terms = (new.slopes - old.slopes) * weights[simulator.rows]
        if sums is not None:
            before, after = (
                program.pull(1, *sums.derivatives(at.variables), multipliers) for at in (old, new)
            )
            terms -= new.slopes * (after - before)[simulator.rows]
        changes = totals(simulator.slots, terms, simulator.directions.size + 1)
        return changes[:-1].reshape(simulator.directions.shape)
