"""Named columns of floats from files, data frames and mappings."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.data.cells import Column, Kind, Origin, holds_value, kind, readable, tidy
from dynopt_cpp.data.delimited import read_delimited
from dynopt_cpp.data.layout import Grid, find_columns
from dynopt_cpp.data.moments import elapsed_seconds, seconds_per
from dynopt_cpp.data.numbers import NumberReader
from dynopt_cpp.data.workbook import read_workbook
from dynopt_cpp.errors import DataError

MAX_FILE_BYTES = 100_000_000
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850)]
_UNIT_IN_NAME = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|\s(?:/|in)\s(\S+))$")


def read_table(
    source: Any,
    *,
    time_unit: str | None = None,
    start: Any = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    missing: Collection[str | float] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "Table":
    """Read a CSV, TSV or .xlsx file of up to 100 MB, a DataFrame or a mapping of columns.

    The result maps names to arrays of floats, with NaN for missing values. A name matches whatever
    its case and spacing, and without its unit. What cannot be read without guessing raises
    `DataError` when its column is asked for, and the message names the argument that settles it.

    Args:
        source: a path, a DataFrame or a mapping of columns.
        time_unit: "ms", "s", "min", "h" or "d"; clock times and dates become elapsed time in it.
        start: the clock time or date at which time is zero; by default the earliest.
        day_first: whether 01/02/2024 is the first of February.
        decimal: the decimal mark, "." or ",".
        missing: further words and numbers that stand for a missing value.
        sheet: the worksheet, if several hold a table.
        encoding: the text encoding, if names should be listed in another than Western Windows.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}")
    if isinstance(missing, str | int | float):
        missing = [missing]
    separator = None
    if isinstance(source, str | os.PathLike):
        grid = _read_file(Path(source), sheet, encoding)
        columns, separator = find_columns(grid), grid.separator
    else:
        columns = _columns_in_memory(source)
    return Table(NumberReader(columns, separator, decimal, missing), time_unit, start, day_first)


class Table(Mapping[str, Floats]):
    """What `read_table` returns. Columns that hold only words are not listed."""

    def __init__(
        self, numbers: NumberReader, time_unit: str | None, start: Any, day_first: bool | None
    ) -> None:
        if time_unit is not None and not (isinstance(time_unit, str) and seconds_per(time_unit)):
            raise DataError(f"time_unit must be 'ms', 's', 'min', 'h' or 'd', not {time_unit!r}")
        self._numbers, self._columns = numbers, numbers.columns
        self._time_unit, self._start, self._day_first = time_unit, start, day_first

    def __getitem__(self, name: str) -> Floats:
        column = self._column(name)
        return self._elapsed(column) if _holds_moments(column) else self._numbers.read(column)

    def __iter__(self) -> Iterator[str]:
        for column in self._columns:
            if any(map(holds_value, column.cells)) or Kind.TEXT not in map(kind, column.cells):
                yield readable(column.name)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return bool(self._matches(str(name)))

    def get(self, name: str, default: Any = None) -> Any:
        """The column, or `default` if there is none of that name."""
        return self[name] if name in self else default  # noqa: SIM401

    def __repr__(self) -> str:
        origin = self._columns[0].origin
        return f"<Table of {len(origin.lines)} rows from {origin.source}: {', '.join(self)}>"

    def _in_unit(self, time_unit: str | None) -> "Table":
        return Table(self._numbers, time_unit or self._time_unit, self._start, self._day_first)

    def _times(self, name: str, t0: float) -> Floats:
        """A time column on a model's clock, converted if its header states another unit."""
        column, values = self._column(name), self[name]
        if _holds_moments(column):
            return t0 + values
        named = _UNIT_IN_NAME.search(tidy(column.name)[:200])
        stated = seconds_per(column.unit) or seconds_per("".join(named.groups("") if named else ""))
        wanted = seconds_per(self._time_unit or "")
        return values * stated / wanted if stated and wanted and stated != wanted else values

    def _column(self, name: str) -> Column:
        matches = self._matches(str(name))
        if len(matches) == 1:
            return matches[0]
        source = self._columns[0].origin.source
        names = [readable(column.name) for column in matches or self._columns[:40]]
        if matches:
            raise DataError(f"{source}: {name!r} could be any of the columns {names}; rename them")
        raise DataError(f"{source} has no column {name!r}; its columns are {names}")

    def _matches(self, name: str) -> list[Column]:
        """The columns that match under the strictest comparison that finds any."""
        spellings: list[Callable[[Column], Collection[str]]] = [
            lambda column: _decodings(column.name),
            lambda column: [text for alias in column.aliases for text in _decodings(alias)],
        ]
        for spell in spellings:
            for key in (tidy, _without_unit, _folded, lambda text: _folded(_without_unit(text))):
                wanted = {key(name)} & {tidy(name), _folded(name)}
                found = [c for c in self._columns if wanted & set(map(key, spell(c)))]
                if found:
                    return found
        return []

    def _elapsed(self, column: Column) -> Floats:
        if self._time_unit is None:
            raise column.error(
                _first_written(column),
                "is a clock time or a date; state the model's unit of time, as in time_unit='min'",
            )
        dates = [c for c in self._columns if _folded(c.name) in ("date", "datum", "fecha")]
        beside = dates[0] if dates and dates[0] is not column else None
        seconds = elapsed_seconds(column, beside, self._day_first, self._start)
        return seconds / (seconds_per(self._time_unit) or 1.0)


def _decodings(name: str) -> set[str]:
    """A name that is not UTF-8, under each Windows code page."""
    if readable(name) == name:
        return {name}
    raw = name.encode("utf-8", "surrogateescape")
    return {name, *(raw.decode(page, "replace") for page in _CODE_PAGES)}


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "", tidy(name).casefold())


def _without_unit(name: str) -> str:
    return _UNIT_IN_NAME.sub("", tidy(name)[:200])


def _first_written(column: Column) -> int:
    return next((i for i, cell in enumerate(column.cells) if kind(cell) is not Kind.MISSING), 0)


def _holds_moments(column: Column) -> bool:
    return kind(column.cells[_first_written(column)]) is Kind.MOMENT


def _read_file(path: Path, sheet: str | None, encoding: str | None) -> Grid:
    try:
        too_large = path.stat().st_size > MAX_FILE_BYTES
        with path.open("rb") as file:
            content = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise DataError(f"{str(path)[:300]} cannot be read: {reason}") from error
    if too_large or len(content) > MAX_FILE_BYTES:
        raise DataError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB; load it with "
            "pandas or NumPy and pass the columns that you need"
        )
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, str(path), sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    return read_delimited(content, str(path), encoding)


def _columns_in_memory(source: Any) -> list[Column]:
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if not hasattr(source, "items") or hasattr(source, "dtype"):
        raise DataError(
            f"data must be a path, a DataFrame or a mapping of columns, not {type(source).__name__}"
        )
    label, items = "the data", list(source.items())
    if hasattr(source, "columns"):
        label = "the DataFrame"
        if source.index.name is not None and source.index.name not in source.columns:
            items.insert(0, (source.index.name, source.index))
    cells = [(str(name), _cells(values, f"{label}, column {name!r}")) for name, values in items]
    lengths = {name: len(values) for name, values in cells}
    if len(set(lengths.values())) > 1:
        raise DataError(f"{label} has columns of different lengths: {lengths}")
    if not any(lengths.values()):
        raise DataError(f"{label} is empty")
    origin = Origin(label, range(len(cells[0][1])), "index")
    return [Column(name, values, origin) for name, values in cells]


def _cells(values: Any, label: str) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    is_array = hasattr(values, "dtype")
    array = np.array(values) if is_array else np.array(values, dtype=object)
    if array.ndim != 1:
        raise DataError(f"{label} must be one sequence of values, but has the shape {array.shape}")
    if not is_array and all(isinstance(cell, np.datetime64 | np.timedelta64) for cell in array):
        array = np.array(values)
    if array.dtype.kind in "mM":
        return array.astype(f"{array.dtype.kind}8[us]").tolist()
    return array if array.dtype.kind in "biuf" else array.tolist()
