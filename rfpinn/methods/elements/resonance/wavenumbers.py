"""This module finds the shortest waves that the linearised equations carry. Only those and longer ones can resonate.

With the coefficients frozen at a point, a wave exp(iκ x_a) along the axis a solves the homogeneous equations if

    det Σ_n A_n (iκ)ⁿ = 0,

where the matrix A_n holds the coefficients of the n-th derivatives along that axis. The roots κ are the eigenvalues
of a companion pencil. Those near the real axis are waves, and the others are boundary layers.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvals

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import Partials, linearise_operator

_MAX_DECAY = 0.3
"""A root is a wave if its imaginary part is below this fraction of its real part."""
_MAX_FREQUENCY = 1e4
"""No mesh could follow a higher frequency. A root beyond it stands for an infinite eigenvalue of the pencil."""


def wave_frequencies(physics: Physics, solution: DiscreteFunction, sizes: Array, points: Array) -> Array:
    """Return the largest κ L_a / 2 of any wave at the points, where L_a is the region's extent; shape (coordinates,).

    The equations are linearised at `solution`, and `sizes` are the fields' typical sizes.
    """
    region = physics.region
    partials = linearise_operator(physics.equations, solution, points)
    frequencies = np.zeros(region.dim)
    if len(physics.equations.formulas) != len(sizes):
        return frequencies
    for axis in (*range(region.shape_dim), *range(region.space_dim, region.dim)):
        coefficients = _coefficients_along(axis, physics, partials, len(points)) * sizes
        for matrices in np.unique(np.nan_to_num(coefficients, posinf=0, neginf=0), axis=0):
            roots = _polynomial_eigenvalues(matrices) / 1j
            is_nearly_real = np.abs(roots.imag) < _MAX_DECAY * np.abs(roots.real)
            is_wave = is_nearly_real & (np.abs(roots) < _MAX_FREQUENCY)
            frequencies[axis] = np.abs(roots[is_wave].real).max(initial=frequencies[axis])
    return frequencies


def _coefficients_along(axis: int, physics: Physics, partials: Partials, point_count: int) -> Array:
    """Return the A_n for the axis scaled to [-1, 1]; shape (points, orders, equations, fields)."""
    region = physics.region
    unit_wavenumber = 2 / (region.hi - region.lo)[axis]
    coefficients = np.zeros(
        (point_count, max(physics.order, 2) + 1, physics.field_count, physics.field_count)
    )
    for (equation, field), by_derivative in partials.fields.items():
        for derivative, partial in by_derivative.items():
            along_axis = (axis, axis) if derivative == LAPLACIAN and axis < region.space_dim else derivative
            if all(index == axis for index in along_axis):
                order = len(along_axis)
                coefficients[:, order, equation, field] += partial * unit_wavenumber**order
    return coefficients


def _polynomial_eigenvalues(matrices: Array) -> Array:
    """Return the finite roots z of det Σ_n A_n zⁿ, for the A_n with shape (orders, size, size)."""
    row_sizes = np.abs(matrices).max(axis=(0, 2))
    matrices = matrices / np.where(row_sizes > 0, row_sizes, 1)[:, None]
    size = matrices.shape[1]
    companion_size = (len(matrices) - 1) * size
    left = np.eye(companion_size, k=size)
    left[-size:] = -np.hstack(list(matrices[:-1]))
    right = np.eye(companion_size)
    right[-size:, -size:] = matrices[-1]
    roots = eigvals(left, right)
    return roots[np.isfinite(roots)]
