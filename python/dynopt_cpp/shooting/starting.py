"""The first iterate of a shooting program, and the scaling there."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.shooting.program import Design, Program
from dynopt_cpp.shooting.sizes import sizes_of
from dynopt_cpp.transcription.guess import Guess, alternatives, first_guess, joined, repairs
from dynopt_cpp.transcription.horizon import Horizon
from dynopt_cpp.transcription.lifting import lifting
from dynopt_cpp.transcription.scaled import objective_size
from dynopt_cpp.transcription.scaling import NOISE, guessed_sizes, is_free_time, is_input

_PUSH = 1e-2  # how far inside its bounds a cold start lies, in units of a variable's size
_RUNAWAY = 1e3  # times its guessed size, beyond which a simulated state is no better a guess


@dataclass(frozen=True)
class Origin:
    """Where to start. If `simulated`, the intervals start on a simulation of the guessed controls."""

    guess: Guess
    duals: Mapping[str, Any]
    simulated: bool = False
    cautious: bool = False

    @staticmethod
    def warm(horizon: Horizon, earlier: Solution) -> "Origin":
        """From an earlier solution and its multipliers."""
        return Origin(
            first_guess(horizon.model, horizon.constants, earlier._trajectory), earlier._duals
        )


@dataclass(frozen=True)
class Beginning:
    """A program with its first iterate. `failure` says why it cannot be evaluated there, if so."""

    program: Program
    x: Floats
    guess: Guess
    failure: str


def origins(horizon: Horizon, earlier: Solution | None) -> Iterator[Origin]:
    """The starts to try, one after the other, until one leads to an optimum."""
    model, constants = horizon.model, horizon.constants
    if earlier is not None:
        yield Origin.warm(horizon, earlier)
    plain = _knows_only_initial_values(model)
    yield Origin(first_guess(model, constants), {}, plain)
    for guess in alternatives(model, constants):
        yield Origin(guess, {}, not plain, cautious=True)


def begin(design: Design, origin: Origin) -> Beginning:
    """Start from the guess or, failing that, from the nearest repair that can be integrated."""
    failed = None
    for guess, sizes in _candidates(origin.guess, design.horizon.constants):
        warm = guess.source is not None
        if origin.simulated and design.multiple:
            guess, sizes = _simulated(design, guess, sizes)
        beginning = _prepare(design, guess, sizes, warm)
        if not beginning.failure:
            return beginning
        failed = failed or beginning
    assert failed is not None
    return failed


def _knows_only_initial_values(model: Model) -> bool:
    guessed = any(v.guess.function is not None for v in model.states.variables)
    unguessed = np.isnan(model.states.guess).all() and not guessed
    return bool(unguessed and (model.final < 0).all() and (model.initial >= 0).all())


def was_fair(program: Program, x: Floats, found: Trajectory) -> bool:
    """Whether the solution has about the sizes that the tolerances were relative to."""
    model, variables = program.layout.model, program.simulate(x)
    actual = np.append(
        np.abs(found.curves.values).max(axis=(1, 2)), np.abs(found.fixed[: len(model.parameters)])
    )
    sized = np.isnan(joined(model, "scale")) & ~is_free_time(model)
    ratios = np.where(sized, actual / program.design.sizes.variables[: len(actual)], 1.0)
    if ((ratios > 1e3) | ((ratios < 1e-3) & (ratios > NOISE) & ~is_input(model))).any():
        return False
    if model.objective is None or variables is None:
        return True
    sizes, ends = program.simulator.outer_sizes(), program.outer.ends[:, len(model.states) :]
    reached = np.abs(variables[ends]).sum(axis=0)
    sizes[ends] *= np.clip(reached / sizes[ends].sum(axis=0), NOISE, None)
    return 1e-3 < _objective_size(program, variables, sizes) / _weight(program) < 1e4


def _candidates(given: Guess, constants: Floats) -> Iterator[tuple[Guess, Floats]]:
    """The guess and its repairs, but none that differs from an earlier one in nothing."""
    seen = set()
    for guess in chain([given], repairs(given, constants)):
        key = guess.start.tobytes(), guess.end.tobytes(), guess.source is None, len(guess.functions)
        if key not in seen:
            seen.add(key)
            yield guessed_sizes(guess, constants)


def _simulated(design: Design, guess: Guess, sizes: Floats) -> tuple[Guess, Floats]:
    model = guess.model
    plain = replace(design, multiple=False, curvature="none", points=np.ones_like(design.points))
    program, x = _settled(plain, guess, sizes, False)
    traced = program.simulator.trace(x)
    if traced is None:
        return guess, sizes
    own = slice(len(model.states) + len(model.algebraics))
    peaks = np.abs(traced.trajectory.curves.values[own]).max(axis=(1, 2))
    if (peaks > _RUNAWAY * sizes[own]).any():
        return guess, sizes
    sizes = sizes.copy()
    sizes[own] = np.where(
        np.isnan(joined(model, "scale")[own]), np.maximum(sizes[own], peaks), sizes[own]
    )
    return replace(guess, source=traced.trajectory, matches=((own, own),)), sizes


def _prepare(design: Design, guess: Guess, sizes: Floats, warm: bool) -> Beginning:
    program, x = _settled(design, guess, sizes, warm)
    variables = program.simulate(x)
    failure = program.simulator.failure
    if variables is not None and not _scale(program, variables):
        failure = "the objective, a constraint or one of their derivatives is not finite"
    return Beginning(program, x, guess, failure)


def _settled(design: Design, guess: Guess, sizes: Floats, warm: bool) -> tuple[Program, Floats]:
    """The program and its first iterate, with the unknowns that rows define at their values."""
    model = guess.model
    lifted = np.ones(len(lifting(model).lifted))
    program, x = _encoded(design, guess, sizes, lifted, warm)
    if len(lifted):  # their values give them their sizes
        x = _defined(program, x, False)
        lifted = program.natural(x)[program.layout.border[len(model.parameters) :]]
        program, x = _encoded(design, guess, sizes, lifted, warm)
    return program, _defined(program, x, not warm and not design.multiple)


def _encoded(
    design: Design, guess: Guess, sizes: Floats, lifted: Floats, warm: bool
) -> tuple[Program, Floats]:
    model = guess.model
    own = sizes_of(guess, design.horizon.constants, sizes, lifted)
    program = Program(replace(design, sizes=own))
    layout = program.layout
    natural = layout.encode(guess)
    natural[layout.border[len(model.parameters) :]] = lifted
    margin = 0 if warm else _PUSH * np.minimum(1, program.upper - program.lower)
    x = np.clip(program.scaled(natural), program.lower + margin, program.upper - margin)
    solved, states = layout.formulation.solved, len(model.states)
    if len(algebraic := solved[states:]):
        times = layout.nominal[layout.first_piece[:-1]] + 1e-9 * layout.duration
        guesses = guess.at(times, design.horizon.boundaries)[algebraic].T
        bounds = (joined(model, side)[algebraic] for side in ("lower", "upper"))
        program.simulator.guesses[:, states : len(solved)] = np.clip(guesses, *bounds)
    return program, x


def _defined(program: Program, x: Floats, with_jumps: bool) -> Floats:
    """The unknowns with the lifted symbols, and perhaps the states after jumps, brought into line."""
    layout, outer = program.layout, program.outer
    lifted, jumps = (
        layout.border[len(layout.model.parameters) :],
        layout.jump_segments[: None if with_jumps else 0],
    )
    for _ in range(len(jumps) + min(len(lifted), 2)):
        rows = program.values(x)[1]
        change = np.zeros(len(x))
        change[lifted], change[layout.nodes[jumps - 1]] = (
            -rows[outer.lifted_rows],
            rows[outer.gap_rows[jumps]],
        )
        change = np.where(np.isfinite(change), change, 0.0)
        x = np.clip(x + change / program.simulator.scales, program.lower, program.upper)
    return x


def _weight(program: Program) -> int:
    """The scaled objective's size. With it a control's gradient is near one on any mesh."""
    return program.layout.pieces


def _objective_size(program: Program, variables: Floats, sizes: Floats) -> float:
    """By the outer functions alone, so that an unstable model cannot make an error look small."""
    outer = program.outer
    functions, pattern = outer.functions, outer.functions.structure
    outer.set_penalty(0.0)
    value, gradient = functions.values(variables)[0], functions.derivatives(variables)[0]
    bends = functions.hessian(variables, np.zeros(outer.row_count), 1.0)
    outer.set_penalty(program.design.penalty or 0.0)
    with np.errstate(all="ignore"):
        curvature = np.abs(bends) @ (sizes[pattern.hessian_rows] * sizes[pattern.hessian_columns])
        return objective_size(value, float(np.abs(gradient) @ sizes), float(curvature), False)


def _scale(program: Program, variables: Floats) -> bool:
    """Bring the rows and the objective to unit size. False if something is not finite."""
    outer, design, sizes = program.outer, program.design, program.simulator.outer_sizes()
    (value, rows), (gradient, jacobian) = (
        outer.functions.values(variables),
        outer.functions.derivatives(variables),
    )
    if not all(np.isfinite(part).all() for part in (value, rows, gradient, jacobian)):
        return False
    slopes = program.push(0, np.abs(jacobian), sizes)
    row_sizes = np.where(
        slopes > 0, np.clip(1e-2 * np.abs(rows), slopes, 1e3 * slopes), np.abs(rows)
    )
    terms = program.layout.formulation.term_rows
    labelled = np.append(
        design.sizes.variables[: len(program.layout.model.states)], design.sizes.limits
    )
    row_sizes[terms:] = labelled[outer.labels[terms:] - terms]
    if not program.layout.formulation.is_regular:  # variables of high index are far noisier
        row_sizes[outer.labels >= outer.first_limit_label] *= 1e3
    if design.allowance is not None:  # then its gradient is near one where it is active
        row_sizes[terms - 1] = np.sqrt(design.allowance)
    row_sizes[row_sizes < 1e-200] = 1.0
    program.set_scaling(
        1 / row_sizes, _weight(program) / _objective_size(program, variables, sizes)
    )
    return True
