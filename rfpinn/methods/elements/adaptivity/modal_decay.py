"""This module reads the size and the smoothness of the error from the highest modes of an enriched solution.

On an element K the enriched solution is Σ c_k φ_k. The modes φ_k are orthonormal in the mean over K.
The multi-index k holds a mode's degree along each axis a, and p_a is the enriched degree along that axis.
The *last band* holds the modes that the base space lacks, and the *previous band* those of the two degrees below.
A mode is ascribed to the axes along which it is nearest to the highest degree, with the weights

    w_ka = (k_a / p_a)^8 / Σ_b (k_b / p_b)^8.

With E_a = Σ w_ka c_k² over the last band, and E'_a the same sum over the previous band,

    error indicator       η²_Ka = E_a |K| / |Ω|
    decay ratio           ρ_Ka  = sqrt(E_a / E'_a)
    lag-j correlation     Σ c_k c_(k - j e_a) / sqrt(Σ c_k² · Σ c_(k - j e_a)²),   for j = 1, 2.

The sums of a correlation run over the modes of the last band that belong almost wholly to the axis a.
The correlations locate a singularity, because the Legendre polynomials have P_n(1) = 1 and P_n(-1) = (-1)^n.
One at the upper end gives coefficients of one sign, and one at the lower end gives alternating signs.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.mean_squares import volume_fractions
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.forms.galerkin import Jumps
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.models.legendre import legendre_modes

_AXIS_WEIGHT_POWER = 8
"""This is the power in the weights w_ka. The higher it is, the more of a mode goes to its dominant axis alone."""
_MIN_SINGLE_AXIS_WEIGHT = 0.9
"""Only a mode with a larger weight than this on one axis tells where along that axis the error lies."""
_MAX_SMOOTH_DEGREE_FRACTION = 0.35
"""A mode counts as smooth along an axis if its degree there is at most this fraction of the highest."""
_LAGS = (1, 2)
"""A coefficient is correlated with those that lie so many degrees below it."""
DIVISOR_FLOOR = 1e-300
"""Adding this to a sum of squares makes 0 / 0 come out as zero."""


@dataclass(frozen=True)
class ModalDecay:
    """A ModalDecay holds what the highest modes say of each element and axis.

    The arrays have shape (elements, axes), except for `layer_errors`.
    Errors are contributions to the mean square error over the region, relative to the fields' sizes, and so add up.
    """

    errors: Array
    """These are the squared error indicators η²."""
    decay_ratio: Array
    """The amplitude of the modes falls to this fraction over the last two degrees."""
    lag1_correlation: Array
    """This is near -1 if the error lies at the lower end of the axis, and near 1 if it lies at the upper end."""
    lag2_correlation: Array
    """This is near 1 if the error lies at the ends of the axis, whether at one or at both."""
    anisotropy: Array
    """This fraction of the error is smooth along all other axes. It is near 1 in a layer, and lower at a corner."""
    layer_errors: Array
    """A layer too thin for the polynomials could add these errors; shape (elements, axes, 2), lower end first."""

    @staticmethod
    def blank(shape: tuple[int, ...]) -> ModalDecay:
        """Return a ModalDecay of shape (elements, axes) that shows no error, no decay and no location."""
        zeros = np.zeros(shape)
        return ModalDecay(
            errors=zeros,
            decay_ratio=np.ones(shape),
            lag1_correlation=zeros,
            lag2_correlation=zeros,
            anisotropy=zeros,
            layer_errors=np.zeros((*shape, 2)),
        )

    def with_smoothness_of(self, other: ModalDecay, where: Array) -> ModalDecay:
        """Return the same errors, with the decay and the location that `other` shows wherever `where` is true."""
        return replace(
            self,
            decay_ratio=np.where(where, other.decay_ratio, self.decay_ratio),
            lag1_correlation=np.where(where, other.lag1_correlation, self.lag1_correlation),
            lag2_correlation=np.where(where, other.lag2_correlation, self.lag2_correlation),
            anisotropy=np.where(where, other.anisotropy, self.anisotropy),
        )


def read_modal_decay(
    space: PolynomialSpace, vectors: Array, weights: Array, layer_errors: Array
) -> ModalDecay:
    """Return the modal decay of functions in the enriched `space`.

    `vectors` has shape (rows, DOFs). The rows are eigenfunctions, or modes in time, and their squares are summed.
    `weights` has shape (elements, fields), and multiplies the squares before they are summed over the fields.
    `layer_errors` is what `unresolved_layer_errors` returns.
    """
    element_count, dim = space.degrees.shape
    band_sums = np.zeros((element_count, 3 * dim))
    leading_squares = np.zeros((element_count, dim))
    lagged_squares = np.zeros((len(_LAGS), element_count, dim))
    lagged_products = np.zeros((len(_LAGS), element_count, dim))

    for batch_index, batch in enumerate(space.batches):
        elements = batch.elements
        for field, field_dofs in enumerate(space.field_views(batch_index, vectors)):
            bands = _mode_bands(*batch.degrees_and_norm, space.degree_reductions[field])
            coefficients = field_dofs * np.sqrt(weights[elements, field, None])  # (rows, elements, modes)
            squares = (coefficients**2).sum(axis=0)
            # The subscripts stand for rows (s), elements (b), lags (a) and leading modes (m).
            products = np.einsum(
                "sbam,sbm->abm", coefficients[..., bands.lagged], coefficients[..., bands.leading]
            )
            band_sums[elements] += squares @ bands.sum_weights
            leading_squares[elements] += squares[:, bands.leading] @ bands.leading_axes
            lagged_squares[:, elements] += squares[:, bands.lagged].swapaxes(0, 1) @ bands.leading_axes
            lagged_products[:, elements] += products @ bands.leading_axes

    last_band, previous_band, anisotropic_part = np.split(band_sums, 3, axis=1)
    correlations = lagged_products / (np.sqrt(lagged_squares) * np.sqrt(leading_squares) + DIVISOR_FLOOR)
    return ModalDecay(
        errors=last_band * volume_fractions(space)[:, None],
        decay_ratio=np.sqrt(last_band / (previous_band + DIVISOR_FLOOR)),
        lag1_correlation=correlations[0],
        lag2_correlation=correlations[1],
        anisotropy=anisotropic_part / (last_band + DIVISOR_FLOOR),
        layer_errors=(layer_errors * weights[:, None, None]).sum(axis=3),
    )


def unweighted_modal_decay(space: PolynomialSpace, vectors: Array) -> ModalDecay:
    """Return the modal decay with equal weights on all elements and fields, and without layer errors."""
    field_count = len(space.degree_reductions)
    weights = np.ones((len(space.mesh), field_count))
    layer_errors = np.zeros((*space.degrees.shape, 2, field_count))
    return read_modal_decay(space, vectors, weights, layer_errors)


def unresolved_layer_errors(space: PolynomialSpace, jumps: Iterable[Jumps], sizes: Array) -> Array:
    """Return the mean square errors that unresolved layers could cause; shape (elements, axes, 2 ends, fields).

    A layer that is thinner than the polynomials can follow does not show in the modes. It shows only as a jump [u]
    from a field to its trace or its boundary value. If δ is the thinnest layer that the polynomials could follow,
    the error on a face F is taken as ∫_F δ ([u] / size)² / |Ω|. `sizes` has shape (fields,), in the user's units.
    """
    errors = np.zeros((len(space.mesh), space.mesh.dim, 2, len(sizes)))
    for jump in jumps:
        nodes = jump.nodes
        assert nodes.normals is not None
        axes = np.abs(nodes.normals).argmax(axis=1)
        ends = (nodes.normals[np.arange(len(axes)), axes] > 0).astype(int)
        squares = (jump.values / sizes[:, None]) ** 2 * nodes.weights * jump.thickness
        np.add.at(errors, (nodes.owners, axes, ends), squares.T)
    return errors / space.volumes.sum()


@dataclass(frozen=True)
class _ModeBands:
    """The _ModeBands say which modes of one field enter each sum, on all elements of the same degrees."""

    sum_weights: Array
    """The squared coefficients times this matrix, of shape (modes, 3 · axes), give three sums for each axis:
    over the last band, over the previous band, and over the anisotropic modes of the last band."""
    leading: Array
    """These are the positions of the modes that enter the correlations; shape (leading modes,)."""
    leading_axes: Array
    """Each row is the unit vector of the axis to which a leading mode belongs; shape (leading modes, axes)."""
    lagged: Array
    """These are the positions of the modes one and two degrees lower along that axis; shape (2, leading modes)."""


@cache
def _mode_bands(degrees: tuple[int, ...], degree_norm: int, degree_reduction: int) -> _ModeBands:
    """Return the bands of a field that stays `degree_reduction` degrees below those of its element."""
    mode_set = legendre_modes(degrees, degree_norm)
    indices = mode_set.indices[: mode_set.count_after_lowering(degree_reduction)]
    band_numbers = (mode_set.degree_margins[: len(indices), None] - degree_reduction) // EXTRA_DEGREES
    in_last_band = band_numbers == 0
    in_previous_band = band_numbers == 1

    degree_fractions = indices / degrees
    axis_weights = degree_fractions**_AXIS_WEIGHT_POWER
    axis_weights /= np.maximum(axis_weights.sum(axis=1, keepdims=True), DIVISOR_FLOOR)
    # In one dimension the slice is empty and sums to zero, so every mode is anisotropic.
    second_largest = np.sort(degree_fractions, axis=1)[:, -2:-1].sum(axis=1, keepdims=True)
    is_anisotropic = second_largest <= _MAX_SMOOTH_DEGREE_FRACTION
    last_band_weights = axis_weights * in_last_band
    sum_weights = np.hstack(
        [last_band_weights, axis_weights * in_previous_band, last_band_weights * is_anisotropic]
    )

    dominant_axes = np.eye(len(degrees), dtype=int)[axis_weights.argmax(axis=1)]
    has_single_axis = axis_weights.max(axis=1) > _MIN_SINGLE_AXIS_WEIGHT
    is_above_lags = (indices * dominant_axes).sum(axis=1) > max(_LAGS)
    leading = np.flatnonzero(in_last_band[:, 0] & has_single_axis & is_above_lags)
    positions = {tuple(index): position for position, index in enumerate(indices.tolist())}
    lagged = []
    for lag in _LAGS:
        lagged_indices = (indices - lag * dominant_axes)[leading]
        lagged.append([positions[tuple(index)] for index in lagged_indices.tolist()])
    return _ModeBands(
        sum_weights=sum_weights,
        leading=leading,
        leading_axes=dominant_axes[leading],
        lagged=np.array(lagged, dtype=int),
    )
