"""This module bounds an error estimate from below by the residual of a least-squares fit.

If the equations and conditions contradict each other, the base and the enriched solution can settle on the same
compromise. Their difference is then small, and only the residual shows the error. With r for the scaled residual norm
of the base solution, the estimate is at least

    c r clip(r / 1e-3, 0.15, 1),

where c is 0.2 if the enriched solution lowers the residual, and 2 if the residual stagnates. These three factors
were chosen on the calibration problems.
"""

from __future__ import annotations

import numpy as np

_MIN_STAGNANT_RATIO = 0.5
"""The residual stagnates if the enriched solution leaves more than this fraction of it."""

_MAX_STAGNANT_RATIO = 1.05
"""If a small residual grows by this factor or more, the enriched basis was an unlucky draw, which proves nothing."""

_LARGE_RESIDUAL = 1e-3
"""A smaller residual consists mostly of peaks at corners, which say little about the error, and is discounted."""

_MIN_DISCOUNT_FACTOR = 0.15
"""However small a residual is, at least this fraction of it counts."""

_FALLING_FACTOR = 0.2
"""This factor turns a residual that the enriched solution lowers into an error."""

_STAGNANT_FACTOR = 2.0
"""This factor turns a residual that stagnates into an error."""


def residual_floor(base_residual: float, enriched_residual: float) -> float:
    """Return the least relative error, given the scaled residual norms of the base and of the enriched solution."""
    stays_large = enriched_residual > _MIN_STAGNANT_RATIO * base_residual
    is_conclusive = enriched_residual < _MAX_STAGNANT_RATIO * base_residual or base_residual > _LARGE_RESIDUAL
    factor = _STAGNANT_FACTOR if stays_large and is_conclusive else _FALLING_FACTOR
    discount = float(np.clip(base_residual / _LARGE_RESIDUAL, _MIN_DISCOUNT_FACTOR, 1))
    return base_residual * factor * discount
