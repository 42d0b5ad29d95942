"""One solve of a steady problem on patches, from the best start that works."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.inverse.sensitivity import observation_weight
from rfpinn.memory import memory_limit
from rfpinn.methods.base import Setup
from rfpinn.methods.elements.adaptivity.marking import Layout
from rfpinn.methods.elements.adaptivity.modal_decay import EXTRA_DEGREES
from rfpinn.methods.elements.algebra.elimination import Elimination
from rfpinn.methods.elements.algebra.systems import (
    ElementSystem,
    GalerkinSystem,
    LeastSquaresSystem,
)
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.least_squares import LeastSquares
from rfpinn.methods.features.fitting import Learned, make_fit
from rfpinn.methods.features.spectrum import first_spectrum
from rfpinn.methods.features.starting import cold_start
from rfpinn.models.expansion import Constant, DiscreteFunction
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.continuation import Path, continued
from rfpinn.numerics.newton import Ending, Root, newton
from rfpinn.physics.collocation import Points
from rfpinn.physics.guess import Guessed
from rfpinn.physics.scaling import Scales

_NEWTON_SHARE = 0.01
"""Of tol: what Newton's method may leave undone."""
_MOST_JACOBIANS, _MOST_FULL_STEPS = 12, 200
"""Damped steps that have not settled by then seldom do. Full ones may have to come down e^200."""
_FAR_STARTS = (1e3, -1e3, 1e6, -1e6)
"""In sizes. Past a fold, a source that saturates has a distant solution, which is easily reached from beyond."""
_START_FEATURES = 60
"""For a harmonic start, which only has to be roughly right."""
_CHECK_EMPHASIS = 3.0
"""On the conditions of a least-squares check, so that it cannot share the solve's compromise."""
_MOST_BYTES = 2**33
"""Factors larger than this would take far longer to compute than any time limit in use."""


def equations_on(
    setup: Setup, layout: Layout, scales: Scales, is_separate: bool, poorer: Elimination | None = None
) -> ElementSystem:
    if setup.form is not None:
        return GalerkinSystem(Galerkin(setup.form, layout.mesh, layout.degrees, scales), setup.clock, poorer)
    emphasis, weight = (
        _CHECK_EMPHASIS if poorer else 1.0,
        observation_weight(setup.tol) if is_separate else 1.0,
    )
    method = LeastSquares(setup.physics, layout.mesh, layout.degrees, scales, emphasis, weight)
    return LeastSquaresSystem(method, setup.clock, poorer)


def fits_in_memory(setup: Setup, layout: Layout, copies: int = 1) -> bool:
    """By a rough count of the check's element matrices and fronts, of which so many real `copies` are held at once."""
    mesh, lines, fields = layout.mesh, layout.degrees + EXTRA_DEGREES + 1.0, setup.physics.fields
    ball = math.pi ** (mesh.dim / 2) / math.gamma(mesh.dim / 2 + 1) / 2**mesh.dim if mesh.dim > 2 else 1.0
    own = fields * ball * lines.prod(axis=1)
    shared = own * (2 / lines).sum(axis=1)
    fronts = (shared**2).sum() * (math.log2(len(mesh) + 1) if mesh.dim < 3 else len(mesh) ** (1 / 3))
    needed = 8 * (2 * ((own + shared) ** 2).sum() + fronts)
    return needed < min(memory_limit() / copies, _MOST_BYTES)


def solve(setup: Setup, equations: ElementSystem, start: DiscreteFunction | None, rng: Rng) -> Path:
    accuracy = _NEWTON_SHARE * setup.tol
    path = Path(Root(Ending.UNDEFINED, np.zeros(equations.size), None, np.inf), 0.0)
    for trial in _starts(setup, equations.scales, start, rng):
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
    setup: Setup, scales: Scales, start: DiscreteFunction | None, rng: Rng
) -> Iterator[DiscreteFunction]:
    physics = setup.physics
    if start is not None and not physics.is_linear:
        yield start
    yield Guessed(physics, scales.rest)
    if not physics.is_linear:
        region = setup.problem.region
        basis = setup.model.draw(region, _START_FEATURES, first_spectrum(setup, _START_FEATURES), rng)
        rows = setup.scatter.rows(Points().for_features(basis.width, physics), rng)
        with suppress(Breakdown):
            yield cold_start(make_fit(setup, Learned(scales), basis, rows))
        yield Constant(scales.offsets + scales.sizes, scales.unknowns)
