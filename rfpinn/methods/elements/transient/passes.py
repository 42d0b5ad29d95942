"""This module sets the local tolerance of each pass over the time span, and decides when no further pass would help.

The global error E of a pass is taken to be proportional to its target τ. So after a pass that misses `tol`,

    τ_next = τ · repeat_aim · tol / E,

within the bounds that `TransientOptions` sets on that ratio.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.methods.elements.options.transient import TransientOptions
from rfpinn.methods.elements.transient.global_error import DIVERGED_DIFFERENCE
from rfpinn.methods.elements.transient.tolerance import LocalTolerance
from rfpinn.numerics.precision import SOLUTION_ROUNDING
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.verify import causes
from rfpinn.verify.estimate import ErrorScales, Moments
from rfpinn.verify.rounding_levels import LIKELY_ROUNDING_LEVEL

_MIN_TARGET = SOLUTION_ROUNDING
"""No target is smaller than this, since the last mode of a step would then be a rounding error."""
_CONFIRMING_RATIO = 0.1
"""A pass that is to be compared with the one before has at most this fraction of its target."""
_MAX_DROPPED_OFFSET = 30.0
"""A field whose offset is at least this many times its size does not decay to zero, and keeps its offset."""
_MIN_EXTRAPOLATED_FRACTION = 1 / 2
"""The growth of an error is extrapolated as if the pass had covered at least this fraction of the span."""
_SENSITIVE_GROWTH = 1e3
"""An error that will not fall, and is this many times the target, is blamed on amplified rounding errors."""


@dataclass(frozen=True)
class PassResult:
    """A PassResult holds what a finished pass tells about the tolerance that the next one needs."""

    tolerance: LocalTolerance
    moments: Moments
    fraction_done: float
    """The pass covered this fraction of the time span. It ends early if the two solutions diverge."""
    is_complete: bool
    """This is true if the pass reached the end of the span."""
    output_error: float
    """This is the largest estimated relative error of the problem's outputs."""
    is_perturbed: bool
    """This is true if a growing mode was added to the enriched solution."""


def first_tolerance(scales: Scales, tol: float, options: TransientOptions) -> LocalTolerance:
    return LocalTolerance(scales, target=max(options.first_target * tol, _MIN_TARGET))


def final_verdict(
    estimate: float, earlier_estimates: Sequence[float], target: float, options: TransientOptions
) -> causes.Verdict | None:
    """Return why the solve must end after a pass that missed `tol`, or None if another pass may help."""
    # The error has stalled if two passes have not halved it. An estimate of 100% or more shows no trend.
    has_stalled = len(earlier_estimates) > 1 and earlier_estimates[-2] / 2 < estimate < 1
    is_exhausted = len(earlier_estimates) >= options.max_repeats or target <= _MIN_TARGET
    if not (has_stalled or is_exhausted):
        return None
    if estimate < LIKELY_ROUNDING_LEVEL:
        return causes.PRECISION_LIMIT
    if estimate > _SENSITIVE_GROWTH * target:
        return causes.ERROR_GROWTH
    return causes.STALLED


def next_tolerance(
    result: PassResult, tol: float, suspects_regrowth: bool, options: TransientOptions
) -> LocalTolerance:
    """Return the tolerance of the pass that follows `result`.

    If the caller `suspects_regrowth`, a field may have decayed below its error and grown again. The next pass then
    follows the decay. If a perturbation has shown that this is the cause, nothing else is changed.
    """
    tolerance = result.tolerance
    if suspects_regrowth and not tolerance.follows_decay:
        tolerance = following_decay(tolerance)
        if result.is_perturbed:
            return tolerance

    # Sizes only shrink, since the magnitudes take care of a field that grows, from however small a start.
    old_sizes = tolerance.scales.sizes
    measured_sizes = ErrorScales.from_moments(result.moments, result.tolerance.scales).sizes
    sizes = np.minimum(np.maximum(measured_sizes, result.moments.rms_error), old_sizes)

    error = max(_error_over_span(result), result.output_error)
    ratio = float(np.clip(options.repeat_aim * tol / error, options.min_target_ratio, 1))
    if (sizes > old_sizes / 2).all():
        # Smaller sizes would tighten the steps by themselves. Without them, the target has to fall.
        ratio = min(ratio, options.repeat_aim)
    return replace(
        tolerance,
        scales=replace(tolerance.scales, sizes=sizes),
        target=max(tolerance.target * ratio, _MIN_TARGET),
    )


def confirming_tolerance(tolerance: LocalTolerance, last_target: float) -> LocalTolerance:
    """Return `tolerance`, tightened so far that a pass with it can confirm the pass that had `last_target`."""
    target = min(tolerance.target, _CONFIRMING_RATIO * last_target)
    return replace(tolerance, target=max(target, _MIN_TARGET))


def following_decay(tolerance: LocalTolerance) -> LocalTolerance:
    """Return a tolerance that follows decay. Offsets are dropped, since their rounding would hide a small field."""
    scales = tolerance.scales
    may_reach_zero = np.abs(scales.offsets) < _MAX_DROPPED_OFFSET * scales.sizes
    offsets = np.where(may_reach_zero, 0.0, scales.offsets)
    return replace(tolerance, scales=replace(scales, offsets=offsets), follows_decay=True)


def _error_over_span(result: PassResult) -> float:
    """Return the relative error E that the pass had, or would have had, over the whole span.

    If the solutions diverged, the error grew from τ to about one within the fraction f of the span.
    At the same exponential rate it would have reached τ^(1 - 1/f) by the end.
    """
    moments = result.moments
    error = float(
        (moments.rms_error / np.maximum(result.tolerance.scales.sizes, moments.standard_deviation)).max()
    )
    if error >= DIVERGED_DIFFERENCE or not result.is_complete:
        return result.tolerance.target ** (1 - 1 / max(result.fraction_done, _MIN_EXTRAPOLATED_FRACTION))
    return error
