"""This module finds the vertices on the boundary of a mesh in the plane, and the two edges that end at each.

A vertex is a corner of the region, or a point at which the boundary passes from one element to the next.
The mesh gives the vertices, and `geometry/corners.py` gives the edges that end there.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.corners import EdgeEnds, corners_between, ends_at
from rfpinn.mesh.faces import NO_ELEMENT
from rfpinn.mesh.mesh import Mesh

_SEARCH_NODES = 2
"""Each piece of a face or of the boundary is represented by this many Gauss points."""


def edge_ends(mesh: Mesh) -> tuple[EdgeEnds, Array]:
    """Return the ends in pairs, with one pair for each vertex, and the element of each end; shape (ends,)."""
    region = mesh.region
    on_slits = _ends_on_slits(mesh)
    face_ends = _face_ends(mesh)
    vertices = np.vstack([face_ends[region.on_any_surface(face_ends)], _corners_in_cut_elements(mesh)])
    ends = ends_at(region, vertices) + on_slits

    # A periodic side is no edge, and the edges that reach it go on from the opposite side.
    is_periodic = np.isin(range(2), mesh.periodic_axes)
    to_side = np.minimum(ends.probes - region.lo[:2], region.hi[:2] - ends.probes)
    is_on_periodic_side = (is_periodic & (to_side <= region.probe_step)).any(axis=1)
    periods = (region.hi - region.lo)[:2] * is_periodic
    ends = ends[~is_on_periodic_side].in_pairs(periods, region.probe_step)
    return ends, mesh.locate(ends.probes - region.probe_step * ends.normals)


def _face_ends(mesh: Mesh) -> Array:
    """Return both ends of every flat face, with those of the whole faces first; shape (points, 2)."""
    whole = []
    cut = []
    for faces in (mesh.boundary_faces, mesh.faces):
        whole += [faces.lo[faces.is_whole], faces.hi[faces.is_whole]]
        # The bounds of a cut face are not tight, but its quadrature gives its length and its midpoint exactly.
        nodes = mesh.face_nodes(faces[~faces.is_whole], np.full(faces.lo.shape, _SEARCH_NODES))
        for face, axis in enumerate(faces.axes[~faces.is_whole]):
            on_face = nodes[nodes.owners == face]
            if len(on_face):
                midpoint = np.average(on_face.points, axis=0, weights=on_face.weights)
                half = np.eye(2)[1 - axis] * on_face.weights.sum() / 2
                cut += [midpoint - half, midpoint + half]
    return np.vstack([*whole, *cut])


def _corners_in_cut_elements(mesh: Mesh) -> Array:
    """Return the corners that lie between any two boundary points of one cut element; shape (corners, 2)."""
    if not mesh.is_cut.any():
        return np.zeros((0, 2))
    nodes = mesh.boundary_nodes(np.full(mesh.lo.shape, _SEARCH_NODES))
    nodes = nodes[mesh.is_cut[nodes.owners]]
    first, second = np.nonzero(np.triu(nodes.owners[:, None] == nodes.owners, 1))
    return corners_between(mesh.region, nodes[first], nodes[second])


def _ends_on_slits(mesh: Mesh) -> EdgeEnds:
    """Return both ends of each boundary face that lies on a slit, which the region itself does not know of."""
    faces = mesh.boundary_faces
    faces = faces[faces.is_whole & mesh.on_slits((faces.lo + faces.hi) / 2)]
    faces = faces[~mesh.region.on_any_surface((faces.lo + faces.hi) / 2)]
    midpoints = (faces.lo + faces.hi) / 2
    normals = np.eye(2)[faces.axes] * np.where(faces.above == NO_ELEMENT, 1.0, -1.0)[:, None]
    tangents = np.eye(2)[1 - faces.axes]
    lower_ends = EdgeEnds(faces.lo, normals, -tangents, midpoints)
    upper_ends = EdgeEnds(faces.hi, normals, tangents, midpoints)
    return lower_ends + upper_ends
