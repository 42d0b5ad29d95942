"""A grid whose cells are cut back to a region, for pictures and for ParaView."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from rfpinn.arrays import Array

_BISECTIONS = 45
"""Enough to come within the rounding at which a point counts as on the boundary."""
_TOUCHING = 1e-6
"""Of an edge: a cut this near its inner end is that end."""


@dataclass(frozen=True)
class CutGrid:
    points: Array
    """The grid's own, with the last axis running fastest; and then those on the boundary."""
    boxes: Array
    """The cells that are whole, by their corners in the order of `np.ndindex`."""
    simplices: Array
    """What is left of the others, each with a positive volume."""

    @property
    def all_simplices(self) -> Array:
        return np.vstack([_oriented(self.points, _divided(self.boxes, self.points.shape[1])), self.simplices])


def grid_points(lines: Sequence[Array]) -> Array:
    points = np.empty((*map(len, lines), len(lines)))
    for axis, line in enumerate(lines):
        points[..., axis] = np.reshape(line, (-1,) + (1,) * (len(lines) - 1 - axis))
    return points.reshape(-1, len(lines))


def cut_grid(lines: Sequence[Array], contains: Callable[[Array], Array]) -> CutGrid:
    points, dim = grid_points(lines), len(lines)
    index, is_inside = np.arange(len(points)).reshape(list(map(len, lines))), contains(points)
    corners = [
        index[tuple(slice(each, len(line) - 1 + each) for each, line in zip(shift, lines, strict=True))]
        for shift in np.ndindex((2,) * dim)
    ]
    boxes = np.column_stack([each.ravel() for each in corners])
    is_whole = is_inside[boxes].all(axis=1) & contains((points[boxes[:, 0]] + points[boxes[:, -1]]) / 2)
    simplices = _divided(boxes[~is_whole & is_inside[boxes].any(axis=1)], dim)
    simplices = np.take_along_axis(
        simplices, np.argsort(~is_inside[simplices], axis=1, kind="stable"), axis=1
    )
    counts, pairs = is_inside[simplices].sum(axis=1), [np.zeros((0, dim + 1, 2), dtype=int)]
    for count in range(1, dim + 2):
        pairs += [simplices[counts == count][:, each] for each in _staircases(count, dim + 1 - count)]
    edges, places = np.unique(np.vstack(pairs).reshape(-1, 2), axis=0, return_inverse=True)
    inner, outer = points[edges[:, 0]], points[edges[:, 1]]
    shares = _crossings(inner, outer, contains) * (edges[:, 0] != edges[:, 1])
    is_new = shares > _TOUCHING
    numbers = np.where(is_new, len(points) + np.cumsum(is_new) - 1, edges[:, 0])
    points = np.vstack([points, (inner + shares[:, None] * (outer - inner))[is_new]])
    simplices = _oriented(points, numbers[places.reshape(-1, dim + 1)])
    return CutGrid(points, boxes[is_whole], simplices[contains(points[simplices].mean(axis=1))])


def _divided(boxes: Array, dim: int) -> Array:
    """Into Kuhn's simplices, whose corners rise in number, so that neighbours agree on their common faces."""
    paths = [np.cumsum([0, *(2 ** np.array(order))]) for order in permutations(range(dim))]
    return boxes[:, paths].reshape(-1, dim + 1)


def _staircases(inside: int, outside: int) -> list[Array]:
    """The simplices that fill the inner part of one. Each corner is a pair: an inner corner, and itself or an outer one."""
    found, steps = [], inside - 1 + outside
    for rises in combinations(range(steps), outside):
        across = np.cumsum([0, *(step in rises for step in range(steps))])
        along = np.arange(steps + 1) - across
        found.append(np.column_stack([along, np.where(across > 0, inside - 1 + across, along)]))
    return found


def _crossings(inner: Array, outer: Array, contains: Callable[[Array], Array]) -> Array:
    """The share of each edge that lies inside."""
    shares = np.zeros(len(inner))
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1) if len(inner) else ():
        shares += step * contains(inner + (shares + step)[:, None] * (outer - inner))
    return shares


def _oriented(points: Array, simplices: Array) -> Array:
    """Without the flat ones."""
    volumes = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])
    is_distinct = (np.diff(np.sort(simplices, axis=1), axis=1) > 0).all(axis=1)
    turned = np.where(volumes[:, None] < 0, simplices[:, [1, 0, *range(2, simplices.shape[1])]], simplices)
    return turned[is_distinct & (volumes != 0)]
