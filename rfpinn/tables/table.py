"""What is asked of a table file, and what comes back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from rfpinn.arrays import Array


@dataclass(frozen=True)
class TableFile:
    path: Path
    headings: Mapping[str, str] = field(default_factory=dict)
    """For a wanted name, the heading of its column, where the user has said which."""
    sheet: str | None = None


@dataclass(frozen=True)
class Table:
    columns: dict[str, Array]
    """By the name that was asked for, in the file's order. An empty cell is NaN."""
    units: dict[str, str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """What the reader did that the user should know of."""

    def notes(self, file: object) -> list[str]:
        units = ", ".join(f"{name} in {unit}" for name, unit in self.units.items())
        found = [f"{file}: {each}" for each in self.remarks]
        return (
            [*found, f"{file} gives {units}; the numbers are used as they stand, with no conversion"]
            if units
            else found
        )
