"""This module converts the rows below a header into columns of numbers."""

from __future__ import annotations

import io
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.tables.cells import (
    MAX_QUOTED_LENGTH,
    SPREADSHEET_ERROR,
    UNCALCULATED,
    LocatedCell,
    column_letters,
    detect_decimal_mark,
    is_comment,
    is_failed_number,
    is_number,
    parse_number,
    split_line,
)
from rfpinn.tables.formats import Page
from rfpinn.tables.header_search import Header
from rfpinn.tables.headings import ColumnRequest, parse_heading
from rfpinn.tables.table import Table
from rfpinn.tables.time_stamps import elapsed_seconds, has_date, is_time_stamp

_MISSING_VALUE_MARKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "—"}
"""In an optional column, these cells mean "not measured", in any letter case."""

_MAX_SUBHEADER_ROWS = 4
"""This many rows of text may follow the header. Data loggers use them for units and for how a column was sampled."""

_TOTAL_LABEL = re.compile(r"(grand |sub-?)?(totals?|sum)|summe|gesamt|somme|suma|totale|σ|合计|总计")
"""A row with one of these labels is a summary wherever it stands. Labels are case-folded, which turns Σ into σ."""

_STATISTIC_LABEL = re.compile(
    r"mean|average|avg|median|min(imum)?|max(imum)?|st(d|dev|d dev)|count|mittelwert|moyenne"
)
"""These words may label ordinary readings too, so they mark summaries only if no row of data follows them."""

_MAX_MAJORITY_SUMMARIES = 4
"""Labelled rows that outnumber the others still count as summaries if there are at most this many.

If there are more, their label is taken to name a kind of reading, and they are kept as data.
"""

_MAX_LISTED_LINES = 8
"""The remark about summaries lists at most this many line numbers."""


class _Row(NamedTuple):
    line_number: int
    cells: list[str]


def read_requested_columns(page: Page, header: Header, request: ColumnRequest) -> Table:
    """Find the request's columns in the header, and read them."""
    column_indices = request.resolve(f"{page.source}, line {header.data_start}", header.cells)
    return read_columns(page, header, column_indices, request.required)


def read_columns(
    page: Page, header: Header, column_indices: Mapping[str, int], required: Container[str]
) -> Table:
    """Read the column at each index, and return it under its name.

    A column whose name is `required` may hold time stamps instead of numbers, but may have no missing values.
    """
    units = {name: parse_heading(header.cells[index]).unit for name, index in column_indices.items()}
    values = _read_plain_csv(page, header)
    if values is None:
        table = _read_cell_by_cell(page, header, column_indices, required, units)
    else:
        table = Table(columns={name: values[:, index] for name, index in column_indices.items()}, units=units)
    ignored = [
        parse_heading(cell).name
        for index, cell in enumerate(header.cells)
        if cell and index not in column_indices.values()
    ]
    return replace(table, units={name: unit for name, unit in table.units.items() if unit}, ignored=ignored)


def _read_plain_csv(page: Page, header: Header) -> Array | None:
    """Take the fast path for comma-separated finite numbers in every cell.

    Return the numbers with shape (rows, columns), or None if the page is not of that kind.
    """
    lines = page.lines[header.data_start :]
    if header.delimiter != "," or not any(line.strip() for line in lines):
        return None
    try:
        values = np.loadtxt(io.StringIO("\n".join(lines)), delimiter=",", comments=None, ndmin=2)
    except ValueError:
        return None
    if values.shape[1] != len(header.cells) or not np.isfinite(values).all():
        return None
    return values


def _read_cell_by_cell(
    page: Page,
    header: Header,
    column_indices: Mapping[str, int],
    required: Container[str],
    heading_units: Mapping[str, str],
) -> Table:
    """Take the general path, which allows for rows of units, comments, summaries, gaps and time stamps."""
    required_indices = [index for name, index in column_indices.items() if name in required]
    rows = [row for row in _split_rows(page, header) if not _is_spare(page, row, required_indices)]
    units = dict(heading_units)
    subheader_count = _count_subheader_rows(rows, list(column_indices.values()))
    if subheader_count:
        for name, index in column_indices.items():
            units[name] = units[name] or rows[0].cells[index].strip("()[]-")
    rows = rows[subheader_count:]

    remarks = []
    if summary_lines := _summary_line_numbers(rows):
        rows = [row for row in rows if row.line_number not in summary_lines]
        remarks.append(_summary_remark(summary_lines))
    if not rows:
        raise InputError(f"{page.source} has no rows of numbers below its header")
    _refuse_failed_numbers(page, rows, column_indices)

    time_indices = {
        name: index
        for name, index in column_indices.items()
        if name in required and is_time_stamp(rows[0].cells[index])
    }
    number_indices = {name: index for name, index in column_indices.items() if name not in time_indices}
    columns = _parse_numbers(page, header, rows, number_indices)
    _check_numbers(page, rows, number_indices, columns, required)
    for name, index in time_indices.items():
        columns[name], earliest = elapsed_seconds(page.source, _time_stamps(rows, index))
        remarks.append(f"{name} is counted in seconds from the time stamp {earliest}")
        units[name] = ""
    return Table(columns={name: columns[name] for name in column_indices}, units=units, remarks=remarks)


def _split_rows(page: Page, header: Header) -> list[_Row]:
    """Return the rows that are neither blank nor comments, each padded to the width of the header."""
    width = len(header.cells)
    delimiter = header.delimiter
    rows = []
    for line_number, line in enumerate(page.lines[header.data_start :], start=header.data_start + 1):
        cells = split_line(line, delimiter)
        if not any(cells) or is_comment(line):
            continue
        is_too_long = any(cells[width:])
        # Between spaces an empty cell leaves no trace, so the columns of a short row cannot be told.
        is_too_short = delimiter == " " and len(cells) < width and any(map(is_number, cells))
        if (is_too_long or is_too_short) and not _has_label(cells, _TOTAL_LABEL):
            advice = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
            raise InputError(
                f"{page.source}, line {line_number}: {len(cells)} cells under a header of {width}{advice}"
            )
        rows.append(_Row(line_number, cells + [""] * (width - len(cells))))
    return rows


def _is_spare(page: Page, row: _Row, required_indices: Sequence[int]) -> bool:
    """Return whether a sheet's row has no data, but only formulas that were filled in ahead of them and have failed."""
    if not page.is_sheet or any(row.cells[index] for index in required_indices):
        return False
    return all(SPREADSHEET_ERROR.fullmatch(cell) for cell in row.cells if cell)


def _count_subheader_rows(rows: Sequence[_Row], indices: Sequence[int]) -> int:
    """Count the leading rows that have no data in the columns at these indices."""
    count = 0
    for row in rows[:_MAX_SUBHEADER_ROWS]:
        if any(_looks_like_data(row.cells[index]) for index in indices):
            break
        count += 1
    return count


def _looks_like_data(cell: str) -> bool:
    is_invalid_number = bool(SPREADSHEET_ERROR.match(cell)) or cell.casefold() in ("nan", "inf", "-inf")
    return is_number(cell) or is_time_stamp(cell) or is_invalid_number


def _has_label(cells: Sequence[str], label: re.Pattern[str]) -> bool:
    return any(label.fullmatch(cell.casefold().strip("*:. ")) for cell in cells)


def _summary_line_numbers(rows: Sequence[_Row]) -> set[int]:
    """Return the line numbers of the rows that hold totals or closing statistics instead of data."""
    totals = {row.line_number for row in rows if _has_label(row.cells, _TOTAL_LABEL)}
    statistics = {row.line_number for row in rows if _has_label(row.cells, _STATISTIC_LABEL)}
    labelled = totals | statistics
    last_data_line = max((row.line_number for row in rows if row.line_number not in labelled), default=0)
    do_statistics_close_table = all(line_number > last_data_line for line_number in statistics)
    summaries = labelled if do_statistics_close_table else totals
    are_most_rows = len(summaries) > max(len(rows) / 2, _MAX_MAJORITY_SUMMARIES)
    if are_most_rows or len(summaries) == len(rows):
        return set()
    return summaries


def _summary_remark(line_numbers: set[int]) -> str:
    shown = ", ".join(map(str, sorted(line_numbers)[:_MAX_LISTED_LINES]))
    ellipsis = ", ..." if len(line_numbers) > _MAX_LISTED_LINES else ""
    return f"totals and other summaries are left out: line {shown}{ellipsis}"


def _time_stamps(rows: Sequence[_Row], index: int) -> list[LocatedCell]:
    """Return the cells of column `index`. If they lack a date and just one other column holds dates, join the two."""
    first_cells = rows[0].cells
    date_indices = [other for other, cell in enumerate(first_cells) if has_date(cell) and ":" not in cell]
    if has_date(first_cells[index]) or len(date_indices) != 1:
        return [(row.line_number, row.cells[index]) for row in rows]
    return [(row.line_number, f"{row.cells[date_indices[0]]} {row.cells[index]}") for row in rows]


def _parse_numbers(
    page: Page, header: Header, rows: Sequence[_Row], column_indices: Mapping[str, int]
) -> dict[str, Array]:
    """Return each column with shape (rows,), and with NaN for every cell that is not a number."""
    if page.is_sheet:
        decimal_mark = "."
    else:
        cells = [(row.line_number, row.cells[index]) for row in rows for index in column_indices.values()]
        decimal_mark = detect_decimal_mark(page.source, cells, header.delimiter)
    return {
        name: np.array([parse_number(row.cells[index], decimal_mark) for row in rows])
        for name, index in column_indices.items()
    }


def _refuse_failed_numbers(page: Page, rows: Sequence[_Row], column_indices: Mapping[str, int]) -> None:
    """Raise an error for the first of a spreadsheet's error values, be it among numbers or among time stamps."""
    for row in rows:
        for name, index in column_indices.items():
            if is_failed_number(row.cells[index]):
                raise _cell_error(page, row, name, index)


def _check_numbers(
    page: Page,
    rows: Sequence[_Row],
    column_indices: Mapping[str, int],
    columns: Mapping[str, Array],
    required: Container[str],
) -> None:
    """Raise an error for the first cell that is neither a finite number nor a missing value of an optional column."""
    bad_cells = []
    for name, index in column_indices.items():
        for position in np.flatnonzero(~np.isfinite(columns[name])).tolist():
            cell = rows[position].cells[index]
            if name in required or cell.casefold() not in _MISSING_VALUE_MARKS:
                bad_cells.append((rows[position], name, index))
                break
    if bad_cells:
        raise _cell_error(page, *min(bad_cells, key=lambda bad_cell: bad_cell[0].line_number))


def _cell_error(page: Page, row: _Row, name: str, index: int) -> InputError:
    """Return the error that says why the row has no number in the column with this name and index."""
    cell = row.cells[index]
    if cell == UNCALCULATED:
        cause = "the formula has no stored value; open the file in a spreadsheet program, recalculate it and save it"
    elif cell:
        cause = f"'{cell[:MAX_QUOTED_LENGTH]}' is not a plain finite number"
    else:
        cause = "the cell is empty"
    address = f" (cell {column_letters(index)}{row.line_number})" if page.is_sheet else ""
    return InputError(f"{page.source}, line {row.line_number}, column '{name}'{address}: {cause}")
