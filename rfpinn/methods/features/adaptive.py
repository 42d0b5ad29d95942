"""Global features, more of them each round. Each round's fit checks the round before."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.base import Outcome, Setup
from rfpinn.methods.features.estimator import assess
from rfpinn.methods.features.fitting import Learned, feature_settings, finish, make_fit
from rfpinn.methods.features.gauss_newton import Iterate
from rfpinn.methods.features.null_space import DOUBTFUL, free_mode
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
    def first(setup: Setup) -> MoreFeatures:
        needed = needed_radii(setup.scales.frequencies)
        return MoreFeatures(Learned(setup.scales), Sizing.first(setup, needed), needed)

    def step(self, setup: Setup, rng: Rng) -> tuple[MoreFeatures, Outcome]:
        if self.unchecked is not None:
            return self._check(setup, self.unchecked, rng)
        state, now = self._begin(setup, self.sizing.count, setup.points, rng, may_tune=True)
        state, now = state._finish(setup, now)
        candidate = Candidate(now.solution, None, feature_settings(setup, now.solution))
        return state._keep(setup, now, now.level()), Outcome(
            f"{now.solution.basis.width} features", None, candidate
        )

    def _is_worth_tuning(self, setup: Setup, count: int) -> bool:
        levels, stalls, is_low = (
            self.sizing.levels,
            self.sizing.stalls,
            setup.problem.region.dim <= LOW_DIMENSION,
        )
        if (
            setup.model.scale_is_given
            or setup.model.fills_band
            and is_low
            and (setup.allows_patches or not stalls)
        ):
            return False
        is_learning = not is_low and (len(levels) < 2 or levels[-1] < levels[-2] / LEARNING_GAIN)
        return (
            stalls == 1 or not is_learning and (count * setup.physics.fields <= _TUNED_COLUMNS or not levels)
        )

    def _begin(
        self, setup: Setup, count: int, points: Points, rng: Rng, may_tune: bool
    ) -> tuple[MoreFeatures, Iterate]:
        reached, factor = min([1.0, *self.sizing.levels]), 1.0
        spectrum = next_spectrum(setup, self.learned.scales, count, self.needed, reached, self.latest)
        spectrum = replace(spectrum, radii=spectrum.radii * self.bandwidth)
        if may_tune and self._is_worth_tuning(setup, count):
            factor = cross_validate(setup, self.learned, count, spectrum, rng, self.start, _TUNING_RATIO)
        basis = setup.model.draw(
            setup.problem.region, count, replace(spectrum, radii=spectrum.radii * factor), rng
        )
        rows = setup.scatter.rows(points.for_features(count, setup.physics), rng)
        now = begin(make_fit(setup, self.learned, basis, rows, reweigh=rng), self.start)
        return replace(self, bandwidth=self.bandwidth * factor), now

    def _finish(self, setup: Setup, now: Iterate) -> tuple[MoreFeatures, Iterate]:
        has_other_way = setup.allows_patches and setup.readable_form is not None
        now, taught = finish(now, self.learned, may_rescue=not has_other_way)
        return replace(self, learned=taught), now

    def _keep(self, setup: Setup, now: Iterate, level: float) -> MoreFeatures:
        solution, needed = now.solution, self.needed
        start = solution if level < _GOOD_START and not now.struggled else None
        if start is not None and setup.problem.region.dim <= LOW_DIMENSION:
            needed = needed_by(setup, self.learned.scales, start)
        sizing = self.sizing.after(setup, solution.basis.width, level)
        return replace(self, sizing=sizing, needed=needed, unchecked=solution, latest=solution, start=start)

    def _assess(
        self, setup: Setup, solution: Expansion, is_reused: bool, rng: Rng
    ) -> tuple[MoreFeatures, Iterate, Candidate, ErrorScales]:
        """Where success is likely, one Gauss-Newton step of the richer basis is tried first."""
        count = (
            self.sizing.count if is_reused else math.ceil(_CHECK_GROWTH * solution.basis.width) + _CHECK_EXTRA
        )
        is_near = self.start is not None and self.sizing.expects_success(setup.tol)
        state, check = self._begin(setup, count, Points(), rng, may_tune=is_reused and not is_near)
        region = setup.problem.region
        counts = (check.solution.basis.frequencies() * (region.hi - region.lo) / np.pi).astype(int) + 1
        sampling = Sampling(region.lo[None], region.hi[None], counts[None], is_gauss=False)
        sizes = self.learned.scales.sizes
        hidden = float(setup.hidden_errors(solution, sizes, sampling).sum())

        def assessed(now: Iterate) -> tuple[Candidate, ErrorScales]:
            residual = (
                now.direction.linear.residual_of(solution) if self.start is None else now.first_residual
            )
            return assess(solution, self.sizing.levels[-1], residual, now, setup.even_points, hidden)

        if is_near:
            candidate, error_scales = assessed(check)
            if check.done or (candidate.estimate or 0) <= setup.tol:
                return state, check, candidate, error_scales
        state, check = state._finish(setup, check)
        return state, check, *assessed(check)

    def _check(self, setup: Setup, solution: Expansion, rng: Rng) -> tuple[MoreFeatures, Outcome]:
        is_reused = setup.model.features is None and setup.points.is_open
        state, check, candidate, error_scales = self._assess(setup, solution, is_reused, rng)
        mode, gain = free_mode(check.direction, check.trial, setup.scatter, rng)
        # Galerkin's method tells a free function from a weakly held one, and steps in time follow fast growth.
        is_doubtful = gain < DOUBTFUL or error_scales.is_trivial
        is_referred = setup.allows_patches and (
            is_doubtful and setup.form is not None or setup.meets_bump(solution)
        )
        estimate = max(candidate.estimate or 0.0, 1.0 if is_referred or mode is not None else 0.0)
        candidate = replace(candidate, estimate=estimate, settings=feature_settings(setup, solution))
        candidate = check_outputs(
            setup.problem, setup.tol, candidate, [check.solution], _OUTPUT_MARGIN
        ).candidate
        estimate = candidate.estimate or 0.0
        outcome = Outcome(f"{solution.basis.width} features", estimate, candidate)
        state = replace(state, free_checks=0 if mode is None else self.free_checks + 1)
        if is_referred:
            return replace(state, sizing=replace(state.sizing, exhausted=True)), outcome
        if mode is not None and state.free_checks >= 2:
            sizes, is_consistent = self.learned.scales.sizes, check.level() < _CONSISTENT
            stop = not_unique(setup.physics.structure, mode, setup.holdout.points, sizes, is_consistent)
            return state, replace(outcome, stop=stop)
        is_joint = setup.problem.observations is not None and not self.learned.is_separate
        if mode is None and is_joint and (estimate <= setup.tol or self._has_settled(solution, check)):
            return state._separated(solution, check), Outcome(
                outcome.label, None, replace(candidate, estimate=None)
            )
        if estimate <= setup.tol:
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
                    settings=feature_settings(setup, check.solution),
                )
                outcome = replace(outcome, candidate=better)
            state = state._keep(setup, check, check.level() * shrink)
        if state.sizing.exhausted and not setup.allows_patches:
            outcome = replace(outcome, stop=state._why(setup, estimate))
        return state, outcome

    def _has_settled(self, solution: Expansion, check: Iterate) -> bool:
        moved = np.abs(check.trial.unknowns - solution.unknowns) > ROUGHLY_RIGHT * np.abs(solution.unknowns)
        return not check.struggled and (not moved.any() or len(self.sizing.levels) > 1)

    def _separated(self, solution: Expansion, check: Iterate) -> MoreFeatures:
        """The joint fit has found the unknowns roughly. From here on, noise must not shape the fields."""
        sizing = replace(
            self.sizing, count=solution.basis.width, levels=(), counts=(), stalls=0, exhausted=False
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

    def _why(self, setup: Setup, estimate: float) -> causes.Verdict:
        if estimate < _ROUNDING:
            return causes.ROUNDING
        names = ("features", "sigma", "range", "kernel")
        given = [f"model.{name}" for name in names if getattr(setup.model, name, None) is not None]
        if not setup.points.is_open:
            given.append("the numbers of points")
        return causes.given_settings(given) if given else causes.features_exhausted(self.sizing.counts[-1])
