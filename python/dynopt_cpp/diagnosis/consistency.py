"""Whether the values stated at an end agree with the equations and the path constraints.

Only what is certain counts: a row is judged once all its symbols are stated, or follow from the
stated ones through equations that are linear in them.
"""

import math

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.contradictions import ROUNDING, TOLERANCE
from dynopt_cpp.diagnosis.ends import End, Row, end_of, fixed_inputs
from dynopt_cpp.diagnosis.probing import Probe, guessed
from dynopt_cpp.diagnosis.wording import figure, listed, moment
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.trajectory import Trajectory

_TYPED = 1e-4  # initial values are often typed with a few digits only


def inconsistency(model: Model, constants: Floats) -> str | None:
    """The first inconsistent end value in words, or None."""
    for judged in model.keep("consistency", lambda: _plan(model)):
        if fault := judged.fault(constants):
            return fault
    return None


def _plan(model: Model) -> list["_Judged"]:
    plans = []
    for stage in (0, -1):
        end, path = end_of(model, stage), model.phases[stage].path
        limits = [Row(*row) for row in zip(path.nodes.tolist(), path.statements, strict=True)]
        rows = limits if end.is_plain() else [*end.conditions, *end.equations(), *limits]
        if (end.stated or end.conditions) and rows and (rows := _determined(end, rows)):
            plans.append(_Judged(end, rows))
    return plans


def _determined(end: End, rows: list[Row]) -> list[Row]:
    """The rows that the stated values decide, in terms of those values."""
    model, graph = end.model, end.model.graph
    values = {s: graph.constant(value) for s, value in fixed_inputs(model).items()}
    values |= {symbol: symbol for symbol in end.stated}
    if graph.kinds(end.time):  # it is free
        rows = [row for row in rows if not graph.kinds(row.node) & Kind.TIME]
    symbols = [end.unknowns(row.node) for row in rows]
    open_counts = [sum(s not in values for s in own) for own in symbols]
    users: dict[int, list[int]] = {}
    for k, own in enumerate(symbols):
        for symbol in own:
            users.setdefault(symbol, []).append(k)

    determined, used = [], set()
    queue = sorted(
        (k for k, count in enumerate(open_counts) if count <= 1), key=open_counts.__getitem__
    )
    for k in queue:
        if k in used or (open_counts[k] and rows[k].statement.sign != "=="):
            continue
        known = [s for s in symbols[k] if s in values]
        node = int(graph.substitute([rows[k].node], known, [values[s] for s in known])[0])
        if not open_counts[k]:
            used.add(k)
            determined.append(rows[k]._replace(node=node))
            continue
        (symbol,) = (s for s in symbols[k] if s not in values)
        if (value := end.solved_for(node, symbol)) is not None:
            used.add(k)
            values[symbol] = value
            for user in users[symbol]:
                open_counts[user] -= 1
                queue += [user] * (open_counts[user] <= 1)
    return determined


class _Judged:
    """Rows and their slopes, as functions of the stated values, the time and the constants."""

    def __init__(self, end: End, rows: list[Row]) -> None:
        model, graph = end.model, end.model.graph
        self.end, self.rows, self.symbols = end, rows, list(end.stated)
        self.time = model.scope.number(end.time) or 0.0
        inputs = [*self.symbols, model.time, model.side, *model.constants.nodes.tolist()]
        nodes = [row.node for row in rows]
        self.slope_rows, self.columns, slopes = graph.jacobian(nodes, inputs)
        self.tape = Tape(graph, inputs, nodes + slopes.tolist())
        self.values = Tape(graph, model.constants.nodes, [s.value for s in end.stated.values()])
        signs = np.array([row.statement.sign for row in rows])
        self.above, self.below = signs != ">=", signs != "<="
        self.tolerance = np.where(signs == "==", _TYPED, TOLERANCE)

    def fault(self, constants: Floats) -> str | None:
        side = self.time + (1 + 2 * self.end.stage) * (1e-12 + 4 * math.ulp(self.time))
        inputs = np.concatenate([self.values(constants), [self.time, side], constants])
        outputs = self.tape(inputs)
        residuals, slopes = outputs[: len(self.rows)], outputs[len(self.rows) :]
        with np.errstate(invalid="ignore"):
            sizes = np.bincount(
                self.slope_rows, np.abs(slopes * inputs[self.columns]), len(residuals)
            )
        allowed = self.tolerance * sizes + ROUNDING
        faulty = (self.above & (residuals > allowed)) | (self.below & (residuals < -allowed))
        faulty &= np.isfinite(residuals)
        return self._explain(int(faulty.argmax()), inputs, residuals) if faulty.any() else None

    def _explain(self, k: int, inputs: Floats, residuals: Floats) -> str:
        end, scope, row = self.end, self.end.model.scope, self.rows[k]
        columns = [c for c in self.columns[self.slope_rows == k].tolist() if c < len(self.symbols)]
        columns.sort(key=lambda c: scope.graph.kinds(self.symbols[c]) != Kind.STATE)
        given = [end.stated[self.symbols[c]].statement for c in columns]
        cited, miss = listed([s.cite(scope) for s in given]), figure(abs(residuals[k]))
        when = "the final time" if scope.graph.kinds(end.time) else moment(self.time)
        what = row.statement.cite(scope)
        if row.statement not in end.model.phases[end.stage].equations.statements:
            against = (
                f"{cited} and {what} contradict each other" if given else f"{what} cannot hold"
            )
            return f"{against}: at {when} it is missed by {miss}; change or remove one of them"
        derived = [
            "",
            "the time derivative of ",
            "the second time derivative of ",
            "a derivative of ",
        ]
        text = (
            f"the {'final' if end.stage else 'initial'} values are inconsistent: "
            f"{derived[min(row.order, 3)]}the equation {what} is off by {miss} at {when}"
        )
        if not given:
            return text
        wanted = self._root(k, columns[-1], inputs)
        culprit = describe(
            scope, given[-1].left if given[-1].left in scope.functionals else given[-1].right
        )
        if wanted is None:
            return f"{text}, given {cited}; change or remove one of these"
        others = [
            f"{describe(scope, s.left)} = {figure(inputs[c])}"
            for s, c in zip(given[:-1], columns, strict=False)
        ]
        verb = "requires" if len(others) == 1 else "require"
        demand = (
            f"{listed(others)} {verb} {culprit} = {figure(wanted)}"
            if others
            else f"{culprit} is not free and must be {figure(wanted)}"
        )
        return f"{text}; {demand}. Change or remove {given[-1].cite(scope)}"

    def _root(self, k: int, column: int, inputs: Floats) -> float | None:
        """The value of one input at which a row holds, by Newton's method."""
        entry = len(self.rows) + int(np.argmax((self.slope_rows == k) & (self.columns == column)))
        moved, first = inputs.copy(), float(inputs[column])
        for _ in range(60):
            residual, slope = self.tape(moved)[[k, entry]].tolist()
            if not math.isfinite(residual + slope):
                return None
            value = moved[column] = float(moved[column]) - (residual / slope if slope else -1.0)
            size = max(abs(first), abs(value))
            if slope and abs(residual / slope) <= 1e-12 * size:
                return value if abs(value) > 1e-10 * size else 0.0
        return None


def overruled(model: Model, trajectory: Trajectory) -> str | None:
    """An initial value that the solver never saw, if the equations have made it another."""
    if not (surplus := end_of(model, 0).surplus):
        return None
    mesh, stated, symbols = trajectory.curves.mesh, list(surplus.values()), np.array(list(surplus))
    times = np.array([mesh[0], mesh[1], mesh[1] + 1e-9 * (mesh[-1] - mesh[1])])
    found, before, after = evaluate(model, trajectory, symbols, times).T
    wanted = evaluate(model, trajectory, np.array([s.value for s in stated]), times[:1])[:, 0]
    sizes = np.maximum(np.abs(Probe(model, trajectory, 20)(symbols)).max(axis=1), np.abs(wanted))
    # Such a value is extrapolated in its element, and the jump to the next shows how well.
    allowed = (_TYPED if len(mesh) > 2 else 5e-2) * sizes + 20 * np.abs(after - before)
    misses = np.abs(found - wanted)
    if (misses > allowed).any():
        allowed += TOLERANCE * guessed(model).magnitudes(symbols)
    for k in np.flatnonzero(misses > allowed)[:1].tolist():
        return (
            f"the initial values are inconsistent: {stated[k].statement.cite(model.scope)} is off "
            f"by {figure(misses[k])}, as the equations and the other values make it "
            f"{figure(found[k])}; change or remove it"
        )
    return None
