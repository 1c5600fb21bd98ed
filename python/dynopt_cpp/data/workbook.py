"""Excel workbooks into rows of cells."""

import io
import re
import warnings
import zipfile
from datetime import datetime
from itertools import islice
from typing import Any

from dynopt_cpp.data.cells import Origin, holds_value
from dynopt_cpp.data.layout import HEADER_SEARCH, Grid
from dynopt_cpp.errors import DataError

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 20_000_000
_FIRST_DATE = datetime(1900, 2, 28)  # a sheet counts days from the start of 1900


def read_workbook(content: bytes, source: str, sheet: str | None) -> Grid:
    """The named sheet of an .xlsx file, or the only one that holds a table."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            f"{source} is a workbook, which needs openpyxl: pip install 'dynopt-cpp[excel]', "
            "or save the sheet as CSV"
        ) from None

    def book(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            has_formulas = _inspect(content, source)
            chosen = _choose(book(values=True), source, sheet)
            source = f"{source}, sheet {chosen.title!r}"
            rows = _rows(chosen, source)
            if has_formulas:
                _show_uncomputed(rows, _rows(book(values=False)[chosen.title], source))
    except DataError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, deep inside openpyxl
        raise DataError(f"{source} is damaged or is not an .xlsx workbook: {error}") from error
    return Grid(rows, Origin(source, range(1, len(rows) + 1), "row"), separator=None)


def _inspect(content: bytes, source: str) -> bool:
    """Refuse an archive that unpacks to too much, and tell whether it has formulas."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise DataError(
                f"{source} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB; "
                "load it with pandas and pass the columns that you need"
            )
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in sheets)


def _choose(book: Any, source: str, name: str | None) -> Any:
    sheets = book.worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs write a wrong extent
    if name is not None:
        named = [sheet for sheet in sheets if sheet.title.lower() == str(name).lower()]
        if not named:
            raise DataError(f"{source} has no sheet {name!r}; it has {book.sheetnames}")
        return named[0]
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_table(sheet)]
    if len(tables) > 1:
        titles = [sheet.title for sheet in tables]
        raise DataError(
            f"{source} has tables on the sheets {titles}; choose one with "
            f"dy.read_table(path, sheet={titles[0]!r})"
        )
    return (tables or sheets)[0]


def _has_table(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), HEADER_SEARCH)
    return any(sum(map(holds_value, row)) > 1 for row in rows)


def _rows(sheet: Any, source: str) -> list[list[Any]]:
    rows, cells = [], 0
    for row in sheet.iter_rows():
        rows.append([_value(cell) for cell in row])
        cells += len(row) + 1
        if cells > MAX_CELLS:
            raise DataError(f"{source} has more than the limit of {MAX_CELLS:,} cells")
    return rows


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:  # a formula whose result is empty text has no value, but does have a type
        return None if cell.data_type == "n" else ""
    if isinstance(value, datetime) and value < _FIRST_DATE:  # a clock that has run past midnight
        return f"{24 * value.timetuple().tm_yday + value.hour}:{value:%M:%S.%f}"
    return value


def _show_uncomputed(rows: list[list[Any]], formulas: list[list[Any]]) -> None:
    """Put back the formulas that were saved with no result, lest they pass for missing values."""
    for row, written in zip(rows, formulas, strict=True):
        for index, formula in enumerate(written):
            if row[index] is None and formula is not None:
                row[index] = formula if isinstance(formula, str) else "=..."
