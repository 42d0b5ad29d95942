"""Scattered points in a region and on its boundary."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.geometry.region import Region
from rfpinn.numerics.quadrature import Nodes
from rfpinn.numerics.sobol import sobol_points

METHODS = ("uniform", "sobol", "grid")
_MAX_DRAWN = 2**21


def unit_points(count: int, dim: int, method: str, rng: Rng) -> Array:
    """Points of the unit cube; `grid` rounds the count to a whole lattice of cell centres."""
    if dim == 0:
        return np.zeros((1, 0))
    if method == "grid":
        side = max(round(count ** (1 / dim)), 1)
        if side > 1:
            return (np.indices((side,) * dim).reshape(dim, -1).T + 0.5) / side
    if method == "uniform":
        return rng.random((count, dim))
    # A random shift modulo one randomises as scrambling does, at a tenth of the cost.
    points = sobol_points(math.ceil(math.log2(max(count, 1))), dim)
    return (points[:count] + rng.random(dim)) % 1


def toward_edges(unit: Array) -> Array:
    """Crowd points toward the faces, where least squares on smooth features needs them most."""
    return 0.15 * unit + 0.85 * np.sin(np.pi * unit / 2) ** 2


def boundary_points(region: Region, count: int, method: str, rng: Rng, only: str | None = None) -> Nodes:
    """At most about `count` points, spread by area over the boundary, or over one shape's part of it."""
    names = region.used if only is None else [only]
    areas = np.array([region.shapes[name].log_area for name in names])
    shares = np.exp(areas - areas.max())
    parts, counted = [], set[str]()
    for name, share in zip(names, shares / shares.sum(), strict=True):
        wanted = math.ceil(count * share)
        if method == "grid":
            # One lattice coordinate has to run over all faces, so it is the fine one.
            unit = unit_points(wanted, region.dim, "sobol", rng)
            unit[:, 0] = (np.arange(wanted) + 0.5) / wanted
        else:
            unit = unit_points(wanted, region.dim, method, rng)
        dim = region.shape_dim
        points, normals = region.shapes[name].surface(unit[:, :dim])
        points = np.column_stack([points, region.lo[dim:] + unit[:, dim:] * (region.hi - region.lo)[dim:]])
        normals = np.pad(normals, ((0, 0), (0, region.dim - dim)))
        parts.append(region.keep_boundary(name, Nodes.scattered(points, normals), counted))
        counted.add(name)
    return Nodes.join(parts)


def gather(draw: Callable[[int], Nodes], count: int, width: int, rng: Rng) -> Nodes:
    """Ask `draw` for more and more until it returns `count` points, or as many as can be found."""
    asked, most = count, max(_MAX_DRAWN // width, 4 * count)
    while True:
        nodes = draw(asked)
        # A lattice may come back a little short or long, and must stay whole.
        if len(nodes) >= count or asked >= most:
            break
        asked = min(most, math.ceil(asked * 1.1 * count / len(nodes)) + 1 if len(nodes) else asked * 16)
    if len(nodes) > count:
        nodes = nodes[np.sort(rng.permutation(len(nodes))[:count])]
    return Nodes.scattered(nodes.points, nodes.normals)
