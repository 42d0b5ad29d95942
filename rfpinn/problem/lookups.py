"""The entries of `tables`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.formula import limits
from rfpinn.problem.reader import Reader
from rfpinn.tables.interpolation import CUBIC, LINEAR, STEP, interpolate
from rfpinn.tables.reading import read_all_columns, read_table

_KINDS = (LINEAR, CUBIC, STEP)


def read_tables(reader: Reader, entries: Any) -> None:
    """Declare each as a function."""
    for key, entry in reader.named(entries, "tables").items():
        name = reader.new_name(key)
        if not isinstance(entry, dict):
            entry = {"rows" if isinstance(entry, list) else "file": entry}
        given = reader.mapping(entry, ("file", "columns", "sheet", "rows", "interpolation"))
        kind = given.get("interpolation") or LINEAR
        if kind not in _KINDS:
            reader.fail(kind, f"interpolation is one of {', '.join(_KINDS)}{suggestion(str(kind), _KINDS)}")
        rows = _rows(reader, key, given)
        if not 1 < rows.shape[1] <= limits.TABLE_ARGUMENTS + 1:
            reader.fail(
                key,
                f"a table has a column of values after 1 to {limits.TABLE_ARGUMENTS} of arguments, "
                f"but '{name}' has {rows.shape[1]} in all; name those that are meant under 'columns'",
            )
        try:
            reader.scope.tables[name] = interpolate(name, rows, kind), rows.shape[1] - 1
        except InputError as error:
            reader.fail(key, f"in the table '{name}', {error}")
        reader.written.setdefault("tables", {})[str(key)] = {"rows": rows, "interpolation": kind}


def _rows(reader: Reader, key: str, given: Any) -> Array:
    file, columns = given.get("file"), given.get("columns")
    if isinstance(file, str) == isinstance(given.get("rows"), list):
        reader.fail(key, "a table is either a file, or rows as in [[0, 1], [10, 2]]")
    if file is None:
        try:
            rows = np.array(given["rows"], dtype=float)
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.ndim != 2 or not np.isfinite(rows).all():
            reader.fail(key, "the rows of a table are lists of finite numbers, all of one length")
        return rows
    source = reader.table_file({"file": file, "sheet": given.get("sheet")}, ())
    if columns is None:
        table = read_all_columns(source)
    else:
        headings = list(columns.values()) if isinstance(columns, dict) else reader.listed(columns)
        if not all(isinstance(each, str) for each in headings) or len(set(headings)) < max(len(headings), 2):
            reader.fail(
                columns or key, "'columns' lists different headings: the arguments, and last the value"
            )
        table = read_table(replace(source, headings=dict(zip(headings, headings, strict=True))), headings)
        table = replace(table, columns={each: table.columns[each] for each in headings})
    reader.warnings += table.notes(source.path.name)
    return np.column_stack(list(table.columns.values()))
