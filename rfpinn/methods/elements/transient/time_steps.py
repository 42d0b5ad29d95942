"""A stretch of steps in time: each is judged, and kept or taken again on a shorter step or finer boxes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import ErrorIndicators, Layout, refine
from rfpinn.methods.elements.adaptivity.memory_budget import fits_in_memory
from rfpinn.methods.elements.adaptivity.modal_decay import moments_of
from rfpinn.methods.elements.algebra.locking import locked_by_rounding
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.transient.coarsening import merged
from rfpinn.methods.elements.transient.growth import Growth, unresolved_growth
from rfpinn.methods.elements.transient.local_error import (
    FASTEST_FADING,
    STRICTEST_POINTWISE,
    Aim,
    StepErrors,
    needs_in_space,
)
from rfpinn.methods.elements.transient.radau import Step
from rfpinn.methods.elements.transient.step_size import (
    BLIND_SHRINKING,
    FIRST_STEP,
    Pacing,
    even_steps,
    length_factor,
)
from rfpinn.methods.elements.transient.stepper_pair import Pasts, StepperPair, epoch_of, trial_of
from rfpinn.methods.elements.transient.time_direction import runs_backward
from rfpinn.methods.elements.transient.timeline import Timeline
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import TimeSlab
from rfpinn.numerics.clock import OutOfTime
from rfpinn.verify import causes
from rfpinn.verify.estimate import Moments
from rfpinn.verify.undefined import undefined_at_start

_ATTEMPTS = 24
"""In one stretch, after which the driver can log and save."""
_CALM_STEPS = 4
"""After so many kept steps on the same boxes, and every so many again, fewer boxes are looked for."""
_STAGES_PER_DIGIT, _MOST_STAGES = {0: 1.3, 1: 1.0, 2: 0.8, 3: 0.6}, 8
"""By dimension, since each pair of stages costs a factorisation. Beyond the most, decoupling them loses too many digits."""
_NEWTON_SHARE = 0.03
"""Of the target: what the iteration may leave undone in a step."""
MARGIN = 1.5
"""On the difference of the two solutions."""
_REJECTED = 2.0
"""Times the target in space. Between the two, the step is kept, and the boxes are refined for the next."""
_REFINED_AIM = 0.4
"""Of the target in space, so that a front can move a while before the boxes must change again."""
_SHOCK_WIDTH = 1e-4
"""Of the region. A wave without diffusion that needs thinner boxes has become a shock."""
_MOST_FIRST_ROUNDS = 20
_FIRST_STEPS = 100
"""A jump is spread over no less than so many of the shortest steps."""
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
    epochs: list[TimeSlab]
    checks: list[TimeSlab]
    """The richer solution's."""
    moments: Moments | None
    difference: float
    """Of the two solutions over the last step, beyond what a rough start is allowed."""
    worst: str
    stop: causes.Verdict | None
    needs_care: bool
    """Whether Newton's method fails so often that the pass should start again, and be right in every box."""


def advance(
    context: Context,
    discretisation: Discretisation,
    aim: Aim,
    layout: Layout,
    now: Instant | None,
    pair: StepperPair | None,
) -> Stretch:
    return _Stepping(context, discretisation, aim, layout, now, pair).run()


class _Stepping:
    """The working state of one stretch. It starts from a fresh Jacobian, so that a resumed solve repeats it."""

    def __init__(
        self,
        context: Context,
        discretisation: Discretisation,
        aim: Aim,
        layout: Layout,
        now: Instant | None,
        pair: StepperPair | None,
    ) -> None:
        assert discretisation.form is not None
        self.context, self.discretisation, self.aim, self.form = (
            context,
            discretisation,
            aim,
            discretisation.form,
        )
        self.timeline, self.pacing = (
            Timeline(context.physics.structure, discretisation.guard.survey.instants),
            Pacing(),
        )
        self.pair = pair or self._pair(layout, self.timeline.start if now is None else now.time)
        self.pair.forget_jacobians()
        self.now = now or Instant(
            self.timeline.start,
            FIRST_STEP * self.timeline.span,
            self.pair.initial_pasts(),
            np.ones(self.form.fields),
        )
        self.epochs: list[TimeSlab] = []
        self.checks: list[TimeSlab] = []
        self.richer: list[Array] = []
        self.times = [self.now.time]
        self.kept: list[Step] = []
        """The steps on the present boxes, between those times."""
        self.moments: Moments | None = None
        self.difference, self.worst, self.failures = 0.0, "", 0

    def _pair(self, layout: Layout, time: float) -> StepperPair:
        stages = round(_STAGES_PER_DIGIT[self.form.dim] * -math.log10(self.aim.target))
        stages = min(max(stages, 2), _MOST_STAGES)
        return StepperPair.between(
            self.context, self.discretisation, layout, self.aim.scales, stages, *self.timeline.around(time)
        )

    @property
    def _is_at_initial_values(self) -> bool:
        return self.now.time == self.timeline.start and self.now.smoothed_at is None

    def run(self) -> Stretch:
        stop = None
        try:
            if self._is_at_initial_values:
                stop = self._follow_initial_values()
            for _ in range(_ATTEMPTS):
                if stop is not None or self.now.time == self.timeline.end:
                    break
                self.context.clock.check()
                stop = self._attempt()
                if self.difference > LOST:
                    break
        except OutOfTime:
            # After a signal the whole stretch is taken again, so that the resumed solve is the same solve.
            if self.moments is None or self.context.clock.interrupted:
                raise
        self._close_epoch()
        if self.form.is_linear and runs_backward(self.pair.base.galerkin, self.now.pasts[0], self.now.time):
            stop = causes.WRONG_SIGN
        is_failing = stop is causes.BLOW_UP or self.failures > _ATTEMPTS / 2 and not self.aim.is_pointwise
        needs_care = is_failing and self.form.may_degenerate and self.aim.pointwise != STRICTEST_POINTWISE
        return Stretch(
            self.now,
            self.pair,
            self.epochs,
            self.checks,
            self.moments,
            self.difference,
            self.worst,
            stop,
            needs_care,
        )

    def _follow_initial_values(self) -> causes.Verdict | None:
        """Refine for them first, which needs no solve."""
        if not np.isfinite(self.now.pasts[1]).all():
            return self._undefined(self.aim.scales.rest)
        if runs_backward(self.pair.base.galerkin, self.now.pasts[0], self.timeline.start):
            return causes.WRONG_SIGN
        for _ in range(_MOST_FIRST_ROUNDS):
            self.context.clock.check()
            enriched, values = self.pair.enriched, self.now.pasts[1][:1]
            allowed = self._allowed(self.now.length, self._spare(is_rough=True))
            reach, emphasis = (
                self.aim.reach(enriched, values, self.now.reach),
                self.aim.emphasis(enriched, allowed),
            )
            needs = needs_in_space(enriched, values, reach, emphasis, [])
            if needs.total.sum() <= allowed**2:
                break
            if stop := self._refine(needs, allowed):
                return stop
        return None

    def _undefined(self, trial: DiscreteFunction) -> causes.Verdict:
        return undefined_at_start(self.context.physics, self.context.validation.holdout, trial, self.now.time)

    def _smoothing_length(self) -> float:
        return max(
            self.aim.target**2 * self.timeline.span, _FIRST_STEPS * self.timeline.shortest_step(self.now.time)
        )

    def _smooth_jolt(self) -> causes.Verdict | None:
        """No boxes can follow a jump at its first instant. So it is spread, by less than the target can notice."""
        length, time = self._smoothing_length(), self.now.time + float(self.context.problem.region.slack[-1])
        for _ in range(_MOST_FIRST_ROUNDS):
            self.context.clock.check()
            enriched, allowed = self.pair.enriched, self.aim.target
            past = enriched.smoothed(self.now.pasts[1], time, length)
            state = np.stack([past, np.zeros_like(past)])
            jumps = list(enriched.galerkin.linearise(state, time).jumps(state, time))
            needs = needs_in_space(
                enriched, past, self.now.reach, self.aim.emphasis(enriched, allowed), jumps
            )
            if needs.total.sum() <= allowed**2:
                break
            if stop := self._refine(needs, allowed):
                return stop
        now, pair = self.now, self.pair
        pasts = (
            pair.base.smoothed(now.pasts[0], time, length),
            pair.enriched.smoothed(now.pasts[1], time, length),
        )
        self.now = replace(now, length=length, pasts=pasts, smoothed_at=now.time)
        return None

    def _spare(self, is_rough: bool) -> float:
        if (
            is_rough
            and self.form.diffuses
            and not self.aim.is_pointwise
            and self.now.time in self.timeline.switches
        ):
            return self.timeline.rough_budget
        return self.now.spare

    def _allowed(self, length: float, spare: float) -> float:
        """A step's own error, in the mean over its length."""
        return self.aim.target * self.timeline.leniency(self.now.time, length, spare)

    def _attempt(self) -> causes.Verdict | None:
        if self.now.time == self.pair.until:
            self._change_boxes(self.pair.layout)
        if (
            self.aim.is_pointwise
            and self.now.time in self.timeline.switches
            and self.now.time != self.now.smoothed_at
        ):
            return self._smooth_jolt()
        now, pair = self.now, self.pair
        length, count = even_steps(pair.until - now.time, now.length)
        if length < self.timeline.shortest_step(now.time):
            if now.time > self.timeline.start:
                return causes.BLOW_UP
            return self._undefined(trial_of(pair.base.galerkin, now.pasts[0][0]))
        # The kept step of a linear problem is no help as a guess, and waits until it is known to be wanted.
        kept = None if self.form.is_linear else self._kept_step(length)
        richer = self._richer_step(length, kept) if kept or self.form.is_linear else None
        if richer is None:
            self._retry_shorter(length)
            return None
        errors = StepErrors.of(
            self.context, self.discretisation, self.aim, pair.enriched, richer, now.time, now.reach
        )
        spare = self._spare(errors.is_rough)
        allowed = self._allowed(length, spare)
        needs = errors.needs(pair.enriched, richer, self.aim.emphasis(pair.enriched, allowed))
        in_space = math.sqrt(needs.total.sum())
        is_jolt = spare > 0 and now.time in self.timeline.switches
        factor = length_factor(allowed, errors.in_time, pair.stages, is_jolt)
        if errors.in_time > allowed or in_space > (1 if is_jolt else _REJECTED) * allowed:
            return self._reject(length, factor, errors, needs, spare)
        kept = kept or self._kept_step(length)
        if kept is None:
            self._retry_shorter(length)
            return None
        if self.form.may_grow and (growth := unresolved_growth(pair.base, kept, self.timeline.span)):
            self._follow(growth)
            return None
        self._keep(kept, richer, pair.until if count == 1 else now.time + length, errors, needs, spare)
        if self.now.time == self.timeline.end:
            return locked_by_rounding(pair.base.galerkin, pair.base.round_trip)
        iterations, needs_boxes = max(kept.iterations, richer.iterations), in_space > allowed
        fewer = self._fewer_boxes() if not needs_boxes and len(self.kept) % _CALM_STEPS == 0 else None
        is_free = needs_boxes or fewer is not None
        length = self.pacing.after(pair, self.now.time, length, factor, iterations, is_free)
        self.now = replace(self.now, length=length)
        if fewer is not None:
            self._change_boxes(fewer)
        return self._refine(needs, allowed) if needs_boxes else None

    def _fewer_boxes(self) -> Layout | None:
        """Only diffusion forgets what a projection drops."""
        if not self.form.diffuses or self.aim.is_pointwise or self.aim.follows_decay:
            return None
        target = _REFINED_AIM * self.aim.target
        return merged(
            self.context,
            self.discretisation,
            self.pair.enriched.galerkin,
            self.now.pasts[1][0],
            self.now.reach,
            target,
        )

    def _newton_weights(self, length: float) -> Array:
        # What is left undone may outlast the field's decay over the step.
        reach = self.now.reach * (FASTEST_FADING if self.aim.follows_decay else 1)
        weights = 1 / (reach * _NEWTON_SHARE * self.aim.target)
        weights[list(self.form.fluxes.multipliers)] *= (
            length / self.timeline.span
        )  # it acts through its integral
        return np.sqrt(self.aim.emphasis(self.pair.base, self.aim.target))[:, None] * weights

    def _kept_step(self, length: float) -> Step | None:
        rise = self.pair.predicted_rise(self.kept[-1] if self.kept else None, length)
        return self.pair.base.step(
            self.now.pasts[0], self.now.time, length, rise, self._newton_weights(length)
        )

    def _richer_step(self, length: float, kept: Step | None) -> Step | None:
        rise = self.pair.richer_rise(kept)
        return self.pair.enriched.step(
            self.now.pasts[1], self.now.time, length, rise, self._newton_weights(length)
        )

    def _retry_shorter(self, length: float) -> None:
        self.now = replace(self.now, length=BLIND_SHRINKING * length)
        self.failures += 1
        self.worst = f"the error is largest near t = {self.now.time:.6g}"

    def _follow(self, growth: Growth) -> None:
        """The error so far may hide as much of it as the target allows. The richer solution shows what that would do."""
        now, size = (
            self.now,
            self.aim.target * self.aim.measure(self.pair.enriched, self.now.pasts[1], self.now.reach),
        )
        length = self.pacing.following(growth.rate, self.pair.stages)
        pasts = (
            now.pasts
            if now.time == self.timeline.start
            else self.pair.disturbed(now.pasts, growth.shape, size)
        )
        self.now = replace(now, length=length, pasts=pasts, is_disturbed=now.time > self.timeline.start)

    def _reject(
        self, length: float, factor: float, errors: StepErrors, needs: ErrorIndicators, spare: float
    ) -> causes.Verdict | None:
        mesh, in_space = self.pair.layout.mesh, math.sqrt(needs.total.sum())
        place = np.append((mesh.lo + mesh.hi)[needs.total.sum(axis=1).argmax()] / 2, self.now.time)
        self.worst, self.pacing.wasted = (
            f"the error is largest near {self.context.problem.describe(place)}",
            0.0,
        )
        if errors.in_time > self._allowed(length, spare):
            length *= factor if errors.in_time == errors.last_mode else BLIND_SHRINKING
            self.now = replace(self.now, length=length, spare=spare)
            if errors.in_time > in_space:  # what the boxes need will show on a step that is right
                return None
        allowed = self._allowed(length, spare)
        return self._refine(needs, allowed) if in_space > allowed else None

    def _keep(
        self, kept: Step, richer: Step, end: float, errors: StepErrors, needs: ErrorIndicators, spare: float
    ) -> None:
        now, target, reach = self.now, self.aim.target, errors.reach
        squares = self.pair.mean_square_difference(kept, richer)
        difference = float(np.sqrt(squares / reach**2).max())
        self.difference = difference * target / self._allowed(kept.length, spare)
        hidden = now.hidden + float(errors.hidden.sum() * reach.min())
        squares = MARGIN**2 * squares + needs.tails.layers.sum() * reach**2
        squares += (hidden**2 - now.hidden**2) / errors.span_share
        if now.time == now.smoothed_at:  # both solutions share that shift in time
            squares += self._smoothing_length() / kept.length * reach**2
        moments = moments_of(self.pair.enriched.space, richer.modes, squares, self.aim.scales, end - now.time)
        self.moments = moments if self.moments is None else self.moments + moments
        self.kept.append(kept)
        self.richer.append(richer.modes)
        self.times.append(end)
        spent = max((difference / target) ** 2 - 1, 0) * errors.span_share
        pasts = kept.past, self.pair.rounded(richer.past)
        spare = max(spare - spent, spare / 2)
        self.now = replace(now, time=end, pasts=pasts, reach=reach, spare=spare, hidden=hidden)

    def _refine(self, needs: ErrorIndicators, allowed: float) -> causes.Verdict | None:
        layout, region, limits = self.pair.layout, self.context.problem.region, self.discretisation.degrees
        finer = refine(layout, needs, _REFINED_AIM * allowed, limits, in_time=True)
        if self.form.steepens and (finer.mesh.widths < _SHOCK_WIDTH * (region.hi - region.lo)[:-1]).any():
            return causes.SHOCK
        if finer.equals(layout):
            return causes.SINGULAR
        if not fits_in_memory(finer, self.context.physics.fields, self.pair.matrices_held):
            return causes.MEMORY
        self._change_boxes(finer)
        return None

    def _change_boxes(self, layout: Layout) -> None:
        self._close_epoch()
        now, before = self.now, self.pair
        before.release()  # the driver holds it until the stretch ends
        self.pair = self._pair(layout, now.time)
        if self._is_at_initial_values:
            self.now = replace(now, pasts=self.pair.initial_pasts())
        else:
            self.now = replace(now, pasts=self.pair.inherit(before, now.pasts, now.time))

    def _close_epoch(self) -> None:
        if self.kept:
            self.epochs.append(
                epoch_of(self.pair.base.galerkin, self.times, [each.modes for each in self.kept])
            )
            self.checks.append(epoch_of(self.pair.enriched.galerkin, self.times, self.richer))
            self.times, self.kept, self.richer = [self.now.time], [], []
