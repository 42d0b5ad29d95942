"""This module reads the subscript of a name such as `u_xxt` as a derivative.

Coordinates may have names of several letters, so splitting a subscript is the word-break problem. It is
solved by dynamic programming over the prefixes of the subscript.
"""

from __future__ import annotations

from collections.abc import Sequence

from rfpinn.errors import InputError
from rfpinn.formula.derivative_keys import Derivative

_MAX_SUBSCRIPT_LENGTH = 200
"""A longer subscript is not read as a derivative, which caps the cost of the search."""


def subscript_axes(subscript: str, coordinates: Sequence[str]) -> Derivative:
    """Return the sorted axes whose names spell the subscript, or () if no sequence of coordinates spells it.

    A subscript that spells two different derivatives is an error.
    """
    if len(subscript) > _MAX_SUBSCRIPT_LENGTH:
        return ()
    # readings[k] lists the derivatives that subscript[:k] spells. Two are enough to show an ambiguity.
    readings: list[list[Derivative]] = [[()]]
    for end in range(1, len(subscript) + 1):
        derivatives = set()
        for axis, name in enumerate(coordinates):
            if subscript.endswith(name, 0, end):
                derivatives |= {tuple(sorted((*head, axis))) for head in readings[end - len(name)]}
        readings.append(sorted(derivatives)[:2])
    if len(readings[-1]) > 1:
        raise InputError(f"'_{subscript}' spells more than one derivative; write it with d<coordinate>(...)")
    return readings[-1][0] if readings[-1] else ()
