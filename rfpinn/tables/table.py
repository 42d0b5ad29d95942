"""This module defines the input and the output of reading a table: a `TableFile` and a `Table`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from rfpinn.arrays import Array


@dataclass(frozen=True)
class TableFile:
    """A TableFile names a file, and holds what the user has said about where the data are in it."""

    path: Path
    headings: Mapping[str, str] = field(default_factory=dict)
    """This maps a wanted name to the heading of its column, for the columns that the user has identified."""
    sheet: str | None = None
    """This names the sheet of a spreadsheet. With None, the first sheet that has the columns is read."""


@dataclass(frozen=True)
class Table:
    """A Table holds the numeric columns that were read from a file."""

    columns: dict[str, Array]
    """The columns are in the file's order, under the names that were asked for.

    Each has shape (rows,) and is in the file's own units. A missing value is NaN.
    """
    units: dict[str, str] = field(default_factory=dict)
    """This maps a name to the unit that the file states for its column, if it states one."""
    ignored: list[str] = field(default_factory=list)
    """These are the names of the file's other columns."""
    remarks: list[str] = field(default_factory=list)
    """Each remark tells the user of a decision that the reader took, such as leaving out a row of totals."""

    def notes(self, file_name: object) -> list[str]:
        """Return the warnings for the user, which are the remarks and a reminder that units are not converted."""
        notes = [f"{file_name}: {remark}" for remark in self.remarks]
        if self.units:
            units = ", ".join(f"{name} in {unit}" for name, unit in self.units.items())
            notes.append(f"{file_name} gives {units}; the numbers are used as they stand, with no conversion")
        return notes
