"""Cells into floats, with the decimal mark settled by evidence and never by a guess."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.data.cells import Column, Kind, kind, tidy

_OTHER = {".": ",", ",": "."}
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {
    mark: str.maketrans(mark + "dD", ".ee", other + " '") for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# What loggers write for a missing value.
_SENTINELS = (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)


def _reads(text: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text))


def _texts(column: Column) -> list[str]:
    return [tidy(cell) if isinstance(cell, str) else "" for cell in column.cells]


def _proven_mark(texts: Sequence[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark in ".," if _reads(text, mark)]
            if len(marks) == 1:
                return marks[0]
    return None


@dataclass
class NumberReader:
    """Converts the columns of one table, which bear witness for each other's notation."""

    columns: Sequence[Column]
    separator: str | None
    decimal: str | None
    missing: Collection[str | float] | None

    def read(self, column: Column) -> Floats:
        """The column's values, with NaN for those that are missing."""
        cells = column.cells
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
            values = cells.astype(float)
        else:
            values = self._convert(column)
        if np.isinf(values).any():
            raise column.error(int(np.isinf(values).argmax()), "is not a finite number")
        codes = [code for code in self.missing or () if not isinstance(code, str)]
        values[np.isin(values, codes)] = np.nan
        if self.missing is None and column.origin.word != "index":
            _refuse_sentinels(column, values)
        return values

    def _convert(self, column: Column) -> Floats:
        texts = _texts(column)
        mark = self.decimal or _proven_mark(texts) or self._table_mark
        usual = mark or "."
        plain, to_python = _PLAIN[usual].fullmatch, _TO_PYTHON[usual]
        words = {code.lower() for code in self.missing or () if isinstance(code, str)}
        values = np.full(len(texts), np.nan)
        for row, (cell, text) in enumerate(zip(column.cells, texts, strict=True)):
            if words and text.lower() in words:
                continue
            if mark and plain(text):
                values[row] = float(text.translate(to_python))
            elif (found := kind(cell)) is Kind.MISSING:
                continue
            elif found is not Kind.NUMBER:
                raise column.error(row, _not_a_number(text))
            elif isinstance(cell, str):
                self._check_notation(column, row, text, mark)
                values[row] = float(text.translate(to_python))
            else:
                try:
                    values[row] = float(cell)
                except (OverflowError, TypeError, ValueError):
                    raise column.error(row, "is not a finite number") from None
        return values

    def _check_notation(self, column: Column, row: int, text: str, mark: str | None) -> None:
        either = _EITHER.fullmatch(text)
        if either and not self.decimal:
            if mark is None:
                is_clear = either[1] == "." and self.separator != ";" and not self._marks
            else:
                is_clear = either[1] in self._group_marks
            if not is_clear:
                raise column.error(
                    row,
                    f"could be {text.replace(',', '.')} or {text.replace(either[1], '')}; state "
                    "the decimal mark with dy.read_table(path, decimal=',') or decimal='.'",
                )
        if not _reads(text, mark or "."):
            if mark and _reads(text, _OTHER[mark]):
                raise column.error(row, f"does not use {mark!r}, this column's decimal mark")
            raise column.error(row, _not_a_number(text))

    @cached_property
    def _marks(self) -> set[str]:
        return {mark for column in self.columns if (mark := _proven_mark(_texts(column)))}

    @property
    def _table_mark(self) -> str | None:
        return next(iter(self._marks)) if len(self._marks) == 1 else None

    @cached_property
    def _group_marks(self) -> set[str]:
        """The marks that some cell beyond doubt uses between thousands."""
        return {
            grouped[1]
            for column in self.columns
            for text in _texts(column)
            for pattern in _GROUPED.values()
            if (grouped := pattern.fullmatch(text)) and not _EITHER.fullmatch(text)
        }


def _not_a_number(text: str) -> str:
    if text.startswith("="):
        return "is a formula with no saved result; open and save the workbook in a spreadsheet"
    return (
        "is not a number; correct it, or declare it a missing value with "
        "dy.read_table(path, missing=[...])"
    )


def _refuse_sentinels(column: Column, values: Floats) -> None:
    suspect = np.isin(values, _SENTINELS)
    others = values[~suspect & ~np.isnan(values)]
    if suspect.any() and others.size and others.min() > 0.1 * values[suspect].max():
        row = int(suspect.argmax())
        raise column.error(
            row,
            "looks like a code for a missing value; say that it is with "
            f"dy.read_table(path, missing=[{values[row]:g}]), or that it is not with missing=[]",
        )
