"""One mesh over the whole region, refined until the estimate meets tol."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from rfpinn.models.expansion import Expansion
from rfpinn.physics.mesh import Mesh
from rfpinn.solvers import reasons
from rfpinn.solvers.attempt import Attempt, attempt, first_mesh, fits_in_memory
from rfpinn.solvers.estimate import learn_scales
from rfpinn.solvers.uniqueness import free_mode
from rfpinn.solvers.work import Candidate, Outcome, Work


@dataclass
class Refinement:
    start: Expansion | None
    mesh: Mesh | None = None
    errors: list[float] = field(default_factory=list)
    roughness: list[float] = field(default_factory=list)
    boxes: list[int] = field(default_factory=list)
    resolution: list[float] = field(default_factory=list)
    """Roughness over residual. It is small when the boxes resolve a function that still does not solve the problem."""
    depth: int = 0
    """How many graded cuts the last refinement made; 0 if it halved."""
    failures: int = 0
    """Rounds in a row in which Gauss-Newton did not settle."""
    free: int = 0
    polished: bool = False
    """On a line a round costs little, so one more is spent to bring the inside of a thin layer within tol too."""

    def step(self, work: Work) -> Outcome:
        mesh = self.mesh = self.mesh or first_mesh(work)
        # Every third round is checked whatever its roughness, so that a solve cut short has an estimate.
        tried = attempt(work, mesh, self.start, 30 * work.tol if len(self.errors) % 3 else math.inf)
        level = tried.last.level()
        self.start = tried.last.solution if level < 0.3 and not tried.struggled else None
        outcome = Outcome(f"{len(mesh)} patches")
        if work.problem.observations is not None and not work.separate and self.start is not None:
            work.separate = True
            return outcome
        mode = None
        if tried.assessment is not None:
            mode = free_mode(work, tried.last)
            self.free = 0 if mode is None else self.free + 1
            outcome.candidate = candidate = tried.assessment.candidate
            candidate.settings = {"features": tried.solution.space.width, "patches": len(mesh)}
            outcome.estimate = candidate.estimate = max(candidate.estimate or 0.0, float(mode is not None))
            if work.region.dim == 1 and work.tol / 10 < outcome.estimate <= work.tol and not self.polished:
                self.polished, outcome.candidate = True, None
            elif outcome.estimate <= work.tol:
                return outcome
            learn_scales(work, tried.assessment)
        self.failures = self.failures + 1 if tried.struggled or tried.last.refused > 1 else 0
        self.errors.append(outcome.estimate or (self.errors[-1] * tried.roughness / self.roughness[-1]))
        self.roughness.append(tried.roughness + 1e-300)
        self.boxes.append(len(mesh))
        self.resolution.append(float(tried.needs.max()) / max(level, 1e-300))
        self.mesh = self._refine(work, tried)
        if mode is not None and self.free >= 2:
            outcome.reason = reasons.not_unique(work, mode, level < 1e-3)
        elif not fits_in_memory(work, len(self.mesh)):
            outcome.reason = reasons.MEMORY
        else:
            outcome.reason = self._stall(
                level, math.prod(tried.solution.coefficients.shape)
            ) or reasons.STALL * (len(self.mesh) == len(mesh))
        if outcome.reason and outcome.candidate is None:
            outcome.candidate = Candidate(tried.solution, worst=tried.worst(work))
        return outcome

    def _refine(self, work: Work, tried: Attempt) -> Mesh:
        expected = 0.1 * 0.1**self.depth
        slow = len(self.roughness) > 1 and self.roughness[-1] > expected * self.roughness[-2]
        marks = tried.marks(
            0.3 if slow else max(0.03, min(work.tol / self.errors[-1], 0.3)),
            work.region.dim,
            one_axis=not slow and self.errors[-1] < 100 * work.tol,
        )
        # A slow fall from a few small boxes is a singularity or a layer, which needs many cuts in one spot.
        focused = slow and tried.last.system.volumes[marks.any(axis=1)].sum() < 0.3
        self.depth = focused * (2 if self.errors[-1] > 30 * work.tol else 1)
        return (
            work.layout.grade(tried.mesh, marks, tried.peaks(), self.depth)
            if focused
            else work.layout.halve(tried.mesh, marks)
        )

    def _stall(self, level: float, coefficients: int) -> str:
        """One bad round is no stall: near a corner or a layer the error can rise before it falls."""
        best = 0
        for index, error in enumerate(self.errors):
            best = index if error < 0.6 * self.errors[best] else best
        rounds, growth = len(self.errors) - 1 - best, self.boxes[-1] / self.boxes[best]
        if rounds >= 3 and max(level, self.roughness[-1]) < 1e-11:
            return reasons.ROUNDING
        recent = self.resolution[-3:]
        if rounds >= 2 and max(recent) < 1e-3 and recent[-1] < max(0.3 * recent[0], 1e-11):
            return reasons.NO_SOLUTION
        if self.failures >= 5 and self.boxes[-1] >= 8 * self.boxes[-self.failures] or self.failures >= 12:
            return reasons.NO_SOLUTION
        if rounds >= 20 or rounds >= 5 and growth > 2 and coefficients > 25_000:
            return reasons.STALL
        return ""
