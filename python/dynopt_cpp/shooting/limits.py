"""The limits that hold at all times: path constraints, and the bounds of dependent variables."""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import PiecewiseLinear
from dynopt_cpp.transcription.guess import joined


class Shape(IntEnum):
    """How a limit varies, which decides where in an interval it is imposed."""

    BOUND = 0  # of a state: at the points, but for those where the state is an unknown
    SMOOTH = auto()  # in the states: at the points
    JUMPING = auto()  # with the controls: at the points and at the start
    SINGLE = auto()  # constant in an interval, or an equality: at the end


@dataclass(frozen=True)
class Limits:
    """The limits of one stage, `lower <= nodes <= upper`.

    A label counts through `model.path_statements` and then the states and algebraic variables.
    `opening` marks those that need imposing at the stage's start as well.
    """

    nodes: Ints
    lower: Floats
    upper: Floats
    labels: Ints
    shapes: Ints
    opening: Bools


def limits_of(model: Model) -> list[Limits]:
    """The limits of each stage."""
    return model.keep(
        "shooting limits", lambda: [_limits(model, k) for k in range(len(model.phases))]
    )


def label_count(model: Model) -> int:
    """One more than the highest possible label."""
    return len(model.path_statements) + len(model.states) + len(model.algebraics)


def limit_text(model: Model, label: int) -> str:
    """A limit in the user's words."""
    stated = model.path_statements
    if label < len(stated):
        return stated[label].cite(model.scope)
    return f"the bound on {(model.states.labels + model.algebraics.labels)[label - len(stated)]}"


def ramps(model: Model) -> Bools:
    """Which controls are piecewise linear."""
    profiles = [v.profile for v in model.controls.variables for _ in v.nodes]
    return np.array([isinstance(profile, PiecewiseLinear) for profile in profiles], bool)


def known_at_start(model: Model) -> Bools:
    """Which states start at a value that no unknown affects."""
    kinds = model.graph.kinds_of(np.maximum(model.initial, 0))
    return np.asarray((model.initial >= 0) & (kinds & Kind.PARAMETER == 0))


def _limits(model: Model, stage: int) -> Limits:
    graph, phase, states = model.graph, model.phases[stage], len(model.states)
    path, label_of = phase.path, {stated: k for k, stated in enumerate(model.path_statements)}

    def uses(symbols: Ints) -> Bools:
        rows = graph.jacobian(path.nodes, symbols)[0]
        return np.bincount(rows, minlength=len(path)) > 0

    kinds = graph.kinds_of(path.nodes) & Kind.VARYING
    of_controls = kinds & ~(Kind.CONTROL | Kind.CONTROL_RATE) == 0
    ramping, equal = uses(model.controls.nodes[ramps(model)]), path.lower == path.upper
    shapes = np.where(kinds & ~(Kind.STATE | Kind.TIME) == 0, Shape.SMOOTH, Shape.JUMPING)
    shapes[equal | (of_controls & ~ramping)] = Shape.SINGLE
    is_new = np.array([stage == 0 or stated.stage == stage for stated in path.statements], bool)
    if stage == 0:
        loose = uses(np.r_[model.states.nodes[~known_at_start(model)], model.parameters.nodes])
    else:
        loose = is_new | (phase.jump is not None)
    opening = ((shapes == Shape.SMOOTH) & loose) | (equal & of_controls & ramping & is_new)

    count = states + len(model.algebraics)
    lower, upper = joined(model, "lower")[:count], joined(model, "upper")[:count]
    bounded = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
    return Limits(
        nodes=np.r_[path.nodes, joined(model, "nodes")[bounded]].astype(np.int32),
        lower=np.r_[path.lower, lower[bounded]],
        upper=np.r_[path.upper, upper[bounded]],
        labels=np.r_[[label_of[s] for s in path.statements], len(label_of) + bounded].astype(int),
        shapes=np.r_[shapes, np.where(bounded < states, Shape.BOUND, Shape.JUMPING)],
        opening=np.r_[opening, np.zeros(len(bounded), bool)],
    )
