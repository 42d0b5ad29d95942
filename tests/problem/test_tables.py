from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfpinn import InputError
from rfpinn.tables.delimited import read_table


def read(text, encoding="utf-8", required=("x", "y"), optional=("u",), **options):
    Path("table.txt").write_bytes(text.encode(encoding))
    return read_table(Path("table.txt"), required, optional, **options)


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


def test_a_damaged_first_row_without_a_header_is_not_taken_for_a_title():
    assert read("outline of part 7\n0 0\n1 2\n", headerless=True).columns["y"].tolist() == [0, 2]
    with pytest.raises(InputError, match="line 1, column 'x'"):
        read("O,0\n1,2\n", headerless=True)


def test_an_empty_cell_is_not_measured():
    assert np.isnan(read("x,y,u\n1,2,\n3,4,NaN\n5,6,7\n").columns["u"]).tolist() == [True, True, False]


def test_one_column_may_have_decimal_commas():
    assert read("x\n0,5\n0,25\n", required=["x"]).columns["x"].tolist() == [0.5, 0.25]


def test_case_is_kept_apart_where_it_matters():
    table = read("T,X,t\n300,1,2\n", required=["x", "t"], optional=["T"])
    assert {name: column[0] for name, column in table.columns.items()} == {"T": 300, "x": 1, "t": 2}
    with pytest.raises(InputError, match="no column 't'"):
        read("x,T\n1,300\n", required=["x", "t"], optional=[], known=["T"])


def test_units_are_reported_and_not_converted():
    table = read("x [mm],y\n5,1\n")
    assert table.columns["x"][0] == 5 and "x in mm" in table.notes("table")[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,z\n1,2\n", "no column 'y'"),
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
