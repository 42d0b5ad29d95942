"""These tuples name the derivatives of fields, both in formulas and in the models that compute their values."""

from __future__ import annotations

from typing import TypeAlias

Derivative: TypeAlias = tuple[int, ...]
"""A derivative is the sorted tuple of the axes that it is taken along.

With x as axis 0 and t as axis 1, `(0, 0, 1)` means u_xxt. The empty tuple means the value of u itself.
"""

LAPLACIAN: Derivative = (-1, -1)
"""This special derivative is the sum of the second derivatives in space. It is computed as a whole."""

DerivativeKey: TypeAlias = tuple[int, Derivative]
"""A key names one derivative of one field, as the pair (index of the field, derivative)."""


def pure_derivatives(derivative: Derivative, space_dim: int) -> list[Derivative]:
    """Return the ordinary derivatives that sum to `derivative`. Only `LAPLACIAN` has more than one."""
    if derivative == LAPLACIAN:
        return [(axis, axis) for axis in range(space_dim)]
    return [derivative]
