"""Where a formula is greatest on a place: a pattern of points that closes in on each of a few starts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes
from rfpinn.geometry.region import Region
from rfpinn.problem.places import Clause

_PATTERN = np.array([0, -1, -0.5, 0.5, 1])
_ROUNDS = 36
"""Each halves the pattern, which ends at the region's rounding. A peak on the boundary has a slope, and needs that."""


def climb(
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
    on_rim = region.on_any_surface(points) if clause.surfaces else True
    return points, region.contains(points) & clause.matches(region, points) & on_rim
