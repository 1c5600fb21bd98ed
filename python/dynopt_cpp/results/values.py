"""What a solve or a simulation found: its verdict, and its values and derivatives at any time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import Relation, Symbolic, nodes_of, scope_of
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.arcs import switch_times
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.sensitivity import chain_rule
from dynopt_cpp.results.trajectory import VARYING, Entry, Trajectory


class Sensitivities(Protocol):
    """Derivatives of a solution with respect to entries of `model.fixed`, given by index."""

    def objective(self, columns: Ints) -> Floats:
        """Of the objective, in the user's sign: one value for each column."""

    def trajectories(self, columns: Ints) -> list[Trajectory]:
        """Of `curves.values`, `curves.mesh`, `fixed` and `boundaries`: one trajectory a column."""


class PointwiseSensitivities(Protocol):
    """The same derivatives, from a source that cannot afford whole trajectories of them."""

    def objective(self, columns: Ints) -> Floats:
        """As for `Sensitivities`."""

    def pointwise(self, columns: Ints, nodes: Ints, t: Floats) -> Floats:
        """Of the nodes at these times: by node, column and time."""


@dataclass(eq=False, repr=False, kw_only=True)
class Values:
    """The part of a `Solution` that the summary, the plots and the files are made from."""

    status: str
    message: str
    objective: float
    iterations: int = 0
    stats: dict[str, Any] = field(default_factory=dict)
    # The rest is not public. Only a solution with its model evaluates whole expressions.
    _trajectory: Trajectory
    _times: Floats | None = None  # sol.t, if not the trajectory's own
    _model: Model | None = None
    _sensitivities: Sensitivities | None = None
    _pointwise: PointwiseSensitivities | None = None  # in place of `_sensitivities`
    # Multipliers in natural units, for the minimized objective: the curves "costates", "bounds",
    # "path" and "equations", and the array "conditions". Any may be missing.
    _duals: Mapping[str, Any] = field(default_factory=dict)

    @property
    def success(self) -> bool:
        """Whether the status is "optimal"."""
        return self.status == "optimal"

    @property
    def mesh(self) -> Floats:
        """The element boundaries, in real time."""
        return self._trajectory.curves.mesh.copy()

    @property
    def tf(self) -> float:
        """The final time."""
        return float(self._trajectory.curves.mesh[-1])

    @cached_property
    def t(self) -> Floats:
        """The times at which `sol[x]` gives its values."""
        return self._trajectory.curves.times() if self._times is None else self._times

    def __getitem__(self, key: Any) -> Any:
        """A variable, a name or an expression at the times `sol.t`; one value if it does not vary."""
        found = self._find(key)
        if found is not None:
            varies = found[1].kind in VARYING
        else:
            model = self._need_model(f"evaluate {key!r}")
            varies = bool((model.graph.kinds_of(nodes_of(model.scope, key)) & Kind.VARYING).any())
        return self(key, self.t if varies else self._trajectory.curves.mesh[0])

    def __contains__(self, name: object) -> bool:
        """Whether the solution has that variable, or one of that name."""
        return (name.name if isinstance(name, Symbolic) else name) in list(self)

    def __iter__(self) -> Iterator[str]:
        """The variables' names."""
        return (name for name, entry in self._trajectory.entries.items() if not entry.hidden)

    def __call__(self, e: Any, t: Any) -> Any:
        """An expression at a time or an array of times; at a jump, the value just before it."""
        times = self._checked_times(t)
        found = self._find(e)
        if found is not None:
            name, entry, part = found
            values = self._trajectory.values(name, times.ravel())[part]
            return _shaped(values, entry.shape if part == slice(None) else (), times)
        model = self._need_model(f"evaluate {e!r}")
        nodes = nodes_of(model.scope, e)
        values = evaluate(model, self._trajectory, nodes.ravel(), times.ravel())
        return _shaped(values, nodes.shape, times)

    def costate(self, x: Any, t: Any) -> Any:
        """The derivative of the optimal objective with respect to the state `x` at time `t`."""
        found = self._find(x)
        if found is None or found[1].kind != "state":
            raise ModelError(f"only a state has a costate, and {x!r} is not one")
        return self._dual_of("costates", found, self._checked_times(t), 1.0)

    def multiplier(self, limit: Any, t: Any = None) -> Any:
        """The derivative of the optimal objective with respect to a limit.

        `limit` is a variable, for whichever bound it is on, or a relation given to `subject_to`,
        for its right side. For a limit that holds at all times, it is per unit of time at `t`.
        """
        times = self.t if t is None else self._checked_times(t)
        if isinstance(limit, Relation):
            return self._relation_multiplier(limit, times)
        found = self._find(limit)
        if found is None or found[1].kind not in VARYING:
            raise ModelError(
                f"{limit!r} is neither a relation nor a variable that varies with time"
            )
        return self._dual_of("bounds", found, times, -1.0)

    def sensitivity(self, constant: Any, of: Any = None, t: Any = None) -> Any:
        """The derivative of the objective, or of the expression `of` at `t`, with no new solve.

        The axes are those of `of`, of `constant`, then of `t`, which defaults to `sol.t`.
        """
        model = self._need_model("give sensitivities")
        source = self._pointwise or self._sensitivities
        if source is None:
            raise ModelError(f"this solution has no sensitivities; its status is {self.status!r}")
        variable, part = model.find(constant, "sensitivity")
        entry = self._trajectory.entries[variable.name]
        if entry.kind in VARYING:
            raise ModelError(
                f"{variable.name} varies with time; sensitivity takes a constant or a parameter"
            )
        columns = np.arange(entry.rows.start, entry.rows.stop)[part]
        shape = entry.shape if part == slice(None) else ()
        if of is None:
            return _shaped(source.objective(columns), shape, np.zeros(()))
        if isinstance(of, str):
            named, components = model.find(of, "sensitivity")
            nodes = named.nodes[components].reshape(
                named.shape if components == slice(None) else ()
            )
        else:
            nodes = nodes_of(model.scope, of)
        if t is None:
            t = self.t if (model.graph.kinds_of(nodes) & Kind.VARYING).any() else self.t[0]
        times = self._checked_times(t)
        asked = nodes.ravel(), times.ravel()
        if self._pointwise is not None:
            rates = self._pointwise.pointwise(columns, *asked)
        elif self._sensitivities is not None:
            changes = self._sensitivities.trajectories(columns)
            rates = np.stack([chain_rule(model, self._trajectory, c, *asked) for c in changes], 1)
        return _shaped(rates, nodes.shape + shape, times)

    def switches(self, u: Any) -> Floats:
        """The interior times at which a control jumps, or meets or leaves a bound."""
        found = self._find(u)
        if found is None or found[1].kind not in VARYING:
            raise ModelError(f"switches takes a control, and {u!r} is not one")
        return switch_times(self._trajectory, found[0], found[2])

    def _need_model(self, action: str) -> Model:
        if self._model is None:
            raise ModelError(
                f"a loaded solution knows its variables but not its equations, so it cannot {action}; "
                "pass it as guess= to its problem's solve"
            )
        return self._model

    def _find(self, key: Any) -> tuple[str, Entry, slice] | None:
        """The name, entry and components of a variable; None for any other expression."""
        entries = self._trajectory.entries
        if isinstance(key, Symbolic):
            if self._model is not None and key.scope.identity != self._model.scope.identity:
                nodes_of(self._model.scope, key)
        elif not isinstance(key, str):
            return None
        name = key if isinstance(key, str) else key.name
        if name in entries:
            return name, entries[name], slice(None)
        vector, _, index = name.removesuffix("]").rpartition("[")
        if vector in entries and index.isdigit() and (int(index),) < entries[vector].shape:
            return vector, entries[vector], slice(int(index), int(index) + 1)
        if isinstance(key, str):
            known = ", ".join([name for name, entry in entries.items() if not entry.hidden][:12])
            raise ModelError(f"this solution has no variable {key!r}; it has {known}")
        return None

    def _checked_times(self, t: Any) -> Floats:
        if scope_of(t):  # such as 0.5 * p.tf
            t = self(t, self._trajectory.curves.mesh[0])
        try:
            times = np.asarray(t, float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"a time must be a number or an array of them, not {t!r}") from error
        curves = self._trajectory.curves
        start, end = curves.mesh[0], curves.mesh[-1]
        slack = 1e-6 * (end - start) + curves.resolution  # a free final time is known no better
        outside = ~((times >= start - slack) & (times <= end + slack))
        if outside.any():
            raise ModelError(
                f"the time {times[outside].flat[0]:.12g} is outside the solution's horizon "
                f"[{start:.12g}, {end:.12g}]"
            )
        return times

    def _dual(self, name: str) -> Any:
        if name not in self._duals:
            raise ModelError(
                "this solution has no such multipliers; solve by collocation to get them"
            )
        return self._duals[name]

    def _dual_of(
        self, name: str, found: tuple[str, Entry, slice], times: Floats, sign: float
    ) -> Any:
        _, entry, part = found
        curves: Piecewise = self._dual(name)
        values = sign * self.stats.get("sign", 1.0) * curves.select(entry.rows)(times.ravel())[part]
        return _shaped(values, entry.shape if part == slice(None) else (), times)

    def _relation_multiplier(self, relation: Relation, times: Floats) -> Any:
        model = self._need_model("match a relation")
        nodes_of(model.scope, relation)
        wanted = list(
            zip(relation.left.ravel().tolist(), relation.right.ravel().tolist(), strict=True)
        )
        for name, stated in (
            ("path", model.path_statements),
            ("conditions", model.conditions.statements),
        ):
            rows = {(s.left, s.right): k for k, s in enumerate(stated) if s.sign == relation.sign}
            if all(sides in rows for sides in wanted):
                chosen = np.array([rows[sides] for sides in wanted])
                if name == "conditions":
                    return _shaped(
                        -model.sign * self._dual(name)[chosen], relation.shape, np.zeros(())
                    )
                values = self._dual(name).select(chosen)(times.ravel())
                return _shaped(-model.sign * values, relation.shape, times)
        raise ModelError(f"{relation} is not one of the problem's constraints")


def _shaped(values: Floats, shape: tuple[int, ...], times: Floats) -> Any:
    """The values with time on the last axes, or a float if there is no axis."""
    shaped = values.reshape(shape + times.shape)
    return shaped if shaped.ndim else float(shaped)
