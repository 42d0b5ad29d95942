"""This module holds the points at which solutions are judged, and to which none is fitted."""

from __future__ import annotations

from functools import cached_property

from rfpinn.arrays import Array, Rng
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.physics.validation_residuals import ValidationResiduals

_RESIDUAL_POINTS = Points(interior=512, boundary=256, initial=128, sampling="sobol")
"""Residuals are validated at so many points, which cost little beside a fit."""
_EVEN_POINTS = 1024
"""So many points give a root mean square to within a few percent."""


class ValidationSet:
    """A ValidationSet draws its points once, on first use, and serves every step of a solve with the same ones."""

    def __init__(self, sampler: CollocationSampler, scales: Scales, rows_rng: Rng, points_rng: Rng) -> None:
        self._sampler = sampler
        self._scales = scales
        self._rows_rng = rows_rng
        self._points_rng = points_rng

    @cached_property
    def residuals(self) -> ValidationResiduals:
        """Return the scaled residuals of every equation and condition, each at points of its own place."""
        rows = self._sampler.rows(_RESIDUAL_POINTS, self._rows_rng)
        return ValidationResiduals(self._sampler.physics, rows, self._scales)

    @cached_property
    def even_points(self) -> Array:
        """Return Sobol points of the whole region, in the user's units; shape (points, coordinates)."""
        return self._sampler.interior(_EVEN_POINTS, self._points_rng).points
