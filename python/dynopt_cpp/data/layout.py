"""Rows of cells into named columns: titles, the header, its units, comments and footers."""

import re
from dataclasses import dataclass, field
from typing import Any

from dynopt_cpp.data.cells import Column, Kind, Origin, holds_value, is_blank, kind, tidy
from dynopt_cpp.data.moments import seconds_per
from dynopt_cpp.errors import DataError

HEADER_SEARCH = 500
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/°%^].*|deg ?[CF]?|ppm|rpm|psi|atm|hh:mm.*|units?"
    r"|[kMmμunc]?(?:m[23]?|g|l|L|mol|M|K|Pa|bar|W|J|V|A|N|Hz)"
)
_SPOILT_NUMBER = re.compile(r"[<>~≈(]?\s*[-+]?[.,]?\d(?!/)")
_COMMENT = re.compile(r"\s*(?:```|#(?!N/?[ADV]\b|[A-Z/0]+[!?]|#*$))")


@dataclass(frozen=True)
class Grid:
    """The rows of a file; a worksheet has no separator."""

    rows: list[list[Any]]
    origin: Origin
    separator: str | None


@dataclass
class _Block:
    """Rows of words, and the rows with values that follow them, by index."""

    words: list[int] = field(default_factory=list)
    values: list[int] = field(default_factory=list)


def find_columns(grid: Grid) -> list[Column]:
    """The named columns of the table in the grid."""
    block = _table_block(grid)
    header, others, units = _read_header([grid.rows[index] for index in block.words])
    body = _body(grid, block.values[0])
    origin = Origin(grid.origin.source, [grid.origin.lines[i] for i in body], grid.origin.word)
    rows = [grid.rows[index] for index in body]
    _check_widths(rows, header, origin, grid.separator)

    def cell(row: list[Any], index: int) -> Any:
        return row[index] if index < len(row) else ""

    return [
        Column(
            name,
            [cell(row, index) for row in rows],
            origin,
            aliases=tuple(cell(row, index) for row in others),
            unit=cell(units, index),
        )
        for index, name in enumerate(header)
        if name
    ]


def _filled(row: list[Any]) -> list[Any]:
    return [cell for cell in row if not is_blank(cell)]


def _is_comment(row: list[Any]) -> bool:
    return isinstance(row[0], str) and _COMMENT.match(row[0]) is not None


def _has_values(row: list[Any]) -> bool:
    """A row of spoilt numbers counts, so that it is reported and not taken for a header."""
    written = [cell for cell in row if kind(cell) is not Kind.MISSING]
    return any(map(holds_value, written)) or all(
        _SPOILT_NUMBER.match(tidy(str(cell))) for cell in written
    )


def _blocks(grid: Grid) -> list[_Block]:
    blocks = [_Block()]
    for index, row in enumerate(grid.rows[:HEADER_SEARCH]):
        if all(kind(cell) is Kind.MISSING for cell in row):
            continue
        if not _has_values(row):
            if blocks[-1].values:
                blocks.append(_Block())
            blocks[-1].words.append(index)
        elif not _is_comment(row):
            blocks[-1].values.append(index)
    return [block for block in blocks if block.values]


def _table_block(grid: Grid) -> _Block:
    """The block in which the table starts, below any titles and `label, value` details."""
    rows, source = grid.rows, grid.origin.source
    blocks = _blocks(grid)
    if not blocks:
        if not any(map(_filled, rows)):
            raise DataError(f"{source} is empty")
        raise DataError(f"{source} has no rows of numbers in its first {HEADER_SEARCH} rows")

    def is_record(index: int) -> bool:
        cells = _filled(rows[index])
        return holds_value(cells[0]) and sum(map(holds_value, cells)) > 1

    def width(block: _Block) -> int:
        return max((len(_filled(rows[index])) for index in block.words), default=0)

    def size(block: _Block) -> int:
        # A row that starts with a label counts for little: it may be a detail of the export.
        return sum(10 if holds_value(_filled(rows[index])[0]) else 1 for index in block.values)

    largest = max(reversed(blocks), key=size)
    block = next(
        block
        for block in blocks
        if block is largest
        or (width(block) >= width(largest) and any(map(is_record, block.values)))
    )
    first, *rest = block.values
    if width(block) < 2 and rest and len(_filled(rows[first])) > 1:
        # Names may be numbers, as in `time, 300, 350`.
        label = [kind(_filled(rows[index])[0]) is Kind.TEXT for index in (first, rest[0])]
        if label == [True, False]:
            return _Block([first], rest)
    if block.words and rest and _is_units_of_one(rows[first]):
        return _Block([*block.words, first], rest)
    if not block.words:
        raise DataError(
            f"{grid.origin.place(first)}: numbers start here with no row of names above"
        )
    return block


def _is_units_of_one(row: list[Any]) -> bool:
    """A row such as `s, 1, 1`, in which 1 marks a pure number."""
    others = [str(cell) for cell in row if kind(cell) is not Kind.MISSING and str(cell) != "1"]
    return any(map(seconds_per, others)) and not any(map(holds_value, others))


def _is_units(row: list[str]) -> bool:
    cells = [tidy(cell) for cell in row if kind(cell) is not Kind.MISSING]
    known = [bool(_UNIT.fullmatch(cell) or seconds_per(cell)) for cell in cells]
    return 2 * sum(known) > len(known) or seconds_per(cells[0]) is not None


def _read_header(rows: list[list[Any]]) -> tuple[list[str], list[list[str]], list[str]]:
    """The row of names, other rows that could be it, and the row of units."""
    texts = [["" if is_blank(cell) else str(cell).strip() for cell in row] for row in rows]
    for row in texts:
        row[0] = row[0].removeprefix("#").strip() or row[0]

    def rank(index: int) -> tuple[int, bool, int]:
        # Of two rows that both look like units, the upper one has the names.
        names = _filled(texts[index])
        reach = min(len(names), widest) - (len(set(names)) < len(names))
        units = _is_units(texts[index])
        return reach, not units, -index if units else index

    widest = max(len(_filled(row)) for row in texts[-2:])
    best = max(range(len(texts)), key=rank)
    units = next((row for row in texts[best + 1 :] if _is_units(row)), [])
    others = [row for row in texts[-3:] if row is not units and len(_filled(row)) > 1]
    return texts[best], others, units


def _body(grid: Grid, start: int) -> list[int]:
    """The rows from `start` on, without empty rows, comments and closing remarks."""
    rows = grid.rows
    body = [
        index
        for index in range(start, len(rows))
        if not all(map(is_blank, rows[index])) and not _is_comment(rows[index])
    ]
    while not _has_values(rows[body[-1]]):
        body.pop()
    return body


def _check_widths(
    rows: list[list[Any]], header: list[str], origin: Origin, separator: str | None
) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    if separator is None:
        return
    width = max(index + 1 for index, name in enumerate(header) if name or index == 0)
    short = []
    for index, row in enumerate(rows):
        if len(row) > len(header) and _filled(row[width:]):
            hint = "; is a decimal comma also the separator?" if separator == "," else ""
            raise DataError(
                f"{origin.place(index)} has {len(row)} cells, but the header has {width}{hint}"
            )
        if len(row) < width:
            short.append(index)
    if short and not _ends_are_trimmed(rows, min(len(rows[i]) for i in short), width, separator):
        raise DataError(
            f"{origin.place(short[0])} has {len(rows[short[0]])} of the header's {width} cells, "
            "and it is not clear which are missing; write NA for each missing value"
        )


def _ends_are_trimmed(rows: list[list[Any]], shortest: int, width: int, separator: str) -> bool:
    """Whether short rows lack only remarks, or the writer marks gaps but never at a row's end."""
    if separator == " ":
        return False
    if not any(holds_value(cell) for row in rows for cell in row[shortest:width]):
        return any(len(row) >= width for row in rows) or shortest > 1
    marks_gaps = any(is_blank(cell) for row in rows for cell in row)
    return marks_gaps and not any(is_blank(row[-1]) for row in rows)
