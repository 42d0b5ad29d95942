"""This module applies Newton's method to many small independent systems at once, one at each point.

The iteration is x ← x + s Δ, without damping. The correction Δ is in units of the typical sizes s of the unknowns.
A point has converged once

    max_k |Δ_k| <= tolerance (floor + max_k |x_k / s_k|).

A point whose correction is not finite has failed, and does not hold up the others. The floor is 1 if
the caller gives the sizes s. Otherwise s is 1 and the floor is 0, which makes the test purely relative.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array


def pointwise_newton(
    correction: Callable[[Array], Array],
    start: Array,
    tolerance: float,
    max_iterations: int,
    sizes: Array | None = None,
) -> tuple[Array, Array]:
    """Return the last iterates, and a mask of shape (points,) of those that have converged.

    Args:
        correction: It returns the Newton or Gauss-Newton correction Δ at x. Both have shape (points, unknowns).
        start: This is the first x.
        tolerance: The last correction must be within this fraction of the unknowns.
        max_iterations: The iteration ends after this many corrections, whether or not it has converged.
        sizes: The sizes s have shape (unknowns,).
    """
    floor = 0.0 if sizes is None else 1.0
    units = 1.0 if sizes is None else sizes
    values = start
    has_converged = np.zeros(len(start), dtype=bool)
    for _ in range(max_iterations):
        step = correction(values)
        values = values + step * units
        step_lengths = np.abs(step).max(axis=1)
        has_failed = ~np.isfinite(step_lengths)
        allowed_lengths = tolerance * (floor + np.abs(values / units).max(axis=1))
        has_converged = (step_lengths <= allowed_lengths) & ~has_failed
        if (has_converged | has_failed).all():
            break
    return values, has_converged
