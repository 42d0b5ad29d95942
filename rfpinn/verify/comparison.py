"""This module compares two solutions by their values at the same points.

With weights w_i that sum to one, the mean square difference of the solutions u and v in field f is

    d_f² = Σ_i w_i (u_f(x_i) - v_f(x_i))².

A method turns d into an error of each field. That error is relative to the error scales of u, which come from the
same points.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import DiscreteFunction, field_values
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.verify.estimate import ErrorScales, Moments


@dataclass(frozen=True)
class Comparison:
    """A Comparison holds the values of two solutions u and v, each with shape (fields, points), in the user's units."""

    values: Array
    other_values: Array
    weights: Array | None = None
    """The weights have shape (points,), and any positive sum. Points that are spread uniformly need none."""

    @staticmethod
    def at_points(
        function: DiscreteFunction,
        other: DiscreteFunction,
        points: Array,
        field_count: int,
        weights: Array | None = None,
    ) -> Comparison:
        """Compare u = `function` with v = `other` at points of shape (points, coordinates)."""
        values = field_values(function, points, field_count)
        return Comparison(values, field_values(other, points, field_count), weights)

    @property
    def mean_square_difference(self) -> Array:
        """Return d², with shape (fields,)."""
        return self._mean((self.values - self.other_values) ** 2)

    @property
    def rms_difference(self) -> Array:
        return np.sqrt(self.mean_square_difference)

    def relative_error(self, squared_errors: Array, scales: Scales) -> tuple[float, ErrorScales]:
        """Return the largest error relative to the error scales of u, and those scales.

        `squared_errors` holds the mean square error of each field, such as d² times a squared safety factor.
        """
        centred = self.values - scales.offsets[:, None]
        mean = self._mean(centred)
        variance = self._mean((centred - mean[:, None]) ** 2)
        moments = Moments(weight=1.0, first=mean, second=variance + mean**2, squared_error=squared_errors)
        error_scales = ErrorScales.from_moments(moments, scales)
        return error_scales.relative_error(moments), error_scales

    def _mean(self, values: Array) -> Array:
        if self.weights is None:
            return values.mean(axis=1)
        return values @ (self.weights / self.weights.sum())
