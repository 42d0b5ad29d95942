"""Derivatives written as fractions, such as `d2u/dx2`, `∂²u/∂x∂y` and `d/dx`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from rfpinn.errors import InputError
from rfpinn.formula.tokens import NAME, normal_name

_POWER = r"(?:\^?[1-9]|[²³⁴⁵⁶⁷⁸])"
_ABOVE = re.compile(rf"[d∂](?P<order>{_POWER})?\s*(?P<operand>{NAME.pattern})?\s*/\s*(?=[d∂])")
_BELOW = re.compile(r"(?:[d∂]|\s+∂)(?:\^[1-9]|[\w∂]|\s+(?=[d∂]))+")


class Fraction(NamedTuple):
    operand: str | None
    """Nothing if it follows the fraction."""
    axes: tuple[int, ...]
    end: int


def operand_at(text: str, start: int) -> str | None:
    """The name that a fraction there would differentiate."""
    above = _ABOVE.match(text, start)
    return normal_name(above["operand"]) if above and above["operand"] else None


def fraction_at(text: str, start: int, coordinates: Sequence[str]) -> Fraction | None:
    above = _ABOVE.match(text, start)
    below = above and _BELOW.match(text, above.end())
    if not above or not below:
        return None
    rest, axes = normal_name("".join(below.group().split())).replace("^", ""), list[int]()
    while rest:
        name = max((each for each in coordinates if rest.startswith(each, 1)), key=len, default=None)
        if name is None or rest[0] not in "d∂":
            raise InputError(
                f"'{below.group()}' is no derivative along the coordinates ({', '.join(coordinates[:8])})"
            )
        rest = rest[1 + len(name) :]
        has_power = rest[:1] in tuple("123456789")
        axes += [coordinates.index(name)] * (int(rest[0]) if has_power else 1)
        rest = rest[has_power:]
    order = int(normal_name(above["order"] or "1").lstrip("^"))
    if order != len(axes):
        raise InputError(
            f"this derivative is of order {order} above the line, and of order {len(axes)} below it"
        )
    return Fraction(operand_at(text, start), tuple(axes), below.end())
