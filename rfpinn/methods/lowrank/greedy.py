"""One line of attack on a problem in many coordinates: a structured function that grows round by round.

Each round tries its moves at new points, and keeps the one that does best at yet others. That one checks the round before.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context
from rfpinn.methods.lowrank.collocation_system import Sampled
from rfpinn.methods.lowrank.enrichment import room_for, with_polynomials, with_product
from rfpinn.methods.lowrank.estimator import FREE, MARGIN, assess, weakest
from rfpinn.methods.lowrank.marquardt import COLD, WARM, Fitted, marquardt
from rfpinn.methods.lowrank.request import LowRankRequest
from rfpinn.methods.lowrank.sampling import Sampler, fixes_values
from rfpinn.models.expansion import field_values
from rfpinn.models.structured.axes import AxisPolynomials
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.settings import Limits, constant_term
from rfpinn.models.structured.sums import Part, Structured
from rfpinn.models.structured.terms import TermSum, bubble_of
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.physics.guess import Guessed
from rfpinn.verify.estimate import Candidate
from rfpinn.verify.narrow_data import Sampling
from rfpinn.verify.output_errors import check_outputs
from rfpinn.verify.uniqueness import not_unique

MOST_PARAMETERS = 4000
"""A round with more takes minutes."""
GOOD_GAIN = 2.0
"""While more polynomials lower the residual by this in a round, nothing else is tried."""
_TRIAL_STEPS, _MOST_STEPS = 5, 60
"""For each start of a product, and for the one that is kept."""
_LEAST_GAIN, _PATIENCE = 1.25, 3
"""A round that gains less is idle, and so many in a row end a lane."""
_FORECAST_ROUNDS, _FORECAST_FROM, _HOPELESS = 3, 400, 10.0
"""The rate over so many rounds, once there are so many parameters, may show that this many times the most are needed."""
_OVERFITTED, _MORE_POINTS, _MOST_OVERSAMPLING = 1.5, 1.4, 3.0
"""A residual so many times larger at new points than at its own asks for more points, by the second factor, up to the third."""
_ENOUGH, _ENOUGH_GAIN = 0.01, 30.0
"""A check need go no further than this share of tol, once it has gained so much."""
_CONSISTENT = 1e-3
"""A smaller residual shows that the equations can be met."""
_MEANINGLESS = 10.0
"""A larger estimate only says that no spread has been found to measure by."""


def structure_settings(trial: Structured) -> dict[str, Any]:
    terms = sum(len(part.terms) for _, part in trial.parts if isinstance(part, TermSum))
    is_radial = any(isinstance(part, RadialSum) and len(part.parameters) for _, part in trial.parts)
    used = {
        "products": trial.rank,
        "radial polynomials": is_radial,
        "sparse polynomials": terms > len(trial.offsets),
    }
    return {
        "method": ", ".join(name for name, is_used in used.items() if is_used) or "a constant",
        "features": trial.size // len(trial.offsets),
        "rank": trial.rank,
        "degree": trial.degree,
    }


def is_out_of_reach(before: int, count: int, gain: float, excess: float) -> bool:
    """Whether a residual that goes on falling as this power of the parameters would need far too many to lose its excess."""
    needed = math.log(count / before) * math.log(max(excess, 1))
    return needed > math.log(max(gain, 1)) * math.log(_HOPELESS * MOST_PARAMETERS / count)


def with_empty_parts(context: Context, trial: Structured, limits: Limits) -> Structured:
    """For a trial function of constants and products alone: the other parts that the limits allow, with no terms yet."""
    region, parts = context.problem.region, list[Part]()
    if limits.radial and region.shape_dim > 1:
        parts.append(RadialSum(np.zeros((0, 2), dtype=int), np.zeros(0), region.shape_dim))
    if limits.bubble and fixes_values(context.physics) and (bubble := bubble_of(region)) is not None:
        parts.append(TermSum(constant_term().terms[:0], np.zeros(0), bubble))
    return replace(
        trial, parts=(*trial.parts, *((field, part) for field in range(len(trial.offsets)) for part in parts))
    )


@dataclass(frozen=True)
class Lane:
    limits: Limits
    trial: Structured
    sizes: Array
    """Of the fields."""
    counts: tuple[int, ...] = ()
    gains: tuple[float, ...] = ()
    """Of each round so far: its parameters, and the factor by which it lowered the residual."""
    level: float = 1.0
    """The last residual, relative to the fields' spread."""
    work: float = 0.0
    oversampling: float = 1.0

    @staticmethod
    def first(context: Context, request: LowRankRequest, limits: Limits) -> Lane:
        scales, constants = (
            context.scales,
            tuple((field, constant_term()) for field in range(context.physics.fields)),
        )
        trial = Structured(
            AxisPolynomials.of(context.problem.region), constants, scales.offsets, scales.unknowns
        )
        return Lane(limits, with_empty_parts(context, trial, limits), scales.sizes)

    def is_exhausted(self, tol: float) -> bool:
        is_idle = len(self.gains) >= _PATIENCE and max(self.gains[-_PATIENCE:]) < _LEAST_GAIN
        if is_idle or self.trial.size > MOST_PARAMETERS:
            return True
        if len(self.gains) <= _FORECAST_ROUNDS or self.trial.size < _FORECAST_FROM:
            return False
        gain = math.prod(self.gains[-_FORECAST_ROUNDS:])
        return is_out_of_reach(self.counts[-1 - _FORECAST_ROUNDS], self.counts[-1], gain, self.level / tol)

    def step(self, context: Context, request: LowRankRequest, rng: Rng) -> tuple[Lane, Outcome]:
        sampler, count = (
            Sampler.around(context, request, self.trial, self.sizes, rng),
            self.trial.size + room_for(self.trial),
        )
        system = sampler.system(count, self.oversampling, rng)
        if not self.gains and context.problem.guess:
            targets = field_values(
                Guessed(context.physics, self.trial), system.rows[0].nodes.points, len(self.sizes)
            )
            start = sampler.of_values(system, targets)
            trial, _ = self._grown(context, request, start, start, start.level(self.trial), rng)
            return replace(
                self, trial=trial, counts=(trial.size,), gains=(GOOD_GAIN,), work=start.work
            ), Outcome("the guess")
        judge = sampler.system(count / 2, self.oversampling, rng, like=system)
        before = judge.level(self.trial)
        if not np.isfinite(before):
            if self.gains or self.trial.parameters.any():
                raise Breakdown
            return replace(self, trial=self.trial.with_parameters(self.sizes)), Outcome("another start")
        richer, after = self._grown(context, request, system, judge, before, rng)
        outcome, sizes = self._checked(context, request, sampler, judge, richer, after)
        gain = max(before / after, 1.0) if after else GOOD_GAIN
        is_overfitted = after > _OVERFITTED * system.level(richer) or gain < _LEAST_GAIN
        lane = Lane(
            self.limits,
            richer if after < before else self.trial,
            sizes if gain > GOOD_GAIN else self.sizes,
            (*self.counts, richer.size),
            (*self.gains, gain),
            min(min(before, after) * float((self.sizes / sizes).max()), 1.0),
            self.work + system.work,
            min(self.oversampling * (_MORE_POINTS if is_overfitted else 1), _MOST_OVERSAMPLING),
        )
        return lane, outcome

    def _checked(
        self,
        context: Context,
        request: LowRankRequest,
        sampler: Sampler,
        judge: Sampled,
        richer: Structured,
        level: float,
    ) -> tuple[Outcome, Array]:
        """With the sizes of the richer function."""
        region, settings, scales = (
            context.problem.region,
            structure_settings(self.trial),
            replace(context.scales, sizes=self.sizes),
        )
        found = weakest(judge, sampler.of_values(judge), richer)
        estimate, error_scales = assess(judge, self.trial, richer, found.amplification, scales)
        label = f"{settings['method']}: {self.trial.size} coefficients"
        if found.amplification > FREE:
            stop = not_unique(
                context.physics.structure,
                found.function,
                context.validation.holdout.points,
                self.sizes,
                level < _CONSISTENT,
            )
            return Outcome(label, None, Candidate(richer, None, structure_settings(richer)), stop), self.sizes
        if not estimate < _MEANINGLESS:
            return Outcome(label), self.sizes
        sampling = Sampling(
            region.lo[None], region.hi[None], np.full((1, region.dim), self.trial.degree + 1), is_gauss=False
        )
        estimate += float(context.guard.hidden_errors(self.trial, error_scales.sizes, sampling).sum())
        candidate = Candidate(
            self.trial,
            estimate,
            settings,
            warnings=error_scales.warnings(context.problem.component_names),
            richer=richer,
        )
        candidate = check_outputs(context.problem, context.tol, candidate, [richer], MARGIN).candidate
        return Outcome(label, candidate.estimate, candidate), error_scales.sizes

    def _grown(
        self,
        context: Context,
        request: LowRankRequest,
        system: Sampled,
        judge: Sampled,
        before: float,
        rng: Rng,
    ) -> tuple[Structured, float]:
        """After the better move, with its residual on the judge's rows."""
        goal, is_deep = (
            min(_ENOUGH * context.tol, before / _ENOUGH_GAIN),
            bool(self.gains) and self.gains[-1] < GOOD_GAIN,
        )

        def widened(trial: Structured) -> Structured:
            return marquardt(
                system, with_polynomials(system, trial, self.limits, is_deep, rng), WARM, _MOST_STEPS, goal
            ).trial

        grown = widened(self.trial)
        level = judge.level(grown)
        if self.trial.rank >= self.limits.rank or self.trial.rank and level * GOOD_GAIN < before:
            return grown, level
        fits: list[Fitted] = []
        for start in with_product(context.physics, system, self.trial, self.limits):
            with suppress(Breakdown):
                fits.append(marquardt(system, start, COLD, _TRIAL_STEPS, goal))
        if not fits:
            return grown, level
        product = widened(
            marquardt(system, min(fits, key=lambda each: each.level).trial, COLD, _MOST_STEPS, goal).trial
        )
        other = judge.level(product)
        is_better = other * product.size < level * grown.size or other < level and not self.trial.rank
        return (product, other) if is_better else (grown, level)
