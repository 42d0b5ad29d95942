"""This module decides which column of a table holds each wanted name.

A heading is the text at the top of a column, such as `Depth (m)`. It consists of a name and perhaps a unit.
The header is the line of all headings.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rfpinn.errors import InputError, suggestion
from rfpinn.formula.tokens import normalise_name
from rfpinn.tables.cells import MAX_QUOTED_LENGTH

_UNIT_SUFFIX = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|/\s*(\S+))\s*(?:@.*)?$")
"""A unit ends a heading as `(m)`, `[m]` or `/m`. COMSOL may add a parameter after it, as in `@ t=1`."""

_COMPLEX_PART = re.compile(r"(re|im)\((\w+)\)")
"""In `re(p)` and `im(p)` the brackets hold no unit. These headings have the names re_p and im_p."""

_PARAVIEW_COORDINATE = re.compile(r"(?:points|coordinates)[:_ ]?([012])", re.IGNORECASE)
"""ParaView exports the coordinates under names such as `Points:0`."""

_TIME_NAMES = (
    "time", "timestamp", "time stamp", "time_stamp",
    "datetime", "date time", "date_time", "date/time", "date",
)  # fmt: skip
"""A column with one of these names serves as t. If there are several, the earliest in this list wins."""

_MAX_HEADING_LENGTH = 200
"""Only this many characters of a heading are examined, which caps the time that the search for a unit takes."""

_MAX_LISTED_HEADINGS = 12
"""A message lists at most this many headings."""


class Heading(NamedTuple):
    """A Heading is the name of a column and its unit, which is empty if none is stated."""

    name: str
    unit: str = ""


def parse_heading(cell: str) -> Heading:
    text = cell.strip("'\" ")[:_MAX_HEADING_LENGTH]
    if part := _COMPLEX_PART.fullmatch(text):
        return Heading(normalise_name(f"{part[1]}_{part[2]}"))
    suffix = _UNIT_SUFFIX.search(text)
    if suffix is None or suffix.start() == 0 or _fold(text) in _TIME_NAMES:  # "Date/Time" has no unit.
        return Heading(normalise_name(text))
    unit = next(group for group in suffix.groups() if group is not None)
    return Heading(normalise_name(text[: suffix.start()]), unit)


def _fold(text: str) -> str:
    """Return a form of the text in which letter case, spacing and Unicode variants do not matter."""
    return " ".join(normalise_name(text).casefold().split())


def quoted_list(names: Sequence[str]) -> str:
    """Return the names that are not empty as a quoted list for a message, cut short if it is long."""
    quoted = [f"'{name[:MAX_QUOTED_LENGTH]}'" for name in names if name]
    ellipsis = ", ..." if len(quoted) > _MAX_LISTED_HEADINGS else ""
    return ", ".join(quoted[:_MAX_LISTED_HEADINGS]) + ellipsis


@dataclass(frozen=True)
class ColumnRequest:
    """A ColumnRequest says which names are wanted from a table, and finds their columns in a header."""

    required: Sequence[str]
    """Each of these names must have a column, with a number in every row."""
    optional: Sequence[str] = ()
    """These names are read if they have a column, which may have gaps."""
    reserved: Sequence[str] = ()
    """These names are not read, but neither are they mistaken for a wanted name, as T could be for t."""
    headings: Mapping[str, str] = field(default_factory=dict)
    """This maps a name to the heading that the user gave for it. Such a name must have a column too."""

    @property
    def mandatory(self) -> list[str]:
        """A header must have a column for each of these names."""
        return list(dict.fromkeys([*self.required, *self.headings]))

    def candidates(self, cells: Sequence[str]) -> dict[str, list[int]]:
        """Return the indices of the columns that each wanted name could mean. Names with none are left out.

        The user's headings claim their columns first. Any other name takes the first of these rules that
        gives it a column: the same name, the same name in other letter case, or a conventional name such as
        "Time" for t.
        """
        wanted = [*self.required, *self.optional]
        column_names = [parse_heading(cell).name for cell in cells]
        matches = {
            name: _columns_with_heading(heading, cells, column_names)
            for name, heading in self.headings.items()
            if name in wanted
        }
        claimed = {index for indices in matches.values() for index in indices}
        available = {
            index: name
            for index, name in enumerate(column_names)
            if index not in claimed and name not in self.reserved
        }
        # A column that bears one wanted name exactly is never an inexact match for another.
        unmatched = {index: name for index, name in available.items() if name not in wanted}
        for name in wanted:
            if name not in self.headings:
                matches[name] = (
                    [index for index, other in available.items() if other == name]
                    or [index for index, other in unmatched.items() if other.casefold() == name.casefold()]
                    or self._conventional_columns(name, unmatched)
                )
        return {name: indices for name, indices in matches.items() if indices}

    def _conventional_columns(self, name: str, column_names: Mapping[int, str]) -> list[int]:
        """Return the columns that bear a usual name for time, or ParaView's name for a required coordinate."""
        if name == "t":
            for time_name in _TIME_NAMES:
                if indices := [index for index, other in column_names.items() if _fold(other) == time_name]:
                    return indices
            return []
        if name not in self.required:
            return []
        axis = "xyz".index(name) if name in ("x", "y", "z") else self.required.index(name)
        return [
            index
            for index, other in column_names.items()
            if (match := _PARAVIEW_COORDINATE.fullmatch(other)) and int(match[1]) == axis
        ]

    def resolve(self, location: str, cells: Sequence[str]) -> dict[str, int]:
        """Return the one column of each name that has any, in the file's order. Errors start with `location`."""
        candidates = self.candidates(cells)
        if any(name not in candidates for name in self.mandatory):
            raise InputError(self.missing_column_message(location, cells))
        name_of_column: dict[int, str] = {}
        for name, indices in candidates.items():
            if len(indices) > 1:
                raise InputError(
                    f"{location}: more than one column is named '{self.headings.get(name, name)}'"
                )
            index = indices[0]
            if index in name_of_column:
                raise InputError(
                    f"{location}: the column '{cells[index]}' could be either {name_of_column[index]} or {name}; "
                    "spell it exactly"
                )
            name_of_column[index] = name
        return {name_of_column[index]: index for index in sorted(name_of_column)}

    def missing_column_message(self, location: str, cells: Sequence[str]) -> str:
        """Describe the first mandatory name that the header `cells` lacks. It must lack one."""
        candidates = self.candidates(cells)
        name = next(name for name in self.mandatory if name not in candidates)
        heading = self.headings.get(name, name)
        if not any(cells):
            return f"{location} has no column '{heading}': it needs a header line that names {quoted_list(self.mandatory)}"
        advice = (
            suggestion(heading, cells) or f"; say which is meant under 'columns', as in {{{name}: HEADING}}"
        )
        return f"{location} has no column '{heading}'. Its columns are {quoted_list(cells)}{advice}"


def _columns_with_heading(heading: str, cells: Sequence[str], column_names: Sequence[str]) -> list[int]:
    """Find a heading that the user gave: as it stands, else without the unit, else either way in any letter case."""
    if with_unit := [index for index, cell in enumerate(cells) if cell.split() == heading.split()]:
        return with_unit
    if without_unit := [index for index, name in enumerate(column_names) if name == normalise_name(heading)]:
        return without_unit
    return [
        index
        for index, cell in enumerate(cells)
        if _fold(heading) in (_fold(cell), _fold(column_names[index]))
    ]
