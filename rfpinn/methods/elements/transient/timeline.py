"""This module divides the time span at the instants where the data switch, and relaxes the target just after them.

A discontinuity in the data or in the initial values is costly to resolve, and diffusion soon forgets its detail.
So the steps after it may exceed the target τ, out of a separate *rough budget* B. That budget is a mean square error
over the whole span T, in units of τ². A step that ends a time d after the last breakpoint is allowed the error

    τ sqrt(1 + s B T / d),

where B is what is left of the budget. The step's length h gives it the weight h / T in the mean over the span,
so it can spend s B h / d. Each doubling of d thus spends about the share s of what is left.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rfpinn.problem.breakpoints import distinct_breakpoints
from rfpinn.problem.structure import Structure

_TOTAL_ROUGH_BUDGET = 2.0
"""The rough budgets of all breakpoints add up to this. It trades the cost of a rough start against its error."""
_SPENT_PER_DOUBLING = 0.25
"""This is the share s. It is well below one, so that some of the budget is left for the later doublings."""
_TIME_RESOLUTION = 1e-13
"""A step shorter than this fraction of the time reached is lost in the rounding of that time."""


class Timeline:
    """A Timeline holds the breakpoints of the time span. No step crosses one.

    `pulse_times` are further breakpoints, at which the search for narrow data has found a short pulse.
    """

    def __init__(self, structure: Structure, pulse_times: Sequence[float]) -> None:
        region = structure.region
        inner = distinct_breakpoints([*structure.breakpoints[-1], *pulse_times], region, region.dim - 1)
        self.breakpoints = np.array([region.lo[-1], *inner, region.hi[-1]])
        """The breakpoints rise from the start of the span, through the switches of the data, to its end."""
        self.start = float(self.breakpoints[0])
        self.end = float(self.breakpoints[-1])
        self.span = self.end - self.start
        self.rough_budget = _TOTAL_ROUGH_BUDGET / (len(self.breakpoints) - 1)
        """Each interval between two breakpoints may be given this budget."""

    def is_breakpoint(self, time: float) -> bool:
        return time in self.breakpoints

    def interval_at(self, time: float) -> tuple[float, float]:
        """Return the last breakpoint up to `time`, and the next. The end of the span belongs to the last interval."""
        following = min(int(np.searchsorted(self.breakpoints, time, "right")), len(self.breakpoints) - 1)
        return float(self.breakpoints[following - 1]), float(self.breakpoints[following])

    def shortest_step(self, time: float) -> float:
        """Return the length below which no step from `time` is tried. It is positive even at time zero."""
        return _TIME_RESOLUTION * max(abs(time), _TIME_RESOLUTION * self.span)

    def target_factor(self, time: float, length: float, rough_budget: float) -> float:
        """Return sqrt(1 + s B T / d) for the step of this length from `time`."""
        last_breakpoint, _ = self.interval_at(time)
        elapsed = time - last_breakpoint + length
        return math.sqrt(1 + _SPENT_PER_DOUBLING * rough_budget * self.span / elapsed)
