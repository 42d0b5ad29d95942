"""This module finds the sizes of an exact solution u* by which true errors are divided, in numbers and in pictures.

The two sizes are mean(u*²) and var(u*). If u* is constant, mean(u*²) takes the place of its variance. If u* is zero,
both are 1, unless it is one part of a complex field. The other part then supplies them.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.problem.problem import Problem

_MAX_CONSTANT_VARIANCE = 1e-28
"""An exact solution is constant up to rounding if its variance is at most this fraction of its mean square."""


def squared_error_scales(problem: Problem, exact: Array) -> tuple[Array, Array]:
    """Return the mean squares and the variances, each of shape (fields,).

    `exact` has shape (fields, points), with a row of values for each entry of `problem.exact`.
    """
    by_component = dict(zip(problem.exact, exact, strict=True))
    references = exact.copy()
    for row, index in enumerate(problem.exact):
        partner = problem.components[index].complex_partner
        if partner is not None and not exact[row].any():
            references[row] = by_component.get(partner, 0.0)
    mean_squares = np.where(references.any(axis=1), (references**2).mean(axis=1), 1.0)
    variances = references.var(axis=1)
    return mean_squares, np.where(variances > _MAX_CONSTANT_VARIANCE * mean_squares, variances, mean_squares)
