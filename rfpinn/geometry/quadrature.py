"""Gauss points on many boxes at once, and the record that holds sampled points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rfpinn.arrays import Array


@dataclass(frozen=True)
class Nodes:
    """Points, the box that owns each, quadrature weights, and outward normals where there are any."""

    points: Array
    owners: Array
    weights: Array
    normals: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, keep: Array | slice) -> Nodes:
        normals = None if self.normals is None else self.normals[keep]
        return Nodes(self.points[keep], self.owners[keep], self.weights[keep], normals)

    @staticmethod
    def scattered(points: Array, normals: Array | None = None) -> Nodes:
        """Equally weighted points of a single box."""
        count = len(points)
        return Nodes(points, np.zeros(count, dtype=int), np.full(count, 1 / max(count, 1)), normals)

    @staticmethod
    def join(parts: Sequence[Nodes]) -> Nodes:
        """All the parts, sorted by owner."""
        normals = [part.normals for part in parts if part.normals is not None]
        joined = Nodes(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.owners for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(normals) if len(normals) == len(parts) else None,
        )
        return joined[np.argsort(joined.owners, kind="stable")]


@cache
def gauss_rule(count: int, dim: int) -> tuple[Array, Array]:
    """A tensor Gauss rule on the unit cube, with weights that sum to one.

    From three dimensions up every other point is dropped: a basis of bounded total degree fills
    so little of the tensor grid that the rest still determine it.
    """
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    index = np.indices((count,) * dim).reshape(dim, -1).T
    if dim >= 3:
        index = index[index.sum(axis=1) % 2 == 0]
    product = weights[index].prod(axis=1)
    return (nodes[index] + 1) / 2, product / product.sum()


def gauss_nodes(lo: Array, hi: Array, count: int, flat: Sequence[int] = ()) -> Nodes:
    """Gauss points in each box. Along the `flat` axes they stay at `lo`."""
    boxes, dim = lo.shape
    free = [axis for axis in range(dim) if axis not in flat]
    unit, weights = gauss_rule(count, len(free))
    fractions = np.zeros((len(unit), dim))
    fractions[:, free] = unit
    points = lo[:, None] + fractions * (hi - lo)[:, None]
    owners = np.repeat(np.arange(boxes), len(unit))
    return Nodes(points.reshape(len(owners), dim), owners, np.tile(weights, boxes))


def accepted_nodes(
    lo: Array, hi: Array, count: int, accept: Callable[[Array], Array], flat: Sequence[int] = ()
) -> Nodes:
    """The accepted Gauss points of each box, on a finer rule wherever only some are accepted."""
    free = lo.shape[1] - len(flat)
    wanted = len(gauss_rule(count, free)[1])
    finest = {0: 0, 1: 300, 2: 100, 3: 36}.get(free, 14)
    boxes, parts = np.arange(len(lo)), list[Nodes]()
    while True:
        nodes = gauss_nodes(lo[boxes], hi[boxes], count, flat)
        nodes = nodes[accept(nodes.points)]
        kept = np.bincount(nodes.owners, minlength=len(boxes))
        count = count * 3 // 2
        # Empty boxes get one more look, in case the first rule stepped over a thin part.
        short = (kept < wanted) & ((kept > 0) | (not parts)) & (count <= finest)
        nodes = nodes[~short[nodes.owners]]
        parts.append(Nodes(nodes.points, boxes[nodes.owners], nodes.weights))
        boxes = boxes[short]
        if not len(boxes):
            return Nodes.join(parts)
