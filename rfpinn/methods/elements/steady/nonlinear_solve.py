"""One solve of a steady problem on patches, from the best start that works."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.inverse.sensitivity import observation_weight
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import Layout
from rfpinn.methods.elements.algebra.elimination import Elimination
from rfpinn.methods.elements.algebra.systems import (
    ElementSystem,
    GalerkinSystem,
    LeastSquaresSystem,
)
from rfpinn.methods.elements.discretisation import Discretisation, SmoothStart
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.least_squares import LeastSquares
from rfpinn.models.expansion import Constant, DiscreteFunction
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.continuation import Path, continued
from rfpinn.numerics.newton import Ending, Root, newton
from rfpinn.physics.guess import Guessed
from rfpinn.physics.operator import Physics
from rfpinn.physics.scaling import Scales

_NEWTON_SHARE = 0.01
"""Of tol: what Newton's method may leave undone."""
_MOST_JACOBIANS, _MOST_FULL_STEPS = 12, 200
"""Damped steps that have not settled by then seldom do. Full ones may have to come down e^200."""
_FAR_STARTS = (1e3, -1e3, 1e6, -1e6)
"""In sizes. Past a fold, a source that saturates has a distant solution, which is easily reached from beyond."""
_CHECK_EMPHASIS = 3.0
"""On the conditions of a least-squares check, so that it cannot share the solve's compromise."""


def equations_on(
    context: Context,
    discretisation: Discretisation,
    layout: Layout,
    scales: Scales,
    is_separate: bool,
    poorer: Elimination | None = None,
) -> ElementSystem:
    if discretisation.form is not None:
        return GalerkinSystem(
            Galerkin(discretisation.form, layout.mesh, layout.degrees, scales), context.clock, poorer
        )
    emphasis, weight = (
        _CHECK_EMPHASIS if poorer else 1.0,
        observation_weight(context.tol) if is_separate else 1.0,
    )
    method = LeastSquares(context.physics, layout.mesh, layout.degrees, scales, emphasis, weight)
    return LeastSquaresSystem(method, context.clock, poorer)


def solve(
    context: Context,
    smooth_start: SmoothStart,
    equations: ElementSystem,
    start: DiscreteFunction | None,
    rng: Rng,
) -> Path:
    accuracy = _NEWTON_SHARE * context.tol
    path = Path(Root(Ending.UNDEFINED, np.zeros(equations.size), None, np.inf), 0.0)
    for trial in _starts(context.physics, smooth_start, equations.scales, start, rng):
        point = equations.nearest(trial)
        root = newton(equations, point, accuracy, _MOST_JACOBIANS, _MOST_FULL_STEPS)
        if root.ending is Ending.SETTLED:
            return Path(root)
        if root.ending is Ending.UNSETTLED and trial is not start and path.root.ending is Ending.UNDEFINED:
            weights = equations.space.mean_square_weights.sum(axis=1)
            path = continued(equations, point, np.pad(weights, (0, len(point) - len(weights))), accuracy)
            if path.root.ending is Ending.SETTLED:
                return path
    for distance in _FAR_STARTS if path.has_turned else ():
        scales = equations.scales
        point = equations.nearest(Constant(scales.offsets + distance * scales.sizes, scales.unknowns))
        root = newton(equations, point, accuracy, _MOST_JACOBIANS)
        if root.ending is Ending.SETTLED:
            return Path(root)
    return path


def _starts(
    physics: Physics, smooth_start: SmoothStart, scales: Scales, start: DiscreteFunction | None, rng: Rng
) -> Iterator[DiscreteFunction]:
    if start is not None and not physics.is_linear:
        yield start
    yield Guessed(physics, scales.rest)
    if not physics.is_linear:
        with suppress(Breakdown):
            yield smooth_start(scales, rng)
        yield Constant(scales.offsets + scales.sizes, scales.unknowns)
