"""This module gives a parsed equation its meaning: scalar residuals, and the places that its arguments name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import ZERO, Expr, coord
from rfpinn.formula.tensors import Value, as_number, describe_shape, elementwise, entries, shape_of

FixedCoordinates: TypeAlias = frozenset[tuple[int, float]]
"""These (axis, value) pairs say which coordinates the arguments of a field fix, as `u(0, t)` fixes x = 0."""


class Equality(NamedTuple):
    """An Equality is one parsed equation `left = right`."""

    differences: list[Expr]
    """The differences are the entries of left - right. They may be complex."""
    residuals: list[Expr]
    """The residuals are the real scalar formulas that must vanish. There is at least one."""
    places: set[FixedCoordinates]
    """The arguments on the two sides name these places. The set is empty if no argument is a constant."""


def entrywise_differences(left: Value, right: Value) -> list[Expr]:
    """Return left - right for each entry. Both sides have one shape, or one side is 0."""
    left = _unwrap_single_entry(left)
    right = _unwrap_single_entry(right)
    if shape_of(left) != shape_of(right) and left is not ZERO and right is not ZERO:
        raise InputError(
            f"on the right this is {describe_shape(right)}, and on the left {describe_shape(left)}"
        )
    return entries(elementwise("sub", left, right))


def real_residuals(differences: Iterable[Expr]) -> list[Expr]:
    """Return the real and imaginary parts of the differences.

    Residuals that repeat, as those of a symmetric matrix do, or that are identically zero are dropped.
    If none remains, the result is [ZERO].
    """
    distinct = dict.fromkeys(part for difference in differences for part in real_components(difference))
    residuals = [residual for residual in distinct if residual is not ZERO]
    return residuals or [ZERO]


def _unwrap_single_entry(value: Value) -> Value:
    all_entries = entries(value)
    return all_entries[0] if len(all_entries) == 1 else value


def fixed_coordinates(
    args: Sequence[Value], signature: Sequence[str], coordinates: Sequence[str]
) -> FixedCoordinates:
    """Return the coordinates that the arguments of a field fix.

    `signature` names the coordinate of each argument, and `coordinates` lists all names in the order of their
    axes. Each argument is either a constant or its own coordinate.
    """
    usage = (
        f"arguments are the coordinates ({', '.join(signature[: limits.MAX_NAMES_IN_MESSAGE])}) in that order, "
        "each by name or as a constant; write a product with *"
    )
    if len(args) != len(signature):
        raise InputError(usage)
    fixed = set()
    for name, arg in zip(signature, map(as_number, args), strict=True):
        axis = coordinates.index(name)
        if arg.op == "const":
            fixed.add((axis, arg.value))
        elif arg is not coord(axis):
            raise InputError(usage)
    return frozenset(fixed)
