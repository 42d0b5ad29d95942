"""Newton's method, damped by the length of the next correction and not by the size of the residual.

That test (Deuflhard's natural monotonicity) needs no weights on the equations, and Galerkin's method has none to give.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.linalg.multifrontal import Singular

_CHORD_RATE = 0.25
"""A factorisation is reused while each correction is this much shorter than the last."""
_LEAST_DAMPING = 1e-2
"""Newton's path has then met a fold or a wall, and continuation is the better way on."""
_NOISE = 1e-6
"""Corrections that stop shrinking below this are rounding: no smooth nonlinearity shows at that size."""
_MOST_REFINEMENTS = 4
"""Of a linear solve. Each gains as many digits as the factorisation has."""


class Ending(Enum):
    SETTLED = auto()
    UNSETTLED = auto()
    """No damping helped, or the iterations ran out."""
    UNDEFINED = auto()
    """The equations are not finite at the start, or their Jacobian is singular there."""


class FactorisedJacobian(Protocol):
    """The factorised linearisation near one point."""

    @property
    def is_reusable(self) -> bool: ...
    def correction(self, point: Array) -> Array: ...


class System(Protocol):
    @property
    def is_linear(self) -> bool: ...
    def linearise(self, point: Array) -> FactorisedJacobian: ...
    def length(self, step: Array, point: Array) -> float: ...


@dataclass(frozen=True)
class Root:
    ending: Ending
    point: Array
    tangent: FactorisedJacobian | None
    remaining: float
    """The length of the last correction, which bounds what the iteration left undone."""


def newton(
    equations: System, point: Array, accuracy: float, most_jacobians: int, most_full_steps: int = 0
) -> Root:
    """So many steps that need no damping are allowed besides, since each gains only one e-fold on an exponential."""
    damping, root = 1.0, Root(Ending.UNDEFINED, point, None, np.inf)
    while most_jacobians:
        root = replace(root, tangent=None)  # frees the old factors before new ones are made
        try:
            tangent = equations.linearise(point)
        except (Singular, np.linalg.LinAlgError):
            return root
        step = tangent.correction(point)
        length = equations.length(step, point)
        if not np.isfinite(length):
            return root
        if equations.is_linear:
            return _refined(equations, tangent, point + step, length, accuracy)
        if length <= accuracy:
            return Root(Ending.SETTLED, point + step, tangent, length)
        found = _damped(equations, tangent, point, step, min(1.0, 4 * damping))
        if found is None:
            return Root(Ending.SETTLED if length < _NOISE else Ending.UNSETTLED, point, tangent, length)
        damping, following = found
        point = point + damping * step
        if damping == 1 and tangent.is_reusable:
            point, length, settled = _chord(equations, tangent, point, following, length, accuracy)
            if settled:
                return Root(Ending.SETTLED, point, tangent, length)
        root = Root(Ending.UNSETTLED, point, tangent, length)
        del tangent
        if damping == 1 and most_full_steps:
            most_full_steps -= 1
        else:
            most_jacobians -= 1
    return root


def _damped(
    equations: System, tangent: FactorisedJacobian, point: Array, step: Array, damping: float
) -> tuple[float, Array] | None:
    """The share of the step after which the next correction is shorter, and that correction."""
    reached = point + step
    length = equations.length(step, reached)
    while damping >= _LEAST_DAMPING:
        following = tangent.correction(point + damping * step)
        if equations.length(following, reached) <= (1 - damping / 4) * length:
            return damping, following
        # The departure from linearity, which is quadratic in the damping, says how far the model holds.
        best = length * damping**2 / 2 / equations.length(following - (1 - damping) * step, reached)
        damping = float(np.clip(np.nan_to_num(best), damping / 10, damping / 2))
    return None


def _chord(
    equations: System, tangent: FactorisedJacobian, point: Array, step: Array, before: float, accuracy: float
) -> tuple[Array, float, bool]:
    """Go on with the same factors while that pays."""
    while (length := equations.length(step, point)) < _CHORD_RATE * before:
        if length * length / before <= accuracy:  # what the step after this one would be
            return point + step, length * length / before, True
        following = tangent.correction(point + step)
        if not equations.length(following, point) < length:
            break
        point, step, before = point + step, following, length
    return point, length, False


def _refined(
    equations: System, tangent: FactorisedJacobian, point: Array, length: float, accuracy: float
) -> Root:
    for _ in range(_MOST_REFINEMENTS):
        if length <= accuracy:
            break
        step, before = tangent.correction(point), length
        length = equations.length(step, point)
        if not length < before / 2:
            break
        point = point + step
    return Root(Ending.SETTLED, point, tangent, length)
