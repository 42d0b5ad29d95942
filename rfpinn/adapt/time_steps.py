"""A stretch of steps in time: each is judged, and kept or taken again on a shorter step or finer boxes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.adapt.marking import Layout, Needs, refine
from rfpinn.adapt.patch_solves import fits_in_memory
from rfpinn.adapt.setup import Setup
from rfpinn.adapt.step_errors import FASTEST_FADING, Aim, StepErrors, needs_in_space
from rfpinn.adapt.stepper_pair import Pasts, StepperPair, epoch_of, trial_of
from rfpinn.arrays import Array
from rfpinn.models.expansion import Trial
from rfpinn.models.piecewise import Epoch
from rfpinn.solvers.clock import OutOfTime
from rfpinn.solvers.radau import Step
from rfpinn.verify import causes
from rfpinn.verify.consistency import undefined
from rfpinn.verify.estimate import Moments
from rfpinn.verify.growth import Growth, unresolved_growth
from rfpinn.verify.tails import moments_of
from rfpinn.verify.time_direction import runs_backward

_ATTEMPTS = 24
"""In one stretch, after which the driver can log and save."""
_STAGES_PER_DIGIT, _MOST_STAGES = {0: 1.3, 1: 1.0, 2: 0.8, 3: 0.6}, 8
"""By dimension, since each pair of stages costs a factorisation. Beyond the most, decoupling them loses too many digits."""
_FIRST_STEP = 0.05
"""Of the span."""
_ROUGH_BUDGET, _SPENT_PER_DOUBLING = 2.0, 0.25
"""Diffusion forgets the detail of a rough start. So that gets a budget of its own, in squared targets over the span,
and each doubling of the time since may spend this share of what is left."""
_ROUGH_ORDER = 0.75
"""At which the excess of a step over a jump falls with its length."""
_NEWTON_SHARE = 0.03
"""Of the target: what the iteration may leave undone in a step."""
_SLOW_ITERATIONS = 7
"""More than these ask for a new Jacobian, and forbid a longer step."""
_MARGIN = 1.5
"""On the difference of the two solutions."""
_REJECTED = 2.0
"""Times the target in space. Between the two, the step is kept, and the boxes are refined for the next."""
_REFINED_AIM = 0.4
"""Of the target in space, so that a front can move a while before the boxes must change again."""
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING, _FAILED_SHRINKING = 0.85, 16.0, 1e-2, 0.25
"""The usual factors on a step's length (Hairer and Wanner, Solving ODEs II, section IV.8), with wider bounds."""
_UNKNOWNS_PER_STEP = 32
"""A factorisation is charged one iteration for every so many unknowns of a box: a little under its measured cost."""
_SHORTEST = 1e-13
"""Of the time reached: a shorter step is lost in its rounding."""
_SLACK = 1e-11
"""Lengths that differ by this share differ by rounding."""
_SHOCK_WIDTH = 1e-4
"""Of the region. A wave without diffusion that needs thinner boxes has become a shock."""
_MOST_FIRST_ROUNDS = 20
LOST = 0.3
"""Two solutions that differ by this share of their size have parted, and further steps would tell nothing."""


@dataclass(frozen=True)
class Instant:
    time: float
    length: float
    """Of the step to try next."""
    pasts: Pasts
    reach: Array
    spare: float = 0.0
    """What is left of the budget for a rough start."""
    hidden: float = 0.0
    """What narrow data may have done so far, relative to the fields' sizes."""
    is_disturbed: bool = False
    """Whether the richer solution has been given a disturbance that would grow."""
    smoothed_at: float | None = None
    """The last switch after which a jump in the pasts was spread."""


@dataclass(frozen=True)
class Stretch:
    now: Instant
    pair: StepperPair
    epochs: list[Epoch]
    moments: Moments | None
    difference: float
    """Of the two solutions over the last step, beyond what a rough start is allowed."""
    worst: str
    stop: causes.Verdict | None
    needs_care: bool
    """Whether Newton's method fails so often that the pass should start again, and be right in every box."""


def advance(setup: Setup, aim: Aim, layout: Layout, now: Instant | None, pair: StepperPair | None) -> Stretch:
    return _Stepping(setup, aim, layout, now, pair).run()


class _Stepping:
    """The working state of one stretch. It starts from a fresh Jacobian, so that a resumed solve repeats it."""

    def __init__(
        self, setup: Setup, aim: Aim, layout: Layout, now: Instant | None, pair: StepperPair | None
    ) -> None:
        assert setup.form is not None
        self.setup, self.aim, self.form, region = setup, aim, setup.form, setup.problem.region
        self.switches = np.array([region.lo[-1], *setup.physics.structure.breaks[-1], region.hi[-1]])
        self.start, self.end = float(self.switches[0]), float(self.switches[-1])
        self.span = self.end - self.start
        self.pair = pair or self._pair(layout, self.start if now is None else now.time)
        self.pair.forget_jacobians()
        self.now = now or self._first_instant(_FIRST_STEP * self.span)
        self.epochs: list[Epoch] = []
        self.times = [self.now.time]
        self.kept: list[Step] = []
        """The steps on the present boxes, between those times."""
        self.moments: Moments | None = None
        self.difference, self.worst, self.failures = 0.0, "", 0
        self.wasted = 0.0
        """The steps that a longer length would have saved, since the last factorisation."""
        self.longest = np.inf
        """Of a step that follows what grows. It is relaxed a little with every step."""

    def _pair(self, layout: Layout, time: float) -> StepperPair:
        after = min(int(np.searchsorted(self.switches, time, "right")), len(self.switches) - 1)
        stages = round(_STAGES_PER_DIGIT[self.form.dim] * -math.log10(self.aim.target))
        since, until = self.switches[after - 1 : after + 1].tolist()
        return StepperPair.between(
            self.setup, layout, self.aim.scales, min(max(stages, 2), _MOST_STAGES), since, until
        )

    def _first_instant(self, length: float) -> Instant:
        return Instant(self.start, length, self.pair.initial_pasts(), np.ones(self.form.fields))

    def run(self) -> Stretch:
        stop = None
        try:
            if self.now.time == self.start and self.now.smoothed_at is None:
                stop = self._follow_initial_values()
            for _ in range(_ATTEMPTS):
                if stop is not None or self.now.time == self.end:
                    break
                self.setup.clock.check()
                stop = self._attempt()
                if self.difference > LOST:
                    break
        except OutOfTime:
            # After a signal the whole stretch is taken again, so that the resumed solve is the same solve.
            if self.moments is None or self.setup.clock.interrupted:
                raise
        self._close_epoch()
        needs_care = self.failures > _ATTEMPTS / 2 and self.form.may_degenerate and not self.aim.is_pointwise
        return Stretch(
            self.now, self.pair, self.epochs, self.moments, self.difference, self.worst, stop, needs_care
        )

    def _follow_initial_values(self) -> causes.Verdict | None:
        """Refine for them first, which needs no solve."""
        if not np.isfinite(self.now.pasts[1]).all():
            return self._undefined(self.aim.scales.rest)
        if runs_backward(self.pair.poor.galerkin, self.now.pasts[0], self.start):
            return causes.WRONG_SIGN
        for _ in range(_MOST_FIRST_ROUNDS):
            self.setup.clock.check()
            rich, values = self.pair.rich, self.now.pasts[1][:1]
            allowed = self._allowed(self.now.length, self._spare(is_rough=True))
            needs = needs_in_space(
                rich,
                values,
                self.aim.reach(rich, values, self.now.reach),
                self.aim.emphasis(rich, allowed),
                [],
            )
            if needs.total.sum() <= allowed**2:
                break
            if stop := self._refine(needs, allowed):
                return stop
        return None

    def _undefined(self, trial: Trial) -> causes.Verdict:
        return undefined(self.setup.physics, self.setup.holdout, trial, self.now.time)

    def _smooth_jolt(self) -> causes.Verdict | None:
        """No boxes can follow a jump at its first instant. So it is spread, by less than the target can notice."""
        length, time = (
            self.aim.target**2 * self.span,
            float(np.nextafter(self.now.time + self.setup.problem.region.slack[-1], np.inf)),
        )
        for _ in range(_MOST_FIRST_ROUNDS):
            self.setup.clock.check()
            rich, allowed = self.pair.rich, self.aim.target
            past = rich.smoothed(self.now.pasts[1], time, length)
            jumps = list(
                rich.galerkin.linearise(np.stack([past, 0 * past]), time).jumps(
                    np.stack([past, 0 * past]), time
                )
            )
            needs = needs_in_space(rich, past, self.now.reach, self.aim.emphasis(rich, allowed), jumps)
            if needs.total.sum() <= allowed**2:
                break
            if stop := self._refine(needs, allowed):
                return stop
        pasts = self.pair.poor.smoothed(self.now.pasts[0], time, length), past
        self.now = replace(self.now, length=length, pasts=pasts, smoothed_at=self.now.time)
        return None

    def _spare(self, is_rough: bool) -> float:
        if is_rough and self.form.diffuses and not self.aim.is_pointwise and self.now.time in self.switches:
            return _ROUGH_BUDGET / (len(self.switches) - 1)
        return self.now.spare

    def _allowed(self, length: float, spare: float) -> float:
        """A step's own error, in the mean over its length."""
        since = self.now.time - self.switches[self.switches <= self.now.time][-1] + length
        return self.aim.target * math.sqrt(1 + _SPENT_PER_DOUBLING * spare * self.span / since)

    def _attempt(self) -> causes.Verdict | None:
        if self.now.time == self.pair.until:
            self._change_boxes(self.pair.layout)
        if self.aim.is_pointwise and self.now.time in self.switches and self.now.time != self.now.smoothed_at:
            return self._smooth_jolt()
        now, pair = self.now, self.pair
        count = max(math.ceil((pair.until - now.time) / now.length * (1 - _SLACK)), 1)
        length = (pair.until - now.time) / count
        if abs(length - now.length) < _SLACK * length:  # the same length, so that its factors serve again
            length = now.length
        if length < _SHORTEST * max(abs(now.time), _SHORTEST * self.span):
            return (
                causes.BLOW_UP
                if now.time > self.start
                else self._undefined(trial_of(pair.poor.galerkin, now.pasts[0][0]))
            )
        # The kept step of a linear problem is no help as a guess, and waits until it is known to be wanted.
        kept = None if self.form.is_linear else self._kept_step(length)
        richer = self._richer_step(length, kept) if kept or self.form.is_linear else None
        if richer is None:
            self._retry_shorter(length)
            return None
        errors = StepErrors.of(self.setup, self.aim, pair.rich, richer, now.time, now.reach)
        spare = self._spare(errors.is_rough)
        allowed = self._allowed(length, spare)
        needs = errors.needs(pair.rich, richer, self.aim.emphasis(pair.rich, allowed))
        in_space = math.sqrt(needs.total.sum())
        is_jolt = spare > 0 and now.time in self.switches
        order = _ROUGH_ORDER if is_jolt else pair.stages + 1
        factor = _SAFETY * (allowed / max(errors.in_time, np.finfo(float).tiny)) ** (1 / order)
        if errors.in_time > allowed or in_space > (1 if is_jolt else _REJECTED) * allowed:
            return self._reject(length, factor, errors, needs, spare)
        kept = kept or self._kept_step(length)
        if kept is None:
            self._retry_shorter(length)
            return None
        if self.form.may_grow and (growth := unresolved_growth(pair.poor, kept, self.span)):
            self._follow(growth)
            return None
        self._keep(kept, richer, pair.until if count == 1 else now.time + length, errors, needs, spare)
        if self.now.time == self.end:
            return None
        iterations, needs_boxes = max(kept.iterations, richer.iterations), in_space > allowed
        self.now = replace(self.now, length=self._next_length(length, factor, iterations, needs_boxes))
        return self._refine(needs, allowed) if needs_boxes else None

    def _newton_weights(self, length: float) -> Array:
        # What is left undone may outlast the field's decay over the step.
        reach = self.now.reach * (FASTEST_FADING if self.aim.follows_decay else 1)
        weights = 1 / (reach * _NEWTON_SHARE * self.aim.target)
        weights[list(self.form.fluxes.multipliers)] *= length / self.span  # it acts through its integral
        return np.sqrt(self.aim.emphasis(self.pair.poor, self.aim.target))[:, None] * weights

    def _kept_step(self, length: float) -> Step | None:
        rise = self.pair.predicted_rise(self.kept[-1] if self.kept else None, length)
        return self.pair.poor.step(
            self.now.pasts[0], self.now.time, length, rise, self._newton_weights(length)
        )

    def _richer_step(self, length: float, kept: Step | None) -> Step | None:
        rise = self.pair.richer_rise(kept)
        return self.pair.rich.step(
            self.now.pasts[1], self.now.time, length, rise, self._newton_weights(length)
        )

    def _retry_shorter(self, length: float) -> None:
        self.now = replace(self.now, length=_FAILED_SHRINKING * length)
        self.failures += 1
        self.worst = f"the error is largest near t = {self.now.time:.6g}"

    def _follow(self, growth: Growth) -> None:
        """The error so far may hide as much of it as the target allows. The richer solution shows what that would do."""
        now, size = self.now, self.aim.target * self.now.reach
        self.longest = _SAFETY**2 * self.pair.stages / growth.rate
        pasts = now.pasts if now.time == self.start else self.pair.disturbed(now.pasts, growth.shape, size)
        self.now = replace(now, length=self.longest, pasts=pasts, is_disturbed=now.time > self.start)

    def _reject(
        self, length: float, factor: float, errors: StepErrors, needs: Needs, spare: float
    ) -> causes.Verdict | None:
        mesh, in_space = self.pair.layout.mesh, math.sqrt(needs.total.sum())
        place = np.append((mesh.lo + mesh.hi)[needs.total.sum(axis=1).argmax()] / 2, self.now.time)
        self.worst, self.wasted = f"the error is largest near {self.setup.problem.describe(place)}", 0.0
        if errors.in_time > self._allowed(length, spare):
            length *= max(
                factor if errors.in_time == errors.last_mode else _FAILED_SHRINKING, _MOST_SHRINKING
            )
            self.now = replace(self.now, length=length, spare=spare)
            if errors.in_time > in_space:  # what the boxes need will show on a step that is right
                return None
        allowed = self._allowed(length, spare)
        return self._refine(needs, allowed) if in_space > allowed else None

    def _keep(
        self, kept: Step, richer: Step, end: float, errors: StepErrors, needs: Needs, spare: float
    ) -> None:
        now, target, reach = self.now, self.aim.target, errors.reach
        squares = self.pair.mean_square_difference(kept, richer)
        difference = float(np.sqrt(squares / reach**2).max())
        self.difference = difference * target / self._allowed(kept.length, spare)
        hidden = now.hidden + float(errors.hidden.sum() * reach.min())
        squares = _MARGIN**2 * squares + needs.tails.layers.sum() * reach**2
        squares += (hidden**2 - now.hidden**2) / errors.span_share
        moments = moments_of(self.pair.rich.space, richer.modes, squares, self.aim.scales, end - now.time)
        self.moments = moments if self.moments is None else self.moments + moments
        self.kept.append(kept)
        self.times.append(end)
        spent = max((difference / target) ** 2 - 1, 0) * errors.span_share
        pasts = kept.past, self.pair.rounded(richer.past)
        spare = max(spare - spent, spare / 2)
        self.now = replace(now, time=end, pasts=pasts, reach=reach, spare=spare, hidden=hidden)

    def _next_length(self, length: float, factor: float, iterations: int, is_free: bool) -> float:
        """A new length costs new factorisations. So it waits until the old one has wasted as much as they cost."""
        pair = self.pair
        if iterations > _SLOW_ITERATIONS:
            pair.forget_jacobians()
            factor, is_free = min(factor, 1.0), True
        self.longest /= _SAFETY**0.25
        factor = min(factor, _MOST_GROWTH, max(self.longest / length, 1))
        cost = pair.rich.galerkin.unknowns.size / len(pair.layout.mesh) / _UNKNOWNS_PER_STEP / iterations
        left, saved_share = (pair.until - self.now.time) / length, max(1 - 1 / factor, 0)
        self.wasted += saved_share
        if is_free or not left or min(self.wasted, left * saved_share) > cost:
            self.wasted = 0.0
            return length * factor
        return length

    def _refine(self, needs: Needs, allowed: float) -> causes.Verdict | None:
        layout, region, limits = self.pair.layout, self.setup.problem.region, self.setup.degrees
        finer = refine(layout, needs, _REFINED_AIM * allowed, limits, in_time=True)
        if self.form.steepens and (finer.mesh.widths < _SHOCK_WIDTH * (region.hi - region.lo)[:-1]).any():
            return causes.SHOCK
        if finer.equals(layout):
            return causes.SINGULAR
        if not fits_in_memory(self.setup, finer, factorisations=self.pair.stages + 1):
            return causes.MEMORY
        self._change_boxes(finer)
        return None

    def _change_boxes(self, layout: Layout) -> None:
        self._close_epoch()
        now, before = self.now, self.pair
        self.pair = self._pair(layout, now.time)
        if now.time == self.start and now.smoothed_at is None:
            self.now = replace(now, pasts=self.pair.initial_pasts())
        else:
            self.now = replace(now, pasts=self.pair.inherit(before, now.pasts, now.time))

    def _close_epoch(self) -> None:
        if self.kept:
            self.epochs.append(
                epoch_of(self.pair.poor.galerkin, self.times, [each.modes for each in self.kept])
            )
            self.times, self.kept = [self.now.time], []
