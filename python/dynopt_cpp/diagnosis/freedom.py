"""Counting the conditions against what can be chosen to meet them."""

import math
from typing import NamedTuple

import numpy as np

from dynopt_cpp.diagnosis.ends import fixed_inputs
from dynopt_cpp.diagnosis.structure import check_equations
from dynopt_cpp.diagnosis.wording import counted, declared, figure, listed
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import PiecewiseLinear


class Count(NamedTuple):
    """`choices` counts initial values, parameters and control values; it may be infinite."""

    choices: float
    conditions: list[Statement]

    @property
    def spare(self) -> float:
        """The choices that the equality conditions leave."""
        return self.choices - len(self.conditions)


def count(model: Model) -> Count:
    """The model's count."""
    return model.keep("count", lambda: _count(model))


def _count(model: Model) -> Count:
    fixed = fixed_inputs(model).keys() | _pinned(model).keys()
    choices: float = max(structure.freedom for structure in check_equations(model))
    choices += sum(node not in fixed for node in model.parameters.nodes.tolist())
    for v in model.controls.variables:
        grid = None if v.profile is None else v.profile.grid
        if free := sum(node not in fixed for node in v.nodes.tolist()):
            pieces = math.inf if grid is None else grid if isinstance(grid, int) else len(grid)
            choices += free * (pieces + isinstance(v.profile, PiecewiseLinear))
    stated = model.conditions.statements
    kinds = model.graph.kinds_of(model.conditions.nodes).tolist()
    return Count(
        choices,
        [s for s, k in zip(stated, kinds, strict=True) if s.sign == "==" and k & ~Kind.CONSTANT],
    )


def _pinned(model: Model) -> dict[int, Statement]:
    """The controls that a constraint such as `q == 1` fixes at all times."""
    graph = model.graph
    return {
        node: s
        for s in model.path_statements
        for node, value in ((s.left, s.right), (s.right, s.left))
        if s.sign == "==" and s.stage is None and graph.op(node) == Op.SYMBOL
        if graph.kinds(node) == Kind.CONTROL
        and not graph.kinds(value) & ~(Kind.CONSTANT | Kind.TIME)
    }


def too_few(model: Model) -> str | None:
    """For a problem with no objective and no free control: what its conditions leave open."""
    if model.objective is not None or not 0 < (spare := count(model).spare) < math.inf:
        return None
    if any(
        node not in fixed_inputs(model) | _pinned(model) for node in model.controls.nodes.tolist()
    ):
        return None
    if any(s.sign == "==" and s not in _pinned(model).values() for s in model.path_statements):
        return None
    states, parameters = model.states, model.parameters
    open_ends = np.flatnonzero((model.initial < 0) & (model.final < 0))
    labels = [states.labels[k] for k in open_ends]
    labels += [parameters.labels[k] for k in np.flatnonzero(parameters.lower < parameters.upper)]
    names = listed([declared(model, label) for label in labels])
    return (
        f"{counted(int(spare), 'condition')} too few: with no objective, "
        f"{counted(int(count(model).choices), 'initial value or parameter')} can be chosen, under "
        f"{counted(len(count(model).conditions), 'condition')}, so the solution is not unique"
        + (f"; no value is given for {names}" if names else "")
        + ". Add an end value or an objective, or declare a known parameter with p.constant"
    ).replace("value or parameters", "values and parameters")


def has_no_choice(model: Model) -> bool:
    """Whether conditions are in surplus, and any point that meets them is the answer."""
    inputs = np.concatenate([model.controls.nodes, model.parameters.nodes]).tolist()
    is_fixed = set(inputs) <= fixed_inputs(model).keys() | _pinned(model).keys()
    return count(model).spare < 0 and (
        model.objective is None or (is_fixed and bool((model.initial >= 0).all()))
    )


def is_certainly_open(model: Model) -> bool:
    """Whether a count that finds too few conditions cannot be wrong, nor meant as a search."""
    groups = (model.states, model.algebraics, model.parameters)
    return (
        all(s.is_semi_explicit and s.index <= 1 for s in check_equations(model))
        and all(s.sign == "==" for s in model.record.constraints)
        and not any(np.isfinite([g.lower, g.upper]).any() for g in groups)
    )


def too_many(model: Model, constants: np.ndarray) -> str | None:
    """Says so if there are more equality conditions than choices, and names the fixed inputs."""
    spare = count(model).spare
    if spare >= 0 or any(s.index > 1 for s in check_equations(model)):
        return None
    scope = model.scope
    fixed = [
        f"{declared(model, scope.names[node])} is fixed at {figure(value)}"
        for node, value in fixed_inputs(model).items()
    ]
    fixed += [
        f"{scope.names[node]} is fixed by {s.cite(scope)}" for node, s in _pinned(model).items()
    ]
    equations = np.concatenate([phase.equations.nodes for phase in model.phases])
    used = np.isin(model.constants.nodes, scope.symbols_in(equations, Kind.CONSTANT))
    fixed += [
        f"the constant {model.constants.labels[k]} is fixed at {figure(constants[k])}"
        for k in np.flatnonzero(used)
    ]
    return (
        f"there {'is' if spare == -1 else 'are'} {counted(int(-spare), 'condition')} too many"
        + (f", as {listed(fixed)}" if fixed else "")
        + "; remove a condition, or free an input, a parameter or the final time"
    )
