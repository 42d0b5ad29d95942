"""The span of time with its switches, and the error that a step may make at each instant."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rfpinn.problem.interfaces import distinct
from rfpinn.problem.structure import Structure

_ROUGH_BUDGET, _SPENT_PER_DOUBLING = 2.0, 0.25
"""Diffusion forgets the detail of a rough start. So that gets a budget of its own, in squared targets over the span,
and each doubling of the time since may spend this share of what is left."""
_SHORTEST = 1e-13
"""Of the time reached: a shorter step is lost in its rounding."""


class Timeline:
    def __init__(self, structure: Structure, instants: Sequence[float]) -> None:
        region = structure.region
        between = distinct([*structure.breaks[-1], *instants], region, region.dim - 1)
        self.switches = np.array([region.lo[-1], *between, region.hi[-1]])
        """The start, the instants at which the data switch, and the end."""
        self.start, self.end = float(self.switches[0]), float(self.switches[-1])
        self.span = self.end - self.start
        self.rough_budget = _ROUGH_BUDGET / (len(self.switches) - 1)
        """For each switch."""

    def around(self, time: float) -> tuple[float, float]:
        """The last switch up to this time, and the next."""
        after = min(int(np.searchsorted(self.switches, time, "right")), len(self.switches) - 1)
        return float(self.switches[after - 1]), float(self.switches[after])

    def shortest_step(self, time: float) -> float:
        return _SHORTEST * max(abs(time), _SHORTEST * self.span)

    def leniency(self, time: float, length: float, spare: float) -> float:
        """The factor on the target for a step's own error, with so much of a rough start's budget to spare."""
        since = time - self.around(time)[0] + length
        return math.sqrt(1 + _SPENT_PER_DOUBLING * spare * self.span / since)
