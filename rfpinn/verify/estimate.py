"""This module defines the relative error that `tol` bounds.

For fields u_i with errors e_i, the estimate is

    max_i rms(e_i) / s_i,

where rms is the root mean square over the domain and the time span. The error scale s_i is the standard deviation
rms(u_i - mean(u_i)), so that a large offset hides no error. `ErrorScales` lists the exceptions to that rule.

A method supplies the integrals of u_i, u_i² and e_i² as `Moments`, or lets `comparison.py` form them from values at
points. It usually takes e_i to be the difference between its base and its enriched solution, times a safety factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.precision import SUMMATION_ROUNDING
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.components import Role
from rfpinn.verify.candidate import ROUGH_SOLUTION_ERROR, Candidate

SAFETY_FACTOR = 1.5
"""The difference of a base and an enriched solution is multiplied by this, since the enriched one has an error too.
It suits an enriched solution that is much the better. Each method adds to it where that is in doubt."""

MIN_RELATIVE_ERROR = 1e-16
"""No estimate of a relative error is smaller than this, which is about the unit round-off."""

_MAX_NEGLIGIBLE_FRACTION = 1e-8
"""A standard deviation or a mean is negligible only below this fraction of the field's initial size."""

_NEGLIGIBLE_ERRORS = 30.0
"""To be negligible, it must also be within this many times the field's error. So a faint but resolved variation
still counts."""

_ALWAYS_NEGLIGIBLE_FRACTION = 1e-13
"""Below this fraction of the field's initial size, it is negligible however small the error is."""

_VARIANCE_ROUNDING = 3e-8
"""A standard deviation below this fraction of the mean is lost in the rounding of mean(u²) - mean(u)². The number
is a few times the square root of the unit round-off."""

_MIN_SCALE_FRACTION = MIN_RELATIVE_ERROR**6
"""Every error scale is at least this fraction of the field's initial size, only so that it can be divided by."""

_MIN_COMPLEX_PART_FRACTION = 1e-2
"""The real or the imaginary part of a field may be zero. Its error scale is therefore at least this fraction of
the other part's standard deviation."""

_MIN_CONSTANT_FRACTION = 1e-3
"""The error scale of an unknown constant is at least this fraction of its first guess, since it may be zero."""


@dataclass(frozen=True)
class Moments:
    """Moments are integrals of each field u and of its error e over a part of the region, such as a time step.

    The arrays have shape (fields,), and are in the user's units. The moments of disjoint parts add up.
    """

    weight: float
    """The weight is ∫ 1. Only ratios to it are used, so the measure can have any constant factor."""
    first: Array
    """The first moment is ∫ (u - offset), where the offset is that of the field's `Scales`."""
    second: Array
    """The second moment is ∫ (u - offset)²."""
    squared_error: Array
    """The squared error is ∫ e²."""

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            weight=self.weight + other.weight,
            first=self.first + other.first,
            second=self.second + other.second,
            squared_error=self.squared_error + other.squared_error,
        )

    @property
    def mean(self) -> Array:
        """Return the mean of u - offset."""
        return self.first / self.weight

    @property
    def standard_deviation(self) -> Array:
        """Return the standard deviation of u."""
        return np.sqrt(np.maximum(self.second / self.weight - self.mean**2, 0))

    @property
    def rms_error(self) -> Array:
        return np.sqrt(self.squared_error / self.weight)


@dataclass(frozen=True)
class ErrorScales:
    """ErrorScales are the sizes that the errors of a problem's components are relative to.

    The scale of a field is its standard deviation, with three exceptions:

    - A constant field has none. Its scale is its initial size, which the problem's data suggested.
    - One part of a complex field is measured against a fraction of the other part, if it is much the smaller.
    - An unknown constant, an integral or a Lagrange multiplier is a number, and is measured against its magnitude.
    """

    sizes: Array
    """The scales have shape (fields,), and are in the user's units."""
    is_constant: Array
    """This mask, of shape (fields,), marks the fields that are constant to within their error."""
    is_trivial: bool
    """This is true if every component is zero."""

    @staticmethod
    def from_moments(moments: Moments, scales: Scales) -> ErrorScales:
        """Return the error scales of the solution that has these moments."""
        initial_sizes = scales.initial_sizes
        deviations = moments.standard_deviation
        magnitudes = np.abs(scales.offsets + moments.mean)

        negligible = np.minimum(
            _MAX_NEGLIGIBLE_FRACTION * initial_sizes,
            _NEGLIGIBLE_ERRORS * moments.rms_error + _ALWAYS_NEGLIGIBLE_FRACTION * initial_sizes,
        )
        # A smaller deviation is lost when the offset is added to the field's values, or when the variance is formed.
        rounding = SUMMATION_ROUNDING * np.abs(scales.offsets) + _VARIANCE_ROUNDING * np.abs(moments.mean)
        is_constant = (deviations <= np.maximum(negligible, rounding)) & scales.may_be_constant
        is_zero = is_constant & (magnitudes <= negligible)
        sizes = np.maximum(
            deviations, np.where(is_constant, initial_sizes, _MIN_SCALE_FRACTION * initial_sizes)
        )

        for index, component in enumerate(scales.components):
            if component.role is not Role.FIELD:
                min_fraction = _MIN_CONSTANT_FRACTION if component.role is Role.CONSTANT else 1
                sizes[index] = max(deviations[index], magnitudes[index], initial_sizes[index] * min_fraction)
                is_constant[index] = False
                is_zero[index] = magnitudes[index] <= negligible[index]
            elif component.complex_partner is not None:
                min_size = _MIN_COMPLEX_PART_FRACTION * deviations[component.complex_partner]
                if deviations[index] < min_size:
                    sizes[index] = min_size
                    is_constant[index] = False
        return ErrorScales(sizes=sizes, is_constant=is_constant, is_trivial=bool(is_zero.all()))

    def relative_error(self, moments: Moments) -> float:
        """Return the largest relative error of any component, or infinity if one is not finite."""
        error = float((moments.rms_error / self.sizes).max())
        return max(error, MIN_RELATIVE_ERROR) if np.isfinite(error) else np.inf

    def warnings(self, names: Sequence[str]) -> list[str]:
        """Return warnings about a solution that is zero or has constant fields, given the components' names."""
        if self.is_trivial:
            return [
                "this is the trivial solution, zero, since nothing drives the problem; "
                "if another was meant, add a source or a condition that sets its size, or give a guess"
            ]
        return [
            f"{name} is constant to within its error, which is therefore relative to {size:.3g} and not to its spread"
            for name, is_constant, size in zip(names, self.is_constant, self.sizes, strict=True)
            if is_constant
        ]


def updated_scales(scales: Scales, error_scales: ErrorScales, candidate: Candidate) -> Scales:
    """Return the scales with the candidate's sizes and unknown constants, if the candidate is roughly right."""
    if (candidate.estimate or 0) < ROUGH_SOLUTION_ERROR:
        return replace(scales, sizes=error_scales.sizes, unknowns=candidate.function.unknowns)
    return scales
