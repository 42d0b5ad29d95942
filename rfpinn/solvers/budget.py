"""Gauss-Newton on the features and points that were given, with no tolerance to meet."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rfpinn.models.expansion import Expansion, Space
from rfpinn.models.model import LOW_DIMENSION
from rfpinn.models.ridge import RidgeBasis
from rfpinn.physics.collocation import Points
from rfpinn.solvers.estimate import worst_place
from rfpinn.solvers.ladder import feature_settings
from rfpinn.solvers.newton import Newton
from rfpinn.solvers.spectrum import cross_validate, first_spectrum
from rfpinn.solvers.start import begin, finish
from rfpinn.solvers.work import Candidate, Outcome, Work

DEFAULT_FEATURES = 500
_MAX_FACTORISATIONS = 40


def choose_basis(work: Work, for_descent: bool = False) -> RidgeBasis:
    """Features for a fixed budget. A spread that was left open is cross-validated.

    Gradient descent never finds the large coefficients that least squares does, so for it the
    candidates are fitted with a ridge, and the spread that wins is wider.
    """
    count = work.model.features or DEFAULT_FEATURES
    spectrum, work.least_ridge = first_spectrum(work, count), 1e-3 * for_descent
    if not (
        work.model.scale_is_given
        or work.model.fills_band
        and work.region.dim <= LOW_DIMENSION
        and not for_descent
    ):
        spectrum = replace(spectrum, radii=spectrum.radii * cross_validate(work, count, spectrum, None))
    return work.model.draw(work.region, count, spectrum, work.stream(0, 6))


@dataclass
class Budget:
    """Each step is one Gauss-Newton step."""

    solution: Expansion | None = None
    finished: bool = False
    newton: Newton | None = field(default=None, metadata={"saved": False})

    def step(self, work: Work) -> Outcome:
        points = work.points.for_features(work.model.features or DEFAULT_FEATURES, work.physics)
        if self.newton is None:
            space = choose_basis(work) if self.solution is None else self.solution.space
            rows = work.scatter.rows(points, work.stream(0, 7))
            start = self.solution
            if start is None and not work.physics.is_linear:
                start = _rough_solution(work, space, points)
            self.newton = begin(work, work.system(space, rows), start)
        else:
            self.newton.step()
        newton = self.newton
        if (
            newton.done
            or newton.factorisations >= _MAX_FACTORISATIONS
            or newton.steps >= 3 * _MAX_FACTORISATIONS
        ):
            newton = finish(work, newton)
            self.finished = work.separate or work.problem.observations is None
            if not self.finished:
                work.separate, self.newton = True, None
        self.solution = newton.solution
        candidate = Candidate(self.solution, None, feature_settings(work, self.solution, points))
        outcome = Outcome(f"step {newton.steps}", None, candidate)
        if self.finished and newton.sensitivity is not None:
            candidate.stderr, candidate.warnings = newton.sensitivity.errors(
                newton.residual, list(work.problem.unknowns)
            )
        if self.finished and newton.struggled:
            candidate.warnings.append(
                f"Gauss-Newton stopped without settling; {worst_place(work, newton, newton.residual)}"
            )
        if not np.isfinite(newton.level()):
            outcome.reason = "the solve diverged: the residual is NaN or infinite"
        return outcome


def _rough_solution(work: Work, space: Space, points: Points) -> Expansion | None:
    """With very many points, most of the iteration is done on a few, and the rest need a pass or two."""
    assert points.interior
    few = Points().for_features(2 * space.width, work.physics)
    if few.interior is None or points.interior < 3 * few.interior:
        return None
    return finish(
        work, begin(work, work.system(space, work.scatter.rows(few, work.stream(0, 8))), None)
    ).solution
