"""This module estimates how far a solution moves in response to a load, that is, a residual in a small cell.

The estimate comes from the operator's Fourier symbol, and needs no solve. A unit load in a cell of widths w_a acts
at every length from the cell's width to the region's extent E_a. At the lengths ℓ_a,

- the load is diluted by the factor Π_a min(w_a / ℓ_a, 1);
- the fields answer it with the amplitude 1 / sqrt(Σ_f (G_f size_f)²), relative to their sizes, where G_f is the
  formula's gain to field f at the wavenumbers k_a = 2 / ℓ_a. Near a Dirichlet side, `_dirichlet_conductances`
  adds to that gain;
- the answer fills only a part of the region, so its root mean square has the factor sqrt(Π_a ℓ_a / E_a).

The response is the product of the three, at the worst of a few lengths in space and in time.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.geometry.search_boxes import SearchBoxes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import Partials

_LENGTH_EXPONENTS = (0.0, 1 / 3, 2 / 3, 1.0)
"""The lengths ℓ = L (w / L)^θ are tried for these θ. They run geometrically from the region's length L down to
the cell's width w."""
_RADIANS_PER_LENGTH = 2.0
"""A response turns by this many radians over its length, which is between a quarter wave and half a wave."""


def response_to_unit_load(
    physics: Physics, operator: Operator, partials: Partials, points: Array, cells: SearchBoxes, sizes: Array
) -> Array:
    """Return the root mean square change of the fields, relative to their sizes, for a unit residual in a cell.

    Args:
        physics: This is the compiled problem.
        operator: The residual is that of this operator, in the user's units.
        partials: These are the operator's partials, at or beside each point.
        points: There is one point in each cell; shape (points, coordinates).
        cells: The load fills these cells.
        sizes: The sizes of the fields have shape (fields,).

    Returns:
        The responses have shape (formulas, points).
    """
    region = physics.region
    extent = region.hi - region.lo
    is_spatial = np.arange(region.dim) < region.shape_dim
    widths = cells.hi - cells.lo
    is_flat = cells.hi == cells.lo
    longest, shortest = _extreme_lengths(region, cells)
    conductances = _dirichlet_conductances(physics, operator, partials, points)

    space_exponents = _LENGTH_EXPONENTS if region.space_dim else (0.0,)
    time_exponents = _LENGTH_EXPONENTS if region.time_span else (0.0,)
    worst = np.zeros(partials.values.shape)
    for space_exponent, time_exponent in product(space_exponents, time_exponents):
        lengths = longest * (shortest / longest) ** np.where(is_spatial, space_exponent, time_exponent)
        wavenumbers = _RADIANS_PER_LENGTH / lengths
        gains = partials.gains(wavenumbers, len(sizes), region.space_dim)
        gains += np.einsum("rfpa,pa->rfp", conductances, wavenumbers)

        lengths = np.minimum(lengths, extent)
        dilution = np.where(is_flat, 1, np.minimum(widths / lengths, 1)).prod(axis=1)
        rms_factor = np.sqrt((lengths / extent).prod(axis=1))
        response = dilution * rms_factor / np.linalg.norm(gains * sizes[:, None], axis=1)
        worst = np.fmax(worst, response)
    return worst


def _extreme_lengths(region: Region, cells: SearchBoxes) -> tuple[Array, Array]:
    """Return the longest and the shortest length of a response; shapes (coordinates,) and (cells, coordinates).

    The longest are the region's reference lengths. Along an axis in which the data are not narrow, the
    shortest length equals the longest.
    """
    is_spatial = np.arange(region.dim) < region.shape_dim
    longest = region.reference_lengths

    is_flat = cells.hi == cells.lo
    shortest = np.where(cells.axes & ~is_flat, cells.hi - cells.lo, longest)
    # Data on a side reach as far into the region as they are wide.
    depths = longest * (shortest / longest)[:, is_spatial].min(axis=1, initial=np.inf, keepdims=True)
    return longest, np.where(is_flat & is_spatial, depths, shortest)


def _dirichlet_conductances(physics: Physics, operator: Operator, partials: Partials, points: Array) -> Array:
    """Return κ / d for each formula, field, point and axis; shape (formulas, fields, points, coordinates).

    Here κ is the field's diffusivity along the axis, and d the distance to the nearest side of the region's box
    on which the field has a Dirichlet condition. Such a side absorbs nearly all of a load beside it. The caller
    accounts for that by adding κ k / d to the gain. The entries are zero where there is no such side, and for the
    operator of a condition.
    """
    region = physics.region
    formula_count = len(partials.values)
    conductances = np.zeros((formula_count, physics.field_count, *points.shape))
    if operator is not physics.equations:
        return conductances
    for condition, condition_operator in zip(physics.problem.conditions, physics.conditions, strict=True):
        if condition.periodic_axis is not None or len(condition_operator.keys) != 1:
            continue
        field, derivative = condition_operator.keys[0]
        if derivative:
            continue
        for axis, corner in product(range(region.space_dim), (region.lo, region.hi)):
            projections = points.copy()
            projections[:, axis] = corner[axis]
            is_dirichlet = physics.is_on_place(condition_operator, projections)
            inverse_distances = is_dirichlet / np.abs(points[:, axis] - corner[axis])
            for row in range(formula_count):
                diffusivity = np.abs(
                    partials.coefficient(row, field, axis, order=2, space_dim=region.space_dim)
                )
                so_far = conductances[row, field, :, axis]
                conductances[row, field, :, axis] = np.fmax(so_far, diffusivity * inverse_distances)
    return conductances
