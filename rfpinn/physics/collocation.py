"""Scattered points for every equation, condition and observation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.errors import require_choice, require_count
from rfpinn.geometry.sampling import METHODS
from rfpinn.models.model import LOW_DIMENSION
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CONDITION, EQUATION, OBSERVED, Rows
from rfpinn.problem.places import Clause

_PILOT = 256


@dataclass(frozen=True)
class Points:
    """How many collocation points, and how they are spread. What is left `None` is chosen by the solver."""

    interior: int | None = None
    boundary: int | None = None
    initial: int | None = None
    sampling: str | None = None

    def __post_init__(self) -> None:
        for name in ("interior", "boundary", "initial"):
            require_count(f"data.{name}", getattr(self, name))
        if self.sampling is not None:
            require_choice("data.sampling", self.sampling, METHODS)

    @property
    def is_open(self) -> bool:
        return self == Points()

    def for_features(self, count: int, physics: Physics) -> Points:
        """Fill in enough points to determine `count` features in each field."""
        dim, curved = physics.region.dim, not physics.region.is_box
        face = 3 * count ** (1 - 1 / dim) + 8 if dim <= 2 else 1.6 * count ** (1 - 1 / dim)
        faces = max(2 * physics.region.shape_dim, 1)
        interior = (2.5 if curved or dim == 1 else 1.6) * count + 30
        boundary = faces * face if dim <= LOW_DIMENSION else 1.2 * count
        return replace(
            self,
            interior=self.interior or math.ceil(interior),
            boundary=self.boundary or math.ceil(boundary),
            initial=self.initial or math.ceil(1.5 * face if dim <= LOW_DIMENSION else count),
        )


class CollocationSampler:
    """Draws the rows of one problem, sharing boundary points among its conditions by area."""

    def __init__(self, physics: Physics) -> None:
        self.physics, self.region = physics, physics.region
        self._pilot = np.zeros((0, self.region.dim))
        if self.region.shape_dim:
            self._pilot = (
                Clause(("boundary",)).sample(self.region, _PILOT, "sobol", np.random.default_rng(0)).points
            )

    def _count(self, clause: Clause, points: Points) -> int:
        assert points.boundary and points.initial and points.interior
        region = self.region
        if not clause.surfaces and not clause.flat_space(region):
            return points.initial if clause.fixed else max(points.interior // 2, 1)
        if clause.dimension(region) < region.dim - 1:
            return math.ceil(3 * points.boundary ** (clause.dimension(region) / (region.dim - 1)))
        share = clause.matches(region, self._pilot).mean()
        return max(round(share * points.boundary), min(points.boundary // 8, 64), 1)

    def interior(self, count: int, rng: Rng, method: str = "sobol", crowd: bool = False) -> Nodes:
        return Clause().sample(self.region, count, method, rng, crowd)

    def rows(self, points: Points, rng: Rng) -> list[Rows]:
        assert points.interior
        physics, region = self.physics, self.region
        method, crowd = points.sampling or "sobol", points.sampling is None and region.dim <= LOW_DIMENSION
        rows = [
            Rows(
                EQUATION,
                physics.equations,
                self.interior(points.interior, rng, method, crowd and region.is_box),
            )
        ]
        for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True):
            place = condition.place if condition.periodic is None else condition.place[:1]
            parts = [
                clause.sample(region, self._count(clause, points), method, rng, crowd) for clause in place
            ]
            joined = Nodes.join(parts)
            nodes, partner = Nodes.scattered(joined.points, joined.normals), None
            if condition.periodic is not None:
                partner = Nodes.scattered(nodes.points.copy())
                partner.points[:, condition.periodic] = region.hi[condition.periodic]
            rows.append(Rows(CONDITION, operator, nodes, partner))
        return rows + observed_rows(physics)


def observed_rows(physics: Physics) -> list[Rows]:
    if physics.problem.observations is None:
        return []
    points, values = physics.problem.observations
    return [
        Rows(OBSERVED, operator, Nodes.scattered(points[measured]), targets=column[None, measured])
        for operator, column in zip(physics.identities, values.T, strict=True)
        if (measured := np.isfinite(column)).any()
    ]
