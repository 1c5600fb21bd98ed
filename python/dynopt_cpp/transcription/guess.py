"""First guesses: the user's, the library's own, and those taken from an earlier solution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Group, Model
from dynopt_cpp.model.variables import Variable, numbers
from dynopt_cpp.results.trajectory import VARYING, Trajectory
from dynopt_cpp.transcription.horizon import time_guesses

_MOST_CALLS = 2001  # of a guess that is a function; on finer meshes it is interpolated
_STRETCH = 20.0  # of a free horizon
_OPEN = 1e19  # bounds beyond this stand for none


def groups_of(model: Model) -> tuple[Group, ...]:
    """The groups of unknowns in the order of a guess: the curves, then the parameters."""
    return model.states, model.algebraics, model.controls, model.parameters


def joined(model: Model, name: str) -> Floats:
    """One of the groups' arrays, such as "lower", for the curves and then the parameters."""
    return model.keep(
        ("joined", name), lambda: np.concatenate([getattr(g, name) for g in groups_of(model)])
    )


def is_input(model: Model) -> Bools:
    """Which of the curves and parameters the optimizer chooses freely."""
    first = len(model.states) + len(model.algebraics)
    return model.keep("inputs", lambda: np.arange(len(joined(model, "lower"))) >= first)


@dataclass(frozen=True)
class Guess:
    """A ramp for each curve and then each parameter, unless a function or `source` gives it.

    `informed` marks the values that come from the user or from end values, not from bounds alone.
    """

    model: Model
    start: Floats
    end: Floats
    informed: Bools
    functions: tuple[tuple[slice, Variable], ...] = ()
    source: Trajectory | None = None
    matches: tuple[tuple[slice, slice], ...] = ()  # our rows and the source's
    simulate: bool | None = None  # whether a rough simulation fills in; None: where that seems best
    simulated: tuple[Ints, Floats, Floats] | None = None  # its rows, times and values
    note: str = ""  # for the user, if their guess was changed

    @property
    def parameters(self) -> Floats:
        """The guessed parameters."""
        return self.start[len(self.start) - len(self.model.parameters) :]

    def at(self, t: Floats, boundaries: Floats) -> Floats:
        """The curves (first axis) at times `t` of a horizon whose stages have those boundaries."""
        own = self.model.boundaries(self.parameters)
        curves = len(self.start) - len(self.model.parameters)
        times = retimed(t, boundaries, own)
        share = (times - own[0]) / (own[-1] - own[0])
        values = self.start[:curves, None] + (self.end - self.start)[:curves, None] * share
        for rows, variable in self.functions:
            values[rows] = _called(variable, times)
        if self.simulated is not None:
            rows_simulated, known, table = self.simulated
            place = np.interp(times, known, np.arange(len(known)))
            before = np.minimum(place.astype(int), len(known) - 2)
            values[rows_simulated] = table[:, before] + np.diff(table)[:, before] * (place - before)
        if self.source is not None:
            earlier = self.source.curves(retimed(t, boundaries, self.source.boundaries))
            for ours, theirs in self.matches:
                values[ours] = earlier[theirs]
        return values

    def with_parameters(self, t: Floats, boundaries: Floats) -> Floats:
        """The curves as `at` gives them, and below them the parameters."""
        return np.vstack(
            [self.at(t, boundaries), np.repeat(self.parameters[:, None], len(t), axis=1)]
        )


def retimed(t: Floats, old: Floats, new: Floats) -> Floats:
    """Times moved to another horizon: stage by stage if both have as many, else as a whole."""
    if len(old) != len(new):
        old, new = old[[0, -1]], new[[0, -1]]
    return t if (old == new).all() else np.interp(t, old, new)


def first_guess(
    model: Model, constants: Floats, source: Trajectory | None = None, own: bool = False
) -> Guess:
    """The guess from `source`, else the user's (unless `own`), else from end values and bounds."""
    lower, upper = joined(model, "lower"), joined(model, "upper")
    start, end = joined(model, "guess").copy(), joined(model, "guess_end").copy()
    curves = len(start) - len(model.parameters)
    if own:
        start[:curves] = end[:curves] = np.nan
    informed = ~np.isnan(start)
    closed = (lower > -_OPEN) & (upper < _OPEN)
    plain = np.clip(np.where(closed, lower, 0) / 2 + np.where(closed, upper, 0) / 2, lower, upper)
    start, end = np.where(informed, start, plain), np.where(informed, end, plain)

    functions, matches = [], []
    for rows, variable in _rows(model):
        entry = None if source is None else source.entries.get(variable.name)
        if source is not None and entry is not None and entry.shape == variable.shape:
            if rows.start >= curves and entry.kind not in VARYING:
                start[rows] = source.fixed[entry.rows]
            elif rows.start < curves and entry.kind in VARYING:
                matches.append((rows, entry.rows))
            informed[rows] = True
        elif variable.guess.function is not None and not own:
            functions.append((rows, variable))
            informed[rows] = True
    if source is not None and not any(name in source.entries for name in model.variables):
        raise ModelError("the solution given as guess has none of this problem's variables")
    start[curves:] = end[curves:] = time_guesses(model, np.clip(start, lower, upper)[curves:])

    stated = np.stack([model.initial, model.final])
    ends = model.evaluate_fixed(np.maximum(stated, 0), start[curves:], constants).reshape(2, -1)
    known = (stated >= 0) & np.isfinite(ends)
    chosen = np.flatnonzero(known.any(axis=0) & ~informed[: len(model.states)])
    start[chosen], end[chosen] = np.where(known, ends, ends[::-1])[:, chosen]
    informed[chosen] = True
    return Guess(model, start, end, informed, tuple(functions), source, tuple(matches))


def repairs(guess: Guess, constants: Floats) -> Iterator[Guess]:
    """Guesses to try when the model is not finite at `guess`, the least changed first."""
    model = guess.model
    note = "the model is not finite at the given guess, so the solve started from another"
    bases = [replace(guess, simulate=False)]
    if guess.source is not None:
        bases.append(replace(first_guess(model, constants), note=note))
    bases.append(replace(first_guess(model, constants, own=True), note=note, simulate=False))
    times = np.array([v.hidden for _, v in _rows(model) for _ in v.nodes], bool)
    uneven = 0.5 + (0.618034 * np.arange(len(times)) ** 2) % 0.5
    for base in bases:
        yield base
        zero = (base.start == 0) & (base.end == 0)
        for amount in (0.1, -0.1, 1e-4, 10.0):
            yield _moved(base, ~times & (zero | ~base.informed), lambda v, a=amount: v + a * uneven)
    for change in (
        lambda v: v * (0.5 + uneven) + 1e-2 * uneven,
        lambda v: np.abs(v) + uneven,
        lambda v: 0.1 * uneven,
    ):
        yield _moved(bases[-1], ~times, change)


def alternatives(model: Model, constants: Floats) -> Iterator[Guess]:
    """Other starts for a solve that failed: a longer horizon; simulated, as guessed and then gently."""
    guess = first_guess(model, constants)
    start, *_, end = model.boundaries(guess.parameters)
    is_end = joined(model, "nodes") == model.phases[-1].end
    longer = _moved(guess, is_end, lambda v: v + _STRETCH * (end - start))
    if (longer.start != guess.start).any():
        yield longer
    guess = replace(guess, simulate=True)
    yield guess
    gentle = eased(guess, 0.05)
    if (
        gentle.start == guess.start
    ).all():  # a start at zero may be one of symmetry or of no effect
        gentle = _moved(guess, ~guess.informed & is_input(model), lambda v: v + 0.1)
    if (gentle.start != guess.start).any():
        yield gentle


def eased(guess: Guess, share: float) -> Guess:
    """The guess with the unguessed inputs only that share of the way from their value nearest zero."""
    least = np.clip(0.0, joined(guess.model, "lower"), joined(guess.model, "upper"))
    return _moved(
        guess, ~guess.informed & is_input(guess.model), lambda v: least + share * (v - least)
    )


def _moved(guess: Guess, chosen: Bools, change: Callable[..., Floats]) -> Guess:
    lower, upper = joined(guess.model, "lower"), joined(guess.model, "upper")
    start, end = (
        np.where(chosen, np.clip(change(v), lower, upper), v) for v in (guess.start, guess.end)
    )
    return replace(guess, start=start, end=end)


def _rows(model: Model) -> Iterator[tuple[slice, Variable]]:
    first = 0
    for group in groups_of(model):
        for variable in group.variables:
            yield slice(first, first + len(variable.nodes)), variable
            first += len(variable.nodes)


def _called(variable: Variable, times: Floats) -> Floats:
    function: Any = variable.guess.function
    asked = (
        times if len(times) <= _MOST_CALLS else np.linspace(times.min(), times.max(), _MOST_CALLS)
    )
    shape = variable.shape
    values = np.array(
        [
            numbers(function(t), shape, f"the guess of {variable.name} at t = {t:g}")
            for t in asked.tolist()
        ]
    ).T
    return values if asked is times else np.array([np.interp(times, asked, row) for row in values])
