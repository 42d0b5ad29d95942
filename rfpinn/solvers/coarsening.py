"""Merging boxes that a front has left behind."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.models.expansion import Expansion
from rfpinn.models.patches import Patches
from rfpinn.physics.mesh import Mesh


@cache
def _loss_matrix(count: int, kept: int) -> Array:
    """From the modes of two halves to what `kept` modes on their union would miss."""
    nodes, weights = legendre.leggauss(count)
    root = np.sqrt(weights / 4)[:, None]
    halves = np.kron(np.eye(2), root * legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1))
    union = np.linalg.qr(np.vstack([root * legendre.legvander((nodes + side) / 2, kept - 1) for side in (-1, 1)]))[0]
    return halves - union @ (union.T @ halves)


def coarsen(mesh: Mesh, solved: Mesh, solution: Expansion, sizes: Array, enough: float, breaks: Mapping[int, Sequence[float]]) -> Mesh:
    """Merge those pairs of halves of `solved` that are still whole in `mesh`, where that loses less than `enough`."""
    space, region = solution.space, mesh.region
    assert isinstance(space, Patches)
    count, widths = space.modes.count, solved.hi - solved.lo
    position = {box.tobytes(): index for index, box in enumerate(np.hstack([mesh.lo, mesh.hi]))}
    where = np.array([position.get(box.tobytes(), -1) for box in np.hstack([solved.lo, solved.hi])])
    available = (where >= 0) & ~solved.cut
    hi, keep = mesh.hi.copy(), np.ones(len(mesh), dtype=bool)
    for axis in range(region.space_dim):
        first, second = solved.neighbours(axis)
        edges = np.array([region.lo[axis], *breaks.get(axis, ())])
        cell = np.searchsorted(edges, solved.lo[:, axis] + widths[:, axis] / 2) - 1
        rank = (solved.lo[first, axis] - edges[cell[first]]) / widths[first, axis]
        twins = (np.abs(widths[first] / widths[second] - 1) < 1e-6).all(axis=1) & (cell[first] == cell[second])
        twins &= (np.abs((rank + 1) % 2 - 1) < 1e-3) & (np.delete(solved.lo[first] == solved.lo[second], axis, axis=1)).all(axis=1)
        others = np.unique(np.delete(space.indices, axis, axis=1), axis=0, return_inverse=True)[1].ravel()
        for pair in zip(first[twins], second[twins], strict=True):
            if available[list(pair)].all():
                lines = np.zeros((2, count, others.max() + 1, len(sizes)))
                lines[:, space.indices[:, axis], others] = (solution.coefficients[list(pair)] / sizes[:, None]).swapaxes(1, 2)
                lost = np.linalg.norm(_loss_matrix(count, count - 3) @ lines.reshape(2 * count, -1))
                if lost * (solved.volumes[pair[0]] / solved.volumes.sum()) ** 0.3 < enough:
                    hi[where[pair[0]], axis], keep[where[pair[1]]] = solved.hi[pair[1], axis], False
                    available[list(pair)] = False
    return mesh if keep.all() else Mesh(region, mesh.lo[keep], hi[keep])
