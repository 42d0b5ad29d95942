"""This module builds quadrature on a place: a volume, surface, line or set of points that a problem file names.

A place is a union of clauses, such as `x = 1 or (hole and y > 0)`, in which a shape's name stands for its surface.
For each clause, nodes are laid on everything in the mesh that has the clause's dimension, and those that satisfy the
clause are kept. That integrates accurately only if the mesh's elements end wherever the place does, which the caller
must arrange.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes, gauss_nodes_in_boxes
from rfpinn.problem.places import Clause
from rfpinn.problem.reductions import dimension_in_space

_PLANE_TOLERANCE = 10
"""A face lies in a plane if it is within this many of the region's boundary tolerances of it."""

_ISOLATED_POINT_SAMPLES = 8
"""A clause that consists of isolated points is asked for this many samples, whose distinct positions are kept."""


def place_nodes(mesh: Mesh, place: Sequence[Clause], counts: Array, other_coordinates: Array) -> Nodes:
    """Return the quadrature on a place, with the mesh's coordinates and with its elements as owners.

    `counts` gives the number of Gauss nodes along each axis, with shape (elements, dim). Clauses are tested with the
    coordinates that the mesh lacks, such as time, set to the values in `other_coordinates`. Where clauses overlap,
    only the first one counts. An isolated point has the weight one.
    """
    parts = []
    for index, clause in enumerate(place):
        nodes = _candidate_nodes(mesh, clause, counts)
        points = _with_other_coordinates(nodes.points, other_coordinates)
        keep = clause.matches(mesh.region, points)
        for earlier in place[:index]:
            is_covered = earlier.matches(mesh.region, points)
            if earlier.surfaces:  # `matches` takes it for granted that the points are on the boundary.
                is_covered = is_covered & mesh.region.on_any_surface(points)
            keep &= ~is_covered
        parts.append(nodes[keep])
    return Nodes.join(parts)


def _candidate_nodes(mesh: Mesh, clause: Clause, counts: Array) -> Nodes:
    """Return nodes on a set that contains the clause and has the same dimension."""
    dimension = dimension_in_space(clause, mesh.region)
    if dimension == 0:
        return _isolated_points(mesh, clause)
    if dimension == mesh.dim:
        return _volume_nodes(mesh, counts)
    if dimension == mesh.dim - 1:
        return _surface_nodes(mesh, clause, counts)
    return _line_nodes(mesh, clause, counts)


def _volume_nodes(mesh: Mesh, counts: Array) -> Nodes:
    uncut = np.flatnonzero(~mesh.is_cut)
    parts = [gauss_nodes_in_boxes(mesh.lo[uncut], mesh.hi[uncut], counts[uncut], owners=uncut)]
    for element, nodes in mesh.cut_volume_nodes(counts).items():
        parts.append(replace(nodes, owners=np.full(len(nodes), element)))
    return Nodes.join(parts)


def _surface_nodes(mesh: Mesh, clause: Clause, counts: Array) -> Nodes:
    """Return nodes on the boundary, or on the faces that are parallel to the plane that the clause fixes."""
    boundary = mesh.boundary_nodes(counts)
    if not clause.fixed:
        return boundary
    assert boundary.normals is not None
    ((axis, level),) = clause.fixed.items()
    parallel_boundary = boundary[np.abs(boundary.normals[:, axis]) == 1]
    if clause.surfaces:
        return parallel_boundary
    return Nodes.join([parallel_boundary, _cross_section_nodes(mesh, axis, level, counts)])


def _cross_section_nodes(mesh: Mesh, axis: int, level: float, counts: Array) -> Nodes:
    """Return nodes on the interior faces in the plane x[axis] = level.

    The elements below own them, and the normals point up the axis. At the lower end of a periodic axis both are
    reversed, so that the normals point outward at either end.
    """
    region = mesh.region
    is_periodic_start = axis in mesh.periodic_axes and level == region.lo[axis]
    face_level = region.hi[axis] if is_periodic_start else level
    is_in_plane = (
        np.abs(mesh.faces.lo[:, axis] - face_level) <= _PLANE_TOLERANCE * region.boundary_tolerance[axis]
    )
    faces = mesh.faces[(mesh.faces.axes == axis) & is_in_plane]
    elements = faces.above if is_periodic_start else faces.below
    nodes = mesh.face_nodes(faces, counts[elements])
    assert nodes.normals is not None
    nodes.points[:, axis] = level
    normals = -nodes.normals if is_periodic_start else nodes.normals
    return replace(nodes, owners=elements[nodes.owners], normals=normals)


def _line_nodes(mesh: Mesh, clause: Clause, counts: Array) -> Nodes:
    """Return nodes on an axis-aligned line in three dimensions, divided at the ends of all elements that it meets."""
    fixed_axes = list(clause.fixed)
    levels = np.array(list(clause.fixed.values()))
    (free_axis,) = set(range(mesh.dim)) - set(fixed_axes)
    is_met = ((mesh.lo[:, fixed_axes] <= levels) & (levels <= mesh.hi[:, fixed_axes])).all(axis=1)
    ends = np.union1d(mesh.lo[is_met, free_axis], mesh.hi[is_met, free_axis])

    lo = np.zeros((len(ends) - 1, mesh.dim))
    lo[:, fixed_axes] = levels
    hi = lo.copy()
    lo[:, free_axis] = ends[:-1]
    hi[:, free_axis] = ends[1:]
    nodes = gauss_nodes_in_boxes(lo, hi, np.full(lo.shape, counts[is_met].max()), owners=np.arange(len(lo)))
    return _located_nodes(mesh, nodes.points, nodes.weights)


def _isolated_points(mesh: Mesh, clause: Clause) -> Nodes:
    samples = clause.sample(mesh.region, _ISOLATED_POINT_SAMPLES, "uniform", np.random.default_rng(0))
    points = np.unique(samples.points[:, : mesh.dim], axis=0)
    nodes = _located_nodes(mesh, points, np.ones(len(points)))
    if mesh.dim > 1:
        return nodes
    # In one dimension an interior point is a cross section, so its normal points up the axis.
    assert nodes.normals is not None
    return replace(nodes, normals=np.nan_to_num(nodes.normals, nan=1.0))


def _located_nodes(mesh: Mesh, points: Array, weights: Array) -> Nodes:
    """Keep the points in the region, and give each its element and its normal, which is NaN off the boundary."""
    region = mesh.region
    full_points = _with_other_coordinates(points, region.lo[mesh.dim :])
    is_inside = region.contains(full_points)
    return Nodes(
        points=points[is_inside],
        owners=mesh.locate(points[is_inside]),
        weights=weights[is_inside],
        normals=region.normals(full_points[is_inside])[:, : mesh.dim],
    )


def _with_other_coordinates(points: Array, other_coordinates: Array) -> Array:
    return np.column_stack([points, np.tile(other_coordinates, (len(points), 1))])
