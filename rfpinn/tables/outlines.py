"""This module reads the vertices of a polygon, from two named columns or from bare pairs of numbers.

Bare pairs are how airfoils are published, in one of two layouts below a title:

- Selig's runs once around the outline, from the trailing edge over the leading edge and back.
- Lednicer's gives the number of points on each side, and then lists each side from the leading edge.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from rfpinn.arrays import Array
from rfpinn.tables.cells import filled_columns, is_comment, split_line, stands_for_number
from rfpinn.tables.formats import Page, is_npz
from rfpinn.tables.header_search import (
    MAX_PREAMBLE_LINES,
    Header,
    HeaderNotFound,
    data_delimiter,
    find_header,
    include_damaged_rows_above,
    is_damaged_row,
)
from rfpinn.tables.headings import ColumnRequest
from rfpinn.tables.reading import read_first_suitable_page, read_table
from rfpinn.tables.rows import read_columns, read_requested_columns
from rfpinn.tables.table import Table, TableFile

_EDGE_TOLERANCE = 0.05
"""In Lednicer's layout, each side starts and ends within this fraction of the chord from the airfoil's two edges."""

_MIN_LEDNICER_ROWS = 6
"""Fewer rows than this are always taken as a plain polygon."""

_POINT_COUNT_TOLERANCE = 2
"""The counts in a Lednicer file may miss the true number of points by this many."""

_MAX_SLIVER_FRACTION = 1e-3
"""A repair of a self-intersecting outline may discard at most this fraction of its area.

Rounded coordinates make the two sides of a sharp edge touch or cross, and that cuts off less than this.
"""


def read_outline(file: TableFile, names: Sequence[str]) -> Table:
    """Return a table of the vertices in their order around the outline, under the two coordinates' `names`."""
    if file.headings or is_npz(file.path):
        table = read_table(file, names)
    else:
        table = read_first_suitable_page(file, lambda page: _read_page(page, names))
    vertices = _join_lednicer_sides(np.column_stack([table.columns[name] for name in names]))
    remarks = list(table.remarks)
    if (repaired := _without_slivers(vertices)) is not None:
        vertices = repaired
        remarks.append(
            "the outline touches or crosses itself at a thin edge, and the sliver beyond that is left out"
        )
    return replace(table, columns=dict(zip(names, vertices.T, strict=True)), remarks=remarks)


def _read_page(page: Page, names: Sequence[str]) -> Table:
    """Read the named columns if the page has a convincing header, and otherwise bare pairs."""
    request = ColumnRequest(required=names)
    try:
        header = find_header(page, request)
    except HeaderNotFound:
        if bare_pairs := _read_bare_pairs(page, names):
            return bare_pairs
        raise
    # A line of another width than the data may be a title that mentions the names, such as "X 1 Y".
    may_be_title = len(header.cells) != _data_width(page, header)
    if may_be_title and (bare_pairs := _read_bare_pairs(page, names)):
        return bare_pairs
    return read_requested_columns(page, header, request)


def _data_width(page: Page, header: Header) -> int:
    """Return the number of cells in the first row below the header that holds a number, or 0 if none does."""
    for line in page.lines[header.data_start : header.data_start + MAX_PREAMBLE_LINES]:
        cells = split_line(line, header.delimiter)
        if any(map(stands_for_number, cells)):
            return len(cells)
    return 0


def _read_bare_pairs(page: Page, names: Sequence[str]) -> Table | None:
    """Read the vertices between a title and any closing text, or return None if the page has no bare pair."""
    first_vertex = _find_first_vertex(page)
    if first_vertex is None:
        return None
    index, delimiter = first_vertex
    line = page.lines[index]
    width = len(_filled_cells(line, delimiter))
    if not page.is_sheet and delimiter == "\t":  # These files mix tabs with spaces.
        delimiter = " "
    start = include_damaged_rows_above(page, index, delimiter, width)
    end = _end_of_vertices(page, delimiter, width)
    first_column = filled_columns(split_line(line, delimiter))[0]
    table = read_columns(
        page=replace(page, lines=page.lines[:end]),
        header=Header(data_start=start, delimiter=delimiter, cells=[""] * (first_column + width)),
        column_indices={name: first_column + offset for offset, name in enumerate(names)},
        required=names,
    )
    for line_number, closing_line in enumerate(page.lines[end:], start=end + 1):
        if _filled_cells(closing_line, delimiter) and not is_comment(closing_line):
            remark = f"line {line_number} and those after it hold no vertex, and are left out"
            return replace(table, remarks=[*table.remarks, remark])
    return table


def _filled_cells(line: str, delimiter: str) -> list[str]:
    return [cell for cell in split_line(line, delimiter) if cell]


def _find_first_vertex(page: Page) -> tuple[int, str] | None:
    """Return the index and the delimiter of the first line with two numbers, and at most a zero for z after them."""
    for index, line in enumerate(page.lines[:MAX_PREAMBLE_LINES]):
        if delimiter := data_delimiter(page, line):
            cells = _filled_cells(line, delimiter)
            is_planar = len(cells) == 2 or (len(cells) == 3 and not re.search("[1-9]", cells[2]))
            if is_planar and all(map(stands_for_number, cells)):
                return index, delimiter
    return None


def _end_of_vertices(page: Page, delimiter: str, width: int) -> int:
    """Return the index of the line after the last vertex. Damaged rows there count as data, and so raise an error."""
    rows = [_filled_cells(line, delimiter) for line in page.lines]
    end = 1 + max(
        index
        for index, cells in enumerate(rows)
        if len(cells) == width and all(map(stands_for_number, cells))
    )
    while end < len(rows) and is_damaged_row(rows[end], width):
        end += 1
    return end


def _join_lednicer_sides(rows: Array) -> Array:
    """Reorder rows in Lednicer's layout into one loop, and return any others unchanged.

    The rows and the result have two columns. Two runs from the leading to the trailing edge count as that layout
    if a row of counts confirms it, or if they make no valid polygon as they stand.
    """
    if len(rows) < _MIN_LEDNICER_ROWS:
        return rows
    counts = rows[0]
    has_counts = (counts % 1 == 0).all() and (counts > 1).all() and counts[1] > rows[1:, 1].max()
    points = rows[1:] if has_counts else rows
    x = points[:, 0]
    chord_fraction = (x - x.min()) / (np.ptp(x) or 1)
    second_start = int(np.diff(chord_fraction).argmin()) + 1  # The second side starts where x falls furthest.
    distance_from_edges = max(
        chord_fraction[0],
        chord_fraction[second_start],
        1 - chord_fraction[second_start - 1],
        1 - chord_fraction[-1],
    )
    has_two_sides = distance_from_edges < _EDGE_TOLERANCE
    do_counts_agree = has_counts and abs(counts.sum() - len(points)) <= _POINT_COUNT_TOLERANCE
    if has_two_sides and (do_counts_agree or not shapely.is_valid(shapely.Polygon(rows))):
        return np.vstack([points[:second_start][::-1], points[second_start:]])
    return rows


def _without_slivers(vertices: Array) -> Array | None:
    """Return the vertices of the main piece of an outline that crosses itself, if the other pieces are negligible.

    Return None if the outline needs no repair, or cannot be repaired in this way.
    """
    if len(vertices) < 4:  # A triangle cannot cross itself.
        return None
    outline = shapely.Polygon(vertices)
    if shapely.is_valid(outline):
        return None
    # The valid geometry can be a collection that holds a multipolygon, so it is unpacked twice.
    geometries = shapely.get_parts(shapely.get_parts(shapely.make_valid(outline)))
    pieces = [geometry for geometry in geometries if geometry.area]
    if not pieces:
        return None
    largest = max(pieces, key=lambda piece: piece.area)
    total_area = sum(piece.area for piece in pieces)
    if largest.interiors or largest.area < (1 - _MAX_SLIVER_FRACTION) * total_area:
        return None
    return np.array(largest.exterior.coords)[:-1]
