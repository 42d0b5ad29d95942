"""This module recognises derivatives in Leibniz's notation, such as `d2u/dx2`, `∂²u/∂x∂y` and `d/dx`.

It matches the source text and not the tokens, because the tokeniser reads `d2u` and `dx2` as single names.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.tokens import NAME_PATTERN, normalise_name

_NUMERATOR = re.compile(
    rf"[d∂](?P<order>\^?[1-9]|[²³⁴⁵⁶⁷⁸])?\s*(?P<operand>{NAME_PATTERN.pattern})?\s*/\s*(?=[d∂])"
)
"""A numerator is `d`, an optional order and an optional operand. The match includes the slash after it."""

_DENOMINATOR = re.compile(r"(?:[d∂]|\s+∂)(?:\^[1-9]|[\w∂]|\s+(?=[d∂]))+")
"""A denominator is a run of differentials such as `dx^2 dy`. `_denominator_axes` checks their names."""


class LeibnizDerivative(NamedTuple):
    """A LeibnizDerivative describes one fraction in the text of a formula."""

    operand: str | None
    """The operand is the name in the numerator. It is None if the operand follows, as in `d/dx(u)`."""
    axes: tuple[int, ...]
    """The axes are in the order of the denominator, each repeated as often as its power says."""
    end: int
    """The fraction ends just before this index of the text."""


def numerator_name_at(text: str, start: int) -> str | None:
    """Return the name in the numerator of a fraction that starts at index `start`, if there is one."""
    numerator = _NUMERATOR.match(text, start)
    if numerator is None or not numerator["operand"]:
        return None
    return normalise_name(numerator["operand"])


def match_derivative(text: str, start: int, coordinates: Sequence[str]) -> LeibnizDerivative | None:
    """Return the derivative that starts at index `start`, or None if the text there is not such a fraction."""
    numerator = _NUMERATOR.match(text, start)
    if numerator is None:
        return None
    denominator = _DENOMINATOR.match(text, numerator.end())
    if denominator is None:
        return None
    axes = _denominator_axes(denominator.group(), coordinates)
    order = int(normalise_name(numerator["order"] or "1").lstrip("^"))
    if order != len(axes):
        raise InputError(
            f"this derivative is of order {order} above the line, and of order {len(axes)} below it"
        )
    return LeibnizDerivative(operand=numerator_name_at(text, start), axes=tuple(axes), end=denominator.end())


def _denominator_axes(denominator: str, coordinates: Sequence[str]) -> list[int]:
    """Read the differentials from left to right. The longest name wins, so `dx2` is along x2 if that exists."""
    unread = normalise_name("".join(denominator.split())).replace("^", "")
    axes: list[int] = []
    while unread:
        matching_names = [name for name in coordinates if unread.startswith(name, 1)]
        if not matching_names or unread[0] not in "d∂":
            raise InputError(
                f"'{denominator}' is no derivative along the coordinates ({', '.join(coordinates[: limits.MAX_NAMES_IN_MESSAGE])})"
            )
        name = max(matching_names, key=len)
        unread = unread[1 + len(name) :]
        power = 1
        if unread and unread[0] in "123456789":
            power = int(unread[0])
            unread = unread[1:]
        axes += [coordinates.index(name)] * power
    return axes
