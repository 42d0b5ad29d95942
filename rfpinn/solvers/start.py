"""Getting Gauss-Newton to converge: a sound start, and continuation where that is not enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import LAPLACIAN, ZERO, Key, reduce
from rfpinn.formula.program import evaluate
from rfpinn.models.expansion import Constant, Space, Trial
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, Rows
from rfpinn.physics.system import System
from rfpinn.solvers.newton import Breakdown, Newton, fit_once
from rfpinn.solvers.work import Work

_MAX_CONTINUATIONS = 4


@dataclass(frozen=True)
class Guessed:
    """The user's guess for some fields, and another trial function for the rest."""

    physics: Physics
    other: Trial

    @property
    def unknowns(self) -> Array:
        return self.other.unknowns

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        guesses, found = self.physics.problem.guess, self.other.derivatives(points, keys)
        for index, derivative in keys:
            if index in guesses:
                parts = []
                for axes in (
                    [(axis, axis) for axis in range(self.physics.region.space_dim)]
                    if derivative == LAPLACIAN
                    else [derivative]
                ):
                    parts.append(guesses[index])
                    for axis in axes:
                        parts[-1] = smooth_derivative(parts[-1], axis)
                found[index, derivative] = np.array(evaluate(reduce("add", parts or [ZERO]), points))
        return found


def cold_start(work: Work, space: Space, rows: Sequence[Rows]) -> Trial:
    """A smooth function that meets the conditions.

    Zero is a poor start: a coefficient such as u^2 - u vanishes there, and the linearised equation with it.
    """
    physics = work.physics
    if physics.is_linear:
        return work.scales.rest
    start: Trial = work.scales.rest
    if len(physics.problem.guess) < physics.fields:
        easy = [replace(each, operator=physics.smoothing) if each.kind == EQUATION else each for each in rows]
        system = work.system(space, easy, {EQUATION: 1.0 if physics.evolves else 0.1})
        if work.team_for(space).norm(system.residual(start)):
            start = system.expansion(fit_once(work, system, start, ridge=1e-6), start.unknowns)
    return Guessed(physics, start) if physics.problem.guess else start


def begin(work: Work, system: System, start: Trial | None) -> Newton:
    """Take the first step from `start`, or from the first of the cold starts at which the equations are finite."""
    scales = work.scales

    def starts() -> Sequence[Trial]:
        return [
            cold_start(work, system.space, system.rows),
            scales.rest,
            Constant(scales.offsets + scales.sizes, scales.unknowns),
        ]

    for cold in (False, True):
        for trial in starts() if cold else [start] * (start is not None):
            assert trial is not None
            newton = Newton(work, system, trial, work.physics.is_linear, cautious=cold)
            try:
                newton.step()
            except Breakdown:
                continue
            return newton
    raise Breakdown


def finish(work: Work, newton: Newton, patience: int = 20) -> Newton:
    """Iterate to the end. If that goes badly on a steady problem, try continuation, and keep the better."""
    newton.run(max_factorisations=patience)
    if (
        not newton.struggled
        or newton.level() < 1e-6
        or work.physics.evolves
        or work.continuations >= _MAX_CONTINUATIONS
    ):
        return newton
    work.continuations += 1
    try:
        other = _continuation(work, newton.system)
    except Breakdown:
        return newton
    if other is None:
        return newton
    merits = [
        newton.team.norm(other.linear.weigh(other.system.residual(each.trial))) for each in (other, newton)
    ]
    return other if merits[0] < merits[1] else newton


def _continuation(work: Work, system: System) -> Newton | None:
    """Raise the diffusion until the problem is nearly linear, then lower it in steps that Newton can follow."""
    trial, reached, stride = cold_start(work, system.space, system.rows), 3.5, 0.7
    for _ in range(14):
        power = max(reached - stride, 0.0)
        operator = work.physics.diffused(10**power)
        eased = work.system(
            system.space,
            [replace(each, operator=operator) if each.kind == EQUATION else each for each in system.rows],
        )
        newton = Newton(work, eased if power else system, trial, linear=False).run(20, 6 if power else 12)
        if not newton.struggled:
            if not power:
                return newton
            trial, reached = newton.trial, power
        elif (stride := stride / 2) < 0.08:
            break
    return None
