"""The one reader of numeric tables: observations, functions, points and polygons, as people save them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.files import read_text
from rfpinn.formula import limits
from rfpinn.formula.tokens import normal_name

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "—"}
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|/\s*(\S+))\s*(?:@.*)?$")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#{3,}\s*[,;\t])", re.IGNORECASE)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_PREAMBLE_LINES = 200


@dataclass(frozen=True)
class Table:
    columns: dict[str, Array]
    """By the name that was asked for, in the file's order. An empty cell is NaN."""
    units: dict[str, str]
    ignored: list[str]

    def notes(self, file: str) -> list[str]:
        units = ", ".join(f"{name} in {unit}" for name, unit in self.units.items())
        return (
            [f"{file} gives {units}; the numbers are used as they stand, with no conversion"] if units else []
        )


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    headerless: bool = False,
    known: Sequence[str] = (),
) -> Table:
    """The named columns of a file. With `headerless`, bare numbers are the required columns in order.

    `known` names are not read, but are not mistaken for a wanted one either, as T could be for t.
    """
    lines = read_text(path, limits.TABLE_BYTES).translate(_TYPOGRAPHY).split("\n")
    start, delimiter, header = _find_header(path, lines, required, headerless)
    names, units = zip(*map(_name_and_unit, header), strict=True)
    found = _match(path, start, [name * (name not in known) for name in names], [*required, *optional])
    if missing := [name for name in required if name not in found]:
        raise InputError(f"{path}, line {start}: the header has no column '{missing[0]}'")
    values = _read_plain(lines[start:], delimiter, len(header), list(found.values()))
    if values is None:
        values = _read_carefully(path, lines, start, delimiter, len(header), found, required)
    if not len(values):
        raise InputError(f"{path} has no rows of numbers below its header")
    return Table(
        dict(zip(found, values.T, strict=True)),
        {name: units[index] for name, index in found.items() if units[index]},
        [name for index, name in enumerate(names) if name and index not in found.values()],
    )


def read_named_columns(path: Path, headings: Sequence[str]) -> Table:
    """In the order given. A heading may have its unit, or leave it out."""
    names = [_name_and_unit(each)[0] for each in headings]
    table = read_table(path, names)
    return Table({name: table.columns[name] for name in names}, table.units, table.ignored)


def read_all_columns(path: Path) -> Table:
    """Every column in order, under its heading or else its number."""
    lines = read_text(path, limits.TABLE_BYTES).translate(_TYPOGRAPHY).split("\n")
    start, delimiter, width = _first_numbers(path, lines)
    above = [_split(line.lstrip("#% "), delimiter) for line in lines[:start]]
    headers = [
        cells[:width] for cells in above if len(cells) >= width and not any(cells[width:]) and any(cells)
    ]
    cells = next((each for each in headers[::-1] if not _is_units(each)), [""] * width)
    names, units = zip(*map(_name_and_unit, cells), strict=True)
    if len(set(names)) < width or not all(names):
        names = tuple(str(index + 1) for index in range(width))
    values = _read_plain(lines[start:], delimiter, width, list(range(width)))
    if values is None:
        found = {name: index for index, name in enumerate(names)}
        values = _read_carefully(path, lines, start, delimiter, width, found, names)
    return Table(
        dict(zip(names, values.T, strict=True)),
        {name: unit for name, unit in zip(names, units, strict=True) if unit},
        [],
    )


def _first_numbers(path: Path, lines: list[str]) -> tuple[int, str, int]:
    """The first line of data, its delimiter and its number of cells."""
    for index, line in enumerate(lines[:_PREAMBLE_LINES]):
        delimiter = _data_delimiter(line, 2, 2)
        width = 0 if delimiter is None else sum(map(bool, _split(line, delimiter)))
        if delimiter is not None and (bare := _bare_start(lines, index, width)):
            return *bare, width
    raise InputError(
        f"{path} has no row of two or more numbers and nothing else; if it has other columns too, "
        "name those that are meant under 'columns'"
    )


def _is_units(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[(\[].*[)\]]|-", cell) for cell in cells)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets stays with the name before it, as in COMSOL's "u (m/s) @ t=1".
        return [
            cell.strip('"')
            for cell in re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?(?:\s*@\s*\S+)?', line)
        ]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _name_and_unit(cell: str) -> tuple[str, str]:
    cell = cell.strip("'\" ")[:200]
    match = _UNIT.search(cell)
    if match is None or not match.start():
        return normal_name(cell), ""
    return normal_name(cell[: match.start()]), next(group for group in match.groups() if group is not None)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "```")) and not _SPREADSHEET_ERROR.match(line.lstrip())


def _data_delimiter(line: str, columns: int, least: int) -> str | None:
    """The delimiter with which the line has `columns` cells or more, `least` of them numbers."""
    for delimiter in _DELIMITERS:
        cells = _split(line, delimiter)
        numbers = sum(bool(_NUMBER.fullmatch(cell.replace(",", "."))) for cell in cells)
        if len(cells) >= columns and numbers >= least and not _is_comment(line):
            return delimiter
    return None


def _bare_start(lines: list[str], first: int, columns: int) -> tuple[int, str] | None:
    """Where rows without a header begin, given the first whole one. A damaged row above it is no title."""
    delimiter = _data_delimiter(lines[first], columns, columns)
    if delimiter is None or sum(map(bool, _split(lines[first], delimiter))) != columns:
        return None
    while (
        first
        and _data_delimiter(lines[first - 1], columns, 1) == delimiter
        and len(_split(lines[first - 1], delimiter)) == columns
    ):
        first -= 1
    return first, delimiter


def _find_header(
    path: Path, lines: list[str], required: Sequence[str], headerless: bool
) -> tuple[int, str, list[str]]:
    """The first line of data, the delimiter, and the header's cells."""
    wanted, nearest = {name.casefold() for name in required}, (0, [""])
    candidates = []
    for index, line in enumerate(lines[:_PREAMBLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("#% "), delimiter)
            names = [_name_and_unit(cell)[0] for cell in cells]
            hits = len(wanted & {name.casefold() for name in names})
            if hits == len(wanted) and (len(cells) > 1 or delimiter == " "):
                candidates.append((index + 1, delimiter if len(cells) > 1 else "\t", cells))
                break
            if (hits, len(names)) > (nearest[0], len(nearest[1])) and hits:
                nearest = hits, names
        else:
            if candidates and _data_delimiter(line, len(required), len(required)):
                return candidates[
                    -1
                ]  # a title may mention the names too; the header is the last line that does
            if headerless and not nearest[0] and (bare := _bare_start(lines, index, len(required))):
                return *bare, list(required)
    if candidates:
        return candidates[0]
    missing = next(
        (name for name in required if name.casefold() not in map(str.casefold, nearest[1])), required[0]
    )
    listed = ", ".join(required[:6]) + (", ..." if len(required) > 6 else "")
    raise InputError(
        f"{path} has no column '{missing}': it needs a header line that names {listed}{suggestion(missing, nearest[1])}"
    )


def _match(path: Path, line: int, names: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """Each wanted name's column. Letter case is ignored only where that leaves no doubt."""
    found = {}
    folded = [name.casefold() for name in wanted]
    for name in wanted:
        columns = [index for index, cell in enumerate(names) if cell == name]
        if not columns:
            columns = [
                index
                for index, cell in enumerate(names)
                if cell.casefold() == name.casefold() and cell not in wanted
            ]
            if columns and folded.count(name.casefold()) > 1:
                raise InputError(
                    f"{path}, line {line}: the column '{names[columns[0]]}' could be either of two names that differ only in case; spell it exactly"
                )
        if len(columns) > 1:
            raise InputError(f"{path}, line {line}: more than one column is named '{name}'")
        if columns:
            found[name] = columns[0]
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _read_plain(lines: list[str], delimiter: str, width: int, columns: list[int]) -> Array | None:
    """The fast way, for comma-separated plain numbers in every cell."""
    if delimiter != "," or not any(line.strip() for line in lines):
        return None
    try:
        values = np.loadtxt(io.StringIO("\n".join(lines)), delimiter=",", comments=None, ndmin=2)
    except ValueError:
        return None
    return values[:, columns] if values.shape[1] == width and np.isfinite(values).all() else None


def _read_carefully(
    path: Path,
    lines: list[str],
    start: int,
    delimiter: str,
    width: int,
    found: dict[str, int],
    required: Sequence[str],
) -> Array:
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines[start:], start + 1):
        cells = _split(line, delimiter)
        if not any(cells) or _is_comment(line):
            continue
        if any(cells[width:]) or delimiter == " " and len(cells) < width:
            advice = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
            raise InputError(f"{path}, line {number}: {len(cells)} cells under a header of {width}{advice}")
        cells = [(cells + [""] * width)[index] for index in found.values()]
        if rows or not _is_units(cells):
            rows.append((number, cells))
    mark = _decimal_mark(path, rows, delimiter)
    values = np.full((len(rows), len(found)), np.nan)
    for row, (number, cells) in enumerate(rows):
        for column, (name, cell) in enumerate(zip(found, cells, strict=True)):
            if cell.casefold() in _MISSING and name not in required:
                continue
            text = cell.lstrip("'").replace(mark, ".")
            if _NUMBER.fullmatch(text):
                values[row, column] = float(text.lower().replace("d", "e"))
            if not np.isfinite(values[row, column]):
                cause = f"'{cell[:40]}' is not a plain finite number" if cell else "the cell is empty"
                raise InputError(f"{path}, line {number}, column '{name}': {cause}")
    return values


def _decimal_mark(path: Path, rows: list[tuple[int, list[str]]], delimiter: str) -> str:
    seen = {
        mark: [(number, cell) for number, cells in rows for cell in cells if mark in cell] for mark in ".,"
    }
    if seen["."] and seen[","]:
        (_, dotted), (number, cell) = seen["."][0], seen[","][0]
        raise InputError(
            f"{path}, line {number}: '{cell[:40]}' and '{dotted[:40]}' mix commas and points; use one decimal mark and no thousands separators"
        )
    mark = "," if seen[","] else "."
    # Semicolons go with decimal commas, and anything else with points; the other mark may group thousands.
    usual = (mark == ",") == (delimiter == ";")
    if not usual and seen[mark] and all(_GROUPED.fullmatch(cell) for _, cell in seen[mark]):
        number, cell = seen[mark][0]
        raise InputError(
            f"{path}, line {number}: '{cell}' could be a decimal or a number of thousands; remove the separator or add a digit"
        )
    return mark
