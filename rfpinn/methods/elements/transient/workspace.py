"""This module holds what changes during a stretch: the time level, the mesh, and the steps accepted so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import refine
from rfpinn.methods.elements.adaptivity.memory_budget import fits_in_memory
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.transient.element_stepper import as_time_slab
from rfpinn.methods.elements.transient.stepper_pair import StatePair, StepperPair
from rfpinn.methods.elements.transient.timeline import Timeline
from rfpinn.methods.elements.transient.tolerance import LocalTolerance
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.piecewise import TimeSlab
from rfpinn.numerics.radau import RadauStep
from rfpinn.verify import causes
from rfpinn.verify.undefined import undefined_at_start

_SHOCK_WIDTH = 1e-4
"""A wave without diffusion has become a shock if it needs elements thinner than this fraction of the domain."""
_MIN_SMOOTHING_STEPS = 100
"""A discontinuity is smoothed over at least this many of the shortest steps, so that later ones can be shorter."""


@dataclass(frozen=True)
class TimeLevel:
    """A TimeLevel holds both solutions at the time that a pass has reached, and all else that the next step needs."""

    time: float
    next_length: float
    """The next attempt tries a step of about this length."""
    states: StatePair
    magnitudes: Array
    """The magnitudes of the fields have shape (fields,). `tolerance.py` defines them."""
    rough_budget: float = 0.0
    """This much is left of the rough budget, which `timeline.py` defines."""
    missed_load_error: float = 0.0
    """Narrow data that the steps so far have missed could cause this error, relative to the sizes of the fields."""
    is_perturbed: bool = False
    """This is true once a growing mode has been added to the enriched solution."""
    smoothed_at: float | None = None
    """This is the last breakpoint at which a discontinuity in the states was smoothed."""


class StepHistory:
    """A StepHistory collects the accepted steps of both solutions, as one time slab for each mesh."""

    def __init__(self, start: float) -> None:
        self.base_slabs: list[TimeSlab] = []
        self.enriched_slabs: list[TimeSlab] = []
        self.last_base_step: RadauStep | None = None
        """This is None until a step has been accepted on the present mesh."""
        self._times = [start]
        self._base_modes: list[Array] = []
        self._enriched_modes: list[Array] = []

    @property
    def steps_on_mesh(self) -> int:
        return len(self._base_modes)

    def append(self, base_step: RadauStep, enriched_step: RadauStep, end: float) -> None:
        self.last_base_step = base_step
        self._times.append(end)
        self._base_modes.append(base_step.modes)
        self._enriched_modes.append(enriched_step.modes)

    def close_slab(self, pair: StepperPair) -> None:
        """Turn the steps on the present mesh, which `pair` has taken, into a time slab of each solution."""
        if not self.steps_on_mesh:
            return
        self.base_slabs.append(as_time_slab(pair.base.galerkin, self._times, self._base_modes))
        self.enriched_slabs.append(as_time_slab(pair.enriched.galerkin, self._times, self._enriched_modes))
        self.last_base_step = None
        self._times = self._times[-1:]
        self._base_modes = []
        self._enriched_modes = []


class Workspace:
    """A Workspace is the mutable state of one stretch. It keeps the states and the steppers on the same mesh.

    Without a `level` it starts from the initial values, and without a `pair` it builds one on `layout`.
    """

    def __init__(
        self,
        context: Context,
        discretisation: Discretisation,
        tolerance: LocalTolerance,
        layout: Layout,
        level: TimeLevel | None = None,
        pair: StepperPair | None = None,
    ) -> None:
        assert discretisation.form is not None
        self.context = context
        self.discretisation = discretisation
        self.form = discretisation.form
        self.options = discretisation.options.transient
        self.tolerance = tolerance
        self.timeline = Timeline(context.physics.structure, discretisation.guard.survey.pulse_times)
        time = self.timeline.start if level is None else level.time
        self.pair = pair or self._build_pair(layout, time)
        # A checkpoint stores no Jacobians, so an unbroken solve must drop them too if a resumed one is to repeat it.
        self.pair.forget_jacobians()
        self.level = level or TimeLevel(
            time=time,
            next_length=self.options.first_step * self.timeline.span,
            states=self.pair.initial_states(),
            magnitudes=np.ones(self.form.field_count),
        )
        self.history = StepHistory(time)

    @property
    def is_at_initial_values(self) -> bool:
        return self.level.time == self.timeline.start and self.level.smoothed_at is None

    @property
    def is_at_breakpoint(self) -> bool:
        return self.timeline.is_breakpoint(self.level.time)

    @property
    def is_at_end(self) -> bool:
        return self.level.time == self.timeline.end

    @property
    def smoothing_length(self) -> float:
        """Return the time δ over which a discontinuity at the present level is smoothed.

        Smoothing shifts the solution in time by δ. That costs a mean square error of about δ / span,
        so δ = target² span.
        """
        shortest = _MIN_SMOOTHING_STEPS * self.timeline.shortest_step(self.level.time)
        return max(self.tolerance.target**2 * self.timeline.span, shortest)

    def rough_budget(self, is_rough: bool) -> float:
        """Return the rough budget of the next step. A step that `is_rough` at a breakpoint renews it."""
        forgets_detail = self.form.is_parabolic and not self.tolerance.is_pointwise
        if is_rough and forgets_detail and self.is_at_breakpoint:
            return self.timeline.rough_budget
        return self.level.rough_budget

    def allowed_error(self, length: float, rough_budget: float) -> float:
        """Return the error that the next step may make, as a root mean square over its `length`."""
        return self.tolerance.target * self.timeline.target_factor(self.level.time, length, rough_budget)

    def refine(self, indicators: ErrorIndicators, allowed: float) -> causes.Verdict | None:
        """Move to a mesh whose error should be well within `allowed`, or return the verdict that forbids it."""
        layout = self.pair.layout
        region = self.context.problem.region
        aim = self.options.refinement_aim * allowed
        finer = refine(layout, indicators, aim, self.discretisation.strategy, in_time=True)
        domain_widths = (region.hi - region.lo)[:-1]
        if self.form.can_form_shocks and (finer.mesh.widths < _SHOCK_WIDTH * domain_widths).any():
            return causes.SHOCK
        if finer.equals(layout):
            return causes.SINGULAR
        if not fits_in_memory(finer, self.context.physics.field_count, self.pair.matrices_held):
            return causes.OUT_OF_MEMORY
        self.change_layout(finer)
        return None

    def change_layout(self, layout: Layout) -> None:
        """Build new steppers on `layout`, and project the states onto it, or at the start the initial conditions."""
        old_pair = self.pair
        self.history.close_slab(old_pair)
        old_pair.release()  # The driver holds on to the old pair until the stretch ends.
        self.pair = self._build_pair(layout, self.level.time)
        if self.is_at_initial_values:
            states = self.pair.initial_states()
        else:
            states = self.pair.projected_states(old_pair, self.level.states, self.level.time)
        self.level = replace(self.level, states=states)

    def undefined_verdict(self, function: DiscreteFunction) -> causes.Verdict:
        """Name the formula that is NaN or infinite for `function` at the present time."""
        context = self.context
        return undefined_at_start(context.physics, context.validation.residuals, function, self.level.time)

    def _build_pair(self, layout: Layout, time: float) -> StepperPair:
        options = self.options
        digits = -math.log10(self.tolerance.target)
        stages = round(options.stages_per_digit[self.form.dim] * digits)
        return StepperPair.build(
            form=self.form,
            layout=layout,
            scales=self.tolerance.scales,
            stages=min(max(stages, options.min_stages), options.max_stages),
            interval=self.timeline.interval_at(time),
            clock=self.context.clock,
        )
