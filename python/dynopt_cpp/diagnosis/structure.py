"""What the sparsity of a model says: whether its equations can determine it, and its index."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.diagnosis.matching import Matching
from dynopt_cpp.diagnosis.wording import counted, declared, listed
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.freeze import symbols_behind
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model

Incidence = list[dict[int, int]]  # for each equation, the highest derivative of each variable


@dataclass(frozen=True)
class Structure:
    """One stage's DAE. Its variables are the states and then the algebraic variables."""

    differentiations: list[int]  # of each equation, before all highest derivatives follow
    orders: list[int]  # each variable's highest derivative by then
    is_semi_explicit: bool  # no equation has two rates, so the structure can be trusted

    @property
    def index(self) -> int:
        """The structural index of Pryce (BIT 41, 2001): 0 for an ODE."""
        return max(self.differentiations, default=0) + (0 in self.orders)

    @property
    def freedom(self) -> int:
        """The number of initial values that can be chosen."""
        return sum(self.orders) - sum(self.differentiations)


def check_equations(model: Model) -> list[Structure]:
    """Each stage's structure. Refuses equations that cannot determine the variables."""
    return model.keep("structure", lambda: [_analyze(model, k) for k in range(len(model.phases))])


def check_unused(model: Model) -> None:
    """Refuse a control or a parameter that nothing depends on."""
    record, scope = model.record, model.scope
    inputs = [
        v
        for v in model.controls.variables + model.parameters.variables
        if not v.hidden and v.lower.tolist() != v.upper.tolist()
    ]
    if not inputs:
        return
    stated = record.equations + record.constraints + record.jumps
    roots = [node for s in stated for node in (s.left, s.right)]
    used = set(symbols_behind(scope, [*roots, record.objective or 0, *scope.cancelled]))
    unused = [
        v
        for v in inputs
        if not any(node in used or scope.rates.get(node) in used for node in v.nodes.tolist())
    ]
    if unused:
        kind = "control" if unused[0].kind == Kind.CONTROL else "parameter"
        names = listed([declared(model, v.name) for v in unused])
        raise ModelError(
            f"{f'the {kind} {names} is' if len(unused) == 1 else f'{names} are'} unused: in no "
            "equation, constraint or objective, so any value would do. Look for a misspelt or "
            "reassigned Python name, or remove the declaration"
        )


def _analyze(model: Model, stage: int) -> Structure:
    """The algorithm of Pantelides, SIAM J. Sci. Stat. Comput. 9 (1988)."""
    incidence = _incidence(model, stage)
    size = len(model.states) + len(model.algebraics)
    differentiations, orders = [0] * len(incidence), [0] * size
    rates = [[variable for variable, order in row.items() if order] for row in incidence]
    for row in rates:
        for variable in row:
            orders[variable] = 1
    is_semi_explicit = sum(map(len, rates)) == sum(orders) == sum(map(bool, rates))

    def highest(row: int) -> list[int]:
        shift = differentiations[row]
        return [v for v, order in incidence[row].items() if order + shift == orders[v]]

    matching = Matching(highest)
    left = [row for row in range(len(incidence)) if matching.augment(row)]
    if left or len(incidence) != size:
        _require_pairing(model, stage, incidence, matching, left)
    for row_left in left:
        while stuck := matching.augment(row_left):
            for reached in stuck[0]:
                differentiations[reached] += 1
            for variable in stuck[1]:
                orders[variable] += 1
    return Structure(differentiations, orders, is_semi_explicit)


def _incidence(model: Model, stage: int) -> Incidence:
    """A row lists rates, then algebraic variables, then states: the order in which it sets them."""
    equations, states = model.phases[stage].equations.nodes, len(model.states)
    size = states + len(model.algebraics)
    symbols = np.concatenate([model.rates, model.algebraics.nodes, model.states.nodes])
    rows, columns, _ = model.graph.jacobian(equations, symbols)
    incidence: Incidence = [{} for _ in range(len(equations))]
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        incidence[row].setdefault(column % size, int(column < states))
    return incidence


def _require_pairing(
    model: Model, stage: int, incidence: Incidence, start: Matching, left: list[int]
) -> None:
    matching = Matching(incidence.__getitem__)
    matching.row_of, matching.column_of = dict(start.row_of), dict(start.column_of)
    surplus = [stuck for row in left if (stuck := matching.augment(row))]
    size = len(model.states) + len(model.algebraics)
    if not surplus and len(matching.row_of) == size:
        return
    hidden = len(model.promoted)
    counts = (
        f"{counted(len(incidence) - hidden, 'equation')} for "
        f"{counted(len(model.states) - hidden, 'state')} and "
        f"{counted(len(model.algebraics), 'algebraic variable')}"
    )
    verdict = {-1: "too few equations", 0: "mismatched equations", 1: "too many equations"}
    where = f" in stage {stage + 1}" if len(model.phases) > 1 else ""
    faults = [_overdetermined(model, stage, *stuck) for stuck in surplus[:2]]
    if len(matching.row_of) < size:
        faults.insert(0, _underdetermined(model, matching, size))
    raise ModelError(
        f"{verdict[int(np.sign(len(incidence) - size))]}{where} ({counts}): {'. Also, '.join(faults)}"
    )


def _underdetermined(model: Model, matching: Matching, size: int) -> str:
    labels = model.states.labels + model.algebraics.labels
    found, lacking = matching.undetermined(range(size)), size - len(matching.row_of)
    text = (
        f"no equation is left for {listed([declared(model, labels[v]) for v in found[:lacking]])}"
    )
    if len(found) > lacking:
        text += (
            f", unless it is one for {listed([labels[v] for v in found[lacking:]])} that is missing"
        )
    first = labels[found[0]]
    example = f"dy.der({first}) == ..." if found[0] < len(model.states) else f"{first} == ..."
    return f"{text}; add p.equation({example}), or declare {first} as a control or a parameter"


def _overdetermined(model: Model, stage: int, rows: list[int], variables: list[int]) -> str:
    labels = model.states.labels + model.algebraics.labels
    statements = model.phases[stage].equations.statements
    cited = listed([statements[r].cite(model.scope) for r in rows if statements[r].place])
    if not variables:
        return (
            f"{cited} holds no state or algebraic variable; state a limit on controls with "
            "p.subject_to, or declare what it sets with p.algebraic"
        )
    return (
        f"{cited} are {counted(len(rows), 'equation')} for only "
        f"{listed([labels[v] for v in variables])}; remove one, or state it with p.subject_to"
    )
