"""Text files into rows of cells: the encoding, the separator and the quoting."""

import codecs
import contextlib
import csv
import io
import re
import shlex
from collections.abc import Iterator
from itertools import islice

from dynopt_cpp.data.cells import Origin, holds_value
from dynopt_cpp.data.layout import HEADER_SEARCH, Grid
from dynopt_cpp.errors import DataError

# In order of preference; a space stands for any run of white space.
_SEPARATORS = "\t;|, "
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_delimited(content: bytes, source: str, encoding: str | None) -> Grid:
    """Split the bytes of a CSV, TSV or space-separated file."""
    text = _decode(content, source, encoding)
    declared = re.match(r'"?sep=([\t;|, :])"?[\t;, ]*(?=\n)', text, re.IGNORECASE)
    if declared:
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _merit(text, candidate))
    lines, rows = [], []
    for line, row in _split(text, separator, source):
        lines.append(line)
        rows.append(row)
    return Grid(rows, Origin(source, lines), separator)


def _decode(content: bytes, source: str, encoding: str | None) -> str:
    """Text with plain line ends.

    Digits and separators are the same in UTF-8 and in every Windows code page, so no code page is
    guessed: foreign bytes are kept, for the name that the user asks for to decide.
    """
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding) if encoding else content.decode("utf-8", "surrogateescape")
    except LookupError:
        raise DataError(f"{source}: encoding={encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        raise DataError(f"{source} is cut short or is not {encoding} text: {error}") from None
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise DataError(f"{source} is not a text file; save the table as CSV or .xlsx")
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\0", "\ufffd")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _split(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not an empty line, with the line on which it starts."""
    stream = io.StringIO(text)
    if separator == " ":
        for number, line in enumerate(stream, 1):
            if words := _words(line):
                yield number, words
        return
    # Lenient quoting would let one stray quote swallow the rest of the file.
    padding = "".join(space for space in " \t" if space != separator)
    unpad = re.compile(rf'"[{padding}]+(?=[{separator}\n])')
    lines = (unpad.sub('"', line) if '"' in line else line for line in stream)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    while True:
        try:
            row = next(reader, None)
        except csv.Error as error:
            if number == reader.line_num == 1:  # a title may be quoted anyhow
                number += 1
                continue
            raise DataError(
                f"{source}, line {number}: a quotation mark is out of place or a cell is too long "
                f"({error})"
            ) from None
        if row is None:
            return
        if row:
            yield number, row
        number = reader.line_num + 1


def _words(line: str) -> list[str]:
    line = re.sub(r"^\s*#\s+", "#", line)
    if '"' in line and len(line) < 10_000:
        try:
            return shlex.split(line)
        except ValueError:
            pass
    return line.split()


def _merit(text: str, separator: str) -> tuple[int, int, bool]:
    """How many digits the separator leaves in readable cells: below a header, and anywhere."""
    header_widths: set[int] = set()
    below_header = anywhere = 0
    with contextlib.suppress(DataError):
        for _, row in islice(_split(text[:200_000], separator, ""), HEADER_SEARCH):
            if len(row) < 2:
                continue
            digits = sum(map(str.isdigit, "".join(filter(holds_value, row[:100]))))
            anywhere += digits
            if not digits:
                header_widths.add(len(row))
            # Spaces split any title or name, so they have to match the rows below.
            elif len(row) in header_widths or (header_widths and separator != " "):
                below_header += digits
    return below_header, 0 if below_header else anywhere, bool(header_widths)
