"""This module chooses the lengths of the steps of an implicit time integrator.

If the error of a step of length h is proportional to h^p, the elementary controller proposes the length

    h · safety · (allowed error / error)^(1/p)

(Hairer and Wanner, 1996, section IV.8). A new length needs new factorisations, so the controller takes up that
proposal only once the old length has wasted as much work as they cost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rfpinn.numerics.precision import SMALLEST_NORMAL

_SAME_LENGTH = 1e-11
"""Two lengths whose relative difference is below this differ only by rounding."""


@dataclass(frozen=True)
class StepControlOptions:
    """The StepControlOptions tune a `StepController`. The bounds on a change of length are wider than is usual."""

    safety: float = 0.85
    """A proposed length is this fraction of the one that would just meet the allowed error, so that few steps
    are rejected."""
    max_factor: float = 16.0
    """One proposal lengthens the step by at most this factor."""
    min_factor: float = 1e-2
    """One proposal shortens the step to no less than this fraction."""
    retry_factor: float = 0.25
    """A step that fails, with no error of known order to go by, is tried again with this fraction of its length."""
    slow_iterations: int = 7
    """A step that needs more iterations than this calls for a new Jacobian, and the next step may not be longer."""
    limit_relaxation: float = 1.04
    """The limit that a growing mode sets on the length is raised by this factor with every accepted step,
    until the mode is met again or the limit no longer matters."""


def equal_steps(time_left: float, wanted_length: float) -> tuple[float, int]:
    """Return the length and the number of the fewest equal steps, none longer than wanted, that fill `time_left`.

    If the wanted length fits to within rounding it is returned exactly, so that its factorisations stay valid.
    """
    count = max(math.ceil(time_left / wanted_length * (1 - _SAME_LENGTH)), 1)
    length = time_left / count
    if abs(length - wanted_length) < _SAME_LENGTH * wanted_length:
        return wanted_length, count
    return length, count


class StepController:
    """A StepController proposes step lengths, and decides when a change is worth new factorisations."""

    def __init__(self, options: StepControlOptions | None = None) -> None:
        self._options = options or StepControlOptions()
        self._wasted_steps = 0.0
        """Longer steps would have saved this many steps since the length last changed."""
        self._max_length = np.inf

    def length_factor(self, error: float, allowed: float, order: float) -> float:
        """Return the proposed factor on the length of a step whose `error` is proportional to length^order."""
        options = self._options
        factor = options.safety * (allowed / max(error, SMALLEST_NORMAL)) ** (1 / order)
        return float(np.clip(factor, options.min_factor, options.max_factor))

    def is_slow(self, iterations: int) -> bool:
        """Return whether a step took so many iterations that the caller should renew its Jacobian."""
        return iterations > self._options.slow_iterations

    def note_rejection(self) -> None:
        """Forget the waste so far, since a rejected step is followed by new factorisations anyway."""
        self._wasted_steps = 0.0

    def limit_to_rate(self, rate: float, stages: int) -> float:
        """Return a length that resolves a mode exp(λt) with |λ| = `rate`, and keep later steps near it.

        A step resolves about one e-fold or one radian with each of its stages.
        """
        self._max_length = self._options.safety**2 * stages / rate
        return self._max_length

    def next_length(
        self,
        length: float,
        factor: float,
        *,
        time_left: float,
        iterations: int,
        factorisation_cost: float,
        must_factorise: bool,
    ) -> float:
        """Return the length of the step that follows an accepted one, for which `factor` was proposed.

        A step that could have been longer by the factor f wastes 1 - 1/f steps. The length changes once both the
        waste so far, and the waste still to come in `time_left`, exceed the cost of new factors.
        `factorisation_cost` gives that cost in iterations, of which the accepted step took `iterations`.
        The change is free if the caller `must_factorise` anyway, or if no time is left.
        """
        if self.is_slow(iterations):
            factor = min(factor, 1.0)
            must_factorise = True
        self._max_length *= self._options.limit_relaxation
        factor = min(factor, max(self._max_length / length, 1))

        waste_per_step = max(1 - 1 / factor, 0)
        self._wasted_steps += waste_per_step
        steps_left = time_left / length
        cost_in_steps = factorisation_cost / iterations
        pays_off = min(self._wasted_steps, steps_left * waste_per_step) > cost_in_steps
        if must_factorise or not steps_left or pays_off:
            self._wasted_steps = 0.0
            return length * factor
        return length
