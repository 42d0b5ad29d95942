"""Merging boxes that a front has left behind."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.models.expansion import Expansion
from rfpinn.models.patches import Patches
from rfpinn.physics.mesh import Mesh
from rfpinn.solvers.attempt import CHECK_MODES


@lru_cache(maxsize=256)
def _union_modes(count: int, share: float) -> Array:
    """From the modes of two boxes, the first with `share` of their length, to modes on their union, from smooth to rough."""
    nodes, weights = legendre.leggauss(count)
    root = np.sqrt(weights / 4)[:, None]
    parts = np.kron(
        np.eye(2), root * legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1)
    )
    places = ((nodes + 1) * share - 1, 1 + (nodes - 1) * (1 - share))
    union = np.linalg.qr(
        np.vstack([root * legendre.legvander(each, count - 1) for each in places]), mode="complete"
    )[0]
    return union.T @ parts


def coarsen(
    mesh: Mesh,
    solved: Mesh,
    solution: Expansion,
    sizes: Array,
    enough: float,
    breaks: Mapping[int, Sequence[float]],
) -> Mesh:
    """Merge those pairs of neighbours in `solved` that are still whole in `mesh`, where that loses less than `enough`."""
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
        aligned = np.delete(
            (solved.lo[first] == solved.lo[second]) & (solved.hi[first] == solved.hi[second]), axis, axis=1
        )
        twins = np.flatnonzero(aligned.all(axis=1) & (cell[first] == cell[second]))
        twins = twins[np.argsort((widths[first] + widths[second])[twins, axis], kind="stable")]
        others = np.unique(np.delete(space.indices, axis, axis=1), axis=0, return_inverse=True)[1].ravel()
        degrees = np.zeros(others.max() + 1, dtype=int)
        degrees[others] = np.delete(space.indices, axis, axis=1).sum(axis=1)
        kept = count - CHECK_MODES
        dropped = np.repeat(
            (np.arange(2 * count)[:, None] + degrees >= kept) & (degrees < kept - 1), len(sizes), axis=1
        )
        for pair in zip(first[twins], second[twins], strict=True):
            if available[list(pair)].all():
                lines = np.zeros((2, count, others.max() + 1, len(sizes)))
                lines[:, space.indices[:, axis], others] = (
                    solution.coefficients[list(pair)] / sizes[:, None]
                ).swapaxes(1, 2)
                share = round(widths[pair[0], axis] / widths[list(pair), axis].sum(), 12)
                lost = np.linalg.norm((_union_modes(count, share) @ lines.reshape(2 * count, -1))[dropped])
                if lost * (solved.volumes[list(pair)].sum() / solved.volumes.sum()) ** 0.3 < enough:
                    hi[where[pair[0]], axis], keep[where[pair[1]]] = solved.hi[pair[1], axis], False
                    available[list(pair)] = False
    return mesh if keep.all() else Mesh(region, mesh.lo[keep], hi[keep])
