"""Global features, more of them each round. Each round's solve checks the round before."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.memory import memory_limit
from rfpinn.models.expansion import Expansion, Trial
from rfpinn.models.model import LOW_DIMENSION, PATCH_DIMENSION, Spectrum
from rfpinn.models.ridge import RidgeBasis
from rfpinn.physics.collocation import Points
from rfpinn.solvers import reasons
from rfpinn.solvers.estimate import assess, check_system, hidden_errors, learn_scales
from rfpinn.solvers.newton import Newton
from rfpinn.solvers.spectrum import (
    band_radii,
    count_of,
    cross_validate,
    degree_for,
    degree_of,
    first_spectrum,
    gradients,
    needed_radii,
    with_covariance,
)
from rfpinn.solvers.start import begin, finish
from rfpinn.solvers.uniqueness import free_mode
from rfpinn.solvers.work import Candidate, Outcome, Work

_BEFORE_PATCHES = {1: (160, 160), 2: (3000, 1300), 3: (3000, 2000), 4: (4000, 3000)}
"""By dimension, the number of coefficients past which patches, and time windows, are the cheaper way."""
_MOST_COLUMNS = 12_000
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
    can_hand_over: bool
    """Whether patches may take over."""
    count: int = 0
    factor: float = 1.0
    """What cross-validation has made of the default bandwidth."""
    needed: Array = field(default_factory=lambda: np.zeros(0))
    """The band that the data, and then the solution, ask for."""
    pending: Expansion | None = None
    """The solution that awaits its check."""
    latest: Expansion | None = None
    guide: Expansion | None = None
    """The latest solution, if it is good enough to start from."""
    levels: list[float] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    amplification: float = 10.0
    """Error over residual, as last measured."""
    stalls: int = 0
    free: int = 0
    exhausted: bool = False

    def step(self, work: Work) -> Outcome:
        if not self.count:
            self._plan_first(work)
        if self.pending is None:
            newton = finish(work, self._begin(work, self.count, work.points, tune=True))
            self._keep(work, newton)
            candidate = Candidate(newton.solution, None, self._settings(work, newton.solution))
            self._plan_next(work)
            return Outcome(f"{newton.system.space.width} features", None, candidate)
        return self._check(work, self.pending)

    def _plan_first(self, work: Work) -> None:
        dim = work.region.dim
        if dim > LOW_DIMENSION:
            self.count = max(200, int(1.5 * dim) + 100)
        else:
            self.needed = needed_radii(work.scales.frequencies)
            degrees = degree_for(self.needed, work.tol / 3)
            self.count = max(
                count_of(float(np.exp(np.log(degrees).mean())), dim), {1: 16, 2: 60, 3: 150}[dim]
            )
            most = self._most(work)
            if self.count > 0.8 * most:  # data this rough is for patches; a small fit gives them a start
                self.count = most // 8 if self.can_hand_over else most // 3
            elif dim == 3:  # a cheap trial, since slow data often need far fewer than their band suggests
                self.count = min(self.count, 400)
        self.count = work.model.features or max(self.count, 8)

    def _most(self, work: Work) -> int:
        columns = (
            _BEFORE_PATCHES[work.region.dim][work.physics.evolves] if self.can_hand_over else _MOST_COLUMNS
        )
        fields = work.physics.fields
        columns = columns * fields if self.can_hand_over and work.region.dim == 1 else columns
        return min(columns, int(math.sqrt(memory_limit() / 8 / 16))) // fields

    def _spectrum(self, work: Work, count: int) -> Spectrum:
        if work.region.dim <= LOW_DIMENSION:
            accuracy = min([work.tol / 10, *(level / 300 for level in self.levels)])
            return Spectrum(
                self.factor
                * band_radii(count, self.needed, max(accuracy, 1e-16), min([1.0, *self.levels]) + 1e-16)
            )
        spectrum = first_spectrum(work, count)
        spectrum = replace(spectrum, radii=spectrum.radii * self.factor * (count / 200) ** 0.2)
        return spectrum if self.latest is None else with_covariance(work, spectrum, self.latest)

    def _begin(self, work: Work, count: int, points: Points, tune: bool) -> Newton:
        spectrum = self._spectrum(work, count)
        a_priori = (
            work.model.fills_band
            and work.region.dim <= LOW_DIMENSION
            and (self.can_hand_over or not self.stalls)
        )
        learning = work.region.dim > LOW_DIMENSION and (
            len(self.levels) < 2 or self.levels[-1] < self.levels[-2] / 30
        )
        cheap = count * work.physics.fields <= _TUNED_COLUMNS and not learning
        if (
            tune
            and not (work.model.scale_is_given or a_priori)
            and (cheap or self.stalls == 1 or not (self.levels or learning))
        ):
            factor = cross_validate(work, count, spectrum, self.guide, 1.6)
            self.factor, spectrum = self.factor * factor, replace(spectrum, radii=spectrum.radii * factor)
        space = work.model.draw(work.region, count, spectrum, work.rng)
        return begin(
            work,
            check_system(work, space, work.scatter.rows(points.for_features(count, work.physics), work.rng)),
            self.guide,
        )

    def _keep(self, work: Work, newton: Newton) -> None:
        self.pending = self.latest = newton.solution
        level = newton.level()
        self.levels.append(level)
        self.counts.append(newton.system.space.width)
        self.guide = self.pending if level < 0.03 and not newton.struggled else None
        if self.guide is not None and work.region.dim <= LOW_DIMENSION:
            typical = np.sqrt((gradients(work, self.guide) ** 2).mean(axis=1)).max(axis=0)
            self.needed = needed_radii(np.maximum(typical, np.minimum(work.scales.frequencies, 2 * typical)))

    def _settings(self, work: Work, solution: Expansion) -> dict[str, Any]:
        return feature_settings(work, solution, work.points.for_features(solution.space.width, work.physics))

    def _check(self, work: Work, pending: Expansion) -> Outcome:
        reusable = work.model.features is None and work.points.is_open
        count = self.count if reusable else math.ceil(1.4 * pending.space.width) + 8
        near = self.guide is not None and self.amplification * self.levels[-1] < 30 * work.tol
        check = self._begin(work, count, Points(), tune=reusable and not near)
        hidden = float(hidden_errors(work, check.system.space, pending).max())
        for attempt in range(2):
            if attempt or not near:
                check = finish(work, check)
            if self.guide is None:
                check.first_residual = check.linear.weigh(check.system.residual(pending))
            assessment = assess(
                work, pending, self.levels[-1], check, (work.gauge.weights, work.gauge.weights), hidden
            )
            estimate = assessment.candidate.estimate or 0.0
            if estimate <= work.tol or check.done or not near:
                break
        candidate = replace(assessment.candidate, settings=self._settings(work, pending))
        outcome = Outcome(f"{pending.space.width} features", estimate, candidate)
        mode = free_mode(work, check)
        self.free = 0 if mode is None else self.free + 1
        if mode is not None:
            candidate.estimate = outcome.estimate = max(estimate, 1.0)
            if self.can_hand_over and work.physics.evolves:
                self.exhausted = True  # fast growth in time looks the same; a short window can tell
                return outcome
            if self.free >= 2:
                outcome.reason = reasons.not_unique(work, mode, check.level() < 1e-3)
                return outcome
        elif (
            work.problem.observations is not None
            and not work.separate
            and (estimate <= work.tol or self._settled(pending, check))
        ):
            # The joint fit has found the unknowns roughly; from here on, noise must not shape the fields.
            work.separate, self.pending, self.guide, self.levels, self.counts = (
                True,
                None,
                check.solution,
                [],
                [],
            )
            self.count, self.stalls = work.model.features or pending.space.width, 0
            candidate.estimate = outcome.estimate = max(estimate, 2 * work.tol)
            return outcome
        elif estimate <= work.tol:
            return outcome
        learn_scales(work, assessment)
        self.amplification = min(estimate / max(self.levels[-1], 1e-300), 1e4)
        if reusable:
            self._keep(work, check)
            if self.levels[-1] < self.levels[-2] and mode is None:
                outcome.candidate = replace(
                    candidate, trial=check.solution, settings=self._settings(work, check.solution)
                )
            self._plan_next(work)
        else:
            self.pending = None
        if self.exhausted and not self.can_hand_over:
            outcome.reason = self._why(work, estimate)
        return outcome

    def _settled(self, pending: Trial, check: Newton) -> bool:
        moved = np.abs(check.trial.unknowns - pending.unknowns) > 0.3 * np.abs(pending.unknowns)
        return not check.struggled and (not moved.any() or len(self.levels) > 1)

    def _plan_next(self, work: Work) -> None:
        """Extrapolate the fall of the residual to the size that should meet tol, and see whether that is in reach."""
        dim, count, level = min(work.region.dim, PATCH_DIMENSION), self.counts[-1], self.levels[-1]
        short = math.log(max(3 * self.amplification * level / work.tol, 1.0))
        gain = (
            math.log(max(min(self.levels[:-1]), 1e-300) / max(level, 1e-300))
            if len(self.levels) > 1
            else None
        )
        if gain is not None:
            self.stalls = 0 if gain > math.log(3) else self.stalls + 1
        degree, most = degree_of(count, dim), self._most(work)
        climbed = degree - degree_of(self.counts[-2], dim) if gain is not None else 0.0
        wanted = degree + short * (climbed / max(gain, 0.1) if gain is not None and climbed > 0 else 0.7)
        least, largest = (1.25 ** (1 / dim), 2.2 ** (1 / dim)) if dim > 1 else (1.25, 1.6)
        self.count = count_of(min(max(wanted, least * degree), largest * degree), dim)
        if work.region.dim > LOW_DIMENSION and (gain is None or gain > math.log(30)):
            self.count = int(
                1.15 * count
            )  # the covariance is still being learnt, and that is the cheaper gain
        self.count = work.model.features or min(self.count, max(most, int(1.2 * count)))
        if self.can_hand_over:
            hopeless = gain is not None and count_of(wanted, dim) > 1.5 * most and count > most / 8
            self.exhausted = (
                count >= most or self.stalls >= 2 or hopeless or self.stalls > 0 and level < 1e-12
            )
            self.exhausted &= short > 0 or self.stalls >= 2 or count >= 1.4 * most
        else:
            unresolved = level > 1e-3 and count < most / 4 and work.model.features is None
            self.exhausted = (
                count >= most or self.stalls >= (2 if work.model.features else 3) and not unresolved
            )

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
        return f"global features have stopped gaining at {self.counts[-1]}, and patches need model=rf and at most {PATCH_DIMENSION} coordinates; ask for a larger tol"
