"""Global features, more of them each round. Each round's solve checks the round before."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import Expansion, Trial
from rfpinn.models.model import LOW_DIMENSION, PATCH_DIMENSION, Spectrum
from rfpinn.models.ridge import RidgeBasis
from rfpinn.physics.collocation import Points
from rfpinn.solvers import reasons
from rfpinn.solvers.estimate import Assessment, assess, check_system, hidden_errors, learn_scales
from rfpinn.solvers.newton import Newton
from rfpinn.solvers.sizing import Sizing
from rfpinn.solvers.spectrum import (
    band_radii,
    cross_validate,
    first_spectrum,
    gradients,
    needed_radii,
    with_covariance,
)
from rfpinn.solvers.start import begin, finish
from rfpinn.solvers.uniqueness import free_mode
from rfpinn.solvers.work import Candidate, Outcome, Work

_TUNED_COLUMNS = 700


def feature_settings(work: Work, solution: Expansion, points: Points) -> dict[str, Any]:
    assert isinstance(solution.space, RidgeBasis)
    counts = {"interior": points.interior, "boundary": points.boundary if work.region.space_dim else 0}
    counts["initial"] = points.initial if work.region.span else 0
    return {
        "features": solution.space.width,
        "patches": 1,
        **work.model.describe(solution.space),
        "points": counts,
    }


@dataclass
class Ladder:
    sizing: Sizing
    factor: float = 1.0
    """What cross-validation has made of the default bandwidth."""
    needed: Array = field(default_factory=lambda: np.zeros(0))
    """The band that the data, and then the solution, ask for."""
    pending: Expansion | None = None
    """The solution that awaits its check."""
    latest: Expansion | None = None
    guide: Expansion | None = None
    """The latest solution, if it is good enough to start from."""
    free: int = 0
    """Checks in a row that found the solution not to be unique."""

    def step(self, work: Work) -> Outcome:
        self.sizing = replace(self.sizing)
        if not self.sizing.count:
            self.needed = needed_radii(work.scales.frequencies)
            self.sizing.plan_first(work, self.needed)
        if self.pending is not None:
            return self._check(work, self.pending)
        newton = finish(work, self._begin(work, self.sizing.count, work.points, tune=True))
        self._keep(work, newton, newton.level())
        candidate = Candidate(newton.solution, None, self._settings(work, newton.solution))
        return Outcome(f"{newton.system.space.width} features", None, candidate)

    def _spectrum(self, work: Work, count: int) -> Spectrum:
        if work.region.dim <= LOW_DIMENSION:
            reached = min([1.0, *self.sizing.levels]) + 1e-16
            return Spectrum(
                self.factor
                * band_radii(count, self.needed, max(min(work.tol / 10, reached / 300), 1e-16), reached)
            )
        spectrum = first_spectrum(work, count)
        spectrum = replace(spectrum, radii=spectrum.radii * self.factor * (count / 200) ** 0.2)
        return spectrum if self.latest is None else with_covariance(work, spectrum, self.latest)

    def _worth_tuning(self, work: Work, count: int) -> bool:
        levels, stalls, low = self.sizing.levels, self.sizing.stalls, work.region.dim <= LOW_DIMENSION
        if (
            work.model.scale_is_given
            or work.model.fills_band
            and low
            and (self.sizing.can_hand_over or not stalls)
        ):
            return False
        learning = not low and (len(levels) < 2 or levels[-1] < levels[-2] / 30)
        return stalls == 1 or not learning and (count * work.physics.fields <= _TUNED_COLUMNS or not levels)

    def _begin(self, work: Work, count: int, points: Points, tune: bool) -> Newton:
        spectrum = self._spectrum(work, count)
        if tune and self._worth_tuning(work, count):
            factor = cross_validate(work, count, spectrum, self.guide, 1.6)
            self.factor, spectrum = self.factor * factor, replace(spectrum, radii=spectrum.radii * factor)
        space = work.model.draw(work.region, count, spectrum, work.rng)
        rows = work.scatter.rows(points.for_features(count, work.physics), work.rng)
        return begin(work, check_system(work, space, rows), self.guide)

    def _keep(self, work: Work, newton: Newton, level: float) -> None:
        self.pending = self.latest = newton.solution
        self.sizing.record(work, newton.system.space.width, level)
        self.guide = self.pending if level < 0.03 and not newton.struggled else None
        if self.guide is not None and work.region.dim <= LOW_DIMENSION:
            typical = np.sqrt((gradients(work, self.guide) ** 2).mean(axis=1)).max(axis=0)
            self.needed = needed_radii(np.maximum(typical, np.minimum(work.scales.frequencies, 2 * typical)))

    def _settings(self, work: Work, solution: Expansion) -> dict[str, Any]:
        return feature_settings(work, solution, work.points.for_features(solution.space.width, work.physics))

    def _assess(self, work: Work, pending: Expansion, reusable: bool) -> tuple[Newton, Assessment]:
        """Where success is likely, one Gauss-Newton step of the richer basis is tried first."""
        count = self.sizing.count if reusable else math.ceil(1.4 * pending.space.width) + 8
        near = self.guide is not None and self.sizing.expects_success(work.tol)
        check = self._begin(work, count, Points(), tune=reusable and not near)
        hidden = float(hidden_errors(work, check.system.space, pending).max())

        def assessed(newton: Newton) -> Assessment:
            if self.guide is None:
                newton.first_residual = newton.linear.weigh(newton.system.residual(pending))
            return assess(
                work,
                pending,
                self.sizing.levels[-1],
                newton,
                (work.gauge.weights, work.gauge.weights),
                hidden,
            )

        if near:
            first = assessed(check)
            if check.done or (first.candidate.estimate or 0) <= work.tol:
                return check, first
        check = finish(work, check)
        return check, assessed(check)

    def _check(self, work: Work, pending: Expansion) -> Outcome:
        sizing, reusable = self.sizing, work.model.features is None and work.points.is_open
        check, assessment = self._assess(work, pending, reusable)
        mode = free_mode(work, check)
        estimate = max(assessment.candidate.estimate or 0.0, float(mode is not None))
        candidate = replace(assessment.candidate, estimate=estimate, settings=self._settings(work, pending))
        outcome = Outcome(f"{pending.space.width} features", estimate, candidate)
        self.free = 0 if mode is None else self.free + 1
        if mode is not None and sizing.can_hand_over and work.physics.evolves:
            sizing.exhausted = True  # fast growth in time looks the same; a short window can tell
            return outcome
        if mode is not None and self.free >= 2:
            return replace(outcome, reason=reasons.not_unique(work, mode, check.level() < 1e-3))
        joint = work.problem.observations is not None and not work.separate
        if mode is None and joint and (estimate <= work.tol or self._settled(pending, check)):
            # The joint fit has found the unknowns roughly; from here on, noise must not shape the fields.
            work.separate, self.pending, self.guide = True, None, check.solution
            self.sizing = replace(
                sizing, count=pending.space.width, levels=[], counts=[], stalls=0, exhausted=False
            )
            return Outcome(outcome.label, None, replace(candidate, estimate=None))
        if estimate <= work.tol:
            return outcome
        level, shrink = check.level(), learn_scales(work, assessment)
        sizing.levels = [each * shrink for each in sizing.levels]
        sizing.amplification = min(estimate / max(sizing.levels[-1], 1e-300), 1e8)
        if reusable:
            if level * shrink < sizing.levels[-1] and mode is None:
                outcome.candidate = replace(
                    candidate, trial=check.solution, settings=self._settings(work, check.solution)
                )
            self._keep(work, check, level * shrink)
        else:
            self.pending = None
        if sizing.exhausted and not sizing.can_hand_over:
            outcome.reason = self._why(work, estimate)
        return outcome

    def _settled(self, pending: Trial, check: Newton) -> bool:
        moved = np.abs(check.trial.unknowns - pending.unknowns) > 0.3 * np.abs(pending.unknowns)
        return not check.struggled and (not moved.any() or len(self.sizing.levels) > 1)

    def _why(self, work: Work, estimate: float) -> str:
        if estimate < 1e-11:
            return reasons.ROUNDING
        given = [
            name
            for name in ("features", "sigma", "range", "kernel")
            if getattr(work.model, name, None) is not None
        ]
        given = [f"model.{name}" for name in given] + ["the numbers of points"] * (not work.points.is_open)
        if given:
            return f"the error has stopped falling with {' and '.join(given)} as given; leave more on auto or ask for a larger tol"
        return f"global features have stopped gaining at {self.sizing.counts[-1]}, and patches need model=rf and at most {PATCH_DIMENSION} coordinates; ask for a larger tol"
