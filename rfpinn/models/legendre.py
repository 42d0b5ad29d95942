"""This module evaluates products of Legendre polynomials on a box. One such product is called a *mode*:

    ψ_k(x) = Π_i sqrt(2 k_i + 1) P_(k_i)(ξ_i),    ξ_i = (2 x_i - lo_i - hi_i) / (hi_i - lo_i).

Here P_n is the Legendre polynomial of degree n, and k is a multi-index with one degree for each axis. The modes
are orthonormal in the mean over the box: the mean of ψ_j ψ_k is 1 if j = k, and 0 otherwise.

A polynomial space is given by its highest degree p_i along each axis, and by a *degree norm*. It holds those
modes for which the vector of ratios k_i / p_i has a norm of at most one. The three norms below are identified
by numbers that solution files store, so the numbers must not change.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import Derivative

TENSOR_PRODUCT = 0
"""The maximum norm gives the full tensor product: k_i <= p_i along every axis."""

TOTAL_DEGREE = 1
"""The 1-norm bounds the total degree: Σ k_i / p_i <= 1."""

EUCLIDEAN_DEGREE = 2
"""The 2-norm lies between those two: Σ (k_i / (p_i + 1/2))² <= 1, with every k_i <= p_i.
The extra half degree admits products of the highest degree along one axis with a linear factor along another."""

_TOTAL_DEGREE_SLACK = 1e-9
"""The sum Σ k_i / p_i may exceed one by this much, so that rounding never excludes a mode whose sum is one."""

_BLOCK_ENTRIES = 2**15
"""A table is built in blocks of about this many entries, so that the temporary arrays stay in cache."""


@dataclass(frozen=True)
class ModeSet:
    """A ModeSet lists the modes of a polynomial space in hierarchical order.

    If the degrees along all axes are lowered by the same amount, the modes of the smaller space are the
    leading ones of this list, in the same order.
    """

    indices: Array
    """The multi-indices have shape (modes, dim), and give each mode's degree along each axis."""
    degree_margins: Array
    """This array has shape (modes,). A mode stays in the space if all degrees are lowered by up to this much."""

    def __len__(self) -> int:
        return len(self.indices)

    def count_after_lowering(self, lowered: int) -> int:
        """Count the modes that remain when all degrees fall by `lowered`. The constant always remains."""
        return max(int((self.degree_margins >= lowered).sum()), 1)


@cache
def legendre_modes(degrees: tuple[int, ...], norm: int) -> ModeSet:
    """Return the modes of the space with these highest degrees along the axes, and this degree norm.

    Lowering a degree stops at zero. An axis may therefore have degree zero, as the normal of a face does,
    without affecting the hierarchy along the other axes.
    """
    highest = np.array(degrees, dtype=int)
    indices = np.array(list(np.ndindex(*(highest + 1))), dtype=int)
    margins = np.full(len(indices), -1)  # A candidate that is not in the space at all keeps this value.
    for lowered in range(max(degrees, default=0) + 1):
        margins[_is_in_space(indices, np.maximum(highest - lowered, 0), norm)] = lowered
    mode_count = (margins >= 0).sum()
    order = np.argsort(-margins, kind="stable")[:mode_count]
    return ModeSet(indices[order], margins[order])


def _is_in_space(indices: Array, degrees: Array, norm: int) -> Array:
    is_inside = np.all(indices <= degrees, axis=1)
    if norm == TOTAL_DEGREE:
        is_inside &= (indices / np.maximum(degrees, 1)).sum(axis=1) <= 1 + _TOTAL_DEGREE_SLACK
    elif norm == EUCLIDEAN_DEGREE:
        is_inside &= ((indices / (degrees + 0.5)) ** 2).sum(axis=1) <= 1
    return is_inside


def normalisation_factors(degree: int) -> Array:
    """Return sqrt(2n + 1) for n = 0, ..., degree. That factor gives P_n a mean square of one."""
    return np.sqrt(2 * np.arange(degree + 1) + 1)


@cache
def _derivative_series(degree: int, order: int) -> Array:
    """Return the square matrix whose row n is the Legendre series of a derivative of sqrt(2n + 1) P_n."""
    series = legendre.legder(np.diag(normalisation_factors(degree)), order)
    missing_degrees = degree + 1 - len(series)
    return np.pad(series, ((0, missing_degrees), (0, 0))).T


@lru_cache(maxsize=128)
def differentiation_matrix(degrees: tuple[int, ...], norm: int, derivative: Derivative) -> Array:
    """Return the matrix D, of shape (modes, modes), for which ∂^α ψ_j = Σ_k D_jk ψ_k on the unit cube.

    The derivative α is a plain tuple of axes, and cannot be `LAPLACIAN`.
    """
    indices = legendre_modes(degrees, norm).indices
    matrix = np.ones((len(indices), len(indices)))
    for axis, mode_degrees in enumerate(indices.T):
        degree = degrees[axis]
        order = derivative.count(axis)
        # Each derivative on [0, 1] is twice that on [-1, 1].
        axis_matrix = 2**order * _derivative_series(degree, order) / normalisation_factors(degree)
        matrix *= axis_matrix[mode_degrees][:, mode_degrees]
    return matrix


def _legendre_values(scaled_points: Array, degree: int) -> Array:
    """Return P_0, ..., P_degree at the points, along a new first axis, which always includes P_1.

    Bonnet's recurrence is P_n = (2 - 1/n) ξ P_(n-1) - (1 - 1/n) P_(n-2).
    """
    values = np.ones((max(degree, 1) + 1, *scaled_points.shape))
    values[1] = scaled_points
    for n in range(2, degree + 1):
        polynomial = np.multiply(scaled_points, values[n - 1], out=values[n])
        polynomial *= 2 - 1 / n
        polynomial -= (1 - 1 / n) * values[n - 2]
    return values


class LegendreTable:
    """A LegendreTable holds the Legendre polynomials along each axis at fixed points, and multiplies them into modes.

    `points` has shape (points, dim). The corners `lo` and `hi` have the same shape if each point has its own
    box, or the shape (1, dim) if all share one. A box may have zero width along an axis, as a face does.
    `degree` is the highest degree along any axis. Derivatives are in the units of the points.
    """

    def __init__(self, points: Array, lo: Array, hi: Array, degree: int) -> None:
        self.degree = degree
        widths = np.where(hi > lo, hi - lo, 1.0)
        self._axis_scales = np.ascontiguousarray((2 / widths).T)
        """The scales dξ/dx have shape (dim, points), or (dim, 1) for a shared box."""
        scaled_points = (points - (lo + hi) / 2).T * self._axis_scales
        self._legendre_values = _legendre_values(scaled_points, degree)
        """The polynomials P_n, not yet normalised, have shape (degrees, dim, points)."""
        self._cache: dict[tuple[int, int], Array] = {}

    def along(self, axis: int, order: int = 0) -> Array:
        """Return a derivative of the normalised polynomials along one axis, with shape (degree + 1, points)."""
        if (axis, order) not in self._cache:
            values = _derivative_series(self.degree, order) @ self._legendre_values[: self.degree + 1, axis]
            if order:
                values *= self._axis_scales[axis] ** order
            self._cache[axis, order] = values
        return self._cache[axis, order]

    def products(
        self, indices: Array, derivative: Derivative = (), selection: Array | slice = slice(None)
    ) -> Array:
        """Return a derivative of the modes with the given multi-indices, with shape (modes, selected points).

        `selection` picks some of the points, and by default all. The derivative cannot be `LAPLACIAN`.
        """
        point_count = self._legendre_values.shape[2]
        selected_count = len(np.empty(point_count, dtype=bool)[selection])
        table = np.empty((len(indices), selected_count))
        self.write_products(indices, table, derivative, selection)
        return table

    def write_products(
        self, indices: Array, out: Array, derivative: Derivative = (), selection: Array | slice = slice(None)
    ) -> None:
        """Write the result of `products` into an existing array."""
        dim = indices.shape[1]
        if dim == 0:  # A problem in time alone has no spatial axes, and its only mode is the constant.
            out[: len(indices)] = 1.0
            return
        axis_tables = [self.along(axis, derivative.count(axis))[:, selection] for axis in range(dim)]
        block_rows = max(_BLOCK_ENTRIES // max(out.shape[1], 1), 1)
        for start in range(0, len(indices), block_rows):
            rows = slice(start, start + block_rows)
            block = out[rows]
            block[:] = axis_tables[0][indices[rows, 0]]
            for axis in range(1, dim):
                block *= axis_tables[axis][indices[rows, axis]]
