"""Measured values, from a table or written out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.problem.reader import Reader
from rfpinn.tables.headings import listed
from rfpinn.tables.reading import read_table


def column_name(component: str) -> str:
    """In a heading, brackets hold a unit. So `re(p)` is `re_p` there."""
    return component.replace("(", "_").removesuffix(")")


def read_observations(
    reader: Reader, entry: Any, names: Sequence[str], region: Region, describe: Callable[[Array], str]
) -> tuple[Array, Array]:
    """The points, and at each a value or NaN for each of the named columns."""
    coordinates = list(reader.scope.coordinates)
    if reader.names_file(entry):
        columns = _from_file(reader, entry, coordinates, names)
    else:
        given = reader.mapping(entry, [*coordinates, *names], required=coordinates)
        try:
            table = np.array(
                [
                    [np.nan if x is None else float(x) for x in reader.listed(column)]
                    for column in given.values()
                ]
            )
        except (TypeError, ValueError):
            reader.fail(entry, "the columns of the observations must be lists of numbers of one length")
        columns = dict(zip(given, table, strict=True))
    points = np.column_stack([columns[name] for name in coordinates])
    values = np.column_stack([columns.get(name, np.full(len(points), np.nan)) for name in names])
    if np.isnan(values).all() or np.isinf(values).any():
        reader.fail(
            entry, f"the observations need finite values in a column named after a field ({', '.join(names)})"
        )
    is_read = ~np.isnan(values).all(axis=1) | region.contains(
        points
    )  # an exported grid has empty rows in its holes
    points, values = points[is_read], values[is_read]
    outside = np.flatnonzero(~region.contains(points))
    if len(outside):
        reader.fail(
            entry,
            f"{len(outside)} of {len(points)} observations lie outside the domain, "
            f"the first at {describe(points[outside[0]])}; are the units the same?",
        )
    return points, values


def _from_file(
    reader: Reader, entry: Any, coordinates: Sequence[str], names: Sequence[str]
) -> dict[str, Array]:
    file = reader.table_file(entry, [*coordinates, *names])
    table = read_table(file, coordinates, names)
    if not table.columns.keys() & names:
        reader.fail(
            entry,
            f"{file.path} has no column for a field ({', '.join(names)}). Its other columns are {listed(table.ignored) or 'none'}; "
            f"say which is meant under 'columns', as in {{{names[0]}: HEADING}}",
        )
    if table.ignored and not file.headings:
        reader.warnings.append(
            f"{file.path.name}: the columns {listed(table.ignored)} name no coordinate or field, and are not used"
        )
    reader.warnings += table.notes(file.path.name)
    return table.columns
