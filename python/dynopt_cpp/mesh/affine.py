"""The controls that a model is linear in. Only they can be bang-bang or singular on purpose."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Bools, Ints
from dynopt_cpp.mesh.residuals import Limits
from dynopt_cpp.model.ops import ZERO, Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import PiecewiseConstant

_HIGHEST_ORDER = 2  # of a state limit; beyond it an optimum touches the limit and leaves at once
_MOST_CONTROLS = 50  # that are examined; more are left to refinement alone


@dataclass(frozen=True, eq=False)
class Affine:
    """A control, by its index, and the limits that determine it while they are active.

    The limits are indices into `Limits`. The `direct` ones hold the control or what follows from it
    at once, and its own bounds come first. The `indirect` ones hold states that it drives, and
    `orders` says how often each must be differentiated for the control to appear.
    """

    control: int
    direct: Ints
    indirect: Ints
    orders: Ints

    @property
    def limits(self) -> Ints:
        """The direct limits, then the indirect."""
        return np.concatenate([self.direct, self.indirect])

    def orders_of(self, limits: Ints) -> Ints:
        """The order of each of some limits; 0 for all but the indirect."""
        return (limits[:, None] == self.indirect) @ self.orders


def affine_controls(model: Model) -> list[Affine]:
    """The controls that follow the mesh, may jump, and enter all statements linearly."""
    return model.keep("affine controls", lambda: _find(model))


def _find(model: Model) -> list[Affine]:
    graph, controls = model.graph, model.controls
    profiles = [v.profile for v in controls.variables for _ in v.nodes]
    free = [p is None or (isinstance(p, PiecewiseConstant) and p.grid is None) for p in profiles]
    chosen = np.flatnonzero(np.array(free, bool) & (controls.lower < controls.upper))
    tied = any(s.sign == "==" for s in model.path_statements)  # which may determine a control
    if model.objective is None or tied or not 0 < len(chosen) <= _MOST_CONTROLS:
        return []
    equations = np.unique(np.concatenate([phase.equations.nodes for phase in model.phases]))
    path = [phase.path.nodes for phase in model.phases]
    stated = np.concatenate([equations, *path, model.integrals.expressions])

    def is_linear(symbols: Ints) -> bool:
        slopes = graph.jacobian(stated, symbols)[2]
        return bool((graph.jacobian(slopes, symbols)[2] == ZERO).all())

    found = []
    for control in chosen.tolist():
        if not is_linear(controls.nodes[[control]]):
            continue
        algebraics, states = _followers(model, equations, controls.nodes[[control]])
        moved = np.r_[
            controls.nodes[control], model.algebraics.nodes[algebraics], model.rates[states]
        ]
        if is_linear(moved):
            orders = _state_orders(model, equations, states)
            found.append(_with_limits(model, control, moved, algebraics, orders))
    return found


def _followers(model: Model, equations: Ints, causes: Ints) -> tuple[Bools, Bools]:
    """The algebraic variables, and the states' rates, that change at once with some symbols."""
    graph, count = model.graph, len(model.algebraics)
    unknowns = np.concatenate([model.algebraics.nodes, model.rates])
    rows, columns, _ = graph.jacobian(equations, unknowns)
    reached = np.zeros(len(equations), bool)
    reached[graph.jacobian(equations, causes)[0]] = True
    # An equation without the causes, and with one unknown left, settles that unknown.
    while (single := (np.bincount(rows, minlength=len(reached)) == 1) & ~reached).any():
        left = ~np.isin(columns, columns[single[rows]])
        rows, columns = rows[left], columns[left]
    moved = np.zeros(len(unknowns), bool)
    while not moved[columns[reached[rows]]].all():
        moved[columns[reached[rows]]] = True
        reached[rows[moved[columns]]] = True
    return moved[:count], moved[count:]


def _state_orders(model: Model, equations: Ints, driven: Bools) -> Ints:
    """How many integrations lie between a control and each state; 0 if too many."""
    orders = driven.astype(int)
    for order in range(2, _HIGHEST_ORDER + 1):
        reached = _followers(model, equations, model.states.nodes[orders == order - 1])[1]
        orders[reached & (orders == 0)] = order
    return orders


def _with_limits(
    model: Model, control: int, moved: Ints, algebraics: Bools, orders: Ints
) -> Affine:
    graph, limits = model.graph, Limits.of(model)
    sides = np.array([(s.left, s.right) for s in model.path_statements], int).reshape(-1, 2)
    path = graph.map(Op.SUBTRACT, sides[:, 0], sides[:, 1])
    in_path, path_orders = np.zeros(len(path), bool), np.zeros(len(path), int)
    in_path[graph.jacobian(path, moved)[0]] = True
    for order in range(_HIGHEST_ORDER, 0, -1):
        path_orders[graph.jacobian(path, model.states.nodes[orders == order])[0]] = order
    path_orders *= graph.kinds_of(path) & Kind.VARYING & ~Kind.TIME == Kind.STATE
    own = np.arange(len(model.controls)) == control
    direct = np.concatenate([np.zeros(len(orders), bool), algebraics, own, in_path])[limits.rows]
    orders = np.r_[orders, np.zeros(len(algebraics) + len(own), int), path_orders][limits.rows]
    bounds_first = np.argsort(~limits.is_control_bound, kind="stable")
    indirect = np.flatnonzero(orders)
    return Affine(control, bounds_first[direct[bounds_first]], indirect, orders[indirect])
