"""Solutions that step over a division by zero, as when c falls below -K in c / (K + c).

The equations hold at the collocation points on both sides, though no real trajectory can pass.
"""

import numpy as np

from dynopt_cpp.arrays import Ints
from dynopt_cpp.diagnosis.sources import variables_in
from dynopt_cpp.diagnosis.wording import listed, moment
from dynopt_cpp.model.ops import Op, Tape
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution

_FAR_OFF = 0.1  # relative error of a replay


def passed_pole(model: Model, solution: Solution) -> str | None:
    """Where a denominator changes sign, in words, if a replay cannot follow the solution."""
    nodes, tape = model.keep("denominators", lambda: _denominators(model))
    if tape is None or "verification" in solution.stats:
        return None
    curves, fixed = solution._trajectory.curves, solution._trajectory.fixed
    states = curves.values[: len(model.states)].reshape(len(model.states), -1)
    values = tape(np.concatenate([states, fixed[:, None].repeat(states.shape[1], axis=1)]))
    flipped = values * values[:, :1] < 0
    if not flipped.any() or solution.verify(_FAR_OFF).ok:
        return None
    column = int(flipped.any(axis=0).argmax())
    node = int(nodes[flipped[:, column].argmax()])
    return (
        f"the denominator {describe(model.scope, node)} changes sign near "
        f"{moment(curves.mesh[column // len(curves.nodes)])}, and the model cannot follow that; "
        f"bound {listed(variables_in(model, [node]))}, or let dy.Collocation() choose the mesh"
    )


def _denominators(model: Model) -> tuple[Ints, Tape | None]:
    """Those in the equations that vary with the states alone, and so cannot jump."""
    graph = model.graph
    nodes = graph.reachable(np.concatenate([phase.equations.nodes for phase in model.phases]))
    quotients = nodes[graph.ops(nodes) == int(Op.DIVIDE)].tolist()
    below = np.array(sorted({graph.operands(node)[1] for node in quotients}), np.int32)
    below = below[graph.kinds_of(below) & ~(Kind.PARAMETER | Kind.CONSTANT) == Kind.STATE]
    inputs = np.concatenate([model.states.nodes, model.fixed])
    return below, Tape(graph, inputs, below) if len(below) else None
