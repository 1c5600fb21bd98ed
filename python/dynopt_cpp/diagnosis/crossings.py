"""Equations that jump where a state crosses a level.

Collocation's slopes leave out how such a crossing moves in time, so its optimum may be off however
fine the mesh is. An integrator locates the crossing, so shooting serves as the check.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dynopt_cpp.diagnosis.probing import Probe, guessed
from dynopt_cpp.errors import ModelError
from dynopt_cpp.methods import MultipleShooting
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution

_INTERVALS = 40
_JUMPS = [Op.LESS, Op.LESS_EQUAL, Op.SIGN, Op.FLOOR, Op.TABLE]


def checked_by_shooting(
    model: Model, solution: Solution, shoot: Callable[[MultipleShooting, Solution], Solution]
) -> Solution:
    """The adapted solution or, if a state crosses a jump in it and shooting does better, that one."""
    is_adapted = solution.success and "error" in solution.stats
    if not is_adapted or model.objective is None or not _crosses(model, solution):
        return solution
    follows = any(v.profile is None or v.profile.grid is None for v in model.controls.variables)
    try:
        other = shoot(MultipleShooting(_INTERVALS if follows else 1), replace(solution, _duals={}))
    except ModelError:  # not every model can be integrated
        return solution
    noise = 1e-8 * guessed(model).magnitudes([model.record.objective or 0])[0]
    gain = model.sign * (solution.objective - other.objective)
    if not other.success or gain <= 1e-5 * abs(solution.objective) + noise:
        return solution
    other.message = "an equation jumps where a state crosses a level, so shooting found this point"
    if follows:
        other.status = "inaccurate"
        other.message += (
            f", with only {_INTERVALS} values of each control; use more with dy.MultipleShooting, "
            "or give each branch a stage of its own with p.split"
        )
    return other


def _crosses(model: Model, solution: Solution) -> bool:
    """Whether a step in the equations that depends on the states is taken."""
    graph = model.graph
    nodes = graph.reachable([side for s in model.record.equations for side in (s.left, s.right)])
    moved = graph.kinds_of(nodes) & (Kind.STATE | Kind.ALGEBRAIC) > 0
    nodes = nodes[moved & np.isin(graph.ops(nodes), _JUMPS)].tolist()
    if not nodes:
        return False
    values = Probe(model, solution._trajectory)(nodes)
    for node, row in zip(nodes, values, strict=True):
        levels = len(graph.table_breaks(node)) if graph.op(node) == Op.TABLE else np.inf
        if 1 < len(np.unique(row)) <= levels:  # a table of steps takes no other values
            return True
    return False
