"""Gauss-Newton on the features and points that were given, with no tolerance to meet."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.methods.base import Outcome, Setup, Stream
from rfpinn.methods.features.estimator import worst_place
from rfpinn.methods.features.fitting import Learned, feature_settings, finish, make_fit
from rfpinn.methods.features.gauss_newton import Iterate, advance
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


def choose_basis(setup: Setup, rng: Rng, for_descent: bool = False) -> RidgeBasis:
    """Features for a fixed budget. A spread that was left open is cross-validated.

    Gradient descent never finds the large coefficients that least squares does, so for it the
    candidates are fitted with a ridge, and the spread that wins is wider.
    """
    model, region = setup.model, setup.problem.region
    count = model.features or DEFAULT_FEATURES
    spectrum = first_spectrum(setup, count)
    follows_from_count = model.fills_band and region.dim <= LOW_DIMENSION and not for_descent
    if not model.scale_is_given and not follows_from_count:
        ridge = _DESCENT_RIDGE if for_descent else 0.0
        factor = cross_validate(setup, Learned(setup.scales), count, spectrum, rng, least_ridge=ridge)
        spectrum = replace(spectrum, radii=spectrum.radii * factor)
    return model.draw(region, count, spectrum, setup.stream(*Stream.FEATURES))


@dataclass(frozen=True)
class Budget:
    """Each step is one Gauss-Newton step."""

    learned: Learned
    solution: Expansion | None = None
    finished: bool = False
    running: Iterate | None = None
    """Not saved: a resumed solve linearises again."""

    def step(self, setup: Setup, rng: Rng) -> tuple[Budget, Outcome]:
        now = self._begin(setup, rng) if self.running is None else advance(self.running.fit, self.running)
        state = replace(self, solution=now.solution, running=now)
        if now.done or now.factorisations >= _MOST_FACTORISATIONS or now.steps >= _MOST_STEPS:
            now, learned = finish(now, self.learned)
            finished = learned.is_separate or setup.problem.observations is None
            state = Budget(replace(learned, is_separate=not finished), now.solution, finished)
        candidate = Candidate(now.solution, None, feature_settings(setup, now.solution))
        if state.finished and now.direction.sensitivity is not None:
            found = now.direction.sensitivity.errors(now.residual, now.trial.unknowns)
            candidate = replace(candidate, stderr=found.stderr, warnings=found.warnings)
        if state.finished and now.struggled:
            warning = f"Gauss-Newton stopped without settling; {worst_place(now.fit, now.residual)}"
            candidate = replace(candidate, warnings=[*candidate.warnings, warning])
        return state, Outcome(
            f"step {now.steps}", None, candidate, None if np.isfinite(now.level()) else causes.NOT_FINITE
        )

    def _begin(self, setup: Setup, rng: Rng) -> Iterate:
        basis = choose_basis(setup, rng) if self.solution is None else self.solution.basis
        points, start = setup.points.for_features(basis.width, setup.physics), self.solution
        if start is None and not setup.physics.is_linear:
            start = self._rough_solution(setup, basis, points)
        rows = setup.scatter.rows(points, setup.stream(*Stream.ROWS))
        return begin(make_fit(setup, self.learned, basis, rows), start)

    def _rough_solution(self, setup: Setup, basis: Basis, points: Points) -> Expansion | None:
        """With very many points, most of the iteration is done on a few, and the rest need a pass or two."""
        few = Points().for_features(2 * basis.width, setup.physics)
        assert points.interior and few.interior
        if points.interior < _MANY_POINTS * few.interior:
            return None
        rows = setup.scatter.rows(few, setup.stream(*Stream.FEW_ROWS))
        return finish(begin(make_fit(setup, self.learned, basis, rows), None), self.learned)[0].solution
