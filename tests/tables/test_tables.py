from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfpinn import InputError
from rfpinn.tables.reading import read_table
from rfpinn.tables.table import TableFile


def read(text, encoding="utf-8", required=("x", "y"), optional=("u",), **options):
    Path("table.txt").write_bytes(text.encode(encoding))
    return read_table(TableFile(Path("table.txt")), required, optional, **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y,u\n0.5,-1,2e-3\n1,2,3\n", "utf-8-sig"),
        ("x;y;u\r\n0,5;-1;2E-03\r\n1;2;3\r\n", "utf-8"),
        ("x\ty\tu\n0,5\t-1\t0,002\n1\t2\t3\n", "utf-16"),
        ("  x   y   u\n 0.5  \u22121  2D-3\n 1 2 3\n", "utf-8"),
        ("Mesuré à x, y\n\nX [m],Y [m],U (°C)\n0.5,-1,0.002\n\n,,\n1,2,3\n", "cp1252"),
        ("# a comment\n# x y u\n0.5 -1 0.002\n1 2 3\n", "utf-8"),
        ('sep=,\n"note","x","y","u",\n"a, b","0.5","-1","0.002",\nc,1,2,3,\n', "utf-8"),
        ("x,y,u\n[m],[m],[K]\n0.5,-1,0.002\n1,2,3\n", "utf-8"),
        ("x,y,u\nm,m,K\n0.5,-1,0.002\n1,2,3\n", "utf-8"),
        ('"u","Points:0","Points:1","Points:2"\n0.002,0.5,-1,0\n3,1,2,0\n', "utf-8"),
        ("probe,x,y,u\nA,0.5,-1,0.002\nB,1,2,3\nTotal,1.5,1,3.002\n", "utf-8"),
        ("x,y,u\n0.5,-1,0.002\n1,2,3\nSum,1,3.002\nMean,0.5,1.5\n", "utf-8"),
        (
            "% Model: a.mph\n% Nodes: 2\n% Description: 因变量 u\n% X     Y     u (m/s) @ t=1\n0.5   -1   0.002\n1   2   3\n",
            "gb18030",
        ),
    ],
)
def test_ordinary_ways_of_saving_give_the_same_numbers(text, encoding):
    assert {name: column.tolist() for name, column in read(text, encoding).columns.items()} == {
        "x": [0.5, 1],
        "y": [-1, 2],
        "u": [0.002, 3],
    }


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=5),
    st.sampled_from(",\t |"),
)
def test_every_digit_survives(rows, delimiter):
    table = read("\n".join(delimiter.join(map(str, row)) for row in [("x", "y"), *rows]))
    assert list(zip(table.columns["x"], table.columns["y"], strict=True)) == rows


def test_an_empty_cell_is_not_measured():
    assert np.isnan(read("x,y,u\n1,2,\n3,4,NaN\n5,6,7\n").columns["u"]).tolist() == [True, True, False]


def test_one_column_may_have_decimal_commas():
    assert read("x\n0,5\n0,25\n", required=["x"]).columns["x"].tolist() == [0.5, 0.25]


def test_case_is_kept_apart_where_it_matters():
    table = read("T,X,t\n300,1,2\n", required=["x", "t"], optional=["T"])
    assert {name: column[0] for name, column in table.columns.items()} == {"T": 300, "x": 1, "t": 2}
    with pytest.raises(InputError, match="no column 't'"):
        read("x,T\n1,300\n", required=["x", "t"], optional=[], reserved=["T"])


def test_units_are_reported_and_not_converted():
    table = read("x [mm],y\n5,1\n")
    assert table.columns["x"][0] == 5 and "x in mm" in table.notes("table")[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,z\n1,2\n", "no column 'y'. Its columns are 'x', 'z'"),
        ("depth,width\n1,2\n", "Its columns are 'depth', 'width'"),
        ("x,y,x\n1,2,3\n", "more than one column"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n3,abc\n", "line 3, column 'y': 'abc'"),
        ("x,y\n1,\n", "line 2, column 'y': the cell is empty"),
        ("x,y\n0,5,1,5\n", "semicolons"),
        ("x;y\n1.234;2\n", "thousands"),
        ("x;y\n1.5;2,5\n", "mix commas and points"),
        ("x,y\n1,inf\n", "finite"),
        ("x,y\n#DIV/0!,2\n1,2\n", "line 2, column 'x'"),
        ("PK\x03\x04\x00\x00rest of a spreadsheet file", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_total_is_left_out_with_a_remark():
    assert "line 4" in read("probe,x,y\nA,1,2\nB,3,4\nTOTAL:,4,6\n").notes("table")[0]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("Time (s),T (degC)\n0,1\n90,2\n", 90),
        ("timestamp,T\n2024-02-28T23:59:30,1\n2024-03-01T00:00:00,2\n", 86430),
        ("time,T\n2024-03-31 01:30:00+01:00,1\n2024-03-31 03:30:00+02:00,2\n", 3600),
        ("Date;Time;T\n31.12.2023;23:59:00;1\n01.01.2024;00:00:30,5;2\n", 90.5),
        ("time,T\n1/13/2024 11:59 AM,1\n1/13/2024 12:01 PM,2\n", 120),
        ("time,T\n30 June 2024 23:59:00,1\n1 Jul 2024 00:01:00,2\n", 120),
        ("time,T\n23:59:50,1\n00:00:10,2\n", 20),
        (
            '"TOA5","Site","CR1000","1234"\n"TIMESTAMP","RECORD","T"\n"TS","RN","Deg C"\n"","","Avg"\n'
            '"2024-05-01 10:00:00",0,1\n"2024-05-01 10:10:00",1,2\n',
            600,
        ),
    ],
)
def test_times_become_seconds_from_the_first(text, seconds):
    columns = read(text, required=["t"], optional=["T"]).columns
    assert columns["t"].tolist() == [0, seconds] and columns["T"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("01/02/2024 10:00", "02/02/2024 10:00", "day or the month first"),
        ("10:00", "10:30", "hours and minutes, or minutes and seconds"),
        ("2024-02-28 10:00", "2024-02-30 10:00", "line 3: .* no date"),
        ("2024-02-28 10:00", "12.5", "line 3: '12.5' is not a time stamp"),
    ],
)
def test_doubtful_time_stamps_are_named(first, second, message):
    with pytest.raises(InputError, match=message):
        read(f"t,T\n{first},1\n{second},2\n", required=["t"], optional=["T"])


@pytest.fixture
def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the rig"])
    for name, reading in (("Monday", 1 / 3), ("Tuesday", 7)):
        sheet = book.create_sheet(name)
        for row in (
            ["Quench test"],
            [],
            [None, "Time", "Depth (m)", "TC 1"],
            [None, datetime(2024, 5, 1, 10), 0.1, reading],
            [None, datetime(2024, 5, 1, 10, 1), 0.2, None],
            ["Total", None, 0.3, reading],
        ):
            sheet.append(row)
    book.save("rig.xlsx")
    return Path("rig.xlsx")


def test_a_spreadsheet_is_read_from_the_first_sheet_with_the_columns(workbook):
    table = read_table(TableFile(workbook, {"x": "Depth", "T": "TC 1"}), ["x", "t"], ["T"])
    np.testing.assert_array_equal(
        [table.columns[name] for name in "txT"], [[0, 60], [0.1, 0.2], [1 / 3, np.nan]]
    )
    assert "sheet 'Monday' is read" in table.notes(workbook)[0]


def test_a_problem_names_the_sheet_and_the_columns(make, workbook):
    def problem(sheet):
        entry = {"file": str(workbook), "sheet": sheet, "columns": {"x": "Depth (m)", "T": "TC 1"}}
        return make(
            "T_t = k*T_xx", on={"x": [0, 1], "t": [0, 60]}, fields="T", unknowns={"k": 1}, observations=entry
        )

    assert problem("Tuesday").to_dict()["observations"]["T"][0] == 7
    with pytest.raises(InputError, match="no sheet 'Tusday'. Its sheets are .*'Tuesday'"):
        problem("Tusday")


@pytest.mark.parametrize("name", ["cut.xlsx", "cut.npz"])
def test_a_truncated_archive_is_named(workbook, name):
    Path(name).write_bytes(workbook.read_bytes()[:500])
    with pytest.raises(InputError, match=f"{name} is damaged"):
        read_table(TableFile(Path(name)), ["x"])


def test_arrays_are_read_and_pickles_are_not():
    np.savez("a.npz", x=[[1, 2], [3, 4]], u=np.full((2, 2), 0.5, dtype=np.float32))
    columns = read_table(TableFile(Path("a.npz")), ["x"], ["u"]).columns
    assert columns["x"].tolist() == [1, 2, 3, 4] and columns["u"].tolist() == [0.5] * 4
    np.savez("b.npz", x=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="more than plain arrays"):
        read_table(TableFile(Path("b.npz")), ["x"])


@pytest.mark.parametrize("heading", ["my col", "depth, from top", "a;b", "a|b"])
@pytest.mark.parametrize("layout", ["{}\n0.5\n2\n", "A title\n\n# {}\n0,5\n2\n"])
def test_the_heading_of_a_single_column_may_hold_a_delimiter(heading, layout):
    Path("table.txt").write_text(layout.format(heading))
    table = read_table(TableFile(Path("table.txt"), headings={"x": heading}), ["x"])
    assert table.columns["x"].tolist() == [0.5, 2]
