"""Time stamps, as seconds from the earliest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {each: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for each in (name, name[:3])}
_STAMP = re.compile(
    r"(?:(?P<date>\d{1,4}([-/.])(?:\d{1,2}|[a-z]{3,9})\2\d{1,4}|\d{1,2} [a-z]{3,9} \d{4})(?:t|,? +|$))?"
    r"(?:(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? *(?P<half>[ap]m)?"
    r" *(?:z|utc|(?P<sign>[-+])(?P<zone>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_DAY = 86400.0
_CENTURY = 2000
"""Of a year with two digits. Only differences count, and those it changes by no more than a leap day."""
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}


def is_stamp(cell: str) -> bool:
    return bool(cell and _STAMP.fullmatch(cell.casefold()))


def has_date(cell: str) -> bool:
    return bool((match := _STAMP.fullmatch(cell.casefold())) and match["date"])


def seconds_of(source: str, numbered: Sequence[tuple[int, str]]) -> tuple[Array, str]:
    """From cells with the numbers of their lines. Also gives the earliest cell."""
    matches, dated = [], has_date(numbered[0][1])
    for number, cell in numbered:
        match = _STAMP.fullmatch(cell.casefold())
        if not cell or match is None or bool(match["date"]) != dated:
            raise InputError(
                f"{source}, line {number}: '{cell[:40]}' is not a time stamp like '{numbered[0][1]}'"
            )
        matches.append(match)
    clock = np.array(list(map(_on_the_clock, matches)))
    if dated:
        seconds = _with_dates(source, numbered, [each["date"] for each in matches], clock)
    elif any(each["second"] is None and not each["half"] for each in matches):
        raise InputError(
            f"{source}, line {numbered[0][0]}: '{numbered[0][1]}' could be hours and minutes, or minutes and seconds; write it as hh:mm:ss"
        )
    else:  # a clock that falls back by most of a day has passed midnight
        seconds = clock + _DAY * np.cumsum(np.diff(clock, prepend=clock[0]) < -_DAY / 2) * (
            clock.max() < _DAY
        )
    return seconds - seconds.min(), numbered[int(seconds.argmin())][1]


def _on_the_clock(match: re.Match[str]) -> float:
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    zone = timedelta(hours=int(match["zone"] or 0), minutes=int(match["minutes"] or 0))
    local = timedelta(
        hours=hour,
        minutes=int(match["minute"] or 0),
        seconds=float((match["second"] or "0").replace(",", ".")),
    )
    return (local + zone if match["sign"] == "-" else local - zone).total_seconds()


def _with_dates(
    source: str, numbered: Sequence[tuple[int, str]], dates: Sequence[str], clock: Array
) -> Array:
    first = re.split(r"[-/. ]", dates[0])
    orders = ["day first", "month first"]
    if len(first[0]) == 4:
        orders = ["year first"]
    elif "." in dates[0] or first[1] in _MONTHS:
        orders = ["day first"]
    readings, faults = [], []
    for order in orders:
        days = {each: _day(each, _ORDERS[order]) for each in set(dates)}
        counted = np.array([days[each] for each in dates])
        if np.isnan(counted).any():
            faults.append(int(np.isnan(counted).argmax()))
        else:
            readings.append((counted - counted.min()) * _DAY + clock)
    if not readings:
        number, cell = numbered[max(faults)]
        raise InputError(f"{source}, line {number}: '{cell}' is no date of the calendar")
    if not np.array_equal(readings[0], readings[-1]):
        raise InputError(
            f"{source}, line {numbered[0][0]}: '{numbered[0][1]}' could have the day or the month first; write dates as 2024-03-01"
        )
    return readings[0]


def _day(text: str, order: tuple[int, int, int]) -> float:
    parts = re.split(r"[-/. ]", text)
    year, month, day = (parts[index] for index in order)
    try:
        number = _MONTHS[month] if month in _MONTHS else int(month)
        return date(int(year) + (_CENTURY if len(year) <= 2 else 0), number, int(day)).toordinal()
    except ValueError:
        return np.nan
