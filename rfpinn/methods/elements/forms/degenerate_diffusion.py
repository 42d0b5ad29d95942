"""This module keeps a front moving where a diffusivity that depends on the fields vanishes.

In u_t = div(k(u) ∇u) with k(0) = 0, a front moves into ground where u = 0. The penalty γ C k of an element there is
zero, so no flux enters it, however far the field jumps at its face. The front would stop at that face for every degree.
So the penalty takes the diffusivity

    max(k, θ k_ref),

where θ is small, and k_ref is what k would be at the same point if the fields had values that are typical of the whole
domain. A contrast between materials, or a factor such as a radius, is thus common to k and k_ref.
The penalty multiplies a jump, so the method stays consistent.

A front can also stop by losing mass. If k has a kink, as |u| has, and the polynomial crosses it between the last Gauss
point and a face, then the quadrature of div F misses the flux through that face. Two degrees can share that sink.
So whenever some penalty is raised, the form also integrates its fluxes by parts, which conserves mass exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.methods.elements.forms.terms import LinearCombination
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.physics.scales.field_scales import Scales

_LEAST_FRACTION = 0.01
"""This is θ. A diffusivity that stays above this fraction of k_ref keeps its own penalty."""

_VANISHING_FRACTION = 1e-6
"""A diffusivity below this fraction of k_ref counts as zero. Ahead of a front the polynomials are never exactly zero."""

_TYPICAL_POSITIONS = (0.25, 0.75)
"""The typical values lie at these fractions of a field's range. At its ends the diffusivity may have a pole."""

_UNIFORM_RANGE = 1e-3
"""A field whose range is below this fraction of its size is still at rest, so its scale stands in for its range."""


def typical_values(fields: dict[DerivativeKey, Array], scales: Scales) -> list[dict[DerivativeKey, Array]]:
    """Return a low and a high value of each field, given its values in the domain under the key (field, ())."""
    ranges = {}
    for key, values in fields.items():
        field, _ = key
        low, high = values.min(), values.max()
        size = scales.sizes[field]
        if high - low < _UNIFORM_RANGE * size:
            low, high = scales.offsets[field] - size, scales.offsets[field] + size
        ranges[key] = low, high
    return [
        {key: low + position * (high - low) for key, (low, high) in ranges.items()}
        for position in _TYPICAL_POSITIONS
    ]


def _normal_diffusivity(
    form: WeakForm, flux_partials: Sequence[LinearCombination], normals: Array, field: int
) -> Array:
    """Return -∂(F·n)/∂(∂_n u) for a field u of second order and its own flux F; shape (points,)."""
    diffusivity = np.zeros(len(normals))
    for (equation, _, axis), partials in zip(form.flux_rows, flux_partials, strict=True):
        if equation == field:
            for other in range(form.dim):
                diffusivity -= partials.get((field, (other,)), 0.0) * normals[:, axis] * normals[:, other]
    return diffusivity


@dataclass(frozen=True)
class Diffusivity:
    """A Diffusivity holds k and k_ref of one field on a surface. Both have the sign of the field's equation."""

    actual: Array
    reference: Array

    @property
    def shortfall(self) -> Array:
        """Return max(k, θ k_ref) - k, which the penalty adds to k; shape (points,)."""
        shortfall = _LEAST_FRACTION * self.reference - self.actual
        return np.where(shortfall * np.sign(self.reference) > 0, shortfall, 0.0)

    @property
    def vanishes(self) -> Array:
        """Return whether k is zero at each point, and not merely small."""
        return np.abs(self.actual) < _VANISHING_FRACTION * np.abs(self.reference)


def diffusivities(
    form: WeakForm,
    flux_partials: Sequence[LinearCombination],
    typical_partials: Sequence[Sequence[LinearCombination]],
    normals: Array,
) -> dict[int, Diffusivity]:
    """Return the diffusivity of each of the form's `nonlinearly_diffusing` fields.

    `flux_partials` are those of the state, and `typical_partials` those of each set of `typical_values`.
    """
    by_field = {}
    for field in form.nonlinearly_diffusing:
        low, high = (
            np.nan_to_num(_normal_diffusivity(form, partials, normals, field), posinf=0, neginf=0)
            for partials in typical_partials
        )
        by_field[field] = Diffusivity(
            actual=_normal_diffusivity(form, flux_partials, normals, field),
            reference=np.where(np.abs(low) > np.abs(high), low, high),
        )
    return by_field
