"""This module measures how fast the data of a problem vary along each axis.

The data of a formula are its residual g(x) at a constant state. Their typical frequency along axis a is

    ω_a = (L_a / 2) rms(∂g/∂x_a) / rms(g),

where L_a is the region's extent and the derivative is a forward difference. This is an angular frequency on
coordinates scaled to [-1, 1]: for g = sin(k x) on a long interval, ω = k L / 2.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import LAPLACIAN, Derivative
from rfpinn.geometry.region import Region
from rfpinn.models.discrete_function import Constant
from rfpinn.models.model import MAX_MESH_DIMENSION
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import OBSERVED, CollocationRows, linearise_rows

_DIFFERENCE_STEP = 1e-6
"""The step of the forward difference is this fraction of the region's extent, plus a margin for rounding."""
_STEP_MARGIN_IN_TOLERANCES = 100
"""The margin is this many times the region's `boundary_tolerance`, so the step exceeds the rounding of coordinates."""
_MIN_DIFFERENCED_POINTS = 16
"""A frequency is measured only if at least this many points can take the step and stay on their place."""
_MAX_CREDIBLE_FREQUENCY = 1e3
"""A higher ratio comes from a difference across a jump, or between two roundings of zero, and is ignored."""


def finite_rms(values: Array) -> Array:
    """Return the root mean square along the last axis, with NaN and infinite entries counted as zero."""
    finite = np.where(np.isfinite(values), values, 0)
    return np.sqrt((finite**2).mean(axis=-1))


def data_frequencies(physics: Physics, rows: CollocationRows, state: Constant) -> Array:
    """Return the highest ω_a among the formulas of the rows; shape (coordinates,).

    It is zero along an axis in which the points cannot move, such as across a side. It is zero along all axes
    for observations, and in more coordinates than a mesh can have.
    """
    region = physics.region
    frequencies = np.zeros(region.dim)
    if region.dim > MAX_MESH_DIMENSION or rows.kind == OBSERVED:
        return frequencies
    extent = region.hi - region.lo
    for axis in range(region.dim):
        step = _DIFFERENCE_STEP * extent[axis] + _STEP_MARGIN_IN_TOLERANCES * region.boundary_tolerance[axis]
        shifted_points = rows.nodes.points + step * np.eye(region.dim)[axis]
        can_move = physics.is_on_place(rows.operator, shifted_points)
        if can_move.sum() < _MIN_DIFFERENCED_POINTS:
            continue
        shifted_rows = replace(rows, nodes=replace(rows.nodes, points=shifted_points))
        data = linearise_rows(rows[can_move], state).values
        shifted_data = linearise_rows(shifted_rows[can_move], state).values
        by_formula = finite_rms(shifted_data - data) / finite_rms(data) / step * extent[axis] / 2
        frequencies[axis] = by_formula[by_formula < _MAX_CREDIBLE_FREQUENCY].max(initial=0)
    return frequencies


def wavenumbers(region: Region, frequencies: Array) -> Array:
    """Convert frequencies ω to the wavenumbers k at which the fields are expected to vary; shape (coordinates,).

    In d coordinates, k_a = max(ω_a, π / (2 √d)) · 2 / L_a, in radians per unit of the user's coordinate. The
    lower bound stands for half a wave across the region, shared among the axes.
    """
    lowest = np.pi / 2 / np.sqrt(region.dim)
    return np.maximum(frequencies, lowest) * 2 / (region.hi - region.lo)


def derivative_symbol(derivative: Derivative, k: Array, space_dim: int) -> float:
    """Return k^α, the size of a derivative of a wave that has unit amplitude and the wavenumbers k."""
    return float((k[:space_dim] ** 2).sum() if derivative == LAPLACIAN else k[list(derivative)].prod())
