"""Gauss points on a place in space, owned by the boxes of a mesh that ends wherever the place does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import NOTHING, Mesh
from rfpinn.models.piecewise import Patches
from rfpinn.numerics.quadrature import Nodes, box_nodes
from rfpinn.problem.places import Clause
from rfpinn.problem.reductions import dimension_in_space


def place_nodes(mesh: Mesh, place: Sequence[Clause], counts: Array, station: Array) -> Nodes:
    """`station` holds the coordinates that the mesh lacks. Where clauses overlap, the first counts."""
    parts = []
    for index, clause in enumerate(place):
        nodes = _candidates(mesh, clause, counts)
        points = np.column_stack([nodes.points, np.tile(station, (len(nodes), 1))])
        keep = clause.matches(mesh.region, points)
        for earlier in place[:index]:
            on_rim = mesh.region.on_any_surface(points) if earlier.surfaces else True
            keep &= ~(earlier.matches(mesh.region, points) & on_rim)
        parts.append(nodes[keep])
    return Nodes.join(parts)


def _candidates(mesh: Mesh, clause: Clause, counts: Array) -> Nodes:
    dimension = dimension_in_space(clause, mesh.region)
    if dimension == 0:
        return _points(mesh, clause)
    if dimension == mesh.dim:
        whole = np.flatnonzero(~mesh.cut)
        cut = [replace(nodes, owners=nodes.owners + box) for box, nodes in mesh.cut_nodes(counts).items()]
        return Nodes.join([box_nodes(mesh.lo[whole], mesh.hi[whole], counts[whole], whole), *cut])
    if dimension < mesh.dim - 1:
        return _line(mesh, clause, counts)
    boundary = mesh.boundary_nodes(counts)
    if not clause.fixed:
        return boundary
    assert boundary.normals is not None
    ((axis, level),) = clause.fixed.items()
    walls = boundary[np.abs(boundary.normals[:, axis]) == 1]
    return walls if clause.surfaces else Nodes.join([walls, _slice(mesh, axis, level, counts)])


def _slice(mesh: Mesh, axis: int, level: float, counts: Array) -> Nodes:
    """Through the inside, with the axis as its normal. At the ends of a periodic axis, that points outward."""
    region, faces = mesh.region, mesh.faces
    is_start = axis in mesh.periodic and level == region.lo[axis]
    plane = region.hi[axis] if is_start else level
    faces = faces[(faces.axes == axis) & (np.abs(faces.lo[:, axis] - plane) <= 10 * region.slack[axis])]
    boxes = faces.above if is_start else faces.below
    nodes = mesh.side_nodes(faces, counts[boxes])
    assert nodes.normals is not None and (boxes != NOTHING).all()
    nodes.points[:, axis] = level
    return Nodes(nodes.points, boxes[nodes.owners], nodes.weights, nodes.normals * (-1 if is_start else 1))


def _owned(mesh: Mesh, points: Array, weights: Array) -> Nodes:
    region = mesh.region
    boxes = Patches(mesh.lo, mesh.hi, mesh.lo, mesh.cut, mesh.witnesses, mesh.cutter.materials)
    full = np.column_stack([points, np.tile(region.lo[mesh.dim :], (len(points), 1))])
    inside = region.contains(full)
    normals = region.normals(full[inside])[:, : mesh.dim]
    return Nodes(points[inside], boxes.locator.locate(points[inside]), weights[inside], normals)


def _points(mesh: Mesh, clause: Clause) -> Nodes:
    found = clause.sample(mesh.region, 8, "uniform", np.random.default_rng(0)).points
    points = np.unique(found[:, : mesh.dim], axis=0)
    nodes = _owned(mesh, points, np.ones(len(points)))
    assert nodes.normals is not None
    return replace(nodes, normals=np.nan_to_num(nodes.normals, nan=1.0)) if mesh.dim == 1 else nodes


def _line(mesh: Mesh, clause: Clause, counts: Array) -> Nodes:
    """In three dimensions, between the ends of all the boxes that it passes."""
    fixed, levels = list(clause.fixed), np.array(list(clause.fixed.values()))
    (free,) = set(range(mesh.dim)) - set(fixed)
    passed = ((mesh.lo[:, fixed] <= levels) & (levels <= mesh.hi[:, fixed])).all(axis=1)
    ends = np.union1d(mesh.lo[passed, free], mesh.hi[passed, free])
    lo, hi = np.zeros((2, len(ends) - 1, mesh.dim))
    lo[:, fixed], hi[:, fixed], lo[:, free], hi[:, free] = levels, levels, ends[:-1], ends[1:]
    nodes = box_nodes(lo, hi, np.full(lo.shape, counts[passed].max()), np.arange(len(lo)))
    return _owned(mesh, nodes.points, nodes.weights)
