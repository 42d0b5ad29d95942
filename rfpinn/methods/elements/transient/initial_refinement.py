"""This module fits the mesh to the states before any step is taken from them: at the start, and at a discontinuity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators
from rfpinn.methods.elements.transient.local_error import spatial_indicators
from rfpinn.methods.elements.transient.stepper_pair import StatePair
from rfpinn.methods.elements.transient.time_direction import is_ill_posed
from rfpinn.methods.elements.transient.workspace import Workspace
from rfpinn.numerics.implicit_system import linearly_implicit_euler
from rfpinn.numerics.linalg.pivoting import SingularMatrix
from rfpinn.verify import causes


def resolve_initial_values(workspace: Workspace) -> causes.Verdict | None:
    """Refine the mesh until it resolves the initial values. Return a verdict if the solve must end."""
    tolerance = workspace.tolerance
    start = workspace.level
    if not np.isfinite(start.states.enriched).all():
        return workspace.undefined_verdict(tolerance.scales.rest_state)
    if is_ill_posed(workspace.pair.base.galerkin, start.states.base, start.time):
        return causes.WRONG_SIGN
    # The initial values are taken to be rough. If the first step proves smooth, it refines the mesh further.
    allowed = workspace.allowed_error(start.next_length, workspace.rough_budget(is_rough=True))

    def estimate() -> ErrorIndicators:
        galerkin = workspace.pair.enriched.galerkin
        values = workspace.level.states.enriched[:1]
        magnitudes = tolerance.updated_magnitudes(galerkin.space, values, start.magnitudes)
        element_weights = tolerance.element_weights(galerkin, allowed)
        return spatial_indicators(galerkin, values, magnitudes, element_weights, jumps=[])

    return _refine_until_resolved(workspace, estimate, allowed)


def smooth_discontinuity(workspace: Workspace) -> causes.Verdict | None:
    """Replace the states by the result of one very short implicit Euler step, on a mesh that resolves that result.

    No mesh can follow a jump pointwise at its first instant. The Euler step spreads the jump without an overshoot,
    and is too short for the target to notice. The time does not advance. Return a verdict if the solve must end.
    """
    tolerance = workspace.tolerance
    length = workspace.smoothing_length
    # The data are read just after the breakpoint, where they have switched.
    time = workspace.level.time + float(workspace.context.problem.region.boundary_tolerance[-1])

    def estimate() -> ErrorIndicators:
        enriched = workspace.pair.enriched
        galerkin = enriched.galerkin
        smoothed = linearly_implicit_euler(enriched.system, workspace.level.states.enriched, time, length)
        stage_state = np.stack([smoothed, np.zeros_like(smoothed)])
        jumps = galerkin.linearise(stage_state, time).jumps(stage_state, time)
        element_weights = tolerance.element_weights(galerkin, tolerance.target)
        return spatial_indicators(galerkin, smoothed, workspace.level.magnitudes, element_weights, jumps)

    try:
        if stop := _refine_until_resolved(workspace, estimate, tolerance.target):
            return stop
        level = workspace.level
        pair = workspace.pair
        states = StatePair(
            base=linearly_implicit_euler(pair.base.system, level.states.base, time, length),
            enriched=linearly_implicit_euler(pair.enriched.system, level.states.enriched, time, length),
        )
    except SingularMatrix:
        # The jump does not spread where the diffusivity is zero, so the elements beside it have shrunk too far.
        return causes.BLOW_UP
    workspace.level = replace(level, next_length=length, states=states, smoothed_at=level.time)
    return None


def _refine_until_resolved(
    workspace: Workspace, estimate: Callable[[], ErrorIndicators], allowed: float
) -> causes.Verdict | None:
    """Estimate, mark and refine until the error is within `allowed`. If the rounds run out, the steps take over."""
    for _ in range(workspace.options.max_initial_refinements):
        workspace.context.clock.check()
        indicators = estimate()
        if indicators.total.sum() <= allowed**2:
            break
        if stop := workspace.refine(indicators, allowed):
            return stop
    return None
