"""How many global features to try next, and when more are no longer worth it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from rfpinn.arrays import Array
from rfpinn.memory import memory_limit
from rfpinn.models.model import LOW_DIMENSION, PATCH_DIMENSION
from rfpinn.solvers.spectrum import count_of, degree_for, degree_of
from rfpinn.solvers.work import Work

_BEFORE_PATCHES = {1: (160, 160), 2: (1200, 3000), 3: (2200, 3200), 4: (5000, 5000)}
"""By dimension, the features past which patches are the cheaper way: in general, and for smooth waves."""
_MOST_COLUMNS = 12_000


@dataclass
class Sizing:
    can_hand_over: bool
    """Whether patches may take over."""
    count: int = 0
    most: int = 0
    expected: int = 0
    """What the frequencies in the data suggest."""
    levels: list[float] = field(default_factory=list)
    """The residual of each solve so far."""
    counts: list[int] = field(default_factory=list)
    amplification: float = 10.0
    """Error over residual, as last measured."""
    stalls: int = 0
    exhausted: bool = False

    def plan_first(self, work: Work, needed: Array) -> None:
        dim, fields = work.region.dim, work.physics.fields
        if dim > LOW_DIMENSION:
            self.expected = max(200, int(1.5 * dim) + 100)
        else:
            degree = float(np.exp(np.log(degree_for(needed, work.tol / 3)).mean()))
            self.expected = max(count_of(degree, dim), {1: 16, 2: 60, 3: 150}[dim])
        self.most = min(_MOST_COLUMNS, int(math.sqrt(memory_limit() / 8 / 16))) // fields
        if self.can_hand_over:
            usual, for_waves = _BEFORE_PATCHES[dim]
            wanted = int(1.7 * self.expected) if usual < 1.7 * self.expected < 1.3 * for_waves else usual
            self.most = min(int(wanted / math.sqrt(fields)), self.most)
        self.count = self.expected
        if self.count > 0.9 * self.most:  # data this rough is for patches; a small fit gives them a start
            self.count, self.expected = min(self.most // 8, 200) if self.can_hand_over else self.most // 3, 0
        elif dim == 3:  # a cheap trial, since slow data often need far fewer than their band suggests
            self.count = min(self.count, 400)
        self.count = work.model.features or max(self.count, 8)

    def record(self, work: Work, count: int, level: float) -> None:
        """Extrapolate the fall of the residual to the size that should meet tol, and see whether that is in reach."""
        dim = min(work.region.dim, PATCH_DIMENSION)
        degree, short = degree_of(count, dim), math.log(max(3 * self.amplification * level / work.tol, 1.0))
        gain, pace = math.inf, 0.7
        if self.levels:
            gain = math.log(max(min(self.levels), 1e-300) / max(level, 1e-300))
            self.stalls = 0 if gain > math.log(3) else self.stalls + 1
            pace = max(degree - degree_of(self.counts[-1], dim), 0) / max(gain, 0.1) or pace
        self.levels, self.counts = [*self.levels, level], [*self.counts, count]
        wanted = count_of(degree + short * pace, dim)
        self.count = min(max(wanted, math.ceil(1.25 * count)), int((2.2 if dim > 1 else 1.6) * count))
        if work.region.dim > LOW_DIMENSION and gain > math.log(30):
            self.count = int(1.15 * count)  # learning the covariance is still the cheaper gain
        elif level > 1e-3:
            self.count = max(self.count, self.expected)
        self.count = work.model.features or min(self.count + self.count % 2, max(self.most, int(1.2 * count)))

        # Before the features can follow the solution at all, the residual says nothing about their rate.
        unresolved = level > 1e-3 and work.model.features is None
        if self.can_hand_over:
            hopeless = dim > 1 and len(self.levels) > 1 and wanted > 1.5 * self.most and count > self.most / 8
            self.exhausted = hopeless or self.stalls >= 2 or self.stalls > 0 and level < 1e-12
            self.exhausted &= dim < PATCH_DIMENSION or count > self.most / 4
            self.exhausted |= count >= self.most * (1 if short else 1.4)
        else:
            stalled = self.stalls >= (2 if work.model.features else 3)
            self.exhausted = count >= self.most or stalled and not (unresolved and count < self.most / 4)

    def expects_success(self, tol: float) -> bool:
        return self.amplification * self.levels[-1] < 30 * tol
