"""This module defines rfpinn's exceptions, the checks of a user's settings, and helpers for messages.

Each `require_*` function raises an InputError if a setting is invalid. Its first argument is the setting's
name as the user knows it, such as "model.features". Where `optional` is true, None is valid too: it stands
for `auto`, or for a setting that was not given.
"""

from __future__ import annotations

import difflib
import importlib
import math
from collections.abc import Iterable
from types import ModuleType

_MAX_COMPARED_CHARACTERS = 80
"""Only this much of a misspelt word is compared with the known names, which bounds the cost of a long one."""

_MIN_SIMILARITY = 0.6
"""A name is suggested only if difflib rates it at least this similar, from 0 to 1. This is difflib's default."""

_SECONDS_PER_UNIT = {"days": 86400, "hours": 3600, "minutes": 60}
"""A duration is given in the first of these units of which it has more than two."""


class RfpinnError(Exception):
    """RfpinnError is the base class of every error that rfpinn raises on purpose."""


class InputError(RfpinnError, ValueError):
    """An InputError reports a mistake in the user's input. Its message names the cause and the place."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the known name closest to `word`, or "" if none is close.

    The comparison ignores case. The result is meant to be appended to a message.
    """
    spellings = {name.casefold(): name for name in known}
    compared = word.casefold()[:_MAX_COMPARED_CHARACTERS]
    matches = difflib.get_close_matches(compared, spellings, n=1, cutoff=_MIN_SIMILARITY)
    if not matches:
        return ""
    return f"; did you mean '{spellings[matches[0]]}'?"


def count_with_noun(count: int, singular: str, plural: str | None = None) -> str:
    """Return a number with its noun, such as "1 field" or "3 fields". The default plural adds an s."""
    if count == 1:
        return f"{count} {singular}"
    return f"{count} {plural or singular + 's'}"


def describe_duration(seconds: float) -> str:
    """Return a rough duration, such as "about 3.5 hours"."""
    for unit, unit_seconds in _SECONDS_PER_UNIT.items():
        if seconds > 2 * unit_seconds:
            two_digits = float(f"{seconds / unit_seconds:.2g}")
            return f"about {two_digits:g} {unit}"
    return f"about {math.ceil(seconds)} s"


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Require one of `choices`. The message lists them, and suggests the closest."""
    allowed = list(choices)
    if value not in allowed:
        hint = suggestion(str(value), allowed)
        raise InputError(f"unknown {name} '{value}' (choose from {', '.join(allowed)}){hint}")


def require_count(name: str, value: object, minimum: int = 1, optional: bool = True) -> None:
    """Require an integer that is not below the given minimum. NumPy's integers qualify, and booleans do not."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def require_positive(name: str, value: object, allow_zero: bool = False, optional: bool = True) -> None:
    """Require a finite number above zero, or equal to zero where that is allowed. Booleans do not qualify."""
    if value is None and optional:
        return
    if isinstance(value, int | float) and not isinstance(value, bool):
        if 0 < value < math.inf:
            return
        if allow_zero and value == 0:
            return
    expected = "non-negative" if allow_zero else "positive"
    raise InputError(f"{name} must be a {expected} number, not {value!r}")


def require_flag(name: str, value: object) -> None:
    """Require True or False, and not merely a value that converts to one."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If it is missing, tell the user which of rfpinn's extras installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the '{extra}' extra: run pip install \".[{extra}]\" in rfpinn's source folder"
        ) from error
