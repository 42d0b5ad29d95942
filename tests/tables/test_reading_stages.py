from datetime import datetime, timedelta

import numpy as np
import pytest

from rfpinn.tables.cells import split_line
from rfpinn.tables.formats import Page
from rfpinn.tables.header_search import Header, find_header, find_numeric_block
from rfpinn.tables.headings import ColumnRequest, parse_heading
from rfpinn.tables.rows import read_columns
from rfpinn.tables.time_stamps import elapsed_seconds


def page(text):
    return Page("table", text.split("\n"))


def test_units_quotes_and_time_stamps_stay_whole_between_spaces():
    cells = split_line('x [m]  "probe A" u (m/s) @ t=1 2024-05-01 10:00:00 3', " ")
    assert cells == ["x [m]", "probe A", "u (m/s) @ t=1", "2024-05-01 10:00:00", "3"]


@pytest.mark.parametrize(
    ("cell", "name", "unit"),
    [
        ("v (m/s)", "v", "m/s"),
        ("T/K", "T", "K"),
        ("re(p)", "re_p", ""),
        ("Date/Time", "Date/Time", ""),
        ("(m)", "(m)", ""),
    ],
)
def test_a_heading_is_a_name_and_a_unit(cell, name, unit):
    assert parse_heading(cell) == (name, unit)


def test_given_headings_win_over_exact_names_and_those_over_loose_ones():
    cells = ["Date", "X", "x", "Time", "u", "Probe (K)"]
    request = ColumnRequest(required=["x", "t"], optional=["u"], headings={"u": "probe"})
    assert request.resolve("table", cells) == {"x": 2, "t": 3, "u": 5}


def test_the_header_is_the_last_line_above_the_data_that_has_the_names():
    header = find_header(page("Plot of y over x\n# x;y\n1;2\nx y"), ColumnRequest(["x", "y"]))
    assert header == Header(data_start=2, delimiter=";", cells=["x", "y"])


def test_a_block_of_numbers_starts_at_a_damaged_row_but_not_at_a_title():
    header, columns = find_numeric_block(page("Steel\n,T,k\n,1O,2\n,3,4"))
    assert header == Header(data_start=2, delimiter=",", cells=["", "T", "k"])
    assert columns == [1, 2]


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        ("a b mean", [0, 1]),
        ("a mean b", [0, 1, 2]),
        ("a sum b", [0, 2]),
        ("a sum sum sum sum sum", [0, 1, 2, 3, 4, 5]),
    ],
)
def test_only_labels_that_summarise_are_left_out(labels, kept):
    rows = "\n".join(f"{label},{number}" for number, label in enumerate(labels.split()))
    table = read_columns(page(rows), Header(0, ",", ["label", "x"]), {"x": 1}, ["x"])
    assert table.columns["x"].tolist() == kept


@pytest.mark.parametrize(
    "layout", ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%y %H:%M:%S", "%m/%d/%Y, %H:%M:%S", "%d/%m/%Y %H:%M:%S"]
)
def test_elapsed_seconds_agree_with_datetime(layout):
    offsets = np.random.default_rng(0).integers(10**8, size=30).tolist()
    texts = [(datetime(2022, 1, 1) + timedelta(seconds=offset)).strftime(layout) for offset in offsets]
    seconds, earliest = elapsed_seconds("table", list(enumerate(texts)))
    assert seconds.tolist() == [offset - min(offsets) for offset in offsets]
    assert earliest == texts[np.argmin(offsets)]
