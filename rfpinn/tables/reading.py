"""The one reader of numeric tables: observations, functions and points, as people save them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.tables.cells import DELIMITERS, is_comment, is_number, split
from rfpinn.tables.formats import Page, is_archive, pages_of, read_archive
from rfpinn.tables.headings import Wanted, name_and_unit
from rfpinn.tables.rows import Header, read_rows
from rfpinn.tables.stamps import is_stamp
from rfpinn.tables.table import Table, TableFile

PREAMBLE_LINES = 200


class NoHeader(InputError):
    """No line names the wanted columns."""


def read_table(
    file: TableFile, required: Sequence[str], optional: Sequence[str] = (), known: Sequence[str] = ()
) -> Table:
    """The named columns. `known` names are not read, but are not mistaken for a wanted one either."""
    wanted = Wanted(required, optional, known, file.headings)
    if is_archive(file.path):
        return _from_archive(file, wanted)

    def read(page: Page) -> Table:
        header = find_header(page, wanted)
        return read_rows(
            page, header, wanted.columns(f"{page.source}, line {header.start}", header.cells), required
        )

    return on_first_page(file, read)


def read_all_columns(file: TableFile) -> Table:
    """Every column in order, under its heading or else its number."""
    if is_archive(file.path):
        return _from_archive(file, None)
    return on_first_page(file, _all_columns)


def on_first_page(file: TableFile, read: Callable[[Page], Table]) -> Table:
    """The first sheet that has the columns."""
    pages, faults = pages_of(file), []
    for page in pages:
        try:
            table = read(page)
        except NoHeader as fault:
            faults.append(fault)
            continue
        if len(pages) == 1:
            return table
        sheet = page.source.removeprefix(f"{file.path}, ")
        return replace(table, remarks=[f"{sheet} is read; name another under 'sheet'", *table.remarks])
    raise NoHeader("\n".join(map(str, faults[:8])))


def _from_archive(file: TableFile, wanted: Wanted | None) -> Table:
    arrays = read_archive(file)
    names = list(arrays)
    found = (
        dict(zip(names, range(len(names)), strict=True))
        if wanted is None
        else wanted.columns(str(file.path), names)
    )
    columns: dict[str, Array] = {}
    for name, index in found.items():
        array, first = arrays[names[index]], arrays[names[next(iter(found.values()))]]
        if array.dtype.kind not in "fiu" or array.shape != first.shape or not array.size:
            raise InputError(
                f"{file.path}: the arrays must hold real numbers and have one shape, and '{names[index]}' does not"
            )
        columns[name] = array.astype(float).ravel()
        if (wanted is None or name in wanted.required) and not np.isfinite(columns[name]).all():
            raise InputError(
                f"{file.path}: '{names[index]}' is not finite at entry {np.isfinite(columns[name]).argmin()}"
            )
    if not columns:
        raise InputError(f"{file.path} holds no arrays")
    return Table(columns, ignored=[each for index, each in enumerate(names) if index not in found.values()])


def data_delimiter(page: Page, line: str, columns: int, least: int) -> str | None:
    """The delimiter with which the line has `columns` cells or more, `least` of them numbers or time stamps."""
    for delimiter in page.delimiter or DELIMITERS:
        cells = split(line, delimiter)
        if (
            len(cells) >= columns
            and sum(is_number(each) or is_stamp(each) for each in cells) >= least
            and not is_comment(line)
        ):
            return delimiter
    return None


def find_header(page: Page, wanted: Wanted) -> Header:
    """A title may mention the names too, so it is the last line above the data that does."""
    headers, nearest, count = list[Header](), (0, list[str]()), len(wanted.required)
    for index, line in enumerate(page.lines[:PREAMBLE_LINES]):
        for delimiter in page.delimiter or DELIMITERS:
            cells = split(line.lstrip("#% "), delimiter)
            hits = len(wanted.candidates(cells).keys() & wanted.needed)
            if hits == len(wanted.needed) and (len(cells) > 1 or delimiter in (" ", page.delimiter)):
                headers.append(Header(index + 1, delimiter if len(cells) > 1 else "\t", cells))
                break
            if (
                hits > nearest[0]
                or hits == nearest[0] > 0
                and delimiter != " "
                and len(cells) > len(nearest[1])
            ):
                nearest = hits, cells
        else:
            if headers and data_delimiter(page, line, count, count):
                return headers[-1]
    if headers:
        return headers[0]
    raise NoHeader(str(wanted.missing(page.source, nearest[1] or _likely_header(page))))


def _likely_header(page: Page) -> list[str]:
    """The first line that is as wide as the first numbers below it."""
    for index, line in enumerate(page.lines[:PREAMBLE_LINES]):
        if delimiter := data_delimiter(page, line, 2, 2):
            above = (split(each.lstrip("#% "), delimiter) for each in page.lines[:index])
            return next(
                (cells for cells in above if sum(map(bool, cells)) >= sum(map(bool, split(line, delimiter)))),
                [],
            )
    return []


def _all_columns(page: Page) -> Table:
    start, delimiter, columns = _first_numbers(page)
    above = [split(line.lstrip("#% "), delimiter) for line in page.lines[:start]]
    headers = [cells for cells in above if [index for index, each in enumerate(cells) if each] == columns]
    width = columns[-1] + 1
    header = Header(start, delimiter, headers[0][:width] if headers else [""] * width)
    names = [name_and_unit(header.cells[index])[0] for index in columns]
    if len(set(names)) < len(names) or not all(names):
        names = [str(index + 1) for index in columns]
    return read_rows(page, header, dict(zip(names, columns, strict=True)), names)


def _first_numbers(page: Page) -> tuple[int, str, list[int]]:
    """The first line of data, its delimiter and its columns. A damaged row above a whole one is no title."""
    for index, line in enumerate(page.lines[:PREAMBLE_LINES]):
        delimiter = data_delimiter(page, line, 2, 2)
        cells = split(line, delimiter) if delimiter else []
        columns = [each for each, cell in enumerate(cells) if cell]
        if delimiter and data_delimiter(page, line, len(columns), len(columns)):
            while index and is_damaged_row(split(page.lines[index - 1], delimiter), len(cells)):
                index -= 1
            return index, delimiter, columns
    raise NoHeader(
        f"{page.source} has no row of two or more numbers and nothing else; if it has other columns too, "
        "name those that are meant under 'columns'"
    )


def is_damaged_row(cells: Sequence[str], width: int) -> bool:
    """Whether it holds a number, and nothing that could be a word of a title such as NACA 2412."""
    mended = [each.translate(str.maketrans("OolI", "0011")) for each in cells]
    is_word = [
        each[:1].isalpha() and not is_number(other) and each.casefold() not in ("nan", "inf")
        for each, other in zip(cells, mended, strict=True)
    ]
    return (
        len(cells) == width and any(map(is_number, cells)) and not any(is_word) and not is_comment(cells[0])
    )
