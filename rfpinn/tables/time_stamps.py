"""This module reads dates and clock times, and converts a column of them to seconds from the earliest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.tables.cells import MAX_QUOTED_LENGTH, LocatedCell

_MONTH_NAMES = "january february march april may june july august september october november december"

_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3])
}
"""A month may be written as its English name, or as the first three letters of that."""

_TIME_STAMP = re.compile(
    r"""
    (?:
        (?P<date>
            \d{1,4} (?P<separator>[-/.]) (?:\d{1,2}|[a-z]{3,9}) (?P=separator) \d{1,4}    # 2024-05-01
          | \d{1,2} [ ] [a-z]{3,9} [ ] \d{4}                                              # 1 may 2024
        )
        (?: t | ,?[ ]+ | $ )
    )?
    (?:
        (?P<hour>\d{1,4}) : (?P<minute>[0-5]\d) (?: : (?P<second>[0-5]\d(?:[.,]\d+)?) )?
        [ ]* (?P<am_pm>[ap]m)?
        [ ]* (?: z | utc | (?P<zone_sign>[-+]) (?P<zone_hours>\d\d) :? (?P<zone_minutes>\d\d)? )?
    )?
    """,
    re.VERBOSE,
)
"""A time stamp in lower case is a date, a clock time, or both. The hour may exceed 24, as it does in a duration."""

_SECONDS_PER_DAY = 86400.0

_ASSUMED_CENTURY = 2000
"""This is added to a year of two digits.

Only differences count, and a wrong century changes them by a leap day at most.
"""

# Each order gives the positions of the year, the month and the day among the three parts of a date.
_YEAR_FIRST = (0, 1, 2)
_DAY_FIRST = (2, 1, 0)
_MONTH_FIRST = (2, 0, 1)


def _match_time_stamp(cell: str) -> re.Match[str] | None:
    return _TIME_STAMP.fullmatch(cell.casefold()) if cell else None


def is_time_stamp(cell: str) -> bool:
    return _match_time_stamp(cell) is not None


def has_date(cell: str) -> bool:
    match = _match_time_stamp(cell)
    return match is not None and match["date"] is not None


def elapsed_seconds(source: str, cells: Sequence[LocatedCell]) -> tuple[Array, str]:
    """Return the seconds from the earliest time stamp to each one, of shape (cells,), and the text of the earliest.

    Either all cells have a date or none has. Errors name `source`.
    """
    first_line_number, first_text = cells[0]
    is_dated = has_date(first_text)
    matches = []
    for line_number, text in cells:
        match = _match_time_stamp(text)
        if match is None or bool(match["date"]) != is_dated:
            raise InputError(
                f"{source}, line {line_number}: '{text[:MAX_QUOTED_LENGTH]}' is not a time stamp like '{first_text}'"
            )
        matches.append(match)
    clock_seconds = np.array([_clock_seconds(match) for match in matches])
    if is_dated:
        seconds = _add_dates(source, cells, [match["date"] for match in matches], clock_seconds)
    elif any(match["second"] is None and not match["am_pm"] for match in matches):
        raise InputError(
            f"{source}, line {first_line_number}: '{first_text}' could be hours and minutes, or minutes and seconds; "
            "write it as hh:mm:ss"
        )
    else:
        seconds = _unwrap_midnights(clock_seconds)
    _, earliest_text = cells[int(seconds.argmin())]
    return seconds - seconds.min(), earliest_text


def _clock_seconds(stamp: re.Match[str]) -> float:
    """Return the seconds since midnight, less the offset of any time zone. A bare date gives 0."""
    hour = int(stamp["hour"] or 0)
    if stamp["am_pm"]:
        hour = hour % 12 + (12 if stamp["am_pm"] == "pm" else 0)
    second = float((stamp["second"] or "0").replace(",", "."))
    local_time = timedelta(hours=hour, minutes=int(stamp["minute"] or 0), seconds=second)
    zone_offset = timedelta(hours=int(stamp["zone_hours"] or 0), minutes=int(stamp["zone_minutes"] or 0))
    if stamp["zone_sign"] == "-":
        zone_offset = -zone_offset
    return (local_time - zone_offset).total_seconds()


def _unwrap_midnights(clock_seconds: Array) -> Array:
    """Add a day wherever the clock falls back by more than half a day, since it has then passed midnight."""
    if clock_seconds.max() >= _SECONDS_PER_DAY:  # These are durations, which do not wrap.
        return clock_seconds
    passes_midnight = np.diff(clock_seconds, prepend=clock_seconds[0]) < -_SECONDS_PER_DAY / 2
    return clock_seconds + _SECONDS_PER_DAY * np.cumsum(passes_midnight)


def _add_dates(
    source: str, cells: Sequence[LocatedCell], dates: Sequence[str], clock_seconds: Array
) -> Array:
    """Return the seconds from midnight of the earliest date.

    Every plausible order of day and month is tried. Those under which all dates exist must give the same
    times.
    """
    interpretations = []
    first_invalid_rows = []
    for order in _plausible_orders(dates[0]):
        day_of_date = {text: _day_number(text, order) for text in set(dates)}
        days = np.array([day_of_date[text] for text in dates])
        if np.isnan(days).any():
            first_invalid_rows.append(int(np.isnan(days).argmax()))
        else:
            interpretations.append((days - days.min()) * _SECONDS_PER_DAY + clock_seconds)
    if not interpretations:
        line_number, text = cells[max(first_invalid_rows)]  # The order that lasted longest is the likeliest.
        raise InputError(f"{source}, line {line_number}: '{text}' is no date of the calendar")
    if not np.array_equal(interpretations[0], interpretations[-1]):
        line_number, text = cells[0]
        raise InputError(
            f"{source}, line {line_number}: '{text}' could have the day or the month first; write dates as 2024-03-01"
        )
    return interpretations[0]


def _date_parts(text: str) -> list[str]:
    return re.split(r"[-/. ]", text)


def _plausible_orders(text: str) -> list[tuple[int, int, int]]:
    first_part, middle_part, _ = _date_parts(text)
    if len(first_part) == 4:
        return [_YEAR_FIRST]
    if "." in text or middle_part in _MONTH_NUMBERS:
        return [_DAY_FIRST]
    return [_DAY_FIRST, _MONTH_FIRST]


def _day_number(text: str, order: tuple[int, int, int]) -> float:
    """Return the date's ordinal in the Gregorian calendar, or NaN if there is no such date."""
    parts = _date_parts(text)
    year, month, day = (parts[position] for position in order)
    century = _ASSUMED_CENTURY if len(year) <= 2 else 0
    try:
        month_number = _MONTH_NUMBERS[month] if month in _MONTH_NUMBERS else int(month)
        return date(century + int(year), month_number, int(day)).toordinal()
    except ValueError:
        return np.nan
