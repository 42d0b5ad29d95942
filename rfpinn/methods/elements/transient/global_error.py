"""This module adds up the global error of the base solution over the accepted steps.

A step of length h in a span T contributes, for each field and with the weight h, the mean square error

    e² = (1.5 d)² + L m² + (H_after² - H_before²) T / h + (δ / h) m².

- d is the root mean square difference between the base and the enriched solution over the step.
- m is the magnitude of the field, and L is the squared error that unresolved layers could hide.
- H is the error that missed narrow data could have caused so far. Its terms sum to H² in the mean over the span.
- δ is the shift in time from smoothing a discontinuity. Both solutions share that shift, so d does not show it.
  It counts only on the step that follows the smoothing.

All of them are in units of the field's size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.methods.elements.adaptivity.mean_squares import solution_moments
from rfpinn.methods.elements.transient.local_error import LocalError
from rfpinn.methods.elements.transient.workspace import TimeLevel, Workspace
from rfpinn.numerics.radau import RadauStep
from rfpinn.verify.estimate import SAFETY_FACTOR, Moments

DIVERGED_DIFFERENCE = 0.3
"""Two solutions that differ by this fraction of their magnitude have diverged, and further steps would tell nothing."""


@dataclass(frozen=True)
class StepAccount:
    """A StepAccount says what one accepted step adds to the pass."""

    level: TimeLevel
    """This is the time level at the end of the step."""
    moments: Moments
    """The moments hold the integrals over the step of each field, of its square and of e², in the user's units."""
    has_diverged: bool


def account_for_step(
    workspace: Workspace, base_step: RadauStep, enriched_step: RadauStep, error: LocalError, end: float
) -> StepAccount:
    """Return the account of the step from the workspace's time level to `end`. The workspace is not changed."""
    level = workspace.level
    pair = workspace.pair
    target = workspace.tolerance.target
    magnitudes = error.magnitudes
    squared_differences = pair.mean_square_difference(base_step, enriched_step)
    missed_load_error = level.missed_load_error + float(error.missed_load_errors.sum() * magnitudes.min())

    squared_errors = (
        SAFETY_FACTOR**2 * squared_differences
        + error.indicators.modal_decay.layer_errors.sum() * magnitudes**2
    )
    squared_errors += (missed_load_error**2 - level.missed_load_error**2) / error.span_fraction
    if level.time == level.smoothed_at:
        squared_errors += workspace.smoothing_length / base_step.length * magnitudes**2
    scales = workspace.tolerance.scales
    moments = solution_moments(
        pair.enriched.space, enriched_step.modes, squared_errors, scales, end - level.time
    )

    difference = float(np.sqrt(squared_differences / magnitudes**2).max())
    # The excess over the target is charged to the rough budget, of which no step takes more than half.
    spent = max((difference / target) ** 2 - 1, 0) * error.span_fraction
    next_level = replace(
        level,
        time=end,
        states=pair.end_states(base_step, enriched_step),
        magnitudes=magnitudes,
        rough_budget=max(error.rough_budget - spent, error.rough_budget / 2),
        missed_load_error=missed_load_error,
    )
    # Just after a discontinuity the solutions may differ more, by the factor by which the allowed error is larger.
    has_diverged = difference * target / error.allowed > DIVERGED_DIFFERENCE
    return StepAccount(level=next_level, moments=moments, has_diverged=has_diverged)


def add_moments(first: Moments | None, second: Moments | None) -> Moments | None:
    """Return the moments over two parts of the time span. None stands for a part without steps."""
    if first is None or second is None:
        return first or second
    return first + second
