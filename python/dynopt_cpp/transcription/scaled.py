"""A collocation program brought to unit size around a starting point."""

import math
from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.collocation import Collocated
from dynopt_cpp.transcription.guess import Guess, is_input, joined
from dynopt_cpp.transcription.scaling import is_free_time, solved_sizes

_PUSH = 1e-2  # how far inside its bounds a cold start lies, in units of a variable's size
_CONTROL_PUSH = 5e-2  # a control that starts near a bound tends to a local optimum on it
_LEAST_WEIGHT = 10
_POOL = 1e-2  # no row of a statement counts as smaller than this share of its largest


@dataclass(frozen=True)
class Scaled:
    """The scaled start `x`. A natural value is `offsets + variables * x`; the rest multiply.

    `finite` says whether the program and its derivatives are finite at the start.
    """

    x: Floats
    sizes: Floats  # of each curve and parameter
    offsets: Floats
    variables: Floats
    rows: Floats
    objective: float
    finite: bool
    weight: int = 1  # the scaled objective's size

    def natural(self, x: Floats) -> Floats:
        """The unknowns in the user's units."""
        return self.offsets + self.variables * x

    def install(self, program: Collocated) -> None:
        """Make the program's `nlp` the scaled one."""
        nlp = program.nlp
        nlp.set_scaling(self.offsets, self.variables, self.rows, self.objective)
        nlp.lower, nlp.upper = (
            (side - self.offsets) / self.variables for side in (program.lower, program.upper)
        )


def scale(program: Collocated, guess: Guess, sizes: Floats) -> Scaled:
    """The scaling of a program whose curves and parameters have the given sizes."""
    model, layout, nlp = program.model, program.layout, program.nlp
    lifted = layout.border[len(model.parameters) :]
    origins = np.append(is_free_time(model) * program.horizon.boundaries[0], np.zeros(len(lifted)))
    offsets, variables = origins[layout.kinds], np.append(sizes, np.ones(len(lifted)))[layout.kinds]
    natural = program.encode(guess)
    if guess.source is None:
        first = len(model.states) + len(model.algebraics)
        is_control = (layout.kinds >= first) & (layout.kinds < first + len(model.controls))
        margin = np.where(is_control, _CONTROL_PUSH, _PUSH) * np.minimum(
            variables, program.upper - program.lower
        )
        natural = np.clip(natural, program.lower + margin, program.upper - margin)
    else:
        natural = np.clip(natural, program.lower, program.upper)
    ones = np.ones(program.row_count)
    if len(lifted):
        _settle_lifted(program, natural, offsets, variables)
    x = (natural - offsets) / variables
    nlp.set_scaling(offsets, variables, ones, 1.0)
    objective, slope, curvature, residuals, row_slopes = nlp.sizes(x)
    finite = bool(np.isfinite([objective, slope, residuals.sum(), row_slopes.sum()]).all())
    if not finite:
        return Scaled(x, sizes, offsets, variables, ones, 1.0, False)

    row_sizes = np.maximum(row_slopes, _POOL * np.abs(residuals))
    for rows in program.phase_rows:
        for places in (rows.equations, rows.path):
            own = row_sizes[places]
            row_sizes[places] = np.maximum(own, _POOL * own.max(axis=(0, 1)))
    row_sizes[row_sizes < 1e-200] = 1.0
    size = objective_size(objective, slope, curvature, guess.source is not None)
    weight = _weight(program)
    return Scaled(x, sizes, offsets, variables, 1 / row_sizes, weight / size, True, weight)


def was_fair(program: Collocated, scaled: Scaled, x: Floats, found: Trajectory) -> bool:
    """Whether the solution has about the sizes that the tolerances were relative to."""
    model = program.model
    peaks = np.abs(found.curves.values).max(axis=(1, 2))
    actual = np.concatenate([peaks, np.abs(found.fixed[: len(model.parameters)])])
    actual[is_free_time(model)] = found.boundaries[-1] - found.boundaries[0]
    ratio = solved_sizes(model, actual, scaled.sizes) / scaled.sizes
    if (((ratio < 1e-4) | (ratio > 1e3)) & np.isnan(joined(model, "scale"))).any():
        return False
    if model.objective is None:
        return True
    objective, slope, curvature, _, _ = program.nlp.sizes(x)
    return objective_size(objective, slope, curvature, True) > 1e-4 * scaled.weight


def _weight(program: Collocated) -> int:
    """The scaled objective's size: the most values that one control or one limit has.

    With it their gradients and multipliers are near one, and the barrier acts alike on any mesh.
    """
    model, layout = program.model, program.layout
    points = len(layout.table) * program.basis.points
    if model.path_statements:
        return points
    limited = np.isfinite(joined(model, "lower")) | np.isfinite(joined(model, "upper"))
    counts = np.bincount(layout.kinds, minlength=len(limited))[: len(limited)]
    return min(max(int(counts[limited | is_input(model)].max(initial=0)), _LEAST_WEIGHT), points)


def objective_size(value: float, slope: float, curvature: float, near_optimum: bool) -> float:
    """How much the objective changes when every variable changes by its own size."""
    curvature = curvature if math.isfinite(curvature) else 0.0
    bend = curvature * (1e-4 if near_optimum else 1e-2 if slope else 1.0)
    if near_optimum and abs(value) > 1e-13 * curvature:
        # Steep walls say nothing of the slope along a valley, where this value may yet be gained.
        bend = min(bend, max(100 * abs(value), 1e-7 * curvature))
    size = max(slope, bend)
    return size if size > 1e-200 else abs(value) or 1.0


def _settle_lifted(
    program: Collocated, natural: Floats, offsets: Floats, variables: Floats
) -> None:
    """Give the lifted symbols the values that their rows define, and sizes to match."""
    lifted = program.layout.border[len(program.model.parameters) :]
    variables[lifted] = 1e-100  # so that their own slopes do not count below
    program.nlp.set_scaling(offsets, variables, np.ones(program.row_count), 1.0)
    for _ in range(3):  # one may be defined through another
        *_, residuals, slopes = program.nlp.sizes((natural - offsets) / variables)
        natural[lifted] -= np.nan_to_num(residuals[program.lifted_rows], posinf=0, neginf=0)
    sizes = np.fmax(np.abs(natural[lifted]), slopes[program.lifted_rows])
    variables[lifted] = np.where((sizes > 1e-90) & (sizes < np.inf), sizes, 1.0)
