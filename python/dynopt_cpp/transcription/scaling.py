"""Typical sizes of the variables, so that a model works in its natural units.

A size comes from the user, from the guess, from a rough simulation, or from the bounds. A variable
with none of these gets the size at which its term balances the known terms of an equation.
"""

from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Bools, Floats
from dynopt_cpp.model.statement import Model
from dynopt_cpp.transcription.balances import Balances, balances_of
from dynopt_cpp.transcription.guess import Guess, eased, first_guess, is_input, joined

NOISE = 1e-7  # a solved variable below this share of its guessed size may be just a zero
_SHARES = np.linspace(0, 1, 25)  # of each stage, at which a guess is read
_PROBES = [1, 12, 23]  # those among them at which the equations are balanced
_ROUNDS = 8
_LOOSE = 1e2  # bounds this much wider than the size found otherwise say nothing about it
_FAR = 10.0
_BLOW_UP = 1e9
_INFLATED = 1e3
_NEVER_NOISE = 1e-5  # in any units; a zero above it shows as one after another solve


def guessed_sizes(guess: Guess, constants: Floats) -> tuple[Guess, Floats]:
    """The guess, improved where the user gave none, and the size of each curve and parameter."""
    model = guess.model
    ends = model.boundaries(guess.parameters)
    if guess.source is not None:
        return guess, _earlier_sizes(guess, ends[-1] - ends[0])
    times = guess_times(ends)
    values = guess.with_parameters(times.ravel(), ends).reshape(-1, *times.shape)
    sizes = np.where(guess.informed, np.abs(values).max(axis=(1, 2)), 0.0)
    guess, values = _without_idle_algebraics(guess, values, constants, times)
    # A simulation knows nothing of the end values that it would have to reach.
    useful = (model.final < 0).all() if guess.simulate is None else guess.simulate
    if useful and (rolled := rolled_out(guess, values, constants, times)) is not None:
        guess, values, rolled = _within_limits(guess, values, rolled, constants, times)
        guess, sizes = _adopt(guess, rolled, times.ravel(), sizes)
    sizes = _with_bounds_and_stated(model, sizes, ends[-1] - ends[0])
    for k, balances in enumerate(balances_of(model)):
        if not sizes.all():
            sizes = _balanced(model, balances, sizes, values[:, k, _PROBES], constants, times[k])
    return guess, np.where(sizes > 0, np.clip(sizes, 1e-100, 1e100), 1.0)


def guess_times(boundaries: Floats) -> Floats:
    """The times, by stage, at which a guess is read and simulated."""
    return boundaries[:-1, None] + np.diff(boundaries)[:, None] * _SHARES


def plain_start(model: Model, constants: Floats) -> tuple[Guess, Floats]:
    """`guessed_sizes` of the first guess. For the stated constants it is kept with the model."""

    def find() -> tuple[Guess, Floats]:
        return guessed_sizes(first_guess(model, constants), constants)

    stated = constants.tobytes() == model.constants.guess.tobytes()
    return model.keep("plain start", find) if stated else find()


def usual_sizes(model: Model) -> Floats:
    """The size of each curve and parameter in a cold start with the stated constants."""
    return plain_start(model, model.constants.guess)[1]


def is_free_time(model: Model) -> Bools:
    """Which of the curves and parameters end a stage."""
    ends = {phase.end for phase in model.phases}
    return model.keep(
        "free times", lambda: np.array([n in ends for n in joined(model, "nodes").tolist()], bool)
    )


def solved_sizes(model: Model, found: Floats, expected: Floats) -> Floats:
    """The sizes `found` in a solution; for the zeros that a tolerance leaves, about those `expected`."""

    def stands_out(expected: Floats) -> Bools:
        return found > np.minimum(np.where(is_input(model), 1e-5, NOISE) * expected, _NEVER_NOISE)

    if stands_out(expected).all():
        return found
    # An unstable plant's simulation, or a wild guess, would make all of a solution pass for zeros.
    unsimulated, bounds, ends = model.keep("modest sizes", lambda: _modest_sizes(model))
    at_an_end = found >= ends / 2
    inflation = (expected[at_an_end] / found[at_an_end]).max(initial=1.0)
    modest = np.minimum(
        expected / inflation if inflation > _INFLATED else expected, _INFLATED * unsimulated
    )
    return np.where(at_an_end | (found >= bounds / 2) | stands_out(modest), found, modest)


def _modest_sizes(model: Model) -> tuple[Floats, Floats, Floats]:
    """The sizes with no simulation; and each variable's least bound and end value but zero."""
    constants = model.constants.guess
    guess = replace(first_guess(model, constants), simulate=False)
    stated = np.zeros((2, 2, len(guess.start)))
    stated[0] = joined(model, "lower"), joined(model, "upper")
    nodes = np.maximum([model.initial, model.final], 0)
    ends = model.evaluate_fixed(nodes, guess.parameters, constants)
    stated[1, :, : len(model.states)] = ends.reshape(2, -1)
    least = np.where(np.abs(stated) > 0, np.abs(stated), np.inf).min(axis=1)
    return guessed_sizes(guess, constants)[1], least[0], least[1]


def _reach(model: Model) -> Floats:
    return np.maximum(np.abs(joined(model, "lower")), np.abs(joined(model, "upper")))


def _with_bounds_and_stated(model: Model, sizes: Floats, duration: float) -> Floats:
    """An input spans its bounds, a free time the horizon, and the user's own sizes come first."""
    stated, reach = joined(model, "scale"), _reach(model)
    sizes = np.where((reach <= _LOOSE * sizes) & is_input(model), reach, sizes)
    return np.where(is_free_time(model), duration, np.where(np.isnan(stated), sizes, stated))


def _earlier_sizes(guess: Guess, duration: float) -> Floats:
    """The sizes in an earlier solution. What it left at zero keeps the size of a cold start."""
    model = guess.model
    assert guess.source is not None
    sizes = np.maximum(np.abs(guess.start), np.abs(guess.end)) * guess.informed
    earlier = np.abs(guess.source.curves.values).max(axis=(1, 2))
    for ours, theirs in guess.matches:
        sizes[ours] = earlier[theirs]
    sizes = solved_sizes(model, sizes, usual_sizes(model))
    return _with_bounds_and_stated(model, sizes, duration)


def _without_idle_algebraics(
    guess: Guess, values: Floats, constants: Floats, times: Floats
) -> tuple[Guess, Floats]:
    """Moves unguessed algebraic variables that their equations do not respond to, as z in z**2."""
    model = guess.model
    first = len(model.states)
    if guess.informed[first : first + len(model.algebraics)].all():
        return guess, values
    balances = balances_of(model)[0]
    own = balances.defining & ~balances.of_rate
    slopes = balances.read(values[:, 0, _PROBES], constants, times[0, _PROBES], 1.0)[1]
    idle = np.zeros(len(values), bool)
    idle[balances.columns[own]] = True
    idle[balances.columns[own & (slopes > 0)]] = False
    idle &= ~guess.informed
    upper = joined(model, "upper")
    moved = np.clip(
        guess.start + np.where(upper > guess.start, 1.0, -1.0), joined(model, "lower"), upper
    )
    guess = replace(
        guess, start=np.where(idle, moved, guess.start), end=np.where(idle, moved, guess.end)
    )
    return guess, np.where(idle[:, None, None], moved[:, None, None], values)


def rolled_out(guess: Guess, values: Floats, constants: Floats, times: Floats) -> Floats | None:
    """The states and algebraic variables under the guessed inputs, unless that leads nowhere."""
    model = guess.model
    parts: list[Floats] = []
    if not guess.informed[: len(model.states)].all() or not len(model.states):
        return None
    for k, balances in enumerate(balances_of(model)):
        table = values[:, k].copy()
        if parts:
            table[: balances.count, 0] = parts[-1][:, -1]
        parts.append(balances.roll_out(table, constants, times[k]))
        if parts[-1].shape[1] < len(_SHARES):
            return None
    rolled = np.hstack(parts)
    rolled[len(model.states) :, 0] = rolled[len(model.states) :, 1]
    early, last = np.abs(rolled[:, : len(_SHARES) // 4]).max(axis=1), np.abs(rolled[:, -1])
    # What lies dormant and then ignites levels off, and what is unstable does not.
    ignites = (rolled[:, 0] == 0) & (last < 2 * np.abs(rolled[:, -2]))
    blows_up = (early > 0) & (last > _BLOW_UP * early) & ~ignites
    return None if blows_up.any() else rolled


def _within_limits(
    guess: Guess, values: Floats, rolled: Floats, constants: Floats, times: Floats
) -> tuple[Guess, Floats, Floats]:
    """Eases the unguessed inputs if they drive a state into a limit, as a feed fills a vessel."""
    states = guess.model.states
    limits = np.stack([states.lower, states.upper])[..., None]

    def overflows(path: Floats) -> bool:
        gaps = np.abs(path[: len(states), 1:] - limits)
        return bool(
            (gaps < 1e-3 * np.abs(path[: len(states), :1] - limits))[limits[..., 0] != 0].any()
        )

    for share in (0.5, 0.25, 0.1) if overflows(rolled) else ():
        easier = eased(guess, share)
        table = easier.with_parameters(
            times.ravel(), np.append(times[:, 0], times[-1, -1])
        ).reshape(values.shape)
        path = rolled_out(easier, table, constants, times)
        if path is not None and not overflows(path):
            return easier, table, path
    return guess, values, rolled


def _adopt(guess: Guess, rolled: Floats, times: Floats, sizes: Floats) -> tuple[Guess, Floats]:
    """The simulation fills in what the user did not guess, if the plain guess is far off in size.

    Where it is not, the plain guess stays: it commits less to one local optimum.
    """
    model, count, states = guess.model, len(rolled), len(guess.model.states)
    unguessed = np.isnan(joined(model, "guess")[:count])
    for rows, _ in guess.functions:
        unguessed[rows] = False
    found, plain = np.abs(rolled).max(axis=1), sizes[:count]
    if not guess.simulate and (found <= _FAR * plain)[:states][unguessed[:states]].all():
        unguessed[:] = False
    sizes = np.append(
        np.where(unguessed | (plain == 0), np.maximum(found, plain), plain), sizes[count:]
    )
    unguessed[:states] &= model.final < 0
    chosen = np.flatnonzero(unguessed)
    return replace(guess, simulated=(chosen, times, rolled[chosen])), sizes


def _balanced(
    model: Model,
    balances: Balances,
    sizes: Floats,
    probes: Floats,
    constants: Floats,
    times: Floats,
) -> Floats:
    """Spreads the known sizes through the equations, round by round."""
    reach, lower, upper = (
        _reach(model),
        joined(model, "lower")[:, None],
        joined(model, "upper")[:, None],
    )
    bounded = (reach > 0) & (reach < 1e19)
    sizes = np.where((sizes == 0) & bounded & is_input(model) & (reach <= _LOOSE), reach, sizes)
    for _ in range(_ROUNDS):
        # A guess often sits where terms vanish, as at zero or at cos(pi / 2), so read beside it.
        nudges = (
            np.where(probes == 0, 0.3, np.where(is_input(model), 0.05, 0.0)[:, None])
            * sizes[:, None]
            * [1, 0, -1]
        )
        nudged = np.clip(probes + np.where(probes == 0, np.abs(nudges), nudges), lower, upper)
        residuals, slopes = balances.read(nudged, constants, times[_PROBES], times[-1] - times[0])
        found = _balancing_sizes(balances, sizes, residuals, slopes)
        # Such an estimate is rough, and many models are written for values near one.
        found = np.where((found > 1e-2) & (found < 1e2), np.sqrt(found), found)
        if not found.any():  # a bounded or a plain input may open the way to the rest
            closed = (sizes == 0) & bounded
            found = (
                np.where(closed, reach, 0.0)
                if closed.any()
                else 1.0 * (is_input(model) & (sizes == 0))
            )
        sizes = np.where(
            sizes > 0, sizes, np.where(bounded & (reach <= _FAR * found), reach, found)
        )
        if sizes.all() or not found.any():
            break
    return sizes


def _balancing_sizes(
    balances: Balances, sizes: Floats, residuals: Floats, slopes: Floats
) -> Floats:
    """Sizes for unsized variables, from the equations that set them and from those that use them.

    The first tells how large a variable can get, and the second how large it has to be.
    """
    known = residuals.copy()
    np.maximum.at(known, balances.rows, slopes * sizes[balances.columns])
    usable = (sizes[balances.columns] == 0) & (slopes > 0) & (known[balances.rows] > 0)
    found = np.full((2, len(sizes)), np.inf)
    with np.errstate(over="ignore"):
        ratios = known[balances.rows[usable]] / slopes[usable]
    np.minimum.at(found, (1 - balances.defining[usable], balances.columns[usable]), ratios)
    possible, needed = found
    if (possible < np.inf).any():
        needed = np.sqrt(possible) * np.sqrt(np.minimum(possible, needed))
    return np.where(needed < np.inf, needed, 0.0)
