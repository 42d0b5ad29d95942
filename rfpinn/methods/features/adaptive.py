"""Global features, more of them each round. Each round's fit checks the round before."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context
from rfpinn.methods.features.estimator import assess
from rfpinn.methods.features.fitting import Learned, feature_settings, finish, make_fit
from rfpinn.methods.features.gauss_newton import Iterate
from rfpinn.methods.features.null_space import DOUBTFUL, free_mode
from rfpinn.methods.features.request import FeatureRequest
from rfpinn.methods.features.sizing import LEARNING_GAIN, Sizing
from rfpinn.methods.features.spectrum import cross_validate, needed_by, needed_radii, next_spectrum
from rfpinn.methods.features.starting import begin
from rfpinn.models.expansion import Expansion
from rfpinn.models.model import LOW_DIMENSION
from rfpinn.physics.collocation import Points
from rfpinn.verify import causes
from rfpinn.verify.estimate import ROUGHLY_RIGHT, Candidate, ErrorScales, learned
from rfpinn.verify.narrow_data import Sampling
from rfpinn.verify.output_errors import check_outputs
from rfpinn.verify.uniqueness import not_unique

_TUNED_COLUMNS, _TUNING_RATIO = 700, 1.6
"""Cross-validation costs several fits, so only small ones are tuned, and by small steps from a good default."""
_GOOD_START = 0.03
"""A fit with a smaller residual starts the next."""
_CHECK_GROWTH, _CHECK_EXTRA = 1.4, 8
"""The size of a check that only checks, because the user fixed the fit's."""
_OUTPUT_MARGIN = 2.0
"""On the difference that a richer basis makes to an output."""
_CONSISTENT = 1e-3
"""A smaller residual shows that the equations can be met."""
_ROUNDING, _MOST_AMPLIFICATION = 1e-11, 1e8
"""An error below the first is the features' rounding. A ratio of error to residual above the second is noise."""


@dataclass(frozen=True)
class MoreFeatures:
    learned: Learned
    sizing: Sizing
    needed: Array
    """The band that the data, and then the solution, ask for."""
    bandwidth: float = 1.0
    """What cross-validation has made of the default."""
    unchecked: Expansion | None = None
    latest: Expansion | None = None
    start: Expansion | None = None
    """The latest solution, if it is good enough to start from."""
    free_checks: int = 0
    """Checks in a row that found the solution not to be unique."""

    @staticmethod
    def first(context: Context, request: FeatureRequest) -> MoreFeatures:
        needed = needed_radii(context.scales.frequencies)
        return MoreFeatures(Learned(context.scales), Sizing.first(context, request, needed), needed)

    def step(self, context: Context, request: FeatureRequest, rng: Rng) -> tuple[MoreFeatures, Outcome]:
        if self.unchecked is not None:
            return self._check(context, request, self.unchecked, rng)
        state, now = self._begin(context, request, self.sizing.count, request.points, rng, may_tune=True)
        state, now = state._finish(context, request, now)
        candidate = Candidate(now.solution, None, feature_settings(context, request, now.solution))
        return state._keep(context, request, now, now.level()), Outcome(
            f"{now.solution.basis.width} features", None, candidate
        )

    def _is_worth_tuning(self, context: Context, request: FeatureRequest, count: int) -> bool:
        levels, stalls, is_low = (
            self.sizing.levels,
            self.sizing.stalls,
            context.problem.region.dim <= LOW_DIMENSION,
        )
        if (
            request.model.scale_is_given
            or request.model.fills_band
            and is_low
            and (request.fallback is not None or not stalls)
        ):
            return False
        is_learning = not is_low and (len(levels) < 2 or levels[-1] < levels[-2] / LEARNING_GAIN)
        return (
            stalls == 1
            or not is_learning
            and (count * context.physics.fields <= _TUNED_COLUMNS or not levels)
        )

    def _begin(
        self, context: Context, request: FeatureRequest, count: int, points: Points, rng: Rng, may_tune: bool
    ) -> tuple[MoreFeatures, Iterate]:
        reached, factor = min([1.0, *self.sizing.levels]), 1.0
        spectrum = next_spectrum(context, self.learned.scales, count, self.needed, reached, self.latest)
        spectrum = replace(spectrum, radii=spectrum.radii * self.bandwidth)
        if may_tune and self._is_worth_tuning(context, request, count):
            factor = cross_validate(
                context, request, self.learned, count, spectrum, rng, self.start, _TUNING_RATIO
            )
        basis = request.model.draw(
            context.problem.region, count, replace(spectrum, radii=spectrum.radii * factor), rng
        )
        rows = context.sampler.rows(points.for_features(count, context.physics), rng)
        now = begin(make_fit(context, self.learned, basis, rows, reweigh=rng), self.start)
        return replace(self, bandwidth=self.bandwidth * factor), now

    def _finish(
        self, context: Context, request: FeatureRequest, now: Iterate
    ) -> tuple[MoreFeatures, Iterate]:
        has_other_way = request.has_cheap_fallback
        now, taught = finish(now, self.learned, may_rescue=not has_other_way)
        return replace(self, learned=taught), now

    def _keep(self, context: Context, request: FeatureRequest, now: Iterate, level: float) -> MoreFeatures:
        solution, needed = now.solution, self.needed
        start = solution if level < _GOOD_START and not now.struggled else None
        if start is not None and context.problem.region.dim <= LOW_DIMENSION:
            needed = needed_by(context, self.learned.scales, start)
        sizing = self.sizing.after(context, request, solution.basis.width, level)
        return replace(self, sizing=sizing, needed=needed, unchecked=solution, latest=solution, start=start)

    def _assess(
        self, context: Context, request: FeatureRequest, solution: Expansion, is_reused: bool, rng: Rng
    ) -> tuple[MoreFeatures, Iterate, Candidate, ErrorScales]:
        """Where success is likely, one Gauss-Newton step of the richer basis is tried first."""
        count = (
            self.sizing.count if is_reused else math.ceil(_CHECK_GROWTH * solution.basis.width) + _CHECK_EXTRA
        )
        is_near = self.start is not None and self.sizing.expects_success(context.tol)
        state, check = self._begin(context, request, count, Points(), rng, may_tune=is_reused and not is_near)
        region = context.problem.region
        counts = (check.solution.basis.frequencies() * (region.hi - region.lo) / np.pi).astype(int) + 1
        sampling = Sampling(region.lo[None], region.hi[None], counts[None], is_gauss=False)
        sizes = self.learned.scales.sizes
        hidden = float(context.guard.hidden_errors(solution, sizes, sampling).sum())

        def assessed(now: Iterate) -> tuple[Candidate, ErrorScales]:
            residual = (
                now.direction.linear.residual_of(solution) if self.start is None else now.first_residual
            )
            return assess(
                solution, self.sizing.levels[-1], residual, now, context.validation.even_points, hidden
            )

        if is_near:
            candidate, error_scales = assessed(check)
            if check.done or (candidate.estimate or 0) <= context.tol:
                return state, check, candidate, error_scales
        state, check = state._finish(context, request, check)
        return state, check, *assessed(check)

    def _check(
        self, context: Context, request: FeatureRequest, solution: Expansion, rng: Rng
    ) -> tuple[MoreFeatures, Outcome]:
        is_reused = request.model.features is None and request.points.is_open
        state, check, candidate, error_scales = self._assess(context, request, solution, is_reused, rng)
        mode, gain = free_mode(check.direction, check.trial, context.sampler, rng)
        # Galerkin's method tells a free function from a weakly held one, and steps in time follow fast growth.
        is_doubtful = gain < DOUBTFUL or error_scales.is_trivial
        referral = None
        if request.fallback is not None and is_doubtful and request.fallback.uses_galerkin:
            referral = "random features cannot tell whether the conditions fix the solution"
        elif request.fallback is not None and context.guard.meets_bump(solution):
            referral = "the solution passes through a narrow feature of a coefficient"
        is_referred = referral is not None
        estimate = max(candidate.estimate or 0.0, 1.0 if is_referred or mode is not None else 0.0)
        candidate = replace(
            candidate, estimate=estimate, settings=feature_settings(context, request, solution)
        )
        candidate = check_outputs(
            context.problem, context.tol, candidate, [check.solution], _OUTPUT_MARGIN
        ).candidate
        estimate = candidate.estimate or 0.0
        outcome = Outcome(f"{solution.basis.width} features", estimate, candidate)
        state = replace(state, free_checks=0 if mode is None else self.free_checks + 1)
        if is_referred:
            return replace(state, sizing=replace(state.sizing, exhausted=referral)), outcome
        if mode is not None and state.free_checks >= 2:
            sizes, is_consistent = self.learned.scales.sizes, check.level() < _CONSISTENT
            stop = not_unique(
                context.physics.structure, mode, context.validation.holdout.points, sizes, is_consistent
            )
            return state, replace(outcome, stop=stop)
        is_joint = context.problem.observations is not None and not self.learned.is_separate
        if mode is None and is_joint and (estimate <= context.tol or self._has_settled(solution, check)):
            return state._separated(solution, check), Outcome(
                outcome.label, None, replace(candidate, estimate=None)
            )
        if estimate <= context.tol:
            return state, outcome
        state, shrink = state._rescaled(candidate, error_scales)
        if not is_reused:
            state = replace(state, unchecked=None)
        else:
            if check.level() * shrink < state.sizing.levels[-1] and mode is None:
                better = replace(
                    candidate,
                    trial=check.solution,
                    output_values={},
                    richer=None,
                    settings=feature_settings(context, request, check.solution),
                )
                outcome = replace(outcome, candidate=better)
            state = state._keep(context, request, check, check.level() * shrink)
        if state.sizing.exhausted and request.fallback is None:
            outcome = replace(outcome, stop=state._why(context, request, estimate))
        return state, outcome

    def _has_settled(self, solution: Expansion, check: Iterate) -> bool:
        moved = np.abs(check.trial.unknowns - solution.unknowns) > ROUGHLY_RIGHT * np.abs(solution.unknowns)
        return not check.struggled and (not moved.any() or len(self.sizing.levels) > 1)

    def _separated(self, solution: Expansion, check: Iterate) -> MoreFeatures:
        """The joint fit has found the unknowns roughly. From here on, noise must not shape the fields."""
        sizing = replace(
            self.sizing, count=solution.basis.width, levels=(), counts=(), stalls=0, exhausted=None
        )
        taught = replace(self.learned, is_separate=True)
        return replace(self, learned=taught, sizing=sizing, unchecked=None, start=check.solution)

    def _rescaled(self, candidate: Candidate, error_scales: ErrorScales) -> tuple[MoreFeatures, float]:
        """With the solution's own sizes, and the factor by which these change scaled residuals."""
        scales = learned(self.learned.scales, error_scales, candidate)
        shrink = float(np.exp(np.log(self.learned.scales.sizes / scales.sizes).mean()))
        levels = tuple(each * shrink for each in self.sizing.levels)
        amplification = (candidate.estimate or 0.0) / max(
            levels[-1], (candidate.estimate or 1.0) / _MOST_AMPLIFICATION
        )
        sizing = replace(self.sizing, levels=levels, amplification=min(_MOST_AMPLIFICATION, amplification))
        return replace(self, learned=replace(self.learned, scales=scales), sizing=sizing), shrink

    def _why(self, context: Context, request: FeatureRequest, estimate: float) -> causes.Verdict:
        if estimate < _ROUNDING:
            return causes.ROUNDING
        names = ("features", "sigma", "range", "kernel")
        given = [f"model.{name}" for name in names if getattr(request.model, name, None) is not None]
        if not request.points.is_open:
            given.append("the numbers of points")
        return causes.given_settings(given) if given else causes.features_exhausted(self.sizing.counts[-1])
