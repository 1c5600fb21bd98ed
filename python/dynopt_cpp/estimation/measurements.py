"""From a table to the series of samples that a fit matches."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.data.table import Table, read_table
from dynopt_cpp.errors import DataError, ModelError
from dynopt_cpp.model.expression import nodes_of
from dynopt_cpp.model.scope import Scope
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import positive_number
from dynopt_cpp.results.trajectory import VARYING


@dataclass(frozen=True)
class Series:
    """The samples of one column in one experiment, and the node that they measure."""

    column: str
    node: int
    rows: Ints  # of the table
    t: Floats
    values: Floats
    sigma: Floats


class Log:
    """One experiment's table, with its times on the model's clock."""

    def __init__(self, data: Any, time: str, time_unit: str | None, t0: float) -> None:
        table = data if isinstance(data, Table) else read_table(data)
        self.table = table._in_unit(time_unit)
        # A column T is a temperature if there is also a column called time.
        if (
            time == "t"
            and "time" in table
            and not any(c.name[0] == "t" for c in table._matches("t"))
        ):
            time = "time"
        self.clock = table._column(time)
        self.t = self.table._times(time, t0)

    def samples(self, name: str) -> tuple[Ints, Floats]:
        """The rows in which a column has a value, and those values."""
        if self.table._column(name) is self.clock:
            raise DataError(
                f"{self.clock.origin.source}: the column {self.clock.name!r} matches both {name!r} "
                "and the time; name the time's column with time="
            )
        values = self.table[name]
        rows = np.flatnonzero(~np.isnan(values))
        if (untimed := rows[np.isnan(self.t[rows])]).size:
            raise self.clock.error(untimed[0], f"gives no time for the value of {name!r}")
        return rows, values[rows]

    def series(self, observed: dict[str, int], sigma: Any, t0: float, tf: float) -> list[Series]:
        """The observed columns that the table has, checked against the horizon."""
        found = []
        columns: dict[int, str] = {}
        for name, node in observed.items():
            if name not in self.table:
                continue
            if (other := columns.setdefault(id(self.table._column(name)), name)) != name:
                raise DataError(
                    f"{self.clock.origin.source} has one column for {other!r} and {name!r}"
                )
            rows, values = self.samples(name)
            t, slack = self.t[rows], 1e-9 * (tf - t0)
            if (outside := rows[(t < t0 - slack) | (t > tf + slack)]).size:
                raise self.clock.error(
                    outside[0],
                    f"is the time {self.t[outside[0]]:.12g}, outside the horizon [{t0:.12g}, "
                    f"{tf:.12g}]; check the unit of time, or give a later tf",
                )
            deviations = self._sigma(sigma[name], name, rows)
            found.append(Series(name, node, rows, np.clip(t, t0, tf), values, deviations))
        if not any(len(series.t) for series in found):
            for name in observed:
                self.table._column(name)
            raise DataError(f"{self.clock.origin.source} has no values under {list(observed)}")
        return found

    def _sigma(self, given: Any, name: str, rows: Ints) -> Floats:
        if not isinstance(given, str):
            return np.full(len(rows), positive_number(given, f"sigma of {name!r}"))
        deviations = self.table[given][rows]
        if (faulty := rows[~(deviations > 0)]).size:
            cause = f"must be positive, to be the sigma of {name!r}"
            raise self.table._column(given).error(faulty[0], cause)
        return deviations


def observed_nodes(model: Model, scope: Scope, observe: Any, logs: list[Log]) -> dict[str, int]:
    """The node in `scope` that each column measures. Some table must have each column."""
    if observe is None:
        kinds = [getattr(model, f"{kind}s") for kind in VARYING if kind != "control"]
        names = [label for group in kinds for label in group.labels]
        observe = {n: n for n in names if n != "t" and any(n in list(log.table) for log in logs)}
    if not isinstance(observe, Mapping) or not observe:
        raise ModelError(
            "observe must map the data's columns to what they measure, as in observe={'A': a}"
        )
    nodes = {}
    for name, e in observe.items():
        if not isinstance(name, str):
            raise ModelError(f"the keys of observe are column names, and {name!r} is not a string")
        if isinstance(e, str):
            variable, part = model.find(e, "observe")
            found = variable.nodes[part]
        else:
            found = nodes_of(scope, e)
        if found.size != 1 or not scope.graph.kinds(int(found.flat[0])):
            raise ModelError(f"the column {name!r} must measure one scalar expression, not {e!r}")
        if not any(name in log.table for log in logs):
            logs[0].table._column(name)
        nodes[name] = int(found.flat[0])
    return nodes


def sigma_by_column(sigma: Any, columns: list[str]) -> dict[str, Any]:
    """A number or a column's name for each observed column; 1 if sigma is to be estimated."""
    if not isinstance(sigma, Mapping):
        return dict.fromkeys(columns, 1.0 if sigma is None else sigma)
    if set(sigma) != set(columns):
        raise ModelError(f"sigma must cover the observed columns {columns}, but has {list(sigma)}")
    return dict(sigma)
