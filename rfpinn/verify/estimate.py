"""What an error is measured by: the moments of a solution and of its correction, and the yardstick of each field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.inverse.sensitivity import Uncertainty, relative_shift, unknown_sizes
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.physics.scaling import Scales
from rfpinn.problem.problem import Problem
from rfpinn.problem.state import Role
from rfpinn.verify.causes import Verdict, function_unresolved

EPSILON = 1e-16
"""No estimate is smaller."""
ROUGHLY_RIGHT = 0.3
"""A solution with a smaller error knows its own sizes better than the data do."""
_FLAT_SHARE, _FLAT_ERRORS, _FLAT_FLOOR = 1e-8, 30.0, 1e-13
"""A field is flat if its spread is below this share of its natural size, and within so many errors or this floor."""
_OFFSET_ROUNDING, _VARIANCE_ROUNDING = 1e-15, 3e-8
"""A spread is lost in rounding below these shares: of the offset, and of the mean, which a variance squares."""
_LESSER_PART = 1e-2
"""One part of a complex field is measured by no less than this share of the other's spread, since it may be zero."""
_SMALL_CONSTANT = 1e-3
"""Of its first guess: the least that an unknown constant is measured by."""
_WEAK_FACTORS, _WEAK_ERROR = (3.0, 100.0), 1e-5
"""A weak unknown is less accurate than the fields. It may be off by 3 tol, or by up to 100 tol below 1e-5."""
_HIDDEN_BY_NOISE = 20.0
"""A change of an unknown this many times below its standard error does not matter."""


@dataclass(frozen=True)
class Candidate:
    """A solution, with what is known of it."""

    trial: DiscreteFunction
    estimate: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    worst: str = ""
    """Where it is least right, in words."""
    stderr: Sequence[float | None] = ()
    warnings: Sequence[str] = ()
    valid_until: float | None = None
    """The last time that it covers, if that is short of the end."""
    output_errors: dict[str, list[float]] = field(default_factory=dict)
    output_values: dict[str, Array] = field(default_factory=dict)
    """If they are known to full accuracy. They are not saved, since the trial function gives them again."""
    objection: Verdict | None = None
    """What stands against it even if its estimate meets tol, and no refinement would mend."""
    richer: DiscreteFunction | None = None
    """The solution that checked it, for a picture of the error. It is not saved."""


@dataclass(frozen=True)
class Moments:
    """Weighted sums over some part of the region, for each field. Parts add up."""

    weight: float
    first: Array
    second: Array
    """Of the distance from the field's offset."""
    error: Array
    """Of the squared error."""

    @staticmethod
    def at_points(values: Array, others: Array, offsets: Array, margin: float) -> Moments:
        """From two solutions at evenly spread points. The error is their difference times the margin."""
        centred = values - offsets[:, None]
        mean = centred.mean(axis=1)
        return Moments(
            1.0, mean, centred.var(axis=1) + mean**2, margin**2 * ((values - others) ** 2).mean(axis=1)
        )

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            self.weight + other.weight,
            self.first + other.first,
            self.second + other.second,
            self.error + other.error,
        )

    @property
    def deviation(self) -> Array:
        return np.sqrt(np.maximum(self.second / self.weight - (self.first / self.weight) ** 2, 0))

    @property
    def rms_error(self) -> Array:
        return np.sqrt(self.error / self.weight)


@dataclass(frozen=True)
class ErrorScales:
    """What each field's error is relative to: its spread about its mean, so that an offset hides nothing.

    A field that is constant to within its own error, and far below its natural size, is measured by that size.
    """

    sizes: Array
    flat: Array
    is_trivial: bool
    """Whether every field is zero."""

    @staticmethod
    def of(moments: Moments, scales: Scales) -> ErrorScales:
        natural, deviation = scales.natural, moments.deviation
        rounding = _OFFSET_ROUNDING * np.abs(scales.offsets) + _VARIANCE_ROUNDING * np.abs(
            moments.first / moments.weight
        )
        negligible = np.minimum(
            _FLAT_SHARE * natural, _FLAT_ERRORS * moments.rms_error + _FLAT_FLOOR * natural
        )
        flat = (deviation <= np.maximum(negligible, rounding)) & scales.may_be_flat
        is_zero = flat & (np.abs(scales.offsets + moments.first / moments.weight) <= negligible)
        sizes = np.maximum(deviation, np.where(flat, natural, EPSILON**6 * natural))
        means = np.abs(scales.offsets + moments.first / moments.weight)
        for index, each in enumerate(scales.components):
            if each.role is not Role.FIELD:  # it is a number, and has no spread to be measured by
                least = natural[index] * (_SMALL_CONSTANT if each.role is Role.CONSTANT else 1)
                sizes[index], flat[index] = max(deviation[index], means[index], least), False
                is_zero[index] = means[index] <= negligible[index]
            elif each.partner is not None and deviation[index] < _LESSER_PART * deviation[each.partner]:
                sizes[index], flat[index] = _LESSER_PART * deviation[each.partner], False
        return ErrorScales(sizes, flat, bool(is_zero.all()))

    def relative(self, moments: Moments) -> float:
        error = float((moments.rms_error / self.sizes).max())
        return max(error, EPSILON) if np.isfinite(error) else np.inf

    def warnings(self, names: Sequence[str]) -> list[str]:
        if self.is_trivial:
            return [
                "this is the trivial solution, zero, since nothing drives the problem; "
                "if another was meant, add a source or a condition that sets its size, or give a guess"
            ]
        return [
            f"{name} is constant to within its error, which is therefore relative to {size:.3g} and not to its spread"
            for name, is_flat, size in zip(names, self.flat, self.sizes, strict=True)
            if is_flat
        ]


def learned(scales: Scales, error_scales: ErrorScales, candidate: Candidate) -> Scales:
    """Once a solution is roughly right, its own sizes and unknowns are better than the first guesses."""
    if (candidate.estimate or 0) < ROUGHLY_RIGHT:
        return replace(scales, sizes=error_scales.sizes, unknowns=candidate.trial.unknowns)
    return scales


def with_unknowns(
    problem: Problem,
    candidate: Candidate,
    richer: Array,
    uncertainty: Uncertainty,
    tol: float,
    is_joint: bool,
) -> Candidate:
    """Count the change of the unknowns that their standard errors do not hide, and widen those by it."""
    values, stderr = candidate.trial.unknowns, uncertainty.stderr
    change = np.abs(values - richer)
    errors = relative_shift(change, values, unknown_sizes(np.array(list(problem.fitted.values()))))
    errors /= np.clip(_WEAK_ERROR / tol, *_WEAK_FACTORS)
    for function, truncation in zip(problem.functions, uncertainty.truncations, strict=True):
        moved, size = (
            np.sqrt(np.mean((function.values(values) - function.values(richer)) ** 2)),
            function.size(values),
        )
        change[function.coefficients], errors[function.coefficients] = moved, moved / size
        if truncation > tol * size:
            candidate = replace(
                candidate, objection=function_unresolved(function.name, function.degree, truncation / size)
            )
    counted = [
        is_joint or each is not None and each < _HIDDEN_BY_NOISE * moved
        for each, moved in zip(stderr, change, strict=True)
    ]
    return replace(
        candidate,
        estimate=max(candidate.estimate or 0.0, float(errors[counted].max(initial=0))),
        stderr=[each and float(np.hypot(each, moved)) for each, moved in zip(stderr, change, strict=True)],
        warnings=[*candidate.warnings, *uncertainty.warnings],
    )
