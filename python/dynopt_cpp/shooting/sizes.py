"""Typical sizes of what a shooting program integrates and limits, read along a trajectory."""

from dataclasses import dataclass, replace

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.shooting.limits import label_count, limits_of
from dynopt_cpp.transcription.guess import Guess, joined
from dynopt_cpp.transcription.lifting import lifting
from dynopt_cpp.transcription.scaling import is_free_time

_NUDGE = 0.03  # of each variable's size
_PROBES = 24


@dataclass(frozen=True)
class Sizes:
    """Of the curves, the parameters and the lifted symbols; of the integrals; of the limits."""

    variables: Floats
    integrals: Floats
    limits: Floats


def read(
    model: Model, nodes: Ints, trajectory: Trajectory, lifted: Floats, pieces: Ints, places: Floats
) -> Floats:
    """The nodes (first axis) at places in the trajectory's pieces, given any lifted symbols."""
    symbols = np.concatenate([model.instant, model.fixed, lifting(model).lifted[: len(lifted)]])
    tape = model.keep(
        ("shooting readings", nodes.tobytes(), len(lifted)),
        lambda: Tape(model.graph, symbols, nodes),
    )
    inputs = trajectory.inputs(model, pieces, places)
    return tape(np.vstack([inputs, lifted[:, None].repeat(len(pieces), axis=1)]))


def guessed_trajectory(guess: Guess, constants: Floats) -> Trajectory:
    """The guess as straight lines on a coarse mesh."""
    ends = guess.model.boundaries(guess.parameters)
    mesh = np.union1d(np.linspace(ends[0], ends[-1], _PROBES + 1), ends)
    values = guess.at(mesh, ends)
    curves = Piecewise(
        mesh, np.array([0.0, 1.0]), np.stack([values[:, :-1], values[:, 1:]], axis=2)
    )
    return Trajectory.of(guess.model, curves, guess.parameters, constants)


def sizes_of(guess: Guess, constants: Floats, variables: Floats, lifted: Floats) -> Sizes:
    """An integrand or a limit is as large as its values, or as its changes with the variables."""
    model, every = guess.model, limits_of(guess.model)
    variables = np.append(variables, _usable(np.abs(lifted)))
    nodes = np.concatenate([model.integrals.expressions, *(limits.nodes for limits in every)])
    limit_sizes, count = np.zeros(label_count(model)), len(model.integrals)
    if not len(nodes):
        return Sizes(variables, np.zeros(0), _usable(limit_sizes))
    trajectory = guessed_trajectory(guess, constants)
    pieces = np.arange(len(trajectory.curves.mesh) - 1)
    values, *beside = (
        read(
            model,
            nodes,
            _nudged(model, trajectory, variables, way),
            lifted,
            pieces,
            0.5 + 0.0 * pieces,
        )
        for way in range(3)
    )
    with np.errstate(invalid="ignore"):
        changes = _finite(np.array(beside) - values).max(axis=(0, 2)) / _NUDGE
    integrals = np.maximum(_finite(values).mean(axis=1), 1e-2 * changes)[:count]
    labels = np.concatenate([limits.labels for limits in every])
    np.maximum.at(
        limit_sizes, labels, np.where(changes > 0, changes, _finite(values).max(axis=1))[count:]
    )
    stated = len(model.path_statements)
    limit_sizes[stated:] = variables[: len(limit_sizes) - stated]
    return Sizes(
        variables, _usable(integrals * np.ptp(trajectory.boundaries)), _usable(limit_sizes)
    )


def _nudged(model: Model, trajectory: Trajectory, sizes: Floats, way: int) -> Trajectory:
    """Unevenly, so that the changes do not cancel; way 0 leaves it as it is."""
    lower, upper, curves = joined(model, "lower"), joined(model, "upper"), trajectory.curves
    uneven = 0.5 + 0.5 * np.cos(way + 2.4 * np.arange(len(lower))) ** 2
    moves = (0, 1, -1)[way] * _NUDGE * uneven * sizes[: len(lower)] * ~is_free_time(model)
    count, given = len(curves.values), len(model.parameters)
    tilt = 0.5 + curves.nodes  # gives the rates a change too
    values = np.clip(
        curves.values + moves[:count, None, None] * tilt,
        lower[:count, None, None],
        upper[:count, None, None],
    )
    fixed = trajectory.fixed.copy()
    fixed[:given] = np.clip(fixed[:given] + moves[count:], lower[count:], upper[count:])
    return replace(trajectory, curves=replace(curves, values=values), fixed=fixed)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _usable(sizes: Floats) -> Floats:
    return np.where((sizes > 1e-100) & (sizes < 1e100), sizes, 1.0)
