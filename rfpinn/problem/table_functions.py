"""This module reads the section `tables`, whose entries become functions by interpolation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.formula import limits
from rfpinn.problem.reader import Reader, as_list
from rfpinn.tables.interpolants import CUBIC, LINEAR, STEP
from rfpinn.tables.interpolation import interpolate
from rfpinn.tables.reading import read_all_columns, read_table

_INTERPOLATIONS = (LINEAR, CUBIC, STEP)


def declare_tables(reader: Reader, section: Any) -> None:
    """Declare each table as a function. Its last column is the value, and the others are the arguments."""
    for key, entry in reader.section(section, "tables").items():
        name = reader.valid_name(key)
        if isinstance(entry, list):
            entry = {"rows": entry}
        elif not isinstance(entry, dict):
            entry = {"file": entry}
        options = reader.mapping(entry, ("file", "columns", "sheet", "rows", "interpolation"))
        interpolation = options.get("interpolation") or LINEAR
        if interpolation not in _INTERPOLATIONS:
            advice = suggestion(str(interpolation), _INTERPOLATIONS)
            reader.fail(interpolation, f"interpolation is one of {', '.join(_INTERPOLATIONS)}{advice}")

        rows = _read_rows(reader, key, options)
        argument_count = rows.shape[1] - 1
        if not 1 <= argument_count <= limits.MAX_TABLE_ARGUMENTS:
            reader.fail(
                key,
                f"a table has a column of values after 1 to {limits.MAX_TABLE_ARGUMENTS} of arguments, "
                f"but '{name}' has {rows.shape[1]} in all; name those that are meant under 'columns'",
            )
        try:
            reader.scope.tables[name] = (interpolate(name, rows, interpolation), argument_count)
        except InputError as error:
            reader.fail(key, f"in the table '{name}', {error}")
        resolved = reader.resolved_entries.setdefault("tables", {})
        resolved[str(key)] = {"rows": rows, "interpolation": interpolation}


def _read_rows(reader: Reader, key: str, options: Mapping[str, Any]) -> Array:
    """Return the table's numbers, with shape (rows, columns)."""
    has_file = isinstance(options.get("file"), str)
    has_rows = isinstance(options.get("rows"), list)
    if has_file == has_rows:
        reader.fail(key, "a table is either a file, or rows as in [[0, 1], [10, 2]]")
    if options.get("file") is None:
        return _read_inline_rows(reader, key, options["rows"])
    return _read_file_rows(reader, key, options)


def _read_inline_rows(reader: Reader, key: str, entry: list[Any]) -> Array:
    message = "the rows of a table are lists of finite numbers, all of one length"
    try:
        rows = np.array(entry, dtype=float)
    except (TypeError, ValueError):
        reader.fail(key, message)
    if rows.ndim != 2 or not np.isfinite(rows).all():
        reader.fail(key, message)
    return rows


def _read_file_rows(reader: Reader, key: str, options: Mapping[str, Any]) -> Array:
    """Read the columns listed under `columns`, in that order, or else all columns of the file."""
    file = reader.table_file({"file": options["file"], "sheet": options.get("sheet")}, names=())
    selection = options.get("columns")
    if selection is None:
        table = read_all_columns(file)
    else:
        headings = list(selection.values()) if isinstance(selection, dict) else as_list(selection)
        are_texts = all(isinstance(heading, str) for heading in headings)
        if not are_texts or len(headings) < 2 or len(set(headings)) < len(headings):
            reader.fail(
                selection or key, "'columns' lists different headings: the arguments, and last the value"
            )
        table = read_table(replace(file, headings={heading: heading for heading in headings}), headings)
        table = replace(table, columns={heading: table.columns[heading] for heading in headings})
    reader.warnings += table.notes(file.path.name)
    return np.column_stack(list(table.columns.values()))
