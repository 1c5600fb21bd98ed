"""A solution as a table: one row for each time, one column for each component."""

from __future__ import annotations

import csv
import io
import os
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.extras import need
from dynopt_cpp.results.atomic import replacing
from dynopt_cpp.results.values import Values

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def component_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`x` for a scalar; `x[0]`, `x[1]`, ... for a vector."""
    return [f"{name}[{k}]" for k in range(shape[0])] if shape else [name]


def to_dataframe(solution: Values) -> Any:
    """Time, then the states, algebraic variables, controls and parameters."""
    names, rows = _table(solution)
    return need("pandas", "pandas").DataFrame(rows, columns=names)


def to_csv(solution: Values, path: str | os.PathLike[str]) -> None:
    """Write the same table, with every digit."""
    names, rows = _table(solution)
    header = [f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name for name in names]
    # Excel takes a file with no mark to be in the local code page.
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    # Where the separator is another, a spreadsheet would start a new cell inside a bare name.
    quoting: Any = csv.QUOTE_ALL if {";", "\t", "\r"} & set("".join(names)) else csv.QUOTE_MINIMAL
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow(header)
    with replacing(path) as file:
        file.write(text.getvalue().encode(encoding))
        file.writelines(f"{','.join(map(repr, row.tolist()))}\n".encode() for row in rows)


def _table(solution: Values) -> tuple[list[str], Floats]:
    trajectory, t = solution._trajectory, solution.t
    names, columns = [], [t]
    for name, entry in trajectory.entries.items():
        if not entry.hidden and entry.kind != "constant":
            names += component_names(name, entry.shape)
            columns.append(trajectory.values(name, t))
    time = "t"
    while time in names:
        time = "time" if time == "t" else f"{time}_"
    return [time, *names], np.vstack(columns).T
