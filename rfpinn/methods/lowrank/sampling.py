"""The rows on which structured functions are fitted and judged: where they lie, and how they weigh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.context import Context
from rfpinn.methods.lowrank.collocation_system import Sampled
from rfpinn.methods.lowrank.importance_sampling import SEARCH_POINTS, ProposalDensity, find_tilt, tilted
from rfpinn.methods.lowrank.request import LowRankRequest
from rfpinn.models.expansion import field_values
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.sums import Structured, chunk_size
from rfpinn.physics.collocation import Points
from rfpinn.physics.holdout import residual_of
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, Rows, slopes_of

_POINTS_PER_PARAMETER, _POINTS_PER_AXIS, _FEWEST_POINTS = 3.5, 24, 2000
"""Inside, and as many again on the boundary, where each face needs a few."""
_POOL, _RESCALINGS = 8, 8
"""Times the points that are wanted: so many are drawn to choose from."""
_SLOWEST_WAVE = 0.75
"""Its frequency along an axis, times the standard deviation of that coordinate: between a box's and a ball's."""


def fixes_values(physics: Physics) -> bool:
    """Whether some condition on the boundary holds no derivative."""
    pairs = zip(physics.problem.conditions, physics.conditions, strict=True)
    return any(
        each.periodic is None
        and not physics.structure.is_initial(each)
        and not any(key[1] for key in operator.keys)
        for each, operator in pairs
    )


def _slowest_frequencies(context: Context) -> Array:
    """A residual causes the largest error through the slowest wave. Between insulated walls, that varies along one axis."""
    region, frequencies = context.problem.region, _SLOWEST_WAVE / context.validation.even_points.std(axis=0)
    if not fixes_values(context.physics):
        frequencies[: region.shape_dim] /= math.sqrt(max(region.shape_dim, 1))
    return frequencies


@dataclass(frozen=True)
class Sampler:
    """For one round, in which all fits start from `trial`."""

    context: Context
    request: LowRankRequest
    trial: Structured
    sizes: Array
    tilts: Sequence[ProposalDensity]

    @staticmethod
    def around(
        context: Context, request: LowRankRequest, trial: Structured, sizes: Array, rng: Rng
    ) -> Sampler:
        """With tilts toward the solution and toward each residual, wherever even points would miss them."""

        def variation(rows: Rows) -> Array:
            values = field_values(trial, rows.nodes.points, len(sizes)) / sizes[:, None]
            means = np.average(values, axis=1, weights=rows.nodes.weights, keepdims=True)
            return ((values - means) ** 2).sum(axis=0)

        def misfit(gains: Array, rows: Rows) -> Array:
            return ((residual_of(rows, trial) / gains[:, None]) ** 2).sum(axis=0)

        tilts = list(request.data_tilts)
        sampler, rows = (
            Sampler(context, request, trial, sizes, tilts),
            context.sampler.rows(SEARCH_POINTS, rng),
        )
        if context.problem.region.is_box and any(
            isinstance(part, RadialSum) and len(part.parameters) for _, part in trial.parts
        ):
            tilts.append(
                ProposalDensity.toward_corners(context.problem.region.dim)
            )  # where a radial polynomial is largest
        searches: list[tuple[Rows, Callable[[Rows], Array]]] = [(rows[0], variation)]
        searches += [(each, partial(misfit, sampler._gains(each))) for each in rows]
        for each, squares in searches:
            context.clock.check()
            if (tilt := find_tilt(context.physics, each, squares, tilts, rng)) is not None:
                tilts.append(tilt)
        return sampler

    def _gains(self, rows: Rows) -> Array:
        """By formula, how far it moves when the fields stray by their sizes along the slowest wave."""
        operator, nodes = rows.operator, rows.nodes[:: max(len(rows.nodes) // _FEWEST_POINTS, 1)]
        bound, fields = (
            operator.with_slopes.bind(nodes.points, nodes.normals),
            self.trial.derivatives(nodes.points, operator.keys),
        )
        slopes = slopes_of(operator, bound, fields, self.trial.unknowns, len(nodes))
        gains = (
            slopes.gains(_slowest_frequencies(self.context)[None], len(self.sizes), operator.space_dim)
            * self.sizes[:, None]
        )
        gains = np.sqrt(np.nan_to_num(gains**2, posinf=0).sum(axis=1).mean(axis=1))
        return np.where(gains > 0, gains, 1.0)

    def system(
        self, parameters: float, oversampling: float, rng: Rng, like: Sampled | None = None
    ) -> Sampled:
        """With enough points for so many parameters, unless the user gave their numbers."""
        context, given = self.context, self.request.points if like is None else Points()
        count = max(
            _POINTS_PER_PARAMETER * parameters / len(self.sizes),
            _POINTS_PER_AXIS * context.problem.region.dim,
            _FEWEST_POINTS,
        )
        pool = _POOL if given.is_open else 1
        count = math.ceil(count * oversampling * pool)
        points = Points(
            given.interior or count,
            given.boundary or count,
            given.initial or count,
            given.sampling or "uniform",
        )
        rows = [
            self._thinned(tilted(context.physics, each, self.tilts, rng), len(each.nodes) / pool, rng)
            for each in context.sampler.rows(points, rng)
        ]
        return Sampled(
            rows, like.gains if like else list(map(self._gains, rows)), self.trial, context.clock.check
        )

    def _thinned(self, rows: Rows, count: float, rng: Rng) -> Rows:
        """About so many of the rows, the likelier the larger the polynomials are there (Cohen and Migliorati, 2017).

        A polynomial of high degree has its square in rare places, and would be free to do anything there.
        """
        if len(rows.nodes) <= max(count, _FEWEST_POINTS / 8):
            return rows
        self.context.clock.check()
        sizes = np.hstack(
            [
                self._highest_squares(each.nodes.points)
                for each in rows.chunks(chunk_size(self.context.problem.region.dim * _POOL))
            ]
        )
        chances = 1 + (sizes / np.maximum(np.median(sizes, axis=1, keepdims=True), np.finfo(float).tiny)).sum(
            axis=0
        )
        for _ in range(_RESCALINGS):  # what a certain point cannot use goes to the others
            chances = np.minimum(chances * count / chances.sum(), 1)
        kept = rng.random(len(chances)) < chances
        return replace(rows, nodes=replace(rows.nodes, weights=rows.nodes.weights / chances))[kept]

    def _highest_squares(self, points: Array) -> Array:
        """How large the next polynomials of one coordinate are at each point, and in a second row the radial ones."""
        table = self.trial.basis.table(points)
        found = [np.linalg.norm(np.square(table.of(0, self.trial.degree + 2)[:, -2:]).sum(axis=1), axis=0)]
        for _, part in self.trial.parts:
            if isinstance(part, RadialSum) and len(part.parameters):
                found.append(
                    (part.widened(2, 0).jacobian(table, {(): np.ones(len(points))}) ** 2).sum(axis=0)
                )
        return np.array(found)

    def of_values(self, system: Sampled, targets: Array | None = None) -> Sampled:
        """The fields themselves at a system's inner points, over their sizes."""
        rows = replace(system.rows[0], kind=EQUATION, operator=self.context.physics.identity, targets=targets)
        return Sampled([rows], [self.sizes], self.trial, system.checkpoint)
