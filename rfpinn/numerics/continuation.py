"""Continuation in the data, for when Newton's method cannot get there in one go.

At a start u0 the residual R(u0) holds all the sources and boundary values. So R(u) = (1 - s) R(u0) switches
them on as s goes from 0 to 1. For a driven flow, s is the Reynolds number. The path is followed by its
length and not by s (Keller's pseudo-arclength method), so that it can round a fold and go on to a distant solution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.newton import Ending, FactorisedJacobian, Root, System, newton

_FIRST_SHARE = 0.1
_LONGEST_STRIDE, _SHORTEST_STRIDE = 2.0, 1e-3
"""Relative to the fields and to the share reached."""
_STAGE_ACCURACY = 1e-3
"""A stage only has to start the next."""
_STAGE_JACOBIANS = 5
_MOST_STAGES = 150
_TURNED, _LOST = 0.5, -1e9
"""A path that has fallen to this share of its largest has passed a fold. At the second share it is given up."""


@dataclass(frozen=True)
class Path:
    root: Root
    """For all the data if it settled, and otherwise for the largest share of them."""
    share: float = 1.0
    has_turned: bool = False
    """Whether it passed a fold, and was still falling away when it ended."""


@dataclass(frozen=True)
class _Stage:
    """The equations in the fields and, last, the share. Corrections are at right angles to the `normal`."""

    whole: System
    start: Array
    normal: Array
    is_linear = False

    def linearise(self, point: Array) -> FactorisedJacobian:
        tangent = self.whole.linearise(point[:-1])
        return _Bordered(tangent, tangent.correction(self.start), self.normal)

    def length(self, step: Array, point: Array) -> float:
        return max(
            self.whole.length(step[:-1], point[:-1]), abs(step[-1]) / max(abs(point[-1]), _FIRST_SHARE)
        )


@dataclass(frozen=True)
class _Bordered:
    tangent: FactorisedJacobian
    slope: Array
    """Of the fields by the share."""
    normal: Array
    is_reusable = True

    def correction(self, point: Array) -> Array:
        change = np.append(self.tangent.correction(point[:-1]) - (1 - point[-1]) * self.slope, 0)
        along = np.append(self.slope, 1)
        return change - (self.normal @ change) / (self.normal @ along) * along


def continued(equations: System, start: Array, weights: Array, accuracy: float) -> Path:
    """Times the squares of a point, `weights` give the mean square of the fields."""
    point = farthest = np.append(start, 0.0)
    heading, stride = np.append(0 * start, 1.0), 1.0
    for _ in range(_MOST_STAGES):
        metric = np.append(
            weights / max(weights @ point[:-1] ** 2, 1), max(abs(point[-1]), _FIRST_SHARE) ** -2
        )
        step = stride * heading / np.sqrt(metric @ heading**2)
        if point[-1] + step[-1] >= 1:
            reach = (1 - point[-1]) / step[-1]
            root = newton(equations, (point + reach * step)[:-1], accuracy, 2 * _STAGE_JACOBIANS)
            if root.ending is Ending.SETTLED:
                return Path(root)
            stride *= min(abs(reach), 1) / 2
        else:
            stage = _Stage(equations, start, metric * step)
            root = newton(stage, point + step, _STAGE_ACCURACY, _STAGE_JACOBIANS)
            # A root further from the guess than the step is long may lie on another branch.
            is_near = not point[-1] or metric @ (root.point - point - step) ** 2 < stride**2
            if root.ending is Ending.SETTLED and is_near and root.point[-1] < 1:
                assert isinstance(root.tangent, _Bordered)
                heading = np.append(root.tangent.slope, 1)
                heading *= np.sign(stage.normal @ heading)
                point, stride = root.point, min(2 * stride, _LONGEST_STRIDE)
                farthest = max(farthest, point, key=lambda each: each[-1])
            else:
                stride /= 4
        if stride < _SHORTEST_STRIDE or point[-1] < _LOST:
            break
    root = Root(Ending.UNSETTLED, farthest[:-1], None, 1.0)
    return Path(root, float(farthest[-1]), bool(point[-1] < _TURNED * farthest[-1] and heading[-1] < 0))
