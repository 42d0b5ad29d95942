"""This module finds the header and the first row of data on a page, below any titles and comments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from rfpinn.errors import InputError
from rfpinn.tables.cells import filled_columns, is_comment, is_number, split_line, stands_for_number
from rfpinn.tables.formats import Page
from rfpinn.tables.headings import ColumnRequest
from rfpinn.tables.time_stamps import is_time_stamp

MAX_PREAMBLE_LINES = 200
"""The search covers this many lines. More would admit longer preambles, but slow the refusal of a wrong file."""

_DIGIT_LOOKALIKES = str.maketrans("OolI", "0011")
"""These letters are commonly typed or scanned in place of the digits."""


class HeaderNotFound(InputError):
    """A page does not have the wanted columns. Another sheet of the same file may still have them."""


@dataclass(frozen=True)
class Header:
    """A Header describes the layout of the rows below it. Its cells are empty if the file has no headings."""

    data_start: int
    """This is the index of the first line below the header, and so also the header's line number from 1."""
    delimiter: str
    cells: list[str]


def find_header(page: Page, request: ColumnRequest) -> Header:
    """Return the header that has every mandatory column.

    A title may mention the names too, so the header is the last line above the data that has them. If no data
    are recognised, it is the first such line.
    """
    headers: list[Header] = []
    for index, line in enumerate(page.lines[:MAX_PREAMBLE_LINES]):
        if header := _as_header(page, index, request):
            headers.append(header)
        elif headers and data_delimiter(page, line, min_values=len(request.required)):
            return headers[-1]
    if headers:
        return headers[0]
    cells = _closest_header(page, request) or _header_by_width(page)
    raise HeaderNotFound(request.missing_column_message(page.source, cells))


def _as_header(page: Page, index: int, request: ColumnRequest) -> Header | None:
    """Return line `index` as a header, if it has every mandatory column.

    A delimiter that gives several cells is preferred. Otherwise the whole line may be one heading, even if it holds
    spaces or commas.
    """
    single_column = None
    for delimiter in page.delimiters:
        cells = _heading_cells(page.lines[index], delimiter)
        if _count_matches(cells, request) < len(request.mandatory):
            continue
        if len(cells) > 1:
            return Header(data_start=index + 1, delimiter=delimiter, cells=cells)
        # With a tab as the delimiter, the decimal commas of a single column stay whole.
        single_column = Header(data_start=index + 1, delimiter="\t", cells=cells)
    return single_column


def _heading_cells(line: str, delimiter: str) -> list[str]:
    """Split a line that may be a header. Many programs write their header as a comment."""
    return split_line(line.lstrip("#% "), delimiter)


def _count_matches(cells: Sequence[str], request: ColumnRequest) -> int:
    return len(request.candidates(cells).keys() & request.mandatory)


def _closest_header(page: Page, request: ColumnRequest) -> list[str]:
    """Return the cells of the line that has the most mandatory columns, for a message. Return [] if none has any."""
    best_count = 0
    best_cells: list[str] = []
    for line in page.lines[:MAX_PREAMBLE_LINES]:
        for delimiter in page.delimiters:
            cells = _heading_cells(line, delimiter)
            count = _count_matches(cells, request)
            # A wider line wins a tie, unless it was split at spaces, which make any sentence wide.
            wins_tie = count == best_count > 0 and delimiter != " " and len(cells) > len(best_cells)
            if count > best_count or wins_tie:
                best_count = count
                best_cells = cells
    return best_cells


def _header_by_width(page: Page) -> list[str]:
    """Return the cells of the first line that is as wide as the first row of data below it, for a message."""
    for index, line in enumerate(page.lines[:MAX_PREAMBLE_LINES]):
        if delimiter := data_delimiter(page, line):
            width = len(filled_columns(split_line(line, delimiter)))
            lines_above = (_heading_cells(above, delimiter) for above in page.lines[:index])
            return next((cells for cells in lines_above if len(filled_columns(cells)) >= width), [])
    return []


def find_numeric_block(page: Page) -> tuple[Header, list[int]]:
    """Find the first row that holds only numbers or time stamps.

    Return its header and the indices of its columns. The header is the first line above the row that fills
    exactly the same columns, if there is one.
    """
    for index, line in enumerate(page.lines[:MAX_PREAMBLE_LINES]):
        delimiter = data_delimiter(page, line)
        if delimiter is None:
            continue
        first_row = split_line(line, delimiter)
        columns = filled_columns(first_row)
        if not data_delimiter(page, line, min_values=len(columns)):
            continue
        data_start = include_damaged_rows_above(page, index, delimiter, width=len(first_row))
        width = columns[-1] + 1
        lines_above = (_heading_cells(above, delimiter) for above in page.lines[:data_start])
        headings = next((cells for cells in lines_above if filled_columns(cells) == columns), [""] * width)
        return Header(data_start=data_start, delimiter=delimiter, cells=headings[:width]), columns
    raise HeaderNotFound(
        f"{page.source} has no row of two or more numbers and nothing else; if it has other columns too, "
        "name those that are meant under 'columns'"
    )


def data_delimiter(page: Page, line: str, min_values: int = 2) -> str | None:
    """Return the first delimiter that splits at least `min_values` numbers or time stamps from the line, or None."""
    if is_comment(line):
        return None
    for delimiter in page.delimiters:
        if (
            sum(stands_for_number(cell) or is_time_stamp(cell) for cell in split_line(line, delimiter))
            >= min_values
        ):
            return delimiter
    return None


def include_damaged_rows_above(page: Page, index: int, delimiter: str, width: int) -> int:
    """Return where the data start, given the index of their first intact row.

    Damaged rows just above it count as data. They then raise an error, and are not silently dropped as a
    title.
    """
    while index > 0 and is_damaged_row(split_line(page.lines[index - 1], delimiter), width):
        index -= 1
    return index


def is_damaged_row(cells: Sequence[str], width: int) -> bool:
    """Return whether the cells look like a row of data, even if some are unreadable.

    Such a row has the right width and a number in it, but no word. So `O.5 1.2` is one, and `NACA 2412` is
    not.
    """
    if len(cells) != width or not any(map(is_number, cells)):
        return False
    return not any(map(_is_word, cells)) and not is_comment(cells[0])


def _is_word(cell: str) -> bool:
    is_mistyped_number = is_number(cell.translate(_DIGIT_LOOKALIKES))
    return cell[:1].isalpha() and not is_mistyped_number and cell.casefold() not in ("nan", "inf")
