"""This module attempts one step in time, and decides what follows from it.

| outcome of the attempt                 | what follows                                             |
|----------------------------------------|----------------------------------------------------------|
| the iteration for the stages fails     | the step is tried again, much shorter                    |
| the solution throws a switch           | the step is tried again, to end just before that event   |
| the error in time is too large         | the step is tried again, with the controller's length    |
| the error in space is far too large    | the step is tried again on a finer mesh                  |
| a mode grows too fast for the step     | the step is tried again, short enough to resolve it      |
| the error in space is a little large   | the step is accepted, and the mesh is refined afterwards |
| both errors are within what is allowed | the step is accepted, and the mesh may be coarsened      |
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.algebra.rounding_check import locked_by_rounding
from rfpinn.methods.elements.transient.boundary_jumps import (
    after_boundary_jump,
    holding_initial_values,
    imposes_rates,
)
from rfpinn.methods.elements.transient.coarsening import coarser_layout
from rfpinn.methods.elements.transient.element_stepper import ElementStepper, as_function
from rfpinn.methods.elements.transient.events import EventFinder
from rfpinn.methods.elements.transient.global_error import account_for_step, add_moments
from rfpinn.methods.elements.transient.growth import GrowingMode, unresolved_growth
from rfpinn.methods.elements.transient.initial_refinement import smooth_discontinuity
from rfpinn.methods.elements.transient.local_error import LocalError, estimate_local_error
from rfpinn.methods.elements.transient.workspace import Workspace
from rfpinn.numerics.radau import RadauStep
from rfpinn.numerics.step_control import StepController, equal_steps
from rfpinn.verify import causes
from rfpinn.verify.estimate import Moments


class AdaptiveIntegrator:
    """An AdaptiveIntegrator advances a workspace by one attempt at a time, and keeps a tally of its attempts."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._options = workspace.options
        self._controller = StepController(workspace.options.step_control)
        self._events = EventFinder(workspace.form, workspace.context.validation.even_points[0])
        self.moments: Moments | None = None
        """The moments cover the steps that this integrator has accepted."""
        self.has_diverged = False
        """This is true if the two solutions diverged over the last accepted step."""
        self.failures = 0
        """The iteration for the stages has failed in this many attempts."""
        self.worst = ""
        """This clause tells the user where the last attempt that failed or was rejected had its largest error."""

    def attempt(self) -> causes.Verdict | None:
        """Try one step, or smooth a discontinuity if that is due. Return a verdict if the solve must end."""
        workspace = self._workspace
        time = workspace.level.time
        if time == workspace.pair.valid_until:
            workspace.change_layout(workspace.pair.layout)
        is_smoothed = time == workspace.level.smoothed_at
        if workspace.tolerance.is_pointwise and workspace.is_at_breakpoint and not is_smoothed:
            return smooth_discontinuity(workspace)

        next_breakpoint = workspace.pair.valid_until
        length, count = equal_steps(next_breakpoint - time, workspace.level.next_length)
        if length < workspace.timeline.shortest_step(time):
            return self._vanishing_step_verdict()
        return self._try_step(length, end=next_breakpoint if count == 1 else time + length)

    def _try_step(self, length: float, end: float) -> causes.Verdict | None:
        workspace = self._workspace
        # The base step of a nonlinear problem comes first, as the guess for the enriched one.
        # A linear problem needs no guess, so its base step waits until the enriched one has passed.
        base_step = None
        if not workspace.form.is_linear:
            base_step = self._base_step(length)
            if base_step is None:
                self._retry_after_failure(length)
                return None
        enriched_step = self._enriched_step(length, base_step)
        if enriched_step is None:
            self._retry_after_failure(length)
            return None

        if other_length := self._events.other_length(workspace, enriched_step):
            workspace.level = replace(workspace.level, next_length=other_length)
            return None

        error = estimate_local_error(workspace, enriched_step)
        is_discontinuous = error.rough_budget > 0 and workspace.is_at_breakpoint
        order = self._options.discontinuity_order if is_discontinuous else workspace.pair.base.stages + 1
        factor = self._controller.length_factor(error.in_time, error.allowed, order)
        rejection_factor = 1 if is_discontinuous else self._options.rejection_factor
        if error.in_time > error.allowed or error.in_space > rejection_factor * error.allowed:
            return self._reject(length, factor, error)

        base_step = base_step or self._base_step(length)
        if base_step is None:
            self._retry_after_failure(length)
            return None
        if workspace.form.has_reaction_terms:
            mode = unresolved_growth(workspace.pair.base, base_step, workspace.timeline.span)
            if mode is not None:
                self._retry_for_growth(mode)
                return None

        self._accept(base_step, enriched_step, error, end)
        if workspace.is_at_end:
            base = workspace.pair.base
            return locked_by_rounding(base.galerkin, base.round_trip)
        return self._prepare_next_step(
            length, factor, error, max(base_step.iterations, enriched_step.iterations)
        )

    def _base_step(self, length: float) -> RadauStep | None:
        workspace = self._workspace
        guess = workspace.pair.base_guess(workspace.history.last_base_step, length)
        return self._step(workspace.pair.base, workspace.level.states.base, length, guess)

    def _enriched_step(self, length: float, base_step: RadauStep | None) -> RadauStep | None:
        workspace = self._workspace
        guess = workspace.pair.enriched_guess(base_step)
        return self._step(workspace.pair.enriched, workspace.level.states.enriched, length, guess)

    def _step(self, stepper: ElementStepper, state: Array, length: float, guess: Array) -> RadauStep | None:
        workspace = self._workspace
        weights = workspace.tolerance.iteration_weights(
            workspace.pair.base.galerkin, workspace.level.magnitudes, length / workspace.timeline.span
        )
        if workspace.is_at_breakpoint and imposes_rates(workspace.form):
            # The jump is a part of the attempt, so a finer mesh takes it anew.
            state = after_boundary_jump(stepper, state, workspace.level.time, length)
        return stepper.step(state, workspace.level.time, length, guess, stepper.norm_weights(weights))

    def _vanishing_step_verdict(self) -> causes.Verdict:
        """Explain why even the shortest step fails. At the very start, some formula is likely to be undefined."""
        workspace = self._workspace
        if workspace.level.time > workspace.timeline.start:
            return causes.BLOW_UP
        initial_values = as_function(workspace.pair.base.galerkin, workspace.level.states.base[0])
        return workspace.undefined_verdict(initial_values)

    def _retry_after_failure(self, length: float) -> None:
        workspace = self._workspace
        workspace.level = replace(
            workspace.level, next_length=self._options.step_control.retry_factor * length
        )
        self.failures += 1
        self.worst = f"the error is largest near t = {workspace.level.time:.6g}"

    def _retry_for_growth(self, mode: GrowingMode) -> None:
        """Shorten the steps to resolve `mode`, and add it to the enriched solution.

        The error so far may contain as much of the mode as the target allows. The difference of the two solutions
        then shows what would become of that. At the start of the span no step has made an error yet.
        """
        workspace = self._workspace
        level = workspace.level
        pair = workspace.pair
        states = level.states
        has_stepped = level.time > workspace.timeline.start
        if has_stepped:
            sizes = workspace.tolerance.possible_errors(
                pair.enriched.space, states.enriched, level.magnitudes
            )
            states = pair.perturbed(states, mode.state, sizes)
        length = self._controller.limit_to_rate(mode.rate, pair.base.stages)
        workspace.level = replace(level, next_length=length, states=states, is_perturbed=has_stepped)

    def _reject(self, length: float, factor: float, error: LocalError) -> causes.Verdict | None:
        """Shorten the step, refine the mesh, or do both."""
        workspace = self._workspace
        self._controller.note_rejection()
        mesh = workspace.pair.layout.mesh
        worst_element = error.indicators.total.sum(axis=1).argmax()
        place = np.append((mesh.lo + mesh.hi)[worst_element] / 2, workspace.level.time)
        self.worst = f"the error is largest near {workspace.context.problem.describe_point(place)}"

        if error.in_time > error.allowed:
            # The controller's factor assumes an order, which the error of missing narrow data does not have.
            has_order = error.in_time == error.last_mode
            length *= factor if has_order else self._options.step_control.retry_factor
            workspace.level = replace(workspace.level, next_length=length, rough_budget=error.rough_budget)
            if error.in_time > error.in_space:
                # The error indicators in space mean little until the step is accurate in time.
                return None
        allowed = workspace.allowed_error(length, error.rough_budget)
        if error.in_space > allowed:
            return workspace.refine(error.indicators, allowed)
        return None

    def _accept(self, base_step: RadauStep, enriched_step: RadauStep, error: LocalError, end: float) -> None:
        workspace = self._workspace
        account = account_for_step(workspace, base_step, enriched_step, error, end)
        self.moments = add_moments(self.moments, account.moments)
        self.has_diverged = account.has_diverged
        if workspace.is_at_initial_values and imposes_rates(workspace.form):
            self._record_initial_values(base_step, enriched_step, end)
        workspace.history.append(base_step, enriched_step, end)
        workspace.level = account.level

    def _record_initial_values(self, base_step: RadauStep, enriched_step: RadauStep, end: float) -> None:
        """Let the solution have its initial values at the first instant, although the first step jumps from them."""
        workspace = self._workspace
        states = workspace.level.states
        instant = workspace.timeline.start + float(workspace.context.problem.region.boundary_tolerance[-1])
        if instant < end:
            length = instant - workspace.timeline.start
            workspace.history.append(
                holding_initial_values(workspace.pair.base, base_step, states.base, length),
                holding_initial_values(workspace.pair.enriched, enriched_step, states.enriched, length),
                instant,
            )

    def _prepare_next_step(
        self, length: float, factor: float, error: LocalError, iterations: int
    ) -> causes.Verdict | None:
        """Choose the length and the mesh of the step that follows an accepted one."""
        workspace = self._workspace
        pair = workspace.pair
        needs_refinement = error.in_space > error.allowed
        coarser = None if needs_refinement else self._coarser_layout()
        if self._controller.is_slow(iterations):
            pair.forget_jacobians()
        dofs_per_element = pair.enriched.galerkin.dof_map.size / len(pair.layout.mesh)
        next_length = self._controller.next_length(
            length,
            factor,
            time_left=pair.valid_until - workspace.level.time,
            iterations=iterations,
            factorisation_cost=dofs_per_element / self._options.dofs_per_iteration,
            must_factorise=needs_refinement or coarser is not None,
        )
        workspace.level = replace(workspace.level, next_length=next_length)
        if needs_refinement:
            return workspace.refine(error.indicators, error.allowed)
        if coarser is not None:
            workspace.change_layout(coarser)
        return None

    def _coarser_layout(self) -> Layout | None:
        """Return a much coarser layout for the present state, if a search is due and finds one."""
        workspace = self._workspace
        tolerance = workspace.tolerance
        if workspace.history.steps_on_mesh % self._options.coarsening_interval:
            return None
        # A projection drops fine detail. That is harmless only if diffusion would forget the detail anyway.
        if not workspace.form.is_parabolic or tolerance.is_pointwise or tolerance.follows_decay:
            return None
        return coarser_layout(
            discretisation=workspace.discretisation,
            enriched=workspace.pair.enriched.galerkin,
            dofs=workspace.level.states.enriched[0],
            magnitudes=workspace.level.magnitudes,
            allowed=self._options.refinement_aim * tolerance.target,
            tol=workspace.context.tol,
            clock=workspace.context.clock,
        )
