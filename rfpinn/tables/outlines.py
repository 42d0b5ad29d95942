"""A polygon's vertices: two named columns, or bare numbers as in the airfoil files of Selig and of Lednicer."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from rfpinn.arrays import Array
from rfpinn.tables.cells import is_comment, is_number, split
from rfpinn.tables.formats import Page, is_archive
from rfpinn.tables.headings import Wanted
from rfpinn.tables.reading import (
    PREAMBLE_LINES,
    NoHeader,
    data_delimiter,
    find_header,
    is_damaged_row,
    on_first_page,
    read_table,
)
from rfpinn.tables.rows import Header, read_rows
from rfpinn.tables.table import Table, TableFile

_NOSE = 0.05
"""Of the chord: both sides of an airfoil start this near its front, and end as near its back."""
_SLIVER = 1e-3
"""Of the area. Rounded coordinates make the sides of a sharp edge touch or cross, and cut off less than this."""


def read_outline(file: TableFile, names: Sequence[str]) -> Table:
    if file.headings or is_archive(file.path):
        table = read_table(file, names)
    else:
        table = on_first_page(file, lambda page: _on_page(page, names))
    remarks = list(table.remarks)
    vertices = _mended(_in_one_loop(np.column_stack([table.columns[name] for name in names])), remarks)
    return replace(table, columns=dict(zip(names, vertices.T, strict=True)), remarks=remarks)


def _on_page(page: Page, names: Sequence[str]) -> Table:
    wanted = Wanted(names)
    try:
        header = find_header(page, wanted)
        if len(header.cells) == _width_below(page, header):
            return read_rows(
                page, header, wanted.columns(f"{page.source}, line {header.start}", header.cells), names
            )
    except NoHeader as fault:
        return _bare(page, names, fault)
    try:  # it may be a title that mentions the names
        return _bare(page, names, NoHeader())
    except NoHeader:
        return read_rows(
            page, header, wanted.columns(f"{page.source}, line {header.start}", header.cells), names
        )


def _width_below(page: Page, header: Header) -> int:
    rows = (
        split(each, header.delimiter) for each in page.lines[header.start : header.start + PREAMBLE_LINES]
    )
    return next((len(cells) for cells in rows if any(map(is_number, cells))), 0)


def _bare(page: Page, names: Sequence[str], fault: NoHeader) -> Table:
    """Between a title and any closing remarks. A third column of zeros is passed over."""
    for start, line in enumerate(page.lines[:PREAMBLE_LINES]):  # noqa: B007
        delimiter = data_delimiter(page, line, 2, 2)
        cells = [each for each in split(line, delimiter) if each] if delimiter else []
        if (
            delimiter
            and all(map(is_number, cells))
            and (len(cells) == 2 or len(cells) == 3 and not re.search("[1-9]", cells[2]))
        ):
            break
    else:
        raise fault
    if page.delimiter is None and delimiter in " \t":  # tabs and spaces come mixed
        delimiter = " "
    while start and is_damaged_row(split(page.lines[start - 1], delimiter), len(cells)):
        start -= 1
    rows = [[cell for cell in split(each, delimiter) if cell] for each in page.lines]
    end = max(
        index + 1 for index, each in enumerate(rows) if len(each) == len(cells) and all(map(is_number, each))
    )
    while end < len(rows) and is_damaged_row(rows[end], len(cells)):
        end += 1
    first = next(index for index, each in enumerate(split(line, delimiter)) if each)
    header = Header(start, delimiter, [""] * (first + len(cells)))
    remarks = [
        f"line {number} and those after it hold no vertex, and are left out"
        for number, each in enumerate(page.lines[end:], end + 1)
        if any(split(each, delimiter)) and not is_comment(each)
    ]
    table = read_rows(
        replace(page, lines=page.lines[:end]),
        header,
        {name: first + index for index, name in enumerate(names)},
        names,
    )
    return replace(table, remarks=table.remarks + remarks[:1])


def _in_one_loop(vertices: Array) -> Array:
    """Lednicer gives the two sides' counts of points, and then each side from the nose."""
    if len(vertices) < 6:
        return vertices
    has_counts = (
        (vertices[0] % 1 == 0).all() and (vertices[0] > 1).all() and vertices[0, 1] > vertices[1:, 1].max()
    )
    points = vertices[1:] if has_counts else vertices
    along = (points[:, 0] - points[:, 0].min()) / (np.ptp(points[:, 0]) or 1)
    second = int(np.diff(along).argmin()) + 1
    is_from_nose = max(along[0], along[second], 1 - along[second - 1], 1 - along[-1]) < _NOSE
    is_counted = has_counts and abs(vertices[0].sum() - len(points)) <= 2
    if is_from_nose and (is_counted or not shapely.is_valid(shapely.Polygon(vertices))):
        return np.vstack([points[:second][::-1], points[second:]])
    return vertices


def _mended(vertices: Array, remarks: list[str]) -> Array:
    if len(vertices) < 4 or shapely.is_valid(outline := shapely.Polygon(vertices)):
        return vertices
    pieces = [each for each in shapely.get_parts(shapely.get_parts(shapely.make_valid(outline))) if each.area]
    largest = max(pieces, key=lambda each: each.area, default=None)
    if (
        largest is None
        or largest.interiors
        or largest.area < (1 - _SLIVER) * sum(each.area for each in pieces)
    ):
        return vertices
    remarks.append(
        "the outline touches or crosses itself at a thin edge, and the sliver beyond that is left out"
    )
    return np.array(largest.exterior.coords)[:-1]
