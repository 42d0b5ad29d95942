"""Getting Gauss-Newton to converge: a sound start, and continuation where that is not enough."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from rfpinn.methods.features.collocation_system import Collocated
from rfpinn.methods.features.direction import Fit
from rfpinn.methods.features.gauss_newton import Iterate, advance, fit_once, iterate
from rfpinn.models.expansion import Constant, DiscreteFunction
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.physics.guess import Guessed
from rfpinn.physics.operator import Operator
from rfpinn.physics.rows import EQUATION

_SMOOTHING_WEIGHT, _SMOOTHING_RIDGE = 0.1, 1e-6
"""A start has to meet the conditions; being harmonic and of moderate size only picks one among many."""
_FIRST_DECADES, _FIRST_STRIDE, _SHORTEST_STRIDE = 3.5, 0.7, 0.08
"""Powers of ten by which diffusion is raised. At the first, a Reynolds number of thousands is about one."""
_MOST_STAGES, _STAGE_STEPS, _STAGE_FACTORISATIONS = 14, 20, 6
"""Enough to come down at a third of the first stride. A stage that needs more than this was too long."""
_SOLVED = 1e-6
"""A residual this small belongs to a solution, however the iteration got there."""


def _with_equations(fit: Fit, operator: Operator, emphasis: Mapping[str, float]) -> Fit:
    system = fit.system
    rows = [replace(each, operator=operator) if each.kind == EQUATION else each for each in system.rows]
    return replace(fit, system=Collocated(system.basis, rows, system.scales, emphasis, system.communicator))


def cold_start(fit: Fit) -> DiscreteFunction:
    """A smooth function that meets the conditions.

    Zero is a poor start: a coefficient such as u^2 - u vanishes there, and the linearised equation with it.
    """
    physics = fit.physics
    start: DiscreteFunction = fit.system.scales.rest
    if physics.is_linear:
        return start
    if len(physics.problem.guess) < physics.fields:
        weight = 1.0 if physics.structure.evolves else _SMOOTHING_WEIGHT
        easy = _with_equations(fit, physics.smoothing, {EQUATION: weight})
        if easy.system.communicator.norm(easy.system.residual(start)):
            start = easy.system.expansion(fit_once(easy, _SMOOTHING_RIDGE), start.unknowns)
    return Guessed(physics, start) if physics.problem.guess else start


def begin(fit: Fit, start: DiscreteFunction | None) -> Iterate:
    """Take the first step from `start`, or from the first of the cold starts at which the equations are finite."""
    scales = fit.system.scales

    def starts() -> Iterator[Iterate]:
        if start is not None:
            yield Iterate(start)
        for trial in (cold_start(fit), scales.rest, Constant(scales.offsets + scales.sizes, scales.unknowns)):
            yield Iterate(trial, is_cold=True)

    for each in starts():
        with suppress(Breakdown):
            return advance(fit, each)
    raise Breakdown


def needs_rescue(now: Iterate) -> bool:
    return now.struggled and not now.level() < _SOLVED and not now.fit.physics.structure.evolves


def rescued(now: Iterate) -> Iterate:
    """The better of an iteration that went badly and of continuation in the diffusion."""
    try:
        other = _continuation(now.fit)
    except Breakdown:
        return now
    if other is None:
        return now
    ours, theirs = (
        now.fit.system.communicator.norm(other.direction.linear.residual_of(each.trial))
        for each in (now, other)
    )
    return other if theirs < ours else now


def _continuation(fit: Fit) -> Iterate | None:
    """Raise the diffusion until the problem is nearly linear, then lower it in steps that Gauss-Newton can follow.

    Unlike continuation in the data, this also smooths the solution, which global functions need.
    """
    trial, reached, stride = cold_start(fit), _FIRST_DECADES, _FIRST_STRIDE
    for _ in range(_MOST_STAGES):
        power = max(reached - stride, 0.0)
        if power:
            eased = _with_equations(fit, fit.physics.diffused(10**power), fit.system.emphasis)
            now = iterate(eased, Iterate(trial), _STAGE_STEPS, _STAGE_FACTORISATIONS)
        else:
            now = iterate(fit, Iterate(trial), _STAGE_STEPS, 2 * _STAGE_FACTORISATIONS)
        if not now.struggled:
            if not power:
                return now
            trial, reached = now.trial, power
        elif (stride := stride / 2) < _SHORTEST_STRIDE:
            break
    return None
