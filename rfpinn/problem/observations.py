"""This module reads the entry `observations`: measured values of the fields, from a table file or written out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.problem.components import Role
from rfpinn.problem.reader import Reader, as_list
from rfpinn.problem.variables import Variables
from rfpinn.tables.headings import quoted_list
from rfpinn.tables.reading import read_table


class Observations(NamedTuple):
    """Observations are measured values at points of the region, all in the user's units."""

    points: Array
    """The points have shape (points, coordinates)."""
    values: Array
    """The values have shape (points, components), with NaN where a component was not measured."""


def read_observations(
    variables: Variables, entry: Any, describe_point: Callable[[Array], str]
) -> Observations | None:
    """Return the observations, or None if the problem has none."""
    if entry is None:
        return None
    reader = variables.reader
    coordinates = list(variables.scope.coordinates)
    fields = [
        _column_name(component.name) for component in variables.components if component.role is Role.FIELD
    ]
    read_columns = _read_file_columns if reader.is_file_reference(entry) else _read_inline_columns
    columns = read_columns(reader, entry, coordinates, fields)

    points = np.column_stack([columns[name] for name in coordinates])
    unmeasured = np.full(len(points), np.nan)
    values = np.column_stack([columns.get(name, unmeasured) for name in fields])
    if np.isnan(values).all() or np.isinf(values).any():
        reader.fail(
            entry,
            f"the observations need finite values in a column named after a field ({', '.join(fields)})",
        )

    # An exported grid has empty rows in the holes of the geometry, and those are dropped.
    is_inside = variables.region.contains(points)
    is_measured = ~np.isnan(values).all(axis=1)
    outside = points[is_measured & ~is_inside]
    if len(outside):
        reader.fail(
            entry,
            f"{len(outside)} of {(is_measured | is_inside).sum()} observations lie outside the domain, "
            f"the first at {describe_point(outside[0])}; are the units the same?",
        )
    points = points[is_inside]
    values = values[is_inside]

    reader.resolved_entries["observations"] = _as_entry([*coordinates, *fields], np.hstack([points, values]))
    auxiliary_count = len(variables.components) - len(fields)
    return Observations(points, np.pad(values, ((0, 0), (0, auxiliary_count)), constant_values=np.nan))


def _column_name(component_name: str) -> str:
    """Return the heading for a component. Brackets in a heading hold a unit, so `re(p)` becomes `re_p`."""
    return component_name.replace("(", "_").removesuffix(")")


def _as_entry(names: Sequence[str], table: Array) -> dict[str, list[float | None]]:
    """Write out a table of shape (rows, names) as a problem file would have it, with None for NaN."""
    return {
        name: [None if np.isnan(value) else value for value in column]
        for name, column in zip(names, table.T.tolist(), strict=True)
    }


def _read_inline_columns(
    reader: Reader, entry: Any, coordinates: Sequence[str], fields: Sequence[str]
) -> dict[str, Array]:
    columns = reader.mapping(entry, [*coordinates, *fields], required=coordinates)
    try:
        table = np.array(
            [
                [np.nan if cell is None else float(cell) for cell in as_list(column)]
                for column in columns.values()
            ]
        )
    except (TypeError, ValueError):
        reader.fail(entry, "the columns of the observations must be lists of numbers of one length")
    return dict(zip(columns, table, strict=True))


def _read_file_columns(
    reader: Reader, entry: Any, coordinates: Sequence[str], fields: Sequence[str]
) -> dict[str, Array]:
    file = reader.table_file(entry, [*coordinates, *fields])
    table = read_table(file, coordinates, fields)
    if table.columns.keys().isdisjoint(fields):
        reader.fail(
            entry,
            f"{file.path} has no column for a field ({', '.join(fields)}). "
            f"Its other columns are {quoted_list(table.ignored) or 'none'}; "
            f"say which is meant under 'columns', as in {{{fields[0]}: HEADING}}",
        )
    if table.ignored and not file.headings:
        reader.warnings.append(
            f"{file.path.name}: the columns {quoted_list(table.ignored)} name no coordinate or field, and are not used"
        )
    reader.warnings += table.notes(file.path.name)
    return table.columns
