"""The record that every algorithm for a reduction returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array


@dataclass(frozen=True)
class ReductionResult:
    """A ReductionResult holds the values of one reduction, in the user's units, and says where they come from."""

    values: Array
    """The values have shape (functions, stations)."""
    errors: Array
    """These absolute errors of the quadrature are estimated for the first function; shape (stations,)."""
    points: Array
    """The values were taken at these points; shape (points, coordinates). The points serve to locate an error,
    so they may cover only the last few stations, and quasi-Monte Carlo integration keeps none."""
    contributions: Array
    """Each point adds this much to the value at its station; shape (functions, points)."""
    measure: float = 1.0
    """An integrand of one would give this value: the measure of the place for an integral, and otherwise 1."""

    @staticmethod
    def concatenate(parts: Sequence[ReductionResult]) -> ReductionResult:
        """Join the results of consecutive groups of stations. Only the last group's points are kept."""
        return replace(
            parts[-1],
            values=np.hstack([part.values for part in parts]),
            errors=np.hstack([part.errors for part in parts]),
            measure=max(part.measure for part in parts),
        )
