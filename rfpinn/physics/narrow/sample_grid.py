"""This module describes the points at which a method has evaluated a problem's formulas."""

from __future__ import annotations

from dataclasses import dataclass

from rfpinn.arrays import Array


@dataclass(frozen=True)
class SampleGrid:
    """A SampleGrid is a set of boxes in all coordinates, each with a tensor grid of points.

    The boxes are a method's elements, or its elements times one time step. A global method has a single box.
    """

    lo: Array
    """The lower corners have shape (boxes, coordinates), in the user's units."""
    hi: Array
    """The upper corners have shape (boxes, coordinates), in the user's units."""
    counts: Array
    """The numbers of points along each axis have shape (boxes, coordinates)."""
    is_gauss: bool = True
    """The points are Gauss points if this is set. Otherwise they are scattered, and the counts only tell what the
    method can resolve. Every residual in a narrow cell then counts as unseen."""
    stages: Array | None = None
    """If the boxes span one time step, these are the times of its stages, as fractions of the step."""

    def is_time_step_along(self, axis: int) -> bool:
        """Return whether the boxes span one time step, and the axis is time."""
        return self.stages is not None and axis == self.lo.shape[1] - 1
