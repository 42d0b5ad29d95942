"""The surface on which a switching function is zero, such as a kink of an integrand or an interface of materials."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region

_DIFFERENCE_STEP = 1e-7
"""A gradient is a difference over this fraction of the region's extent."""

_NEWTON_STEPS = 4
"""A projection takes this many Newton steps, which is enough for a point that starts near the surface."""

_CLEARANCE = 2.0
"""A point is put this many of the region's boundary tolerances off the surface, so that it is on a definite side."""


@dataclass(frozen=True)
class LevelSet:
    """A LevelSet is the surface φ = 0, to be approached from the side on which φ is positive."""

    region: Region
    function: Callable[[Array], Array]
    """This is φ. It maps points of shape (points, coordinates) to values of shape (points,)."""
    axes: list[int]
    """Points move only along these spatial axes."""

    def newton_steps(self, points: Array) -> Array:
        """Return the shortest steps that bring the tangent of φ to just above zero; shape (points, axes).

        Lengths are relative to the region's extents. A step is NaN where φ is flat or undefined.
        """
        extents = (self.region.hi - self.region.lo)[self.axes]
        shifted = np.repeat(points[None], 1 + len(self.axes), axis=0)
        for row, axis in enumerate(self.axes):
            shifted[1 + row, :, axis] += _DIFFERENCE_STEP * extents[row]
        values = self.function(shifted.reshape(-1, points.shape[1])).reshape(len(shifted), -1)
        gradients = (values[1:] - values[0]).T / _DIFFERENCE_STEP
        targets = _CLEARANCE * np.abs(gradients) @ (self.region.boundary_tolerance[self.axes] / extents)
        lengths = (targets - values[0]) / (gradients**2).sum(axis=1)
        return lengths[:, None] * gradients * extents

    def project(self, points: Array) -> Array:
        """Return the points moved onto the surface, as far as Newton's method gets within the region's box."""
        points = points.copy()
        for _ in range(_NEWTON_STEPS):
            points[:, self.axes] += np.nan_to_num(self.newton_steps(points), posinf=0, neginf=0)
            points = np.clip(points, self.region.lo, self.region.hi)
        return points
