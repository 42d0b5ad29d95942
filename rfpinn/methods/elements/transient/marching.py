"""Evolution problems: steps in time on patches in space, in passes over the whole span.

Two solutions are carried along: the one that is kept, and one of higher degrees in space and time that checks it.
Each starts every step from its own past, so their difference includes all the error that has built up and grown.
If that is too large at the end, the pass is repeated with a tighter target for each step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import Layout
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.steady.estimator import GALERKIN, patch_settings
from rfpinn.methods.elements.transient.local_error import Aim
from rfpinn.methods.elements.transient.stepper_pair import StepperPair
from rfpinn.methods.elements.transient.time_steps import LOST, MARGIN, Instant, advance
from rfpinn.models.expansion import field_values
from rfpinn.models.piecewise import Evolution, TimeSlab
from rfpinn.physics.scaling import Scales
from rfpinn.verify import causes
from rfpinn.verify.estimate import ROUGHLY_RIGHT, Candidate, ErrorScales, Moments
from rfpinn.verify.output_errors import check_outputs
from rfpinn.verify.undefined import undefined_ahead

_FIRST_SHARE = 0.2
"""Of tol: the first pass's target in space, and in time. With the margin, both together stay below tol."""
_RETRY_AIM, _MOST_TIGHTENING = 0.4, 3e-5
"""A further pass aims at this share of tol, and tightens by at most the second, which is as far as rates can be trusted."""
_CONFIRMING = 0.1
"""A pass that is compared with the one before tightens by at least this."""
_MOST_PASSES = 5
_FAR_OFFSET = 30.0
"""In sizes. A field with a larger offset does not decay to zero."""
_TIGHTEST = 2e-14
"""Below this, the last mode of a step is rounding."""
_ROUNDING, _GROWN = 1e-10, 1e3
"""An error that will not fall is rounding if below the first, and rounding that has grown if so many times the target."""
_PACE_STRETCHES, _PACE_SECONDS, _HOPELESS = 8, 3.0, 10.0
"""Over so many stretches and at least so long, a pace that would need so many time limits, and is not rising, ends the solve."""
_WITHOUT_LIMIT = 3600.0


@dataclass(frozen=True)
class Marching:
    aim: Aim
    layout: Layout
    now: Instant | None = None
    """Nothing before a pass has begun."""
    epochs: tuple[TimeSlab, ...] = ()
    moments: Moments | None = None
    estimates: tuple[float, ...] = ()
    """Of the passes before this one."""
    pace: tuple[tuple[float, float], ...] = ()
    """The seconds spent and the time reached, after each recent stretch."""
    worst: str = ""
    checks: tuple[TimeSlab, ...] = ()
    """The richer solution. It is saved only if there are outputs to check."""
    pair: StepperPair | None = None
    """Not saved: all that it holds follows from the rest."""
    earlier: Array | None = None
    """The last whole pass at the even points, if it met a bump in a function of the fields."""

    @staticmethod
    def first(context: Context, discretisation: Discretisation, scales: Scales) -> Marching:
        aim = Aim(scales, max(_FIRST_SHARE * context.tol, _TIGHTEST))
        return Marching(aim, Layout.first(discretisation.first_mesh, context.tol, discretisation.degrees))

    def step(self, context: Context, discretisation: Discretisation, rng: Rng) -> tuple[Marching, Outcome]:
        end = context.problem.region.hi[-1]
        if self.now is not None and self.now.time == end:  # a finished solve, resumed with a tighter tol
            return self._conclude(context, discretisation)
        pace = self.pace or ((context.clock.seconds, float(context.problem.region.lo[-1])),)
        if len(pace) > 1 and pace[-1][0] - pace[-2][0] < _PACE_SECONDS / _PACE_STRETCHES:
            pace = pace[:-1]  # quick stretches count as one
        stretch = advance(context, discretisation, self.aim, self.layout, self.now, self.pair)
        if stretch.needs_care:
            layout = Layout.first(discretisation.first_mesh, context.tol, discretisation.degrees)
            again = Marching(self.aim.more_careful(), layout, estimates=self.estimates, earlier=self.earlier)
            return again, Outcome(f"t = {stretch.now.time:.4g}, starting again")
        moments = self.moments
        if stretch.moments is not None:
            moments = stretch.moments if moments is None else moments + stretch.moments
        reached = stretch.now.time
        state = Marching(
            self.aim,
            stretch.pair.layout,
            stretch.now,
            (*self.epochs, *stretch.epochs),
            moments,
            self.estimates,
            (*pace[-_PACE_STRETCHES:], (context.clock.seconds, reached)),
            stretch.worst or self.worst,
            (*self.checks, *stretch.checks),
            stretch.pair,
            self.earlier,
        )
        has_parted = stretch.difference > LOST
        if stretch.stop is None and (reached == end or has_parted):
            return state._conclude(context, discretisation)
        stop = stretch.stop or state._hopeless(context, discretisation)
        if stop is causes.BLOW_UP and (partial := state.so_far(context, discretisation)):
            stop = (
                undefined_ahead(context.physics, context.validation.holdout, partial.trial, reached) or stop
            )
        outcome = Outcome(f"t = {reached:.4g}, {len(stretch.pair.layout.mesh)} patches", stop=stop)
        if moments is not None:
            outcome = replace(outcome, estimate=float((moments.rms_error / self.aim.scales.sizes).max()))
        return state, outcome

    def _forecast(self, context: Context, discretisation: Discretisation) -> tuple[float, float]:
        """The share of the span that is done, and the seconds that the rest would take at the recent pace."""
        region, ((first, start), (last, now)) = context.problem.region, (self.pace[0], self.pace[-1])
        needed = (region.hi[-1] - now) * (last - first) / (now - start) if now > start else np.inf
        return float((now - region.lo[-1]) / (region.hi - region.lo)[-1]), float(needed)

    def out_of_time(self, context: Context, discretisation: Discretisation) -> causes.Verdict:
        share, needed = self._forecast(context, discretisation) if self.pace else (0.0, np.inf)
        return causes.time_limit_in_steps(context.clock.limit or 0.0, share, needed, len(self.estimates))

    def _hopeless(self, context: Context, discretisation: Discretisation) -> causes.Verdict | None:
        if len(self.pace) <= _PACE_STRETCHES:
            return None
        (share, needed), clock = self._forecast(context, discretisation), context.clock
        start, middle, now = (time for _, time in self.pace[:: _PACE_STRETCHES // 2])
        is_steady = now - middle <= 2 * (middle - start)
        is_hopeless = is_steady and needed > _HOPELESS * (clock.limit or _WITHOUT_LIMIT)
        return causes.out_of_reach(share, needed) if any(clock.communicator.gather(is_hopeless)) else None

    def so_far(self, context: Context, discretisation: Discretisation) -> Candidate | None:
        """All the steps as one solution."""
        if self.moments is None or self.now is None:
            return None
        scales, patches = self.aim.scales, self.epochs[-1].patches
        error_scales = ErrorScales.of(self.moments, scales)
        steps = sum(len(each.times) - 1 for each in self.epochs)
        settings = patch_settings(f"{GALERKIN}, Radau steps", patches) | {"windows": steps}
        return Candidate(
            Evolution(self.epochs, scales.offsets, scales.unknowns),
            error_scales.relative(self.moments),
            settings,
            self.worst,
            (),
            error_scales.warnings(context.problem.component_names),
            self.now.time if self.now.time < context.problem.region.hi[-1] else None,
            richer=Evolution(self.checks, scales.offsets, scales.unknowns)
            if len(self.checks) == len(self.epochs)
            else None,
        )

    def _conclude(self, context: Context, discretisation: Discretisation) -> tuple[Marching, Outcome]:
        """End a pass. If its error is too large, go again with steps tightened by as much."""
        candidate = self.so_far(context, discretisation)
        assert candidate is not None and candidate.estimate is not None and self.moments is not None
        assert self.now is not None
        of_outputs, earlier = 0.0, self.earlier
        if candidate.valid_until is None and discretisation.guard.meets_bump(candidate.trial):
            earlier = field_values(candidate.trial, context.validation.even_points, context.physics.fields)
            candidate = replace(candidate, estimate=max(candidate.estimate, self._moved(earlier)))
        if candidate.valid_until is None and candidate.richer is not None:
            outputs = check_outputs(
                context.problem,
                context.tol,
                candidate,
                [candidate.richer],
                MARGIN,
                min(self.now.hidden, candidate.estimate or 0.0),
            )
            candidate, of_outputs = outputs.candidate, MARGIN * outputs.worst
        estimate = max(candidate.estimate or 0.0, 0.0 if candidate.valid_until is None else 1.0)
        outcome = Outcome(f"{candidate.settings['windows']} steps in time", estimate, candidate)
        if estimate <= context.tol:
            return replace(self, pair=None), outcome
        has_stalled = len(self.estimates) > 1 and 1 > estimate > self.estimates[-2] / 2
        if len(self.estimates) >= _MOST_PASSES or self.aim.target <= _TIGHTEST or has_stalled:
            stop = causes.SENSITIVE if estimate > _GROWN * self.aim.target else causes.STALLED
            return replace(self, pair=None), replace(
                outcome, stop=causes.ROUNDING if estimate < _ROUNDING else stop
            )
        layout, estimates = (
            Layout.first(discretisation.first_mesh, context.tol, discretisation.degrees),
            (*self.estimates, estimate),
        )
        aim = self._next_aim(context, discretisation, of_outputs)
        if earlier is not None:
            aim = replace(aim, target=max(min(aim.target, _CONFIRMING * self.aim.target), _TIGHTEST))
        return Marching(aim, layout, estimates=estimates, earlier=earlier), outcome

    def _moved(self, values: Array) -> float:
        """Since the last pass. At a bump's edges a higher order is no better, so the richer solution proves little."""
        assert self.moments is not None
        if self.earlier is None:
            return ROUGHLY_RIGHT
        sizes = ErrorScales.of(self.moments, self.aim.scales).sizes
        return float(
            (np.sqrt(((values - self.earlier) ** 2).mean(axis=1)) / sizes * self.aim.scales.counted).max()
        )

    def _next_aim(self, context: Context, discretisation: Discretisation, of_outputs: float) -> Aim:
        assert self.moments is not None and self.now is not None and discretisation.form is not None
        scales, follows_decay = self.aim.scales, self.aim.follows_decay
        if discretisation.form.may_grow and not follows_decay and (self.now.is_disturbed or self.estimates):
            # What is small may matter later. Beside an offset, it would be lost in rounding.
            offsets = np.where(np.abs(scales.offsets) < _FAR_OFFSET * scales.sizes, 0.0, scales.offsets)
            scales, follows_decay = replace(scales, offsets=offsets), True
            if self.now.is_disturbed:
                return replace(self.aim, scales=scales, follows_decay=True)
        # Sizes only shrink: a field that grows is held to its size at the time, from however small a start.
        found = np.maximum(ErrorScales.of(self.moments, self.aim.scales).sizes, self.moments.rms_error)
        sizes = np.minimum(found, scales.sizes)
        error = float((self.moments.rms_error / np.maximum(scales.sizes, self.moments.deviation)).max())
        if (
            error >= LOST or self.now.time < context.problem.region.hi[-1]
        ):  # they parted early, and would have gone on parting at that rate
            region = context.problem.region
            share = (self.now.time - region.lo[-1]) / (region.hi - region.lo)[-1]
            error = self.aim.target ** (1 - 1 / max(share, 1 / 2))
        tightening = float(np.clip(_RETRY_AIM * context.tol / max(error, of_outputs), _MOST_TIGHTENING, 1))
        if (sizes > scales.sizes / 2).all():
            tightening = min(tightening, _RETRY_AIM)
        target = max(self.aim.target * tightening, _TIGHTEST)
        return Aim(replace(scales, sizes=sizes), target, follows_decay, self.aim.pointwise)
