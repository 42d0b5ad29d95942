"""The errors that rfpinn raises on purpose, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class RfpinnError(Exception):
    """Base of every error that rfpinn raises on purpose."""


class InputError(RfpinnError, ValueError):
    """Bad input. The message names the cause and the place."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the known name nearest to `word`, or nothing."""
    by_case = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold()[:80], by_case, n=1, cutoff=0.6)
    return f"; did you mean '{by_case[close[0]]}'?" if close else ""


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count} {singular if count == 1 else plural or singular + 's'}"


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    names = list(choices)
    if value not in names:
        raise InputError(
            f"unknown {what} '{value}' (choose from {', '.join(names)}){suggestion(str(value), names)}"
        )


def require_count(what: str, value: object, least: int = 1, optional: bool = True) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")


def require_positive(what: str, value: object, zero: bool = False, optional: bool = True) -> None:
    if value is None and optional:
        return
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (number and isinstance(value, int | float) and (0 < value < float("inf") or zero and value == 0)):
        raise InputError(f"{what} must be a {'non-negative' if zero else 'positive'} number, not {value!r}")


def require_flag(what: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{what} must be true or false, not {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the '{extra}' extra: run pip install \".[{extra}]\" in rfpinn's source folder"
        ) from error
