"""These functions read the numeric tables of a problem: observations, tabulated functions and evaluation points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.tables.formats import Page, is_npz, read_npz, read_pages
from rfpinn.tables.header_search import HeaderNotFound, find_header, find_numeric_block
from rfpinn.tables.headings import ColumnRequest, parse_heading
from rfpinn.tables.rows import read_columns, read_requested_columns
from rfpinn.tables.table import Table, TableFile

_MAX_REPORTED_SHEETS = 8
"""If no sheet has the columns, the message says what is wrong with at most this many."""


def read_table(
    file: TableFile, required: Sequence[str], optional: Sequence[str] = (), reserved: Sequence[str] = ()
) -> Table:
    """Read the columns with the given names.

    A `required` column must exist and be complete. An `optional` one may be absent, or have missing values. A
    `reserved` name is not read, but neither is its column mistaken for a wanted one, as T could be for t.
    """
    request = ColumnRequest(required=required, optional=optional, reserved=reserved, headings=file.headings)
    if is_npz(file.path):
        return _read_npz_columns(file, request)
    return read_first_suitable_page(
        file, lambda page: read_requested_columns(page, find_header(page, request), request)
    )


def read_all_columns(file: TableFile) -> Table:
    """Read every column, each of which must be complete.

    The columns are named by their headings if those are all present and distinct, and otherwise "1", "2", ...
    """
    if is_npz(file.path):
        return _read_npz_columns(file, request=None)
    return read_first_suitable_page(file, _read_all_columns_of_page)


def _read_all_columns_of_page(page: Page) -> Table:
    header, indices = find_numeric_block(page)
    names = [parse_heading(header.cells[index]).name for index in indices]
    if len(set(names)) < len(names) or not all(names):
        names = [str(index + 1) for index in indices]
    return read_columns(page, header, dict(zip(names, indices, strict=True)), required=names)


def read_first_suitable_page(file: TableFile, read_page: Callable[[Page], Table]) -> Table:
    """Return the table of the first page for which `read_page` does not raise `HeaderNotFound`.

    A page is a whole text file, or one sheet of a spreadsheet.
    """
    pages = read_pages(file)
    refusals = []
    for page in pages:
        try:
            table = read_page(page)
        except HeaderNotFound as error:
            refusals.append(str(error))
            continue
        if len(pages) == 1:
            return table
        sheet = page.source.removeprefix(f"{file.path}, ")
        return replace(table, remarks=[f"{sheet} is read; name another under 'sheet'", *table.remarks])
    raise HeaderNotFound("\n".join(refusals[:_MAX_REPORTED_SHEETS]))


def _read_npz_columns(file: TableFile, request: ColumnRequest | None) -> Table:
    """Read the requested arrays, or all if there is no request.

    The arrays must all have the same shape, and each is flattened to a column.
    """
    arrays = read_npz(file)
    array_names = list(arrays)
    if request is None:
        selection = {name: name for name in array_names}
    else:
        indices = request.resolve(str(file.path), array_names)
        selection = {name: array_names[index] for name, index in indices.items()}
    if not selection:
        raise InputError(f"{file.path} holds no arrays")
    shape = arrays[next(iter(selection.values()))].shape
    columns: dict[str, Array] = {}
    for name, array_name in selection.items():
        array = arrays[array_name]
        is_real = array.dtype.kind in "fiu"
        if not is_real or array.shape != shape or not array.size:
            raise InputError(
                f"{file.path}: the arrays must hold real numbers and have one shape, and '{array_name}' does not"
            )
        columns[name] = array.astype(float).ravel()
        is_finite = np.isfinite(columns[name])
        if (request is None or name in request.required) and not is_finite.all():
            raise InputError(f"{file.path}: '{array_name}' is not finite at entry {is_finite.argmin()}")
    return Table(columns=columns, ignored=[name for name in array_names if name not in selection.values()])
