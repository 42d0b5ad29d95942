"""The rows below a header, as numbers."""

from __future__ import annotations

import io
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.tables.cells import (
    MISSING,
    SPREADSHEET_ERROR,
    as_number,
    decimal_mark,
    is_comment,
    is_number,
    split,
)
from rfpinn.tables.formats import Page
from rfpinn.tables.headings import name_and_unit
from rfpinn.tables.stamps import has_date, is_stamp, seconds_of
from rfpinn.tables.table import Table

_MORE_HEADER_ROWS = 4
"""Data loggers put units, and how each column was sampled, under its name."""
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum)|summe|gesamt|somme|suma|totale|σ|合计|总计")
_STATISTIC = re.compile(
    r"mean|average|avg|median|min(imum)?|max(imum)?|st(d|dev|d dev)|count|mittelwert|moyenne"
)
"""These may label readings too, and so mark a summary only in the last few rows."""
_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Header:
    start: int
    """The first line below it."""
    delimiter: str
    cells: list[str]


def read_rows(page: Page, header: Header, found: Mapping[str, int], required: Container[str]) -> Table:
    units = {name: name_and_unit(header.cells[index])[1] for name, index in found.items()}
    ignored = [
        name_and_unit(each)[0]
        for index, each in enumerate(header.cells)
        if each and index not in found.values()
    ]
    values, remarks = _read_plain(page.lines[header.start :], header), list[str]()
    if values is not None:
        columns = {name: values[:, index] for name, index in found.items()}
    else:
        rows = _rows(page, header)
        for count in range(_MORE_HEADER_ROWS):
            if not rows or not _is_heading([rows[0][1][index] for index in found.values()]):
                break
            cells = rows.pop(0)[1]
            if not count:
                units = {name: units[name] or cells[index].strip("()[]-") for name, index in found.items()}
        rows = _without_summaries(rows, remarks)
        if not rows:
            raise InputError(f"{page.source} has no rows of numbers below its header")
        stamped = {
            name: index for name, index in found.items() if name in required and is_stamp(rows[0][1][index])
        }
        columns = _numbers(
            page, header, rows, {name: found[name] for name in found if name not in stamped}, required
        )
        for name, index in stamped.items():
            columns[name], first = seconds_of(page.source, _stamps(rows, index))
            remarks.append(f"{name} is counted in seconds from the time stamp {first}")
            units[name] = ""
    return Table(
        {name: columns[name] for name in found},
        {name: unit for name, unit in units.items() if unit},
        ignored,
        remarks,
    )


def _read_plain(lines: list[str], header: Header) -> Array | None:
    """The fast way, for comma-separated plain numbers in every cell."""
    if header.delimiter != "," or not any(line.strip() for line in lines):
        return None
    try:
        values = np.loadtxt(io.StringIO("\n".join(lines)), delimiter=",", comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape[1] == len(header.cells) and np.isfinite(values).all() else None


def _rows(page: Page, header: Header) -> list[_Row]:
    rows, width, delimiter = [], len(header.cells), header.delimiter
    for number, line in enumerate(page.lines[header.start :], header.start + 1):
        cells = split(line, delimiter)
        if not any(cells) or is_comment(line):
            continue
        is_short = delimiter == " " and len(cells) < width and any(map(is_number, cells))
        if (any(cells[width:]) or is_short) and not _is_labelled(cells, _TOTAL):
            advice = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
            raise InputError(
                f"{page.source}, line {number}: {len(cells)} cells under a header of {width}{advice}"
            )
        rows.append((number, cells + [""] * (width - len(cells))))
    return rows


def _is_heading(cells: Sequence[str]) -> bool:
    is_data = any(is_number(each) or is_stamp(each) or SPREADSHEET_ERROR.match(each) for each in cells)
    return not is_data and not any(each.casefold() in ("nan", "inf", "-inf") for each in cells)


def _is_labelled(cells: Sequence[str], words: re.Pattern[str]) -> bool:
    return any(words.fullmatch(each.casefold().strip("*:. ")) for each in cells)


def _without_summaries(rows: list[_Row], remarks: list[str]) -> list[_Row]:
    """A label that stands on most rows names a kind of reading."""
    totals = {number for number, cells in rows if _is_labelled(cells, _TOTAL)}
    statistics = {number for number, cells in rows if _is_labelled(cells, _STATISTIC)}
    last = next((number for number, _ in reversed(rows) if number not in totals | statistics), 0)
    left_out = totals | (statistics if min(statistics, default=0) > last else set())
    if (
        not left_out
        or len(left_out) > len(rows) / 2
        and len(left_out) > _MORE_HEADER_ROWS
        or len(left_out) == len(rows)
    ):
        return rows
    numbers = sorted(left_out)
    remarks.append(
        f"totals and other summaries are left out: line {', '.join(map(str, numbers[:8]))}{', ...' if numbers[8:] else ''}"
    )
    return [each for each in rows if each[0] not in left_out]


def _stamps(rows: Sequence[_Row], index: int) -> list[tuple[int, str]]:
    """With the date from a column of its own, if there is one."""
    first = rows[0][1]
    dates = [other for other, cell in enumerate(first) if has_date(cell) and ":" not in cell]
    if has_date(first[index]) or len(dates) != 1:
        return [(number, cells[index]) for number, cells in rows]
    return [(number, f"{cells[dates[0]]} {cells[index]}") for number, cells in rows]


def _numbers(
    page: Page, header: Header, rows: Sequence[_Row], found: Mapping[str, int], required: Container[str]
) -> dict[str, Array]:
    numbered = ((number, cells[index]) for number, cells in rows for index in found.values())
    # A spreadsheet's numbers were written out here, with points.
    mark = "." if page.delimiter else decimal_mark(page.source, numbered, header.delimiter)
    columns = {
        name: np.array([as_number(cells[index], mark) for _, cells in rows]) for name, index in found.items()
    }
    faults = [
        (row, name)
        for name, index in found.items()
        for row in np.flatnonzero(~np.isfinite(columns[name])).tolist()
        if name in required or rows[row][1][index].casefold() not in MISSING
    ]
    if faults:
        row, name = min(faults, key=lambda each: each[0])
        number, cell = rows[row][0], rows[row][1][found[name]]
        cause = f"'{cell[:40]}' is not a plain finite number" if cell else "the cell is empty"
        raise InputError(f"{page.source}, line {number}, column '{name}': {cause}")
    return columns
