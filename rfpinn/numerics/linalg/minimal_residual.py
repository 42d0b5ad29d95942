"""This module improves the solution from inexact factors, by the generalised conjugate residual method.

With factors F of a matrix A, iterative refinement adds F⁻¹ (b - A x) to x. It diverges if F is far off in even one
direction, as it is for the rigid motions of a beam on fine elements. This method minimises the norm of that correction
over all the directions tried so far, and so spends only an iteration or two on each such direction.
Unlike SciPy's GMRES it takes any seminorm, so it can leave out unknowns that have other units.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array

_MAX_ITERATIONS = 20
"""Factors that are wrong in more directions than this allows are of no use."""


def minimal_residual(
    round_trip: Callable[[Array], Array], start: Array, correction: Array, weights: Array, tolerance: float
) -> Array:
    """Return an improved x, whose last correction was below `tolerance` relative to it.

    Args:
        round_trip: This function multiplies a vector by F⁻¹ A.
        start: This is the first x; shape (unknowns,).
        correction: This is F⁻¹ (b - A x) for that x.
        weights: The square of the seminorm is Σ weights x².
        tolerance: The iteration stops at this ratio of the seminorms of the correction and of x.
    """
    solution = start
    tried: list[tuple[Array, Array]] = []
    while len(tried) < _MAX_ITERATIONS and weights @ correction**2 > tolerance**2 * (weights @ solution**2):
        direction = correction
        image = round_trip(direction)
        for earlier_direction, earlier_image in tried:
            overlap = weights @ (image * earlier_image)
            direction = direction - overlap * earlier_direction
            image = image - overlap * earlier_image
        norm = np.sqrt(weights @ image**2)
        if not norm > 0:
            break
        tried.append((direction / norm, image / norm))
        step = weights @ (correction * image) / norm**2
        solution = solution + step * direction
        correction = correction - step * image
    return solution + correction
