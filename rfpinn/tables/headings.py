"""Which heading stands for which name."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rfpinn.errors import InputError, suggestion
from rfpinn.formula.tokens import normal_name

_UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|/\s*(\S+))\s*(?:@.*)?$")
_PART = re.compile(r"(re|im)\((\w+)\)")
_POINTS = re.compile(r"(?:points|coordinates)[:_ ]?([012])", re.IGNORECASE)
"""ParaView's names for the coordinates."""
_TIMES = (
    "time",
    "timestamp",
    "time stamp",
    "time_stamp",
    "datetime",
    "date time",
    "date_time",
    "date/time",
    "date",
)
"""Each serves for t, unless an earlier one is there."""
_MOST_LISTED = 12


def name_and_unit(cell: str) -> tuple[str, str]:
    cell = cell.strip("'\" ")[:200]
    if part := _PART.fullmatch(cell):
        return normal_name(f"{part[1]}_{part[2]}"), ""
    match = _UNIT.search(cell)
    if match is None or not match.start() or _plain(cell) in _TIMES:
        return normal_name(cell), ""
    return normal_name(cell[: match.start()]), next(group for group in match.groups() if group is not None)


def _plain(cell: str) -> str:
    return " ".join(normal_name(cell).casefold().split())


def listed(cells: Sequence[str]) -> str:
    named = [f"'{each[:40]}'" for each in cells if each]
    return ", ".join(named[:_MOST_LISTED]) + (", ..." if len(named) > _MOST_LISTED else "")


@dataclass(frozen=True)
class Wanted:
    required: Sequence[str]
    optional: Sequence[str] = ()
    known: Sequence[str] = ()
    """Not read, but not mistaken for a wanted name either, as T could be for t."""
    headings: Mapping[str, str] | None = None

    def candidates(self, cells: Sequence[str]) -> dict[str, list[int]]:
        """For each name that has any, the columns that could be meant, by the first rule that gives some."""
        wanted, given = [*self.required, *self.optional], self.headings or {}
        names = [name_and_unit(each)[0] for each in cells]
        found = {
            name: self._mapped(heading, cells, names) for name, heading in given.items() if name in wanted
        }
        taken = {index for each in found.values() for index in each}
        free = {
            index: name for index, name in enumerate(names) if index not in taken and name not in self.known
        }
        loose = {index: name for index, name in free.items() if name not in wanted}
        for name in (each for each in wanted if each not in given):
            found[name] = (
                [index for index, each in free.items() if each == name]
                or [index for index, each in loose.items() if each.casefold() == name.casefold()]
                or self._by_custom(name, loose)
            )
        return {name: columns for name, columns in found.items() if columns}

    @staticmethod
    def _mapped(heading: str, cells: Sequence[str], names: Sequence[str]) -> list[int]:
        """A heading may be given with its unit or without."""
        return (
            [index for index, each in enumerate(cells) if each.split() == heading.split()]
            or [index for index, each in enumerate(names) if each == normal_name(heading)]
            or [
                index
                for index, pair in enumerate(zip(cells, names, strict=True))
                if _plain(heading) in map(_plain, pair)
            ]
        )

    def _by_custom(self, name: str, loose: Mapping[int, str]) -> list[int]:
        if name == "t":
            found = ([index for index, each in loose.items() if _plain(each) == word] for word in _TIMES)
            return next(filter(None, found), [])
        if name not in self.required:
            return []
        axis = "xyz".index(name) if name in ("x", "y", "z") else self.required.index(name)
        return [
            index
            for index, each in loose.items()
            if (match := _POINTS.fullmatch(each)) and int(match[1]) == axis
        ]

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *(self.headings or ())]))

    def columns(self, place: str, cells: Sequence[str]) -> dict[str, int]:
        """In the file's order."""
        found, owners = self.candidates(cells), dict[int, str]()
        if any(name not in found for name in self.needed):
            raise self.missing(place, cells)
        for name, (index, *others) in found.items():
            if others:
                raise InputError(
                    f"{place}: more than one column is named '{(self.headings or {}).get(name, name)}'"
                )
            if owners.setdefault(index, name) != name:
                raise InputError(
                    f"{place}: the column '{cells[index]}' could be either {owners[index]} or {name}; spell it exactly"
                )
        return {owners[index]: index for index in sorted(owners)}

    def missing(self, place: str, cells: Sequence[str]) -> InputError:
        name = next(each for each in self.needed if each not in self.candidates(cells))
        heading = (self.headings or {}).get(name, name)
        if not any(cells):
            return InputError(
                f"{place} has no column '{heading}': it needs a header line that names {listed(self.needed)}"
            )
        advice = (
            suggestion(heading, cells) or f"; say which is meant under 'columns', as in {{{name}: HEADING}}"
        )
        return InputError(f"{place} has no column '{heading}'. Its columns are {listed(cells)}{advice}")
