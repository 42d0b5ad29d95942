"""This module integrates piecewise polynomials and their squares, from their degrees of freedom alone.

The modes of an element K are orthonormal in the mean over K, and the first is constant.
So a function with the coefficients c has the mean c_0 and the mean square Σ c_k² on K.
The element contributes these, times |K| / |Ω|, to the means over the whole region Ω.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.verify.estimate import Moments


def volume_fractions(space: PolynomialSpace) -> Array:
    """Return |K| / |Ω| for each element; shape (elements,)."""
    return space.volumes / space.volumes.sum()


def element_mean_squares(space: PolynomialSpace, squared_dofs: Array) -> Array:
    """Return what each element contributes to the mean square of each field over the region; shape (elements, fields).

    `squared_dofs` has shape (DOFs,). Any entries after those of the elements, such as traces, are ignored.
    """
    elements, fields, _ = space.dof_labels
    field_count = len(space.degree_reductions)
    sums = np.bincount(
        elements * field_count + fields,
        weights=squared_dofs[: space.size],
        minlength=len(space.mesh) * field_count,
    )
    return sums.reshape(-1, field_count) * volume_fractions(space)[:, None]


def field_means(space: PolynomialSpace, dofs: Array) -> Array:
    """Return the mean of each field over the region, scaled as `dofs` are; shape (fields,)."""
    _, _, mode_numbers = space.dof_labels
    return (dofs[: space.size] * (mode_numbers == 0)) @ space.mean_square_weights


def solution_moments(
    space: PolynomialSpace, vectors: Array, errors: Array, scales: Scales, weight: float = 1.0
) -> Moments:
    """Return the moments of a solution and of its error, in the user's units.

    `vectors` has shape (modes in time, DOFs). Its first row is the mean in time, and a steady solution has no other.
    `errors` holds the mean square error of each field over its squared size. `weight` is the length of a time step.
    """
    mean_squares = (vectors[:, : space.size] ** 2).sum(axis=0) @ space.mean_square_weights
    return Moments(
        weight=weight,
        first=weight * scales.sizes * field_means(space, vectors[0]),
        second=weight * scales.sizes**2 * mean_squares,
        squared_error=weight * scales.sizes**2 * errors,
    )
