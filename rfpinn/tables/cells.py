"""This module splits a line of text into cells, and reads a cell as a number."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from string import ascii_uppercase
from typing import TypeAlias

from rfpinn.errors import InputError

MAX_QUOTED_LENGTH = 40
"""A message quotes at most this many characters of a cell."""

UNCALCULATED = "#UNCALCULATED!"
"""This text stands in for a spreadsheet's formula that has no stored value."""

SPREADSHEET_ERROR = re.compile(
    rf"#(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|ERROR)!|#{{3,}}\s*[,;\t])|{UNCALCULATED}",
    re.IGNORECASE,
)
"""A spreadsheet exports these in place of a number. They start with #, but they are damaged data and not comments."""

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
"""A number has an optional decimal point, and may mark its exponent with D, as Fortran does."""

_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
"""In a cell such as 1.234 or 12,500, the mark could be a thousands separator."""

_SPACE_DELIMITED_CELL = re.compile(
    r"""
      "[^"]*"                                   # quoted text
    | \d+[-./]\d+[-./]\d+[ ]\d+:\S+             # a date and a time
    | [^\s(\[]+                                 # a word or a number,
      (?:\s*(?:\([^)]*\)|\[[^\]]*\]))?          # with any unit in brackets
      (?:\s*@\s*\S+)?                           # and any parameter, as in COMSOL's "u (m/s) @ t=1"
    """,
    re.VERBOSE,
)
"""Where spaces separate the cells, these are the ways in which one cell may still hold spaces."""

LocatedCell: TypeAlias = tuple[int, str]
"""A located cell is the pair (line number, text), so that a message can say where the cell is."""


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of the line, without quotes. A space as the delimiter stands for any run of white space."""
    if delimiter == " ":
        return [cell.strip('"') for cell in _SPACE_DELIMITED_CELL.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def filled_columns(cells: Sequence[str]) -> list[int]:
    """Return the indices of the cells that are not empty."""
    return [index for index, cell in enumerate(cells) if cell]


def is_comment(line: str) -> bool:
    """Return whether the line starts with # or %, or is the fence of a Markdown code block."""
    text = line.lstrip()
    return text.startswith(("#", "%", "```")) and not SPREADSHEET_ERROR.match(text)


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.lstrip("'").replace(",", ".")))


def is_failed_number(cell: str) -> bool:
    """Return whether the cell is a spreadsheet's error value. #N/A is none, since people enter it to mark a gap."""
    return bool(SPREADSHEET_ERROR.fullmatch(cell)) and cell.upper() != "#N/A"


def stands_for_number(cell: str) -> bool:
    """Return whether the cell is a number, or takes the place of one in the layout of a table."""
    return is_number(cell) or is_failed_number(cell)


def column_letters(index: int) -> str:
    """Return a spreadsheet's name for a column: A for the index 0, Z for 25 and AA for 26."""
    leading, last = divmod(index, len(ascii_uppercase))
    return (column_letters(leading - 1) if leading else "") + ascii_uppercase[last]


def column_index(letters: str) -> int:
    """Invert `column_letters`."""
    leading = column_index(letters[:-1]) + 1 if letters[:-1] else 0
    return leading * len(ascii_uppercase) + ascii_uppercase.index(letters[-1])


def parse_number(cell: str, decimal_mark: str) -> float:
    """Return the number in the cell, or NaN. A leading apostrophe, which spreadsheets put before text, is ignored."""
    text = cell.lstrip("'").replace(decimal_mark, ".")
    if not _NUMBER.fullmatch(text):
        return float("nan")
    return float(text.lower().replace("d", "e"))


def detect_decimal_mark(source: str, cells: Sequence[LocatedCell], delimiter: str) -> str:
    """Return the decimal mark of the cells, "." or ",". If it is in doubt, raise an error that names `source`."""
    with_point = [(line_number, text) for line_number, text in cells if "." in text]
    with_comma = [(line_number, text) for line_number, text in cells if "," in text]
    if with_point and with_comma:
        line_number, comma_text = with_comma[0]
        _, point_text = with_point[0]
        raise InputError(
            f"{source}, line {line_number}: '{comma_text[:MAX_QUOTED_LENGTH]}' and '{point_text[:MAX_QUOTED_LENGTH]}' "
            "mix commas and points; use one decimal mark and no thousands separators"
        )
    mark = "," if with_comma else "."
    marked = with_comma or with_point
    # Semicolons go with decimal commas, and the rest with points. The other mark may group thousands.
    usual_mark = "," if delimiter == ";" else "."
    if mark != usual_mark and marked and all(_MAYBE_THOUSANDS.fullmatch(text) for _, text in marked):
        line_number, text = marked[0]
        raise InputError(
            f"{source}, line {line_number}: '{text}' could be a decimal or a number of thousands; "
            "remove the separator or add a digit"
        )
    return mark
