"""Gauss-Newton on the features and points that were given, with no tolerance to meet."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context, Stream, random_stream
from rfpinn.methods.features.estimator import worst_place
from rfpinn.methods.features.fitting import Learned, feature_settings, finish, make_fit
from rfpinn.methods.features.gauss_newton import Iterate, advance
from rfpinn.methods.features.request import FeatureRequest
from rfpinn.methods.features.spectrum import cross_validate, first_spectrum
from rfpinn.methods.features.starting import begin
from rfpinn.models.expansion import Basis, Expansion
from rfpinn.models.model import LOW_DIMENSION
from rfpinn.models.ridge import RidgeBasis
from rfpinn.physics.collocation import Points
from rfpinn.verify import causes
from rfpinn.verify.estimate import Candidate

DEFAULT_FEATURES = 500
_MOST_FACTORISATIONS, _MOST_STEPS = 40, 120
"""Twice what a search allows one fit, since here there is no second try."""
_DESCENT_RIDGE = 1e-3
"""About the regularisation that a thousand epochs of gradient descent amount to."""
_MANY_POINTS = 3
"""Times those that twice the features need: from here on, a first fit on fewer points pays."""


def choose_basis(
    context: Context, request: FeatureRequest, rng: Rng, for_descent: bool = False
) -> RidgeBasis:
    """Features for a fixed budget. A spread that was left open is cross-validated.

    Gradient descent never finds the large coefficients that least squares does, so for it the
    candidates are fitted with a ridge, and the spread that wins is wider.
    """
    model, region = request.model, context.problem.region
    count = model.features or DEFAULT_FEATURES
    spectrum = first_spectrum(context, count)
    follows_from_count = model.fills_band and region.dim <= LOW_DIMENSION and not for_descent
    if not model.scale_is_given and not follows_from_count:
        ridge = _DESCENT_RIDGE if for_descent else 0.0
        factor = cross_validate(
            context, request, Learned(context.scales), count, spectrum, rng, least_ridge=ridge
        )
        spectrum = replace(spectrum, radii=spectrum.radii * factor)
    return model.draw(region, count, spectrum, random_stream(context.seed, *Stream.INITIAL_MODEL))


@dataclass(frozen=True)
class Budget:
    """Each step is one Gauss-Newton step."""

    learned: Learned
    solution: Expansion | None = None
    finished: bool = False
    running: Iterate | None = None
    """Not saved: a resumed solve linearises again."""

    def step(self, context: Context, request: FeatureRequest, rng: Rng) -> tuple[Budget, Outcome]:
        now = (
            self._begin(context, request, rng)
            if self.running is None
            else advance(self.running.fit, self.running)
        )
        state = replace(self, solution=now.solution, running=now)
        if now.done or now.factorisations >= _MOST_FACTORISATIONS or now.steps >= _MOST_STEPS:
            now, learned = finish(now, self.learned)
            finished = learned.is_separate or context.problem.observations is None
            state = Budget(replace(learned, is_separate=not finished), now.solution, finished)
        candidate = Candidate(now.solution, None, feature_settings(context, request, now.solution))
        if state.finished and now.direction.sensitivity is not None:
            found = now.direction.sensitivity.errors(now.residual, now.trial.unknowns)
            candidate = replace(candidate, stderr=found.stderr, warnings=found.warnings)
        if state.finished and now.struggled:
            warning = f"Gauss-Newton stopped without settling; {worst_place(now.fit, now.residual)}"
            candidate = replace(candidate, warnings=[*candidate.warnings, warning])
        stop = causes.BUDGET_RUN if state.finished else None
        return state, Outcome(
            f"step {now.steps}", None, candidate, stop if np.isfinite(now.level()) else causes.NOT_FINITE
        )

    def _begin(self, context: Context, request: FeatureRequest, rng: Rng) -> Iterate:
        basis = choose_basis(context, request, rng) if self.solution is None else self.solution.basis
        points, start = request.points.for_features(basis.width, context.physics), self.solution
        if start is None and not context.physics.is_linear:
            start = self._rough_solution(context, request, basis, points)
        rows = context.sampler.rows(points, random_stream(context.seed, *Stream.COLLOCATION_POINTS))
        return begin(make_fit(context, self.learned, basis, rows), start)

    def _rough_solution(
        self, context: Context, request: FeatureRequest, basis: Basis, points: Points
    ) -> Expansion | None:
        """With very many points, most of the iteration is done on a few, and the rest need a pass or two."""
        few = Points().for_features(2 * basis.width, context.physics)
        assert points.interior and few.interior
        if points.interior < _MANY_POINTS * few.interior:
            return None
        rows = context.sampler.rows(few, random_stream(context.seed, *Stream.COARSE_COLLOCATION_POINTS))
        return finish(begin(make_fit(context, self.learned, basis, rows), None), self.learned)[0].solution
