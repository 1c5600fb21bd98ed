"""Whatever the file, the reader gives the values that were written or raises DataError."""

import contextlib
import csv
import io

import dynopt_cpp as dy
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
NAMES = ["t", "Temp °C", "flow rate", "A"]
values = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-5000, 5000).map(float),
    st.integers(-9999, 9999).map(lambda n: n / 1000),
)
tables = st.integers(1, 3).flatmap(
    lambda n: st.lists(st.tuples(values, *[st.none() | values] * n), min_size=1, max_size=6)
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table.csv"


@seeded
@given(rows=tables, data=st.data())
def test_any_dialect_is_read_exactly_or_refused_as_ambiguous(path, rows, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    names, decimal, gap = NAMES[: len(rows[0])], pick(".", ","), pick("", "NA", "-", "#N/A", "null")
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=pick(",", ";", "\t", "|"),
        lineterminator=pick("\n", "\r\n", "\r"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    )
    writer.writerows(pick([], [["Run 7, 2024"], []], [["Rate", "10"], ["Site", "north"]]))
    writer.writerow(map(pick(str, str.upper, " {} ".format), names))
    writer.writerows(pick([], [[]], [["s", "°C", "kg/h", "-"][: len(names)]]))
    for row in rows:
        writer.writerow(
            gap if v is None else repr(v).removesuffix(".0").replace(".", decimal) for v in row
        )
    path.write_bytes(text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))
    for name, column in zip(names, np.array(rows, dtype=float).T, strict=True):
        try:
            found = dy.read_table(path, missing=[])[name]
        except dy.DataError as error:
            assert "state the decimal mark" in str(error)
            found = dy.read_table(path, missing=[], decimal=decimal)[name]
        assert_array_equal(found, column)


def read_everything(path):
    with contextlib.suppress(dy.DataError):
        table = dy.read_table(path, time_unit="s")
        repr(table).encode()
        for name in table:
            with contextlib.suppress(dy.DataError):
                assert table[name].dtype == float
                assert not np.isinf(table[name]).any()


PIECES = [
    *',,,;;\t|"\n\n\n\r #.-+:eEtA019\0\xa0−１٣²()',
    *("t,A\n", "1.5", "1,234", "NA", "08:30", "25:00:00", "2024-03-01", "1/2/24", " PM", "sep=;\n"),
]


@settings(seeded, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=30), st.sampled_from(["", "t,A\n", "t;A\n1;"]))
def test_jumbled_text_raises_only_data_errors(path, pieces, head):
    path.write_bytes((head + "".join(pieces)).encode())
    read_everything(path)


def sample_workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["t", "A"], [0, 1.5], [1, 2.5]):
        book.active.append(row)
    book.save(content)
    return content.getvalue()


TEXT = "t;A °C\n2024-03-01 08:00;1,5\n2024-03-02 09:00;2,5\n"
SAMPLES = [TEXT.encode(), TEXT.encode("utf-16"), TEXT.encode("cp1252"), sample_workbook()]


@seeded
@given(st.sampled_from(range(len(SAMPLES))), st.floats(0, 1), st.integers(0, 9), st.binary())
def test_damaged_files_raise_only_data_errors(path, sample, place, lost, inserted):
    content = SAMPLES[sample]
    cut = int(place * len(content))
    path.write_bytes(content[:cut] + inserted + content[cut + lost :])
    read_everything(path)
