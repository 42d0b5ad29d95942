"""Lines of text as cells, and cells as numbers."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable

from rfpinn.errors import InputError

DELIMITERS = ("\t", ";", ",", "|", " ")
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "—"}
NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
)
SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#{3,}\s*[,;\t])", re.IGNORECASE)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets stays with the name before it, as in COMSOL's "u (m/s) @ t=1".
        return [
            cell.strip('"')
            for cell in re.findall(
                r'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\S+|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?(?:\s*@\s*\S+)?',
                line,
            )
        ]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "```")) and not SPREADSHEET_ERROR.match(line.lstrip())


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.lstrip("'").replace(",", ".")))


def as_number(cell: str, mark: str) -> float:
    """NaN if it is none."""
    text = cell.lstrip("'").replace(mark, ".")
    return float(text.lower().replace("d", "e")) if NUMBER.fullmatch(text) else float("nan")


def decimal_mark(source: str, numbered: Iterable[tuple[int, str]], delimiter: str) -> str:
    """From cells with the numbers of their lines."""
    cells = list(numbered)
    seen = {mark: [(number, cell) for number, cell in cells if mark in cell] for mark in ".,"}
    if seen["."] and seen[","]:
        (_, dotted), (number, cell) = seen["."][0], seen[","][0]
        raise InputError(
            f"{source}, line {number}: '{cell[:40]}' and '{dotted[:40]}' mix commas and points; use one decimal mark and no thousands separators"
        )
    mark = "," if seen[","] else "."
    # Semicolons go with decimal commas, and anything else with points; the other mark may group thousands.
    usual = (mark == ",") == (delimiter == ";")
    if not usual and seen[mark] and all(_GROUPED.fullmatch(cell) for _, cell in seen[mark]):
        number, cell = seen[mark][0]
        raise InputError(
            f"{source}, line {number}: '{cell}' could be a decimal or a number of thousands; remove the separator or add a digit"
        )
    return mark
