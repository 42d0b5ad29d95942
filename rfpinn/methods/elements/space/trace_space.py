"""This module defines the traces: polynomials that live on the faces and belong to no element.

A face is either flat and normal to an axis, or a curved interface between two materials inside one cell. Along a flat
face, the degree of the traces is the higher of its two elements' degrees. On each face the trace functions ψ_m are
orthonormal in the mean, (1 / |F|) ∫_F ψ_m ψ_n ds = δ_mn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.faces import Faces
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.space.polynomial_space import (
    PolynomialSpace,
    orthonormalising_factors,
    uncut_degree_norm,
)
from rfpinn.models.legendre import TOTAL_DEGREE, LegendreTable, legendre_modes
from rfpinn.models.piecewise import Elements
from rfpinn.numerics.quadrature import Nodes


@dataclass(frozen=True)
class Traces:
    """Traces are functions on the pieces of a quadrature basis: polynomials on a face, or one number at a point."""

    table: Array
    """The values at the nodes have shape (nodes, functions), padded with zeros where a piece has fewer functions."""
    face_of_piece: Array
    """Each piece carries the functions of this face, or point. The two sides of a face are two pieces."""
    function_counts: Array
    """Each face, or point, has this many functions."""


def face_quadrature(space: PolynomialSpace, faces: Faces) -> tuple[Nodes, Array, Traces]:
    """Return the nodes on both sides of each face, the element on each side, and the traces at the nodes.

    The mesh's curved interfaces are appended to the flat `faces`. With n faces in all, pieces i and n + i are the two
    sides of face i. The nodes are owned by the pieces, and each side's normals point out of its element.
    """
    mesh = space.mesh
    is_tangential = faces.lo < faces.hi
    degrees = np.maximum(space.degrees[faces.below], space.degrees[faces.above]) * is_tangential
    nodes = mesh.face_nodes(faces, space.gauss_point_counts(degrees))
    table, function_counts = _flat_face_table(mesh, faces, degrees, nodes)
    opposite_points = _seen_from_above(mesh, nodes)
    below = faces.below
    above = faces.above

    if len(mesh.interfaces):
        rules = mesh.interface_nodes(space.points_per_axis)
        tables = [
            _interface_table(space, element, rule)
            for element, rule in zip(mesh.interfaces[:, 0], rules, strict=True)
        ]
        function_counts = np.append(function_counts, [interface.shape[1] for interface in tables])
        table = _stack_padded([table, *tables], function_counts.max())
        opposite_points = np.vstack([opposite_points, *(rule.points for rule in rules)])
        numbered = [
            replace(rule, owners=np.full(len(rule), face)) for face, rule in enumerate(rules, len(faces))
        ]
        nodes = Nodes.join([nodes, *numbered])
        below = np.append(below, mesh.interfaces[:, 0])
        above = np.append(above, mesh.interfaces[:, 1])

    assert nodes.normals is not None
    face_count = len(below)
    opposite = Nodes(opposite_points, nodes.owners + face_count, nodes.weights, -nodes.normals)
    traces = Traces(
        table=np.vstack([table, table]),
        face_of_piece=np.tile(np.arange(face_count), 2),
        function_counts=function_counts,
    )
    return Nodes.join([nodes, opposite]), np.append(below, above), traces


def _seen_from_above(mesh: Mesh, nodes: Nodes) -> Array:
    """Return the points of flat faces as the upper element has them. Across a periodic face, that is the far end."""
    assert nodes.normals is not None
    wraps = (nodes.normals > 0) & (nodes.points == mesh.region.hi[: mesh.dim])
    return np.where(wraps, mesh.region.lo[: mesh.dim], nodes.points)


def _stack_padded(tables: list[Array], width: int) -> Array:
    return np.vstack([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables])


def _flat_face_table(mesh: Mesh, faces: Faces, degrees: Array, nodes: Nodes) -> tuple[Array, Array]:
    """Return the traces at the nodes of flat faces, with shape (nodes, functions), and their number on each face.

    A face has the modes of bounded total degree if it is cut, or if both its elements are.
    """
    has_total_degree = ~faces.is_whole | (mesh.is_cut[faces.below] & mesh.is_cut[faces.above])
    degree_norms = np.where(has_total_degree, TOTAL_DEGREE, uncut_degree_norm(mesh.dim))
    polynomials = Elements(faces.lo, faces.hi, degrees, degree_norms)
    factors = LegendreTable(
        nodes.points, faces.lo[nodes.owners], faces.hi[nodes.owners], degrees.max(initial=0)
    )
    table = np.zeros((len(nodes), polynomials.mode_counts.max(initial=0)))
    for face_modes, members in polynomials.mode_groups:
        rows = np.flatnonzero(np.isin(nodes.owners, members))
        table[rows, : len(face_modes)] = factors.products(face_modes.indices, (), rows).T

    starts = np.searchsorted(nodes.owners, np.arange(len(faces) + 1))
    for cut_face in np.flatnonzero(~faces.is_whole):
        on_face = slice(starts[cut_face], starts[cut_face + 1])
        values = table[on_face, : polynomials.mode_counts[cut_face]]
        _, r_inverse = orthonormalising_factors(values.T, nodes.weights[on_face])
        values[:] = values @ r_inverse
    return table, polynomials.mode_counts


def _interface_table(space: PolynomialSpace, element: int, nodes: Nodes) -> Array:
    """Return the traces at the nodes of one curved interface, with shape (nodes, functions).

    On a quadric, the square of one coordinate is a combination of the other monomials. So degree one is enough along
    the axis that is nearest to the normal. Householder's QR gives orthonormal columns even where the remaining modes
    are linearly dependent, and any extra function that it makes up is harmless.
    """
    assert nodes.normals is not None
    degree = int(space.degrees[element].max())
    normal_axis = int((nodes.weights @ np.abs(nodes.normals)).argmax())
    indices = legendre_modes((degree,) * space.mesh.dim, TOTAL_DEGREE).indices
    indices = indices[indices[:, normal_axis] <= 1]
    factors = LegendreTable(
        nodes.points, nodes.points.min(axis=0)[None], nodes.points.max(axis=0)[None], degree
    )
    root_weights = np.sqrt(nodes.weights / nodes.weights.sum())[:, None]
    return np.linalg.qr(root_weights * factors.products(indices).T)[0] / root_weights
