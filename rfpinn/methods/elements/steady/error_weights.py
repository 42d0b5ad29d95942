"""This module discounts the error near points at which a field is infinite.

Two kinds of field grow as 1/r toward a point. One is a Lagrange multiplier, such as pressure, where the boundary values
of the velocity jump; it then has no L2 norm in which to meet `tol`. The other is the solution at a point source in
three or more dimensions. The squared error of such a field on an element gets the weight

    min(r / R, 1)²,

where r is the distance from the nearest such point to the element's farthest corner, and R is a fixed radius.
The user is warned that the estimate is weighted.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.forms.galerkin import Jumps
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.problem.problem import Problem

_MIN_BOUNDARY_JUMP = 0.1
"""Where a field misses its boundary values by more than this fraction of its size, those values are taken to jump."""
_RADIUS_FRACTION = 0.1
"""The radius R is this fraction of the region's smallest extent in space."""


def error_weights(
    problem: Problem, space: PolynomialSpace, jumps: list[Jumps], sizes: Array, is_held_to_tol: Array
) -> tuple[Array, list[str]]:
    """Return the weights on squared errors, of shape (elements, fields), and the warnings that go with them.

    `sizes` has shape (fields,), in the user's units. A field for which `is_held_to_tol` is false has the weight zero.
    """
    mesh = space.mesh
    weights = np.ones((len(mesh), len(sizes))) * is_held_to_tol
    warnings = []

    # A multiplier is the only kind of field that stays exactly one degree below its element.
    multipliers = np.flatnonzero(np.equal(space.degree_reductions, 1))
    jump_points = _points_of_boundary_jumps(jumps, sizes)
    if len(multipliers) and len(jump_points):
        weights[:, multipliers] = _distance_weights(mesh, jump_points)
        names = " and ".join(problem.component_names[field] for field in multipliers)
        warnings.append(_warning(problem, "the boundary values jump", jump_points[0], names))

    if problem.point_sources and mesh.dim > 2:
        source_points = np.array([source.point for source in problem.point_sources])
        weights = weights * _distance_weights(mesh, source_points)
        warnings.append(_warning(problem, "a point source lies", source_points[0], "the solution"))
    return weights, warnings


def _points_of_boundary_jumps(jumps: list[Jumps], sizes: Array) -> Array:
    """Return the quadrature points at which some field is far from its boundary values; shape (points, axes)."""
    points: list[Array] = []
    for jump in jumps:
        if jump.on_boundary:
            is_missed = (_MIN_BOUNDARY_JUMP * sizes < np.abs(jump.values).T).any(axis=1)
            points.extend(jump.nodes.points[is_missed])
    return np.array(points)


def _radius(region: Region) -> float:
    return _RADIUS_FRACTION * float((region.hi - region.lo)[: region.shape_dim].min())


def _distance_weights(mesh: Mesh, points: Array) -> Array:
    """Return min(r / R, 1)² for each element; shape (elements, 1)."""
    to_farthest_corner = np.maximum(np.abs(mesh.lo[:, None] - points), np.abs(mesh.hi[:, None] - points))
    distances = np.linalg.norm(to_farthest_corner, axis=2).min(axis=1, keepdims=True)
    return np.minimum(distances / _radius(mesh.region), 1) ** 2


def _warning(problem: Problem, cause: str, point: Array, field_names: str) -> str:
    return (
        f"{cause} near {problem.describe_point(point)}, where {field_names} is infinite; within "
        f"{_radius(problem.region):.2g} of such a place, its error counts in proportion to the distance"
    )
