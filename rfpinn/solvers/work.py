"""What every part of a least-squares solve shares, and what it hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.geometry.quadrature import Nodes
from rfpinn.models.expansion import Space, Trial
from rfpinn.models.model import FeatureModel
from rfpinn.models.patches import Modes, draw_modes
from rfpinn.physics.collocation import Points, Scatter
from rfpinn.physics.holdout import Holdout
from rfpinn.physics.landmarks import find_landmarks
from rfpinn.physics.layout import Layout
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import Rows
from rfpinn.physics.scaling import estimate_scales
from rfpinn.physics.system import System
from rfpinn.problem.problem import Problem
from rfpinn.solvers.resources import Clock
from rfpinn.solvers.team import ALONE, Team

CONVERGED, NOT_CONVERGED, INTERRUPTED, FINISHED = "converged", "not_converged", "interrupted", "finished"


@dataclass
class Candidate:
    """A solution, with what is known of it."""

    trial: Trial
    estimate: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    worst: str = ""
    """Where its residual is largest, in words."""
    stderr: list[float | None] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    valid_until: float | None = None
    """The last time that it covers, if that is short of the end."""


@dataclass
class Outcome:
    """What one step found. A `reason` ends the solve short of `tol`."""

    label: str
    estimate: float | None = None
    candidate: Candidate | None = None
    reason: str = ""


class Work:
    def __init__(
        self,
        problem: Problem,
        model: FeatureModel,
        points: Points,
        tol: float | None,
        seed: int,
        clock: Clock,
    ) -> None:
        self.physics = Physics(problem)
        self.problem, self.region = problem, problem.region
        self.model, self.points, self.seed, self.clock = model, points, seed, clock
        self.tol = self.accuracy = tol or 0.0
        """`accuracy` is what one solve has to reach, which in a window of time is less than tol."""
        self._modes: dict[int, Modes] = {}
        self.scatter = Scatter(self.physics)
        self.scales = self.first_scales = estimate_scales(self.physics, self.scatter)
        self.rng = self.stream(0)
        self.separate = False
        """Whether observations have stopped shaping the fields, and now fix the unknowns alone."""
        self.continuations = 0
        self.least_ridge = 0.0

    def stream(self, *key: int) -> Rng:
        """Random numbers that depend on the seed and the key only, so that a resumed solve repeats them."""
        return np.random.default_rng([self.seed, *key])

    def team_for(self, space: Space) -> Team:
        return self.clock.team if len(space.lo) == 1 else ALONE

    def system(
        self, space: Space, rows: Sequence[Rows], emphasis: Mapping[str, float] | None = None
    ) -> System:
        return System(space, rows, self.scales, emphasis, self.team_for(space).share)

    def modes(self, count: int) -> Modes:
        """Local features, drawn independently for each count."""
        if count not in self._modes:
            self._modes[count] = Modes(draw_modes(count, self.stream(0, 4, count)))
        return self._modes[count]

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.physics)

    @cached_property
    def holdout(self) -> Holdout:
        return Holdout(
            self.physics,
            self.scatter.rows(Points(512, 256, 128, "sobol"), self.stream(0, 1)),
            self.first_scales,
        )

    @cached_property
    def landmarks(self) -> list[Rows]:
        return find_landmarks(self.physics, self.holdout.rows)

    @cached_property
    def gauge(self) -> Nodes:
        """Even points of the whole region, on which solutions are compared."""
        return self.scatter.interior(1024, self.stream(0, 2))

    @property
    def unknown_sizes(self) -> Array:
        return np.where(self.first_scales.unknowns != 0, np.abs(self.first_scales.unknowns), 1.0)
