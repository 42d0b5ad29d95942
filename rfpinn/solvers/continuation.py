"""Continuation in the data, for when Newton's method cannot get there in one go.

At a start u0 the residual R(u0) holds all the sources and boundary values. So R(u) = (1 - s) R(u0) switches
them on as s goes from 0 to 1. For a driven flow, s is the Reynolds number.
"""

from __future__ import annotations

from dataclasses import dataclass

from rfpinn.arrays import Array
from rfpinn.solvers.newton import Ending, Equations, Root, Tangent, newton

_FIRST_STRIDE = 0.1
_SHORTEST_STRIDE = 1e-3
"""Of the share reached, or of the first stride. A path that cannot advance by this has turned back."""
_STAGE_ACCURACY = 1e-3
"""A stage only has to start the next."""
_STAGE_JACOBIANS = 5
_MOST_STAGES = 60


@dataclass(frozen=True)
class _Partial:
    """The equations with only a share of their data."""

    whole: Equations
    start: Array
    share: float
    is_linear = False

    def linearise(self, point: Array) -> Tangent:
        tangent = self.whole.linearise(point)
        return _Shifted(tangent, (1 - self.share) * tangent.correction(self.start))

    def length(self, step: Array, point: Array) -> float:
        return self.whole.length(step, point)


@dataclass(frozen=True)
class _Shifted:
    tangent: Tangent
    shift: Array
    is_reusable = True

    def correction(self, point: Array) -> Array:
        return self.tangent.correction(point) - self.shift


def continued(equations: Equations, start: Array, accuracy: float) -> tuple[Root, float]:
    """The root for the largest share of the data that was reached, and that share."""
    point, slope, reached, stride = start, 0 * start, 0.0, _FIRST_STRIDE
    for _ in range(_MOST_STAGES):
        share = min(reached + stride, 1.0)
        guess = point + (share - reached) * slope
        if share == 1:
            root = newton(equations, guess, accuracy, 2 * _STAGE_JACOBIANS)
        else:
            root = newton(_Partial(equations, start, share), guess, _STAGE_ACCURACY, _STAGE_JACOBIANS)
        if root.ending is not Ending.SETTLED:
            stride = (share - reached) / 4
            if stride < _SHORTEST_STRIDE * max(reached, _FIRST_STRIDE):
                break
        elif share == 1:
            return root, 1.0
        else:
            point, slope = root.point, (root.point - point) / (share - reached)
            reached, stride = share, 2 * stride
    return Root(Ending.UNSETTLED, point, None, 1.0), reached
