"""Many coordinates: a race between global features, products, and sums of simple polynomials; and then of the last two together.

They run apart, since either would take up what the other does better, and then stand in its way. The numbers here
steer only the cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from rfpinn.arrays import Rng
from rfpinn.methods.base import Outcome, WarmStart
from rfpinn.methods.context import Context
from rfpinn.methods.lowrank.greedy import GOOD_GAIN, Lane, is_out_of_reach, with_empty_parts
from rfpinn.methods.lowrank.request import LowRankRequest
from rfpinn.models.structured.settings import Limits, Products
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.verify import causes

_FAVOUR = 0.7
"""A runner's share of the work falls as this power of its residual."""
_CLEAR_GAIN = 2 * GOOD_GAIN
"""A leader that gains this much in a round keeps all the work. Products that gain less are joined by polynomials."""
_SLOW_GAIN, _JOINED_RANK = 1.6, 2
"""Polynomials that gain less are joined by up to so many products."""
_FEATURE_WORK = 20.0
"""A fit of global features takes so many operations for each cube of its columns."""
_ROUNDING = 1e-10


@dataclass(frozen=True)
class StructureSearch:
    lanes: tuple[Lane, ...]
    features: Any = None
    """This is the state of the competitor, while that is in the race."""
    joined: tuple[int, ...] = ()
    """The lanes from which no further one branches off."""

    @staticmethod
    def first(context: Context, request: LowRankRequest, warm: WarmStart) -> StructureSearch:
        if request.model is not None:
            return StructureSearch((Lane.first(context, request, request.model.limits),), joined=(0,))
        lanes = Lane.first(context, request, Limits(rank=0)), Lane.first(context, request, Products().limits)
        # Features are fitted and checked at even points, so they cannot be trusted with data that those miss.
        if request.competitor is None or request.data_tilts:
            return StructureSearch(lanes)
        return StructureSearch(lanes, request.competitor.start(warm))

    def step(self, context: Context, request: LowRankRequest, rng: Rng) -> tuple[StructureSearch, Outcome]:
        index = self._next(context, request)
        state, outcome = (
            self._with_features(context, request, rng)
            if index is None
            else self._with_lane(index, context, request, rng)
        )
        if (
            outcome.stop is None
            and state.features is None
            and all(each.is_exhausted(context.tol) for each in state.lanes)
        ):
            outcome = replace(outcome, stop=state._why(context, request))
        return state, outcome

    def _with_features(
        self, context: Context, request: LowRankRequest, rng: Rng
    ) -> tuple[StructureSearch, Outcome]:
        assert request.competitor is not None
        try:
            features, outcome = request.competitor.step(self.features, rng)
        except Breakdown:
            return replace(self, features=None), Outcome("breakdown")
        history = request.competitor.history(features)
        levels, counts = history.residuals, history.sizes
        is_lost = len(levels) > 2 and is_out_of_reach(
            counts[-3], counts[-1], levels[-3] / (levels[-1] or 1), levels[-1] / context.tol
        )
        if outcome.stop.cause is causes.Cause.STALLED if outcome.stop else is_lost:
            return replace(self, features=None), replace(outcome, stop=None)
        return replace(self, features=features), outcome

    def _with_lane(
        self, index: int, context: Context, request: LowRankRequest, rng: Rng
    ) -> tuple[StructureSearch, Outcome]:
        lanes = list(self.lanes)
        lanes[index], outcome = lanes[index].step(context, request, rng)
        lane, joined = lanes[index], self.joined
        if (
            index not in joined
            and len(lane.gains) > 1
            and lane.gains[-1] < (_CLEAR_GAIN if lane.trial.rank else _SLOW_GAIN)
        ):
            limits = Limits(rank=lane.trial.rank or _JOINED_RANK)
            trial = lane.trial if lane.limits.axes else with_empty_parts(context, lane.trial, limits)
            joined = (*joined, index, len(lanes))
            lanes.append(
                replace(
                    lane,
                    limits=limits,
                    trial=trial,
                    gains=lane.gains[-1:],
                    counts=lane.counts[-1:],
                    work=lane.work / 2,
                )
            )
        return replace(self, lanes=tuple(lanes), joined=joined), outcome

    def _next(self, context: Context, request: LowRankRequest) -> int | None:
        """The leader while it gains well, and otherwise whichever has had least of its share. Nothing for the features."""
        runners: dict[int | None, tuple[float, float, float]] = {
            index: (each.level, each.gains[-1] if each.gains else 0.0, each.work)
            for index, each in enumerate(self.lanes)
            if not each.is_exhausted(context.tol)
        }
        if self.features is not None and request.competitor is not None:
            sizing = request.competitor.history(self.features)
            if len(sizing.residuals) < 2:
                return None
            level, gain = (
                min(sizing.amplification * sizing.residuals[-1], 1.0),
                sizing.residuals[-2] / (sizing.residuals[-1] or 1),
            )
            if level < _CLEAR_GAIN * context.tol or gain > _CLEAR_GAIN**2:
                return None
            runners[None] = level, 0.0, _FEATURE_WORK * (sizing.next_size * context.physics.fields) ** 3
        leader = min(runners, key=lambda each: runners[each][0], default=0)
        if not runners or all(each.gains for each in self.lanes) and runners[leader][1] > _CLEAR_GAIN:
            return leader
        return min(runners, key=lambda each: runners[each][2] * runners[each][0] ** _FAVOUR)

    def _why(self, context: Context, request: LowRankRequest) -> causes.Verdict:
        if min(each.level for each in self.lanes) < _ROUNDING:
            return causes.ROUNDING
        given = [f"model.{name}" for name in ("rank", "axes", "degree") if getattr(request.model, name, None)]
        return causes.given_settings(given) if given else causes.NO_STRUCTURE
