"""Where a formula is greatest on a place: a pattern of points that closes in on each of a few starts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import CHECKING, Integrand, Reduced, spread
from rfpinn.problem.places import Clause, is_on_place
from rfpinn.problem.reductions import MINIMUM

_STARTS = 3
"""The best point of each of so many boxes."""
_PATTERN = np.array([0, -1, -0.5, 0.5, 1])
_ROUNDS = 36
"""Each halves the pattern, which ends at the region's rounding. A peak on the boundary has a slope, and needs that."""


def extreme(integrand: Integrand, stations: Array) -> Reduced:
    if integrand.moves:
        return Reduced.join([_extreme(integrand.at(each), each[None]) for each in stations])
    return _extreme(integrand, stations)


def _extreme(integrand: Integrand, stations: Array) -> Reduced:
    """The other trial functions are tried at the first one's peak, and at all the points that could start the search."""
    reduction, region, rows = integrand.reduction, integrand.region, np.arange(len(stations))
    sign = -1.0 if reduction.kind == MINIMUM else 1.0
    formula = reduction.integrand * sign

    def heights(nodes: Nodes) -> Array:
        values = integrand.values(formula, nodes.points, nodes.normals, None)
        return np.where(np.isnan(values), -np.inf, values)

    def of_first(points: Array, normals: Array | None) -> Array:
        return integrand.values(formula, points, normals, 1)[0]

    best, peaks = np.full((integrand.trials, len(stations)), -np.inf), np.zeros((len(stations), region.dim))
    for clause, nodes, reaches in _candidates(integrand):
        starts = []
        for index, station in enumerate(stations):
            own = spread(nodes, station[None])
            values = heights(own)
            best[1:, index] = np.maximum(best[1:, index], values[1:].max(axis=1))
            order = np.argsort(-values[0], kind="stable")
            leaders = order[np.sort(np.unique(nodes.owners[order], return_index=True)[1])]
            starts.append(own[np.resize(leaders, _STARTS)])
        owners = np.concatenate([each.owners for each in starts])
        joined = Nodes.join([replace(each, owners=0 * each.owners) for each in starts])
        found = _climb(of_first, region, clause, joined, reaches[owners])
        values = heights(found)
        highest = rows * _STARTS + values[0].reshape(-1, _STARTS).argmax(axis=1)
        peaks = np.where((values[0, highest] > best[0])[:, None], found.points[highest], peaks)
        best = np.maximum(best, values.reshape(len(best), -1, _STARTS).max(axis=2))
    best = sign * np.where(best == -np.inf, np.nan, best)
    return Reduced(best, np.zeros(len(stations)), peaks, best)


def _candidates(integrand: Integrand) -> Iterator[tuple[Clause, Nodes, Array]]:
    """Gauss points, and probes in the data's narrow features. With each, how far a peak may lie from its owner's best."""
    mesh = integrand.tiler.mesh_for(integrand.reduction)
    for clause in integrand.reduction.place:
        spacings = mesh.widths / (integrand.degrees(mesh) + CHECKING)
        sets = [(integrand.nodes(mesh, CHECKING, [clause]), 2 * spacings)]
        for cells in integrand.narrow:
            sets.append((integrand.probes(cells, [clause]), (cells.hi - cells.lo)[:, : mesh.dim]))
        yield from ((clause, nodes, reaches) for nodes, reaches in sets if len(nodes))


def _climb(
    formula: Callable[[Array, Array | None], Array],
    region: Region,
    clause: Clause,
    starts: Nodes,
    reaches: Array,
) -> Nodes:
    """`reaches` says how far the peak may lie from each start, along each spatial axis."""
    free = [axis for axis in range(region.shape_dim) if axis not in clause.fixed]
    pattern = np.zeros((len(_PATTERN) ** len(free), region.dim))
    pattern[:, free] = _PATTERN[np.indices((len(_PATTERN),) * len(free)).reshape(len(free), len(pattern)).T]
    reaches = np.pad(reaches, ((0, 0), (0, region.dim - region.shape_dim)))
    points, normals, rows = starts.points, starts.normals, np.arange(len(starts))
    best = np.nan_to_num(formula(points, normals), nan=-np.inf)
    for level in range(_ROUNDS if free else 0):
        tried = (points[:, None] + 0.5**level * reaches[:, None] * pattern).reshape(-1, region.dim)
        tried, is_placed = _placed(tried, region, clause)
        turned = None if normals is None else np.repeat(normals, len(pattern), axis=0)
        if turned is not None and not clause.fixed:
            turned = region.normals(tried, at_corners=False)
        values = np.full(len(tried), -np.inf)
        values[is_placed] = formula(tried[is_placed], None if turned is None else turned[is_placed])
        values = np.where(np.isnan(values), -np.inf, values)
        chosen = rows * len(pattern) + values.reshape(len(rows), -1).argmax(axis=1)
        gains = (values[chosen] > best)[:, None]
        points, best = np.where(gains, tried[chosen], points), np.maximum(values[chosen], best)
        normals = None if turned is None or normals is None else np.where(gains, turned[chosen], normals)
    return Nodes.scattered(points, normals)


def _placed(points: Array, region: Region, clause: Clause) -> tuple[Array, Array]:
    """Drawn back to the boundary if they belong on it or have left the region; and which of them then lie on the place."""
    points = np.clip(points, region.lo, region.hi)
    astray = ~region.contains(points) | bool(clause.surfaces and not clause.fixed)
    points[astray] = region.onto_boundary(points[astray])
    points[:, list(clause.fixed)] = list(clause.fixed.values())
    return points, is_on_place(region, [clause], points)
