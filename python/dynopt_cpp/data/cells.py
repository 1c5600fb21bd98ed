"""What a single cell holds, and the column of cells that remembers where it came from."""

import enum
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.errors import DataError

_MISSING = {
    *("", "-", "--", "---", "?", ".", "*", "na", "n/a", "n.a.", "n.a", "n\\a", "nan", "-nan"),
    *("+nan", "nat", "<na>", "#n/a", "#na", "#nv", "#n/d", "null", "(null)", "\\n", "none", "nil"),
    *("missing", "nd", "n.d.", "n/d", "k.a.", "no data", "not measured", "(blank)"),
}
# Bytes that are not UTF-8 arrive as lone surrogates, and are shown as Western Windows text.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_SIGNS = {ord(dash): "-" for dash in "−–—‐‑"} | {ord("’"): "'", 0xFEFF: "", 0x200B: ""}

_NUMBER = re.compile(r"[-+]?(?:(?:\d{1,3}(?:[ ']\d{3})+|\d)[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_MOMENT = re.compile(
    r"(?:\d+:\d\d|\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?[- ][a-z]{3,9}[- ]\d\d|[a-z]{3,9} \d\d?,? \d{4})"
    r"(?:[-+\d:., ]|t|z|[ap]m|utc|gmt)*",
    re.IGNORECASE,
)


class Kind(enum.Enum):
    """The kinds of cell."""

    MISSING = enum.auto()
    NUMBER = enum.auto()
    MOMENT = enum.auto()
    TEXT = enum.auto()


def tidy(text: str) -> str:
    """The text without padding, and with plain digits, signs and spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", readable(text)).translate(_SIGNS)
    return text.strip()


def readable(text: str) -> str:
    """The text with its undecoded bytes made printable."""
    return text.translate(_STRAY_BYTES)


def kind(cell: Any) -> Kind:
    """Classify a cell of a file, a worksheet or a Python sequence."""
    if isinstance(cell, str):
        text = tidy(cell)
        if text.lower() in _MISSING:
            return Kind.MISSING
        if _NUMBER.fullmatch(text) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+", text):
            return Kind.NUMBER
        return Kind.MOMENT if _MOMENT.fullmatch(text) else Kind.TEXT
    if cell is None or str(cell) in ("nan", "NaN", "NaT", "<NA>", "--"):
        return Kind.MISSING
    if any(hasattr(cell, part) for part in ("year", "hour", "total_seconds")):
        return Kind.MOMENT
    is_real = hasattr(cell, "__float__") and not np.ndim(cell) and not np.iscomplexobj(cell)
    return Kind.NUMBER if is_real else Kind.TEXT


def holds_value(cell: Any) -> bool:
    """Whether the cell is a number, a clock time or a date."""
    return kind(cell) in (Kind.NUMBER, Kind.MOMENT)


def is_blank(cell: Any) -> bool:
    """Whether nothing at all is written in the cell."""
    return cell is None or (isinstance(cell, str) and not tidy(cell))


@dataclass(frozen=True)
class Origin:
    """Where rows came from: the file or object, and the line or row number of each."""

    source: str
    lines: Sequence[int]
    word: str = "line"

    def place(self, row: int) -> str:
        """The start of a message about one row."""
        return f"{self.source}, {self.word} {self.lines[row]}"


@dataclass(frozen=True)
class Column:
    """Unconverted cells under their name, the other header cells above them, and their unit."""

    name: str
    cells: Any
    origin: Origin
    aliases: tuple[str, ...] = ()
    unit: str = ""

    def error(self, row: int, cause: str) -> DataError:
        """An error that shows one cell and its place."""
        shown = readable(str(self.cells[row])).strip()[:60]
        place = f"{self.origin.place(row)}, column {readable(self.name)!r}"
        return DataError(f"{place}: {shown!r} {cause}")
