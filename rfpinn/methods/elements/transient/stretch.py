"""This module runs one stretch: a limited number of attempted steps, after which the driver may log and save."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.methods.elements.transient.attempt import AdaptiveIntegrator
from rfpinn.methods.elements.transient.initial_refinement import resolve_initial_values
from rfpinn.methods.elements.transient.stepper_pair import StepperPair
from rfpinn.methods.elements.transient.time_direction import is_ill_posed
from rfpinn.methods.elements.transient.workspace import TimeLevel, Workspace
from rfpinn.models.piecewise import TimeSlab
from rfpinn.numerics.clock import OutOfTime
from rfpinn.verify import causes
from rfpinn.verify.estimate import Moments


@dataclass(frozen=True)
class Stretch:
    """A Stretch reports how far its attempts have come, and the steps that they have added."""

    level: TimeLevel
    pair: StepperPair
    base_slabs: list[TimeSlab]
    enriched_slabs: list[TimeSlab]
    moments: Moments | None
    """The moments are None if no step was accepted."""
    has_diverged: bool
    """This is true if the two solutions have come to differ so much that the pass should end here."""
    worst: str
    """This clause says where the error was largest. It is empty if no attempt failed or was rejected."""
    stop: causes.Verdict | None
    needs_pointwise_restart: bool
    """This is true if the pass should start again, with every element held to a (smaller) pointwise error."""


def run_stretch(workspace: Workspace) -> Stretch:
    """Advance `workspace` by one stretch. If the time limit passes, the steps accepted so far are still returned."""
    integrator = AdaptiveIntegrator(workspace)
    try:
        stop = _make_attempts(workspace, integrator)
    except OutOfTime:
        # After a signal the whole stretch is dropped, so that the resumed solve repeats an unbroken one.
        if integrator.moments is None or workspace.context.clock.interrupted:
            raise
        stop = None
    level = workspace.level
    pair = workspace.pair
    workspace.history.close_slab(pair)
    if workspace.form.is_linear and is_ill_posed(pair.base.galerkin, level.states.base, level.time):
        stop = causes.WRONG_SIGN
    return Stretch(
        level=level,
        pair=pair,
        base_slabs=workspace.history.base_slabs,
        enriched_slabs=workspace.history.enriched_slabs,
        moments=integrator.moments,
        has_diverged=integrator.has_diverged,
        worst=integrator.worst,
        stop=stop,
        needs_pointwise_restart=_needs_pointwise_restart(workspace, integrator.failures, stop),
    )


def _make_attempts(workspace: Workspace, integrator: AdaptiveIntegrator) -> causes.Verdict | None:
    if workspace.is_at_initial_values and (stop := resolve_initial_values(workspace)):
        return stop
    for _ in range(workspace.options.attempts_per_stretch):
        if workspace.is_at_end or integrator.has_diverged:
            break
        workspace.context.clock.check()
        if stop := integrator.attempt():
            return stop
    return None


def _needs_pointwise_restart(workspace: Workspace, failures: int, stop: causes.Verdict | None) -> bool:
    """Return whether the steps fail in a way that an overshoot could explain.

    If the fields set their own diffusivity, an overshoot that is negligible in the mean square can take the
    diffusivity out of its range. Then the iteration fails in most attempts, or the steps shrink without limit.
    """
    tolerance = workspace.tolerance
    if not (workspace.form.may_degenerate and tolerance.can_tighten_pointwise):
        return False
    mostly_fails = failures > workspace.options.attempts_per_stretch / 2
    if stop is causes.BLOW_UP:
        return True
    return mostly_fails and not tolerance.is_pointwise and not _starts_dry(workspace)


def _starts_dry(workspace: Workspace) -> bool:
    """Return whether the initial values make a diffusivity vanish. No Euler step could smooth a jump there."""
    state = workspace.pair.initial_states().base
    stage_state = np.vstack([state, np.zeros_like(state[:1])])[:, None]
    return workspace.pair.base.galerkin.linearise(stage_state, workspace.timeline.start).has_dry_face
