"""The calls that state a problem. They record; `freeze` makes a model of the record."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import (
    Expr,
    Relation,
    Symbolic,
    nodes_for,
    nodes_of,
    scope_of,
    wrap,
)
from dynopt_cpp.model.record import Record
from dynopt_cpp.model.relations import Statement, caller, statements
from dynopt_cpp.model.scope import Functional, Kind, Scope
from dynopt_cpp.model.variables import (
    MAX_SIZE,
    Bounds,
    Free,
    PiecewiseLinear,
    Profile,
    Variable,
    numbers,
    parse_bounds,
    parse_guess,
    parse_scale,
    whole_number,
)


class Stage:
    """One period of a split horizon."""

    def __init__(self, record: Record, index: int) -> None:
        self._record = record
        self.scope = record.scope
        self.index = index

    @property
    def t0(self) -> Any:
        """The stage's start: a number, or an expression if it is free."""
        return _time(self.scope, self.index)

    @property
    def tf(self) -> Any:
        """The stage's end: a number, or an expression if it is free."""
        return _time(self.scope, self.index + 1)

    def equation(self, relation: Any) -> None:
        """State an equation that holds in this stage alone."""
        _add_equations(self._record, relation, self.index)

    def subject_to(self, relation: Any) -> None:
        """State a constraint that holds in this stage alone."""
        _add_constraints(self._record, relation, self.index)

    def jump(self, x: Any, e: Any) -> None:
        """Set the state `x` at the stage's start to `e`, evaluated just before."""
        record, scope = self._record, self.scope
        if self.index == 0:
            raise ModelError(f"the first stage has nothing to jump from; give {x} an initial value")
        targets, values = nodes_of(scope, x), nodes_of(scope, e)
        if values.shape not in ((), targets.shape):
            raise ModelError(f"the jump of {x} needs shape {targets.shape}, not {values.shape}")
        taken = {jump.left for jump in record.jumps if jump.stage == self.index}
        jumps = []
        for target, value in np.broadcast(targets, values):
            if target not in scope.rates or scope.graph.kinds(target) not in (
                Kind.STATE,
                Kind.RATE,
            ):
                raise ModelError(f"only a state can jump, and {x} is not one")
            if target in taken:
                raise ModelError(f"{x} already has a jump at the start of this stage")
            jumps.append(Statement(int(target), "==", int(value), caller(), self.index))
        record.jumps += jumps
        record.version += 1


class ProblemBuilder:
    """The stating half of `Problem`."""

    def __init__(self, tf: float | Free, t0: float = 0.0) -> None:
        self._record = Record(Scope())
        scope = self._record.scope
        start = float(numbers(t0, (), "t0")[0])
        end = self._boundary("tf", tf, _window("tf", tf, start, np.inf))
        scope.boundaries = [scope.graph.constant(start), end]

    @property
    def t(self) -> Any:
        """Time, for use in expressions."""
        return Expr(self._record.scope, self._record.scope.time)

    @property
    def t0(self) -> Any:
        """The start of the horizon."""
        return _time(self._record.scope, 0)

    @property
    def tf(self) -> Any:
        """The end of the horizon: a number, or an expression if it is free."""
        return _time(self._record.scope, -1)

    def state(
        self,
        name: str,
        size: int | None = None,
        *,
        initial: Any = None,
        final: Any = None,
        bounds: Bounds = None,
        guess: Any = None,
        scale: Any = None,
    ) -> Any:
        """Declare a continuous variable whose derivative the equations use.

        `initial` and `final` are numbers or expressions of parameters and constants; None leaves
        that end free, also for one component of a vector.
        """
        record, scope = self._record, self._record.scope
        shape = _shape(name, size)
        ends = [
            self._end_values(f"the {end} value of {name}", value, shape)
            for end, value in (("initial", initial), ("final", final))
        ]
        variable = self._declare(name, Kind.STATE, shape, bounds, guess, scale)
        place = caller()
        for node, *values in zip(variable.nodes.tolist(), *ends, strict=True):
            scope.rate(node)
            for value, time in zip(
                values, (scope.boundaries[0], scope.boundaries[-1]), strict=True
            ):
                if value is not None:
                    end = scope.functional(Functional(node, time))
                    record.constraints.append(Statement(end, "==", value, place))
        return self._expression(variable)

    def algebraic(
        self,
        name: str,
        size: int | None = None,
        *,
        bounds: Bounds = None,
        guess: Any = None,
        scale: Any = None,
    ) -> Any:
        """Declare a variable that the equations set at each instant."""
        shape = _shape(name, size)
        return self._expression(self._declare(name, Kind.ALGEBRAIC, shape, bounds, guess, scale))

    def control(
        self,
        name: str,
        size: int | None = None,
        *,
        bounds: Bounds = None,
        guess: Any = None,
        scale: Any = None,
        profile: Profile | None = None,
    ) -> Any:
        """Declare an input that the optimizer chooses as a function of time.

        With no `profile` it has one value at each collocation point, or in each shooting interval.
        """
        scope = self._record.scope
        if profile is not None and not isinstance(profile, Profile):
            raise ModelError(
                f"the profile of {name} must be dy.PiecewiseConstant(...) or "
                f"dy.PiecewiseLinear(...), not {profile!r}"
            )
        if profile is not None and isinstance(profile.grid, tuple):
            _check_grid(scope, name, profile.grid)
        variable = self._declare(
            name, Kind.CONTROL, _shape(name, size), bounds, guess, scale, profile
        )
        if isinstance(profile, PiecewiseLinear):
            for node in variable.nodes.tolist():
                scope.rates[node] = scope.symbol(f"der({scope.names[node]})", Kind.CONTROL_RATE)
        return self._expression(variable)

    def parameter(
        self,
        name: str,
        size: int | None = None,
        *,
        bounds: Bounds = None,
        guess: Any = None,
        scale: Any = None,
    ) -> Any:
        """Declare an unknown that does not vary with time."""
        shape = _shape(name, size)
        return self._expression(self._declare(name, Kind.PARAMETER, shape, bounds, guess, scale))

    def constant(self, name: str, value: Any) -> Any:
        """Declare a known number or vector that `solve(constants=...)` can change with no rebuild."""
        shape = (len(value),) if isinstance(value, Sequence) else getattr(value, "shape", ())[:1]
        values = numbers(value, shape, f"the value of {name}").reshape(shape)
        shape = _shape(name, shape[0] if shape else None)
        return self._expression(self._declare(name, Kind.CONSTANT, shape, None, values, None))

    def equation(self, relation: Any) -> None:
        """State an explicit, implicit or algebraic equation, `lhs == rhs`."""
        _add_equations(self._record, relation, None)

    def subject_to(self, relation: Any) -> None:
        """State a constraint. It holds at all times if it varies with time."""
        _add_constraints(self._record, relation, None)

    def minimize(self, e: Any) -> None:
        """Set the objective, a function of parameters, point values and integrals."""
        self._set_objective(e, 1.0)

    def maximize(self, e: Any) -> None:
        """Set the objective, a function of parameters, point values and integrals."""
        self._set_objective(e, -1.0)

    def split(self, *times: float | Free) -> tuple[Stage, ...]:
        """Cut the horizon at the given times, and return its stages."""
        record, scope = self._record, self._record.scope
        if len(scope.boundaries) > 2 or not times:
            raise ModelError("call p.split once, with all the times at which to cut the horizon")
        start, end = scope.boundaries
        free = {int(v.nodes[0]): v for v in record.variables.values() if v.hidden}
        latest = free[end].upper[0] if end in free else scope.graph.value(end)
        names = [f"split.t{k + 1}" for k in range(len(times))]
        guesses = [
            float(numbers(getattr(time, "guess", time), (), "a time in p.split")[0])
            for time in times
        ]
        last = free[end].guess.start[0] if end in free else latest
        if (np.diff([scope.graph.value(start), *guesses, last]) <= 0).any():
            raise ModelError(
                f"the times in p.split, {guesses}, must increase and lie inside the horizon "
                f"({scope.graph.value(start):g}, {last:g}); for free times this goes for the guesses"
            )
        windows, earliest = [], scope.graph.value(start)
        for k, time in enumerate(times):
            fixed_later = [t for t in times[k + 1 :] if not isinstance(t, Free)]
            windows.append(_window(names[k], time, earliest, min([latest, *fixed_later])))
            earliest = earliest if isinstance(time, Free) else float(time)
        cuts = list(map(self._boundary, names, times, windows))
        scope.boundaries = [start, *cuts, end]
        record.version += 1
        return tuple(Stage(record, index) for index in range(len(times) + 1))

    def _boundary(self, name: str, time: float | Free, limits: tuple[float, float]) -> int:
        """The node of a fixed or free time."""
        if not isinstance(time, Free):
            return self._record.scope.graph.constant(limits[0])
        variable = self._declare(name, Kind.PARAMETER, (), limits, time.guess, None, hidden=True)
        return int(variable.nodes[0])

    def _declare(
        self,
        name: str,
        kind: int,
        shape: tuple[int, ...],
        bounds: Bounds,
        guess: Any,
        scale: Any,
        profile: Profile | None = None,
        hidden: bool = False,
    ) -> Variable:
        record, scope = self._record, self._record.scope
        if name in record.variables:
            raise ModelError(f"the name {name!r} is already taken ({record.places[name]})")
        if name.endswith("]") and name in scope.names.values():
            raise ModelError(f"the name {name!r} is already that of a vector's component")
        lower, upper = parse_bounds(bounds, shape, name)
        sizes = parse_scale(scale, shape, name)
        start = parse_guess(guess, shape, name, bool(kind & Kind.VARYING))
        if name == "t":  # solutions tell variables from other expressions by their text
            scope.names[scope.time] = "p.t"
        labels = [f"{name}[{i}]" for i in range(shape[0])] if shape else [name]
        nodes = np.array([scope.symbol(label, kind) for label in labels], np.int32)
        nodes.flags.writeable = False
        if shape:
            scope.vectors[int(nodes[0])] = (name, shape[0])
        variable = Variable(name, kind, shape, nodes, lower, upper, sizes, start, profile, hidden)
        record.variables[name] = variable
        record.places[name] = caller()
        record.version += 1
        return variable

    def _expression(self, variable: Variable) -> Symbolic:
        return wrap(self._record.scope, variable.nodes if variable.shape else variable.nodes[0])

    def _end_values(self, what: str, value: Any, shape: tuple[int, ...]) -> list[int | None]:
        scope = self._record.scope
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
            if (len(value),) != shape:
                wanted = f"have {shape[0]} components" if shape else "be one value"
                raise ModelError(f"{what} must {wanted}, not {len(value)}")
            return [self._end_values(what, member, ())[0] for member in value]
        node = None
        if scope_of(value):
            node = int(nodes_of(scope, value))
            if scope.graph.kinds(node) & Kind.VARYING:
                raise ModelError(
                    f"{what}, {value}, varies with time; state it with p.subject_to and "
                    "dy.initial or dy.final"
                )
        elif value is not None:
            node = scope.graph.constant(numbers(value, (), what)[0])
        return [node] * (shape[0] if shape else 1)

    def _set_objective(self, e: Any, sign: float) -> None:
        record = self._record
        if isinstance(e, Relation):
            raise ModelError(f"the objective {e} is a relation; state it with p.subject_to")
        nodes = nodes_for("the objective", record.scope, e)
        if nodes.size != 1:
            raise ModelError(f"the objective must be one value, but {e} has {nodes.size}; sum them")
        node = int(nodes.flat[0])
        if record.scope.graph.kinds(node) & Kind.VARYING:
            raise ModelError(
                f"the objective {e} varies with time; use dy.final(...), dy.at(...) or dy.integral(...)"
            )
        record.objective, record.sign, record.objective_place = node, sign, caller()
        record.version += 1


def _window(name: str, time: float | Free, earliest: float, latest: float) -> tuple[float, float]:
    """The least and the greatest value that a fixed or free time can take."""
    if not isinstance(time, Free):
        value = float(numbers(time, (), f"{name}, unless it is dy.Free(...),")[0])
        if value <= earliest:
            raise ModelError(f"{name} = {value:.12g} must be later than t0 = {earliest:.12g}")
        return value, value
    (low,), (high,) = parse_bounds(time.bounds, (), name)
    if high <= earliest or low > latest:
        raise ModelError(f"the bounds of {name}, {time.bounds}, leave its stage no duration")
    return max(low, earliest), min(high, latest)


def _time(scope: Scope, index: int) -> Any:
    node = scope.boundaries[index]
    value = scope.number(node)
    return Expr(scope, node) if value is None else value


def _shape(name: str, size: int | None) -> tuple[int, ...]:
    if not isinstance(name, str) or not name:
        raise ModelError(f"a variable's name must be a string that is not empty, not {name!r}")
    return () if size is None else (whole_number(size, f"the size of {name}", 1, MAX_SIZE),)


def _check_grid(scope: Scope, name: str, grid: tuple[Any, ...]) -> None:
    times = nodes_for(f"the grid of {name}", scope, list(grid))
    if times.ndim != 1:
        raise ModelError(f"the grid of {name} must be a flat list of times")
    for time in times.tolist():
        scope.check_time(time, f"the grid of {name}")
    if scope_of(grid) is None and (np.diff(grid) <= 0).any():
        raise ModelError(f"the times in the grid of {name} must increase")


def _add_equations(record: Record, relation: Any, stage: int | None) -> None:
    added = list(statements(record.scope, relation, "equation", stage))
    kinds = record.scope.graph.kinds
    for statement in added:
        if statement.sign != "==":
            raise ModelError(f"{statement.text(record.scope)} is an inequality; use subject_to")
        if not (kinds(statement.left) | kinds(statement.right)) & Kind.VARYING:
            raise ModelError(
                f"{statement.text(record.scope)} does not vary with time; use subject_to"
            )
    record.equations += added
    record.version += 1


def _add_constraints(record: Record, relation: Any, stage: int | None) -> None:
    record.constraints += list(statements(record.scope, relation, "subject_to", stage))
    record.version += 1
