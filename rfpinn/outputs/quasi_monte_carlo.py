"""Integrals and averages by randomised quasi-Monte Carlo, for more spatial coordinates than a mesh can tile.

The sum is taken over several independently shifted sets of Sobol points. The mean of those replicates is the
value, and their scatter gives its standard error. A narrow peak that no point hits goes unnoticed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.geometry.region import Region
from rfpinn.geometry.sampling import unit_points
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import Integrand
from rfpinn.outputs.reduction_result import ReductionResult
from rfpinn.problem.places import Clause
from rfpinn.problem.reductions import INTEGRAL

_REPLICATES = 8
"""This many sets of points are drawn. More sets give a surer error, whereas larger sets give a better value."""

_POINTS_PER_REPLICATE = 2**13
"""Each set has this many points for each clause of the place. Sobol points are best balanced at a power of two."""

_STANDARD_ERRORS = 3.0
"""The error that is reported is this many standard errors."""


def integrate_by_sampling(integrand: Integrand, stations: Array) -> ReductionResult:
    """Return the integral or average at each station, with its estimated error. The points have a fixed seed."""
    if integrand.moves_between_stations:
        return ReductionResult.concatenate(
            [_sample(integrand.frozen_at(station), station[None]) for station in stations]
        )
    return _sample(integrand, stations)


def _sample(integrand: Integrand, stations: Array) -> ReductionResult:
    """Use the same spatial points at all the stations."""
    rng = np.random.default_rng(0)
    is_integral = integrand.reduction.kind == INTEGRAL
    place = integrand.reduction.place
    # Where clauses overlap, only the first one counts.
    disjoint_clauses = [clause.excluding(place[:index]) for index, clause in enumerate(place)]
    replicates = np.empty((_REPLICATES, integrand.function_count, len(stations)))
    for replicate in replicates:
        nodes = Nodes.join([_draw_nodes(integrand, clause, rng) for clause in disjoint_clauses])
        for index, station in enumerate(stations):
            terms, weights = integrand.quadrature_terms(nodes, station[None], None)
            replicate[:, index] = terms.sum(axis=(1, 2)) / (1 if is_integral else weights.sum())
    values = replicates.mean(axis=0)
    return ReductionResult(
        values=values,
        errors=_STANDARD_ERRORS * replicates.std(axis=0, ddof=1)[0] / np.sqrt(_REPLICATES),
        points=np.zeros((0, integrand.region.dim)),
        contributions=values[:, :0],
        measure=float(weights.sum()) if is_integral else 1.0,
    )


def _draw_nodes(integrand: Integrand, clause: Clause, rng: Rng) -> Nodes:
    """Draw spatial points on one clause of the place.

    An average over a single clause needs only evenly spread points, and that is the one reduction allowed on a
    surface. In every other case the weights must add up to the measure of the clause.
    """
    reduction = integrand.reduction
    region = integrand.region
    is_average_of_one_clause = reduction.kind != INTEGRAL and len(reduction.place) == 1
    if not (is_average_of_one_clause or clause.surfaces):
        return _with_slice_normals(_draw_by_rejection(region, clause, rng), clause)
    nodes = clause.sample(region, _POINTS_PER_REPLICATE, "sobol", rng, is_even=True)
    normals = None if nodes.normals is None else nodes.normals[:, : region.shape_dim]
    return _with_slice_normals(Nodes.scattered(nodes.points[:, : region.shape_dim], normals), clause)


def _with_slice_normals(nodes: Nodes, clause: Clause) -> Nodes:
    """Give the points of a slice through the interior a normal that points up the fixed axis, as on a mesh."""
    if nodes.normals is None or len(clause.fixed) != 1:
        return nodes
    (axis,) = clause.fixed
    has_normal = np.nan_to_num(nodes.normals).any(axis=1, keepdims=True)  # The others are zero or NaN.
    axis_direction = np.eye(nodes.normals.shape[1])[axis]
    return replace(nodes, normals=np.where(has_normal, nodes.normals, axis_direction))


def _draw_by_rejection(region: Region, clause: Clause, rng: Rng) -> Nodes:
    """Draw points in the bounding box and keep those on the clause, each weighted by its share of the box."""
    dim = region.shape_dim
    fixed_axes = list(clause.fixed)
    extents = region.hi - region.lo
    points = region.lo + unit_points(_POINTS_PER_REPLICATE, region.dim, "sobol", rng) * extents
    points[:, fixed_axes] = list(clause.fixed.values())
    points = points[region.contains(points) & clause.matches(region, points)]
    box_measure = np.delete(extents[:dim], fixed_axes).prod()
    return Nodes(
        points=points[:, :dim],
        owners=np.zeros(len(points), dtype=int),
        weights=np.full(len(points), box_measure / _POINTS_PER_REPLICATE),
        normals=region.normals(points)[:, :dim],
    )
