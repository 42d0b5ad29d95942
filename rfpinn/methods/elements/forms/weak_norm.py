"""This module defines the norm in which least squares measures a residual. It imitates a negative Sobolev norm.

A residual with a mean acts as a force, and one with a linear part as a moment, and both are felt across the whole
domain. An oscillating residual is felt only nearby. The L² norm weighs them alike, so least squares would trade a small
local error for a large global one, and a slender beam would fall apart. This norm instead weighs each residual by the
energy of the error that it causes.

On one piece (an element K, or one of its faces), a residual formula r of differential order m has the squared norm

    e_K μ ( ‖ρ‖² + Σ_k (ω_k² - 1) (ρ, q_k)² ),        ρ = r / g,

where the norm and the inner product are those of L² on the piece. For degrees p_a and widths h_a along the axes a,
ν_a = (p_a + 1) / h_a is the highest frequency on K. The other symbols are these:

- The gain g is how far r moves if the fields change by their scales s_j, at the frequencies ν. With
  G² = Σ_(j,α) (s_j ν^α ∂r/∂(∂^α u_j))², it is g² = G² + 0.2² mean_K(G²). So ρ is a relative change of the fields.
- The energy weight e_K is the mean gain of an equation on K, divided by the mean over the domain Ω of its G at the
  frequencies 1 / (extent of Ω). The equation with the largest ratio counts.
- The measure μ is 1 / |Ω| on an element. On a face it is 1 / (|Ω| Σ_a |n_a| ν_a), so that the face stands for a layer
  as thick as the polynomials' finest detail. On a place of still lower dimension it is |K| / |Ω|.
- The q_k are the polynomials of total degree k <= 3, orthonormal on the piece. With P = 1 + max_a p_a, they have the
  weights ω_k = max(1, (P / (k + 1))^1.5 / 1.5)^min(1, m / 2), times 100 if k <= 1. If m > 0, the weight of the mean is
  also multiplied by max(1, e_K |K| / (|Ω| P²))^(1/2).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.terms import LinearCombination, without_constants
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import BatchPoints, QuadratureBasis
from rfpinn.models.legendre import TOTAL_DEGREE, LegendreTable, legendre_modes
from rfpinn.numerics.precision import SMALLEST_NORMAL

_MAX_WEIGHTED_DEGREE = 3
"""Modes up to this total degree get weights of their own. Above it, the weights would differ too little to matter."""

_MODE_LENGTH_EXPONENT = 1.5
"""Mode k on an element of width h is taken to vary over the length h / (k + 1)^exponent.
The exponent is 1 in the middle of the element and 2 at its ends, and this value lies between them."""

_FORCE_AND_MOMENT_WEIGHT = 100.0
"""The constant and linear modes get this further weight. A larger one would cost the normal equations digits."""

_GAIN_FLOOR = 0.2
"""The gain at a point is at least this fraction of its root mean square on the element.
Otherwise a point where a coefficient vanishes would dominate the norm."""

_LOW_MODE_RIDGE = 1e-6
"""On a flat piece some of the element's low modes are linearly dependent, and this ridge drops the repeated ones."""


def residual_gains(
    basis: QuadratureBasis, partials: Sequence[LinearCombination], field_scales: Array
) -> Array:
    """Return g in each residual's own units, with shape (residuals, points). It is 1 where it would be zero."""
    elements = basis.nodes.owners
    squares = _squared_gains(partials, field_scales, _highest_frequencies(basis.space)[elements])
    gains = np.sqrt(squares + _GAIN_FLOOR**2 * _element_means(basis, squares)[:, elements])
    return np.where(gains > 0, gains, 1.0)


def energy_weights(
    interior: QuadratureBasis, partials: Sequence[LinearCombination], field_scales: Array
) -> Array:
    """Return e_K, with shape (elements,), from the partials of the equations.

    It compares the energy density of an element's roughest polynomial with that of a function as smooth as the domain.
    """
    space = interior.space
    region = space.mesh.region
    lowest_frequencies = np.broadcast_to(1 / (region.hi - region.lo), (len(interior), region.dim))
    smooth_gains = np.sqrt(_squared_gains(partials, field_scales, lowest_frequencies))
    smooth_means = smooth_gains @ interior.nodes.weights / space.volumes.sum()
    rough_means = _element_means(interior, residual_gains(interior, partials, field_scales))
    return (rough_means / np.where(smooth_means > 0, smooth_means, 1.0)[:, None]).max(axis=0)


@dataclass(frozen=True)
class WeakNorm:
    """A WeakNorm is a linear map W for one term, such that the Euclidean norm of W r is the norm of its residuals r.

    W multiplies the residuals by `weights`, and then amplifies their low modes on each piece.
    """

    basis: QuadratureBasis
    gains: Array
    """The gains g have shape (residuals, points). They are divided by any extra weight that the term has."""
    weights: Array
    """The weights √(e_K μ w) / g, for quadrature weights w, have shape (residuals, points)."""
    low_modes: list[Array]
    """For each of the basis's batches, the orthonormal vectors √w q_k have shape (elements, slots, modes, points)."""
    amplifications: list[Array]
    """For each of the basis's batches, the numbers ω_k - 1 have shape (residuals, elements, modes)."""

    @staticmethod
    def euclidean(basis: QuadratureBasis, weight: float) -> WeakNorm:
        """Return the norm weight · √(Σ_q w_q r_q²) of a single residual."""
        weights = weight * np.sqrt(basis.nodes.weights)[None]
        return WeakNorm(basis, gains=np.ones_like(weights), weights=weights, low_modes=[], amplifications=[])

    @staticmethod
    def from_partials(
        basis: QuadratureBasis,
        partials: Sequence[LinearCombination],
        gains: Array,
        energies: Array,
        codimension: int,
    ) -> WeakNorm:
        """Return the norm of the module's formula, for a term on a place of the given codimension."""
        space = basis.space
        orders = np.array(
            [max(len(derivative) for _, derivative in without_constants(row)) for row in partials]
        )
        indices = legendre_modes((_MAX_WEIGHTED_DEGREE,) * space.mesh.dim, TOTAL_DEGREE).indices
        return WeakNorm(
            basis,
            gains=gains,
            weights=np.sqrt(_measures(basis, codimension) * energies[basis.nodes.owners]) / gains,
            low_modes=[_low_modes(basis, points, indices) for points in basis.batches],
            amplifications=[
                _mode_weights(space, points, indices.sum(axis=1), orders, energies) - 1
                for points in basis.batches
            ],
        )

    def weigh(self, residuals: Array) -> Array:
        """Return W r. Both have shape (residuals, points)."""
        return self._amplify_all(residuals * self.weights)

    def weigh_transposed(self, rows: Array) -> Array:
        """Return Wᵀ times `rows`. The amplification is symmetric, so only the order of the two steps changes."""
        return self._amplify_all(rows) * self.weights

    def amplify(self, position: int, row: int, values: Array) -> Array:
        """Multiply the low modes of weighted values by ω_k. They keep their shape, (elements, any, points).

        The values belong to residual `row`, at the points of entry `position` in the basis's batches.
        """
        if not self.low_modes:
            return values
        low_modes = self.low_modes[position]
        slots = low_modes.shape[1]
        by_piece = values.reshape(*values.shape[:2], slots, -1).swapaxes(1, 2)
        increments = by_piece @ low_modes.swapaxes(2, 3) * self.amplifications[position][row][:, None, None]
        return values + (increments @ low_modes).swapaxes(1, 2).reshape(values.shape)

    def _amplify_all(self, rows: Array) -> Array:
        amplified = np.empty_like(rows)
        for position, points in enumerate(self.basis.batches):
            for row, values in enumerate(rows[:, points.rows]):
                by_element = values.reshape(points.shape[0], 1, -1)
                amplified[row, points.rows] = self.amplify(position, row, by_element).ravel()
        return amplified


def _highest_frequencies(space: PolynomialSpace) -> Array:
    """Return ν, with shape (elements, axes)."""
    return (space.degrees + 1) / space.mesh.widths


def _squared_gains(partials: Sequence[LinearCombination], field_scales: Array, frequencies: Array) -> Array:
    """Return G², with shape (residuals, points), for frequencies of shape (points, axes). Only fields count."""
    squares = np.zeros((len(partials), len(frequencies)))
    for row, residual_partials in zip(squares, partials, strict=True):
        for (block, derivative), partial in residual_partials.items():
            if 0 <= block < len(field_scales):
                row += (partial * field_scales[block] * frequencies[:, derivative].prod(axis=1)) ** 2
    return np.nan_to_num(squares, posinf=0)


def _element_means(basis: QuadratureBasis, values: Array) -> Array:
    """Return each row's mean over each element's points, from shape (rows, points) to (rows, elements)."""
    nodes = basis.nodes
    element_count = len(basis.space.mesh)
    measures = np.bincount(nodes.owners, nodes.weights, element_count)
    integrals = np.array([np.bincount(nodes.owners, row * nodes.weights, element_count) for row in values])
    return integrals / np.where(measures > 0, measures, 1)


def _measures(basis: QuadratureBasis, codimension: int) -> Array:
    """Return μ times the quadrature weights, which is the fraction of the domain that each point stands for."""
    space = basis.space
    nodes = basis.nodes
    if codimension == 0:
        return nodes.weights / space.volumes.sum()
    if codimension == 1:
        assert nodes.normals is not None
        normal_frequencies = (np.abs(nodes.normals) * _highest_frequencies(space)[nodes.owners]).sum(axis=1)
        return nodes.weights / normal_frequencies / space.volumes.sum()
    return nodes.weights * (space.volumes / space.volumes.sum())[nodes.owners]


def _mode_weights(
    space: PolynomialSpace, points: BatchPoints, mode_degrees: Array, orders: Array, energies: Array
) -> Array:
    """Return ω_k in one batch, with shape (residuals, elements, modes), for residuals of the given orders."""
    elements = space.batches[points.batch_index].elements[points.members]
    resolution = space.degrees[elements].max(axis=1, keepdims=True) + 1
    relative_lengths = (resolution / (mode_degrees + 1)) ** _MODE_LENGTH_EXPONENT / _MODE_LENGTH_EXPONENT
    # The energy norm of the error grows with the length of the residual to the power m / 2, which is capped at 1.
    exponents = np.minimum(orders / 2, 1)[:, None, None]
    weights = np.maximum(relative_lengths, 1) ** exponents
    weights[:, :, mode_degrees <= 1] *= _FORCE_AND_MOMENT_WEIGHT
    # However thin an element is, a force in it must count as much as it would anywhere else.
    energy_shares = (space.volumes / space.volumes.sum() * energies)[elements]
    weights[orders > 0, :, 0] *= np.sqrt(np.maximum(energy_shares / resolution[:, 0] ** 2, 1))
    return weights


def _low_modes(basis: QuadratureBasis, points: BatchPoints, indices: Array) -> Array:
    """Return the vectors √w q_k in one batch, by a QR factorisation of the Legendre modes on each piece."""
    nodes = basis.nodes[points.rows]
    mesh = basis.space.mesh
    factors = LegendreTable(nodes.points, mesh.lo[nodes.owners], mesh.hi[nodes.owners], _MAX_WEIGHTED_DEGREE)
    weights = nodes.weights.reshape(points.shape)
    weights = weights / np.maximum(weights.sum(axis=2, keepdims=True), SMALLEST_NORMAL)
    columns = factors.products(indices).T.reshape(*points.shape, -1) * np.sqrt(weights)[..., None]

    elements, slots, point_count = points.shape
    ridge = np.broadcast_to(
        _LOW_MODE_RIDGE * np.eye(len(indices)), (elements, slots, len(indices), len(indices))
    )
    orthonormal, _ = np.linalg.qr(np.concatenate([columns, ridge], axis=2))
    return orthonormal[:, :, :point_count].swapaxes(2, 3)
