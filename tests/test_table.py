import datetime
import subprocess
import sys

import dynopt_cpp as dy
import numpy as np
import openpyxl
import pandas as pd
import pytest
from dynopt_cpp.data import table as table_module
from numpy.testing import assert_allclose, assert_array_equal

PLAIN = "t,A,B\n0.13,0.771052,\n0.29,,0.440102\n2,1477.114,-3\n"
COLUMNS = {"t": [0.13, 0.29, 2], "A": [0.771052, np.nan, 1477.114], "B": [np.nan, 0.440102, -3]}
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
HEADER, BODY = PLAIN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dy.read_table(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "run.xlsx")
        return tmp_path / "run.xlsx"

    return workbook


def assert_columns(table):
    for name, values in COLUMNS.items():
        assert_array_equal(table[name], values)


SAME_TABLE = {
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "code page": f"{HEADER}\ns,µg/L,°C\n{BODY}".encode("cp1252"),
    "windows": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old mac": PLAIN.replace("\n", "\r"),
    "decimal comma": EUROPEAN,
    "decimal comma, tabs": EUROPEAN.replace(";", "\t"),
    "decimal comma, quoted": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands points": EUROPEAN.replace("1477", "1.477"),
    "thousands spaces": EUROPEAN.replace("1477", "1\xa0477").encode("cp1252"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "pipes": PLAIN.replace(",", " | "),
    "spaces": "# t  A  B\n0.13 0.771052 NA\n0.29  nan 0.440102\n  2 1477.114 -3\n",
    "titles": f"Run 12, reactor 3\n\nDate,2024-03-01\nRate,10\nOperator,night shift\n\n{PLAIN}",
    "padded titles": f"Run 12,,\n,,\n{PLAIN},,\nEnd of data,,\n",
    "inch mark in title": f'"2" pipe" test\n{PLAIN}',
    "group names": f"Clock,Assay,Assay\n{PLAIN}",
    "units": f"{HEADER}\n[min],mol/L,-\n{BODY}",
    "units of one": f"{HEADER}\ns,1,1\n{BODY}",
    "unknown units": f"{HEADER}\nshifts,widgets,gadgets\n{BODY}",
    "units in names": f"t (min),A [mol/L],B / K\n{BODY}",
    "case and spaces": f" T , a ,b \n{BODY}",
    "comments": f"# logger 7\n{HEADER}\n#0.1,9,9\n{BODY}# stopped at 2\n",
    "missing words": "t,A,B\n0.13,0.771052,#N/A\n0.29,n.d.,0.440102\n2,1477.114,−3\n",
    "trimmed ends": PLAIN.replace(",\n", "\n"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "remarks": 't,A,B,note\n0.13,0.771052,,"a;b\n1,2"\n0.29,,0.440102\n2,1.477114D3,-3,ok\n',
    "row numbers": pd.DataFrame(COLUMNS).to_csv(),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_files_saved_in_other_ways_give_the_same_columns(read, name):
    assert_columns(read(SAME_TABLE[name]))


@pytest.mark.parametrize(
    ("name", "page"), [("Температура", "cp1251"), ("温度", "gbk"), ("Stężenie", "cp1250")]
)
def test_the_name_asked_for_settles_the_code_page(read, name, page):
    content = f"t;{name}\n1;2,5\n".encode(page)
    assert read(content)[name] == [2.5]
    assert list(read(content, encoding=page)) == ["t", name]


def test_names(read):
    table = read("t,T,Na,note\n1,300,2,fine\n2,310,3,fine\n")
    assert {k: v[0] for k, v in table.items()} == {"t": 1, "T": 300, "Na": 2}
    assert "na" in table
    assert table.get("K") is None
    assert list(read("time,300,350\n0,1,2\n")) == ["time", "300", "350"]
    assert list(read("t,h\ns,m\n0,1\n")) == ["t", "h"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,A\n", "no rows of numbers"),
        ("1,2\n3,4\n", "line 1: .*no row of names"),
        ("t,B\n1,2\n", r"no column 'A'.*\['t', 'B'\]"),
        ("t,A,A\n1,2,3\n", "could be any of"),
        ("t,A\n1,2\n\n2,<0.01\n", "line 4, column 'A': '<0.01' is not a number"),
        ("t,A\n~1,<2\n2,3\n", "line 2.*not a number"),
        ("t,A\n1,2\nt,A\n1,3\n1,4\n", "line 3.*not a number"),
        ("t,A\n1,1_000\n", "line 2.*not a number"),
        ("t,A\n1,1e999\n", "line 2.*not a finite"),
        ("t,A\n1,#DIV/0!\n", "line 2.*not a number"),
        ("t,A\n1,0.5\n2,-999\n", "line 3.*code for a missing value"),
        ("t,A\n0,1,0,5\n", "line 2 has 4 cells.*decimal comma"),
        ("t,A,\n0,1,5,\n", "line 2 has 4 cells"),
        ("t,A,B\n0,1,2\n1,2\n", "line 3 has 2 of the header's 3"),
        ("t;A\n1;1,234\n", "line 2.*could be 1.234 or 1234"),
        ("t;A\n1;1.234\n2;987\n", "line 2.*could be 1.234 or 1234"),
        ("t\tA\n1\t0.5\n2\t1,234\n", "line 3.*could be 1.234 or 1234"),
        ("t;A\n1;0,5\n2;0.6\n", "line 3.*decimal mark"),
        ('t,A,note\n1,2,"oops\n3,4,\n', "line 2.*quotation mark"),
        (bytes(range(256)), "not a text file"),
        (PLAIN.encode("utf-16")[:-1], "cut short"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_doubt_is_reported_with_its_place(read, content, message):
    with pytest.raises(dy.DataError, match=f"run.csv.*{message}"):
        read(content)["A"]


def test_options_settle_doubt(read):
    assert read("t;A\n1;1,234\n", decimal=",")["A"] == [1.234]
    assert read("t;A\n1;1,234\n", decimal=".")["A"] == [1234]
    assert read("t;A\n0,5;1,234\n")["A"] == [1.234]
    assert_array_equal(read('t,A\n1,"1,234"\n2,"2,000.5"\n')["A"], [1234, 2000.5])
    coded = "t,A\n1,-999\n2,BDL\n3,1\n"
    assert_array_equal(read(coded, missing=[-999, "bdl"])["A"], [np.nan, np.nan, 1])
    assert_array_equal(read(coded, missing=["bdl"])["A"], [-999, np.nan, 1])


def times(read, cells, **options):
    rows = "".join(f"{cell};1\n" for cell in cells.split("|"))
    return read(f"t;A\n{rows}", **{"time_unit": "min", **options})["t"]


@pytest.mark.parametrize(
    ("cells", "options", "minutes"),
    [
        ("08:00|08:30|NA|08:10", {}, [0, 30, np.nan, 10]),
        ("23:50:00|23:59:30,0|00:10:00", {}, [0, 9.5, 20]),
        ("11:30 AM|12:00 PM|1:00 pm", {}, [0, 30, 90]),
        ("0:00:00|36:00:00", {}, [0, 2160]),
        ("05:30.0|06:00.6", {}, [5.5, 6.01]),
        ("00:05:00|00:10:00", {"start": "00:00"}, [5, 10]),
        ("2024-02-28T23:00|2024-03-01 00:00:00", {}, [0, 1500]),
        ("2024-03-31T01:30+01:00|2024-03-31T03:30+02:00|2024-03-31T02:00Z", {}, [0, 60, 90]),
        ("2024-03-02|2024-03-03", {"start": "2024-03-01 23:00"}, [60, 1500]),
        ("01.02.2024 08:00|02.02.2024 08:00", {}, [0, 1440]),
        ("12/03/24|13/03/24", {}, [0, 1440]),
        ("3/12/2024 8:00|3/13/2024 8:00", {}, [0, 1440]),
        ("01/02/2024 08:00|01/02/2024 09:00", {}, [0, 60]),
        ("01/02/2024|02/02/2024", {"day_first": True}, [0, 1440]),
        ("01/02/2024|02/02/2024", {"day_first": False}, [0, 31 * 1440]),
        ("31-Jan-2024 12:00|1-Feb-2024 00:00", {}, [0, 720]),
    ],
)
def test_clock_times_and_dates_become_elapsed_time(read, cells, options, minutes):
    assert_allclose(times(read, cells, **options), minutes, atol=1e-12)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("08:00|09:00", {"time_unit": None}, "line 2.*time_unit="),
        ("08:00|09:00", {"time_unit": "m"}, "time_unit must be"),
        ("01/02/2024|02/02/2024", {}, "line 3.*two orders"),
        ("2024-02-28|2024-02-30", {}, "line 3.*not a date"),
        ("08:00|20:00|09:00", {}, "line 4.*next day"),
        ("00:05:00|00:10:00", {}, "line 2.*stopwatch"),
        ("00:00|45:30", {}, "line 3.*hours or minutes"),
        ("08:00|2024-01-01 09:00", {}, "line 3.*having a date"),
        ("08:00|0.5", {}, "line 3.*not a clock time"),
        ("08:00|09:00", {"start": "2024-01-01"}, "start="),
    ],
)
def test_doubtful_times_are_refused(read, cells, options, message):
    with pytest.raises(dy.DataError, match=message):
        times(read, cells, **options)


def test_a_date_column_goes_with_a_clock_column(read):
    table = read("Date,Time,A\n2024-03-01,08:00,1\n2024-03-03,09:00,2\n", time_unit="h")
    assert_array_equal(table["time"], [0, 49])


def test_workbooks(workbook):
    rows = [[None, "Run 12"], [], [None, "t", "A", "B"], [None, "min", "mol/L", "mol/L"]]
    rows += [[None, 0.13, "0,771052"], [None, 0.29, "#N/A", 0.440102], [], [None, 2, 1477.114, -3]]
    assert_columns(dy.read_table(workbook(Notes=[["By", "night shift"]], Data=rows)))
    two = workbook(First=[["x", "y"], [1, 2]], Second=rows)
    assert_columns(dy.read_table(two, sheet="second"))
    with pytest.raises(dy.DataError, match=r"\['First', 'Second'\]"):
        dy.read_table(two)
    with pytest.raises(dy.DataError, match=r"sheet 'Data', row 3.*formula with no saved result"):
        dy.read_table(workbook(Data=[["t", "A"], [0, 1], [1, "=B2/2"]]))["A"]
    clock = [["t", "A"], [datetime.time(8), 1], [datetime.time(9, 30), 2]]
    assert_array_equal(dy.read_table(workbook(Data=clock), time_unit="h")["t"], [0, 1.5])


def test_frames_and_mappings():
    frame = pd.DataFrame(COLUMNS)
    masked = {name: np.ma.masked_invalid(values) for name, values in COLUMNS.items()}
    loose = {"t": ("0.13", 0.29, 2), "A": [0.771052, None, 1477.114], "B": ["", 0.440102, -3]}
    for source in (COLUMNS, masked, loose, frame, frame.set_index("t"), frame.astype("Float64")):
        assert_columns(dy.read_table(source))
    stamps = pd.date_range("2024-03-31 01:00", periods=3, freq="1h", tz="Europe/Berlin")
    naive = stamps.tz_convert(None)
    for column in (stamps, naive, list(naive.to_numpy()), stamps - stamps[0]):
        assert_array_equal(dy.read_table({"t": column}, time_unit="h")["t"], [0, 1, 2])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"t": [1, 2], "A": [1]}, "different lengths"),
        ({"A": [[1, 2], [3, 4]]}, "shape"),
        ({"A": [1, 2j]}, "index 1.*not a number"),
        ({"A": np.array([1, np.inf])}, "index 1.*not a finite"),
        ({}, "empty"),
        ([1, 2], "not list"),
        ("no such file.csv", "no such file.csv cannot be read"),
    ],
)
def test_faulty_sources(source, message):
    with pytest.raises(dy.DataError, match=message):
        dy.read_table(source)["A"]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(table_module.MAX_FILE_BYTES + 1)
    with pytest.raises(dy.DataError, match="limit of 100 MB"):
        dy.read_table(tmp_path / "huge.csv")


def test_text_files_need_no_extras(tmp_path):
    (tmp_path / "run.csv").write_text("t,A\n08:00,1\n09:00,2\n")
    script = (
        "import sys; sys.modules.update(pandas=None, openpyxl=None, dateutil=None);"
        "import dynopt_cpp as dy; print(dy.read_table(sys.argv[1], time_unit='h')['t'])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "run.csv"])
    assert output.strip() == b"[0. 1.]"
