"""How many global features to try next, and when more are no longer worth it.

The numbers here were set on the paper's problems and on the calibration. They steer only the cost: whatever
they choose is checked.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.memory import memory_limit
from rfpinn.methods.context import Context
from rfpinn.methods.features.request import FeatureRequest
from rfpinn.methods.features.spectrum import count_of, degree_for, degree_of
from rfpinn.models.model import LOW_DIMENSION, MAX_MESH_DIMENSION

_BEFORE_GALERKIN = {1: 100, 2: 900, 3: 300, 4: 0}
_BEFORE_LEAST_SQUARES = {1: 160, 2: 2000, 3: 2200, 4: 5000}
"""By the number of coordinates, the features past which each method on patches is the cheaper way."""
_MOST_COLUMNS, _SQUARES_IN_MEMORY = 12_000, 16
"""A fit this wide takes minutes. It and its check hold so many square matrices between them."""
_FEWEST = {1: 16, 2: 60, 3: 150}
"""By dimension: fewer features cost no less, and say nothing about their rate."""
_FIRST_IN_HIGH_DIMENSION, _PER_DIMENSION = 200, 1.5
"""Enough to learn the covariance of the gradient, which needs more features than dimensions."""
_FIRST_IN_THREE = 400
"""A cheap trial, since slow data often need far fewer than their band suggests."""
_SPARE = 3.0
"""Each fit aims this far below tol, and a round that gains less than this has stalled."""
_PACE, _LEAST_GAIN = 0.7, 0.1
"""Degrees for each factor e in the residual, until measured; and the least gain that is taken at its word."""
_LEAST_GROWTH, _MOST_GROWTH, _MOST_GROWTH_ON_A_LINE = 1.25, 2.2, 1.6
"""Of the count in one round. A check must be richer, and an extrapolation holds only so far."""
LEARNING_GAIN, _LEARNING_GROWTH = 30.0, 1.15
"""In high dimension, while rounds gain this much, learning the covariance is cheaper than adding features."""
_UNRESOLVED = 1e-3
"""Above this residual the features do not yet follow the solution, and their rate means nothing."""
_ROUNDING = 1e-12
"""A residual that stalls below this has met rounding."""
_REACH = 1.5
"""Times the most features: a need beyond this will not be met by a lucky draw."""


STALLED = "more random features no longer lower the residual"


@dataclass(frozen=True)
class Sizing:
    count: int
    most: int
    expected: int
    """What the frequencies in the data suggest."""
    levels: tuple[float, ...] = ()
    """The residual of each fit so far."""
    counts: tuple[int, ...] = ()
    amplification: float = 10.0
    """Error over residual, as last measured."""
    stalls: int = 0
    exhausted: str | None = None
    """Once more features are not worth trying, this clause says why."""

    @staticmethod
    def first(context: Context, request: FeatureRequest, needed: Array) -> Sizing:
        dim, fields = context.problem.region.dim, context.physics.fields
        if dim > LOW_DIMENSION:
            expected = max(
                _FIRST_IN_HIGH_DIMENSION, int(_PER_DIMENSION * dim) + _FIRST_IN_HIGH_DIMENSION // 2
            )
        else:
            degree = float(np.exp(np.log(degree_for(needed, context.tol / _SPARE)).mean()))
            expected = max(count_of(degree, dim), _FEWEST[dim])
        most = min(_MOST_COLUMNS, int(math.sqrt(memory_limit() / 8 / _SQUARES_IN_MEMORY))) // fields
        count = min(expected, _FIRST_IN_THREE) if dim == LOW_DIMENSION else expected
        if request.fallback is None:
            if expected > most:
                count, expected = most // 3, 0
            return Sizing(request.model.features or max(count, _FEWEST[1] // 2), most, expected)
        if not request.has_cheap_fallback:
            most = min(int(_BEFORE_LEAST_SQUARES[dim] / math.sqrt(fields)), most)
            return Sizing(min(count, most // 2), most, expected)
        is_steady_in_4d = dim == MAX_MESH_DIMENSION and context.problem.region.span is None
        most = min((_BEFORE_LEAST_SQUARES if is_steady_in_4d else _BEFORE_GALERKIN)[dim] // fields, most)
        if _LEAST_GROWTH * expected > most:
            return Sizing(
                count,
                most,
                expected,
                exhausted=f"the data would need about {expected} random features, which costs more",
            )
        return Sizing(count, most, expected)

    def after(self, context: Context, request: FeatureRequest, count: int, level: float) -> Sizing:
        """Extrapolate the fall of the residual to the size that should meet tol, and see whether that is in reach."""
        dim, given = min(context.problem.region.dim, MAX_MESH_DIMENSION), request.model.features
        degree, short = (
            degree_of(count, dim),
            math.log(max(_SPARE * self.amplification * level / context.tol, 1.0)),
        )
        gain, pace, stalls = math.inf, _PACE, 0
        if self.levels:
            gain = math.log(max(min(self.levels), _ROUNDING**2) / max(level, _ROUNDING**2))
            stalls = 0 if gain > math.log(_SPARE) else self.stalls + 1
            pace = max(degree - degree_of(self.counts[-1], dim), 0) / max(gain, _LEAST_GAIN) or pace
        wanted = count_of(degree + short * pace, dim)
        largest = int((_MOST_GROWTH if dim > 1 else _MOST_GROWTH_ON_A_LINE) * count)
        following = min(max(wanted, math.ceil(_LEAST_GROWTH * count)), largest)
        if dim > LOW_DIMENSION and gain > math.log(LEARNING_GAIN):
            following = int(_LEARNING_GROWTH * count)
        elif level > _UNRESOLVED:
            following = max(following, self.expected)
        following = given or min(following + following % 2, max(self.most, int(_LEAST_GROWTH * count)))
        state = replace(
            self, count=following, levels=(*self.levels, level), counts=(*self.counts, count), stalls=stalls
        )
        return replace(state, exhausted=state._is_exhausted(context, request, wanted, bool(short)))

    def _is_exhausted(
        self, context: Context, request: FeatureRequest, wanted: int, is_short: bool
    ) -> str | None:
        count, level, dim = self.counts[-1], self.levels[-1], context.problem.region.dim
        is_small = count < self.most / 4
        if request.fallback is None:
            stalled = self.stalls >= (2 if request.model.features else 3)
            may_resolve = level > _UNRESOLVED and request.model.features is None and is_small
            return STALLED if count >= self.most or stalled and not may_resolve else None
        if count >= self.most * (1 if is_short else _REACH):
            return f"{count} random features have not reached tol, and more would cost too much"
        if dim == MAX_MESH_DIMENSION and is_small:
            return None
        too_many = f"at their rate of convergence, tol would need about {wanted} random features"
        if request.has_cheap_fallback and is_short:
            # As many features as the data ask for should give half the digits, if the solution is as smooth as they.
            if level > math.sqrt(context.tol):
                return f"{count} random features leave a residual of {level:.1e}, so the solution is less smooth than the data"
            if wanted > self.most:
                return too_many
            return STALLED if self.stalls > 0 else None
        hopeless = dim > 1 and len(self.levels) > 1 and wanted > _REACH * self.most and count > self.most / 8
        if hopeless:
            return too_many
        return STALLED if self.stalls >= 2 or self.stalls > 0 and level < _ROUNDING else None

    def expects_success(self, tol: float) -> bool:
        return self.amplification * self.levels[-1] < LEARNING_GAIN * tol
