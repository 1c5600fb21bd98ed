"""Whether a point rests on a kink of abs, min, max or where, at which slopes prove nothing."""

from typing import NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.probing import Probe, guessed, shifted
from dynopt_cpp.diagnosis.sources import behind, source_of, sources
from dynopt_cpp.diagnosis.wording import moment
from dynopt_cpp.model.freeze import symbols_behind
from dynopt_cpp.model.ops import ZERO, Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.reformulation.monotony import KINKS
from dynopt_cpp.reformulation.ranges import Ranges
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.guess import joined

_KINKS = {*KINKS, Op.SIGN, Op.LESS, Op.LESS_EQUAL}
_NUDGE = 0.05  # of a variable's size


class Kink(NamedTuple):
    """An operation that changes branch where `switch` is zero."""

    node: int
    switch: int


def kinks_in(model: Model) -> list[Kink]:
    """The kinks whose place depends on the unknowns."""

    def find() -> list[Kink]:
        graph = model.graph
        roots = [model.objective or ZERO], model.conditions.nodes, model.points.expressions
        stages = [rows.nodes for phase in model.phases for rows in (phase.equations, phase.path)]
        every = graph.reachable(np.concatenate([*roots, model.integrals.expressions, *stages]))
        if _KINKS.isdisjoint(graph.ops(every).tolist()):
            return []
        nodes = behind(model, [source.node for source in sources(model)])
        nodes = nodes[np.isin(graph.ops(nodes), list(_KINKS))]
        return [
            Kink(node, graph.binary(Op.SUBTRACT, *[*graph.operands(node), ZERO][:2]))
            for node in nodes[graph.kinds_of(nodes) & ~(Kind.TIME | Kind.CONSTANT) > 0].tolist()
        ]

    return model.keep("kinks", find)


def crossable(model: Model, constants: Floats, kinks: list[Kink]) -> list[Kink]:
    """Those of the kinks that are the model's own, and that its bounds leave a way across."""
    if not kinks:
        return []
    own, ranges = set(kinks_in(model)), Ranges(model, constants)
    return [kink for kink in kinks if kink in own and ranges.of(kink.switch).sign == 0]


def resting(probe: Probe, kinks: list[Kink], tolerance: float) -> list[tuple[Kink, str]]:
    """The kinks that the point is on, for longer than a crossing takes; each with when."""
    model, graph = probe.model, probe.model.graph
    switches = [kink.switch for kink in kinks]
    near = np.abs(probe(switches)) <= tolerance * guessed(model).magnitudes(switches)[:, None]
    lasting = near[:, 1:] & near[:, :-1] if near.shape[1] > 1 else near
    found = []
    for row in np.flatnonzero(lasting.any(axis=1)).tolist():
        times = probe.times[np.flatnonzero(near[row])]
        varies = graph.kinds(switches[row]) & Kind.VARYING
        when = f" between {moment(times[0])} and {moment(times[-1])}" if varies else ""
        found.append((kinks[row], when))
    return found


def in_words(model: Model, kink: Kink, when: str) -> str:
    """Which kink, and where it was written."""
    source = source_of(model, kink.node)
    return f"the kink of {describe(model.scope, kink.node)} in {source.text(model)}{when}"


def nudged(model: Model, trajectory: Trajectory, kinks: list[Kink]) -> list[Trajectory]:
    """Starts on either side of the kinks."""
    involved = np.isin(
        joined(model, "nodes"), symbols_behind(model.scope, [k.switch for k in kinks])
    )
    involved[len(model.states) + len(model.algebraics) :] = True  # a state moves through its inputs
    steps = _NUDGE * guessed(model).sizes * involved
    return [shifted(model, trajectory, sign * steps) for sign in (1, -1)]
