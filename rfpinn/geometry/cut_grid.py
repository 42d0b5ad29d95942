"""This module clips a rectilinear grid to a region, for plots and for ParaView. The solver does not use it.

The method is that of marching simplices:

1. A grid cell whose corners and centre are all inside stays whole. A cell with no corner inside is dropped.
2. Every other cell is divided into simplices by Kuhn's triangulation.
3. On each edge from an inner to an outer vertex, bisection finds the point at which it leaves the region.
4. The polytope spanned by a simplex's inner vertices and those crossings is divided into simplices again.

The boundary is thereby approximated by flat facets, whose distance from it is of second order in the grid spacing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from rfpinn.arrays import Array

_BISECTION_STEPS = 45
"""This many steps bring a crossing within the tolerance at which a point counts as on the boundary."""

_MIN_EDGE_FRACTION = 1e-6
"""A crossing within this fraction of an edge from its inner vertex is merged with that vertex."""


@dataclass(frozen=True)
class CutGrid:
    """A CutGrid is an unstructured mesh of whole grid cells inside a region and simplices along its boundary."""

    points: Array
    """The points have shape (points, dim). All points of the grid come first, even those outside the region, in
    the order of `grid_points`. The crossings with the boundary follow."""
    whole_cells: Array
    """Each whole cell lists its corners in the order of `np.ndindex`; shape (cells, 2^dim)."""
    simplices: Array
    """The simplices fill what is left of the other cells, and are positively oriented; shape (simplices, dim + 1)."""

    @property
    def all_simplices(self) -> Array:
        """These simplices cover the whole mesh, with the whole cells triangulated too; shape (simplices, dim + 1)."""
        in_whole_cells = _kuhn_simplices(self.whole_cells, self.points.shape[1])
        return np.vstack([_positively_oriented(self.points, in_whole_cells), self.simplices])


def grid_points(lines: Sequence[Array]) -> Array:
    """Return the tensor product of one array of coordinates per axis, with the last axis varying fastest.

    The result has shape (points, dim).
    """
    dim = len(lines)
    points = np.empty((*map(len, lines), dim))
    for axis, coordinates in enumerate(lines):
        points[..., axis] = np.reshape(coordinates, (-1,) + (1,) * (dim - 1 - axis))
    return points.reshape(-1, dim)


def cut_grid(lines: Sequence[Array], contains: Callable[[Array], Array]) -> CutGrid:
    """Clip the grid with the given coordinates along each axis to the set of points for which `contains` is true."""
    dim = len(lines)
    points = grid_points(lines)
    is_inside = contains(points)
    cells = _cell_corners([len(coordinates) for coordinates in lines])
    centers = (points[cells[:, 0]] + points[cells[:, -1]]) / 2
    is_whole = is_inside[cells].all(axis=1) & contains(centers)
    is_cut = ~is_whole & is_inside[cells].any(axis=1)

    vertex_edges = _clip_simplices(_kuhn_simplices(cells[is_cut], dim), is_inside)
    points, simplices = _place_vertices(points, vertex_edges, contains)
    simplices = _positively_oriented(points, simplices)
    has_centroid_inside = contains(points[simplices].mean(axis=1))
    return CutGrid(points=points, whole_cells=cells[is_whole], simplices=simplices[has_centroid_inside])


def _cell_corners(point_counts: list[int]) -> Array:
    """Return the indices of the grid points at the corners of each cell; shape (cells, 2^dim)."""
    indices = np.arange(np.prod(point_counts)).reshape(point_counts)
    columns = []
    for offsets in np.ndindex((2,) * len(point_counts)):
        window = [
            slice(offset, count - 1 + offset) for offset, count in zip(offsets, point_counts, strict=True)
        ]
        columns.append(indices[tuple(window)].ravel())
    return np.column_stack(columns)


def _kuhn_simplices(cells: Array, dim: int) -> Array:
    """Divide each cell into dim! simplices, one for each path along its edges from its lowest corner to its highest.

    The indices of the vertices rise along each path, so neighbouring cells divide their common face alike.
    """
    paths = [np.cumsum([0, *(2 ** np.array(axis_order))]) for axis_order in permutations(range(dim))]
    return cells[:, paths].reshape(-1, dim + 1)


def _clip_simplices(simplices: Array, is_inside: Array) -> Array:
    """Return simplices that fill the inner parts of the given ones; shape (simplices, dim + 1, 2).

    Each vertex of the result is a pair of grid points. The pair (i, j) stands for the crossing on the edge from
    the inner point i to the outer point j, and (i, i) for the inner point i itself.
    """
    vertex_count = simplices.shape[1]
    inner_first = np.argsort(~is_inside[simplices], axis=1, kind="stable")
    simplices = np.take_along_axis(simplices, inner_first, axis=1)
    inner_counts = is_inside[simplices].sum(axis=1)
    parts = []
    for inner_count in range(1, vertex_count + 1):
        group = simplices[inner_counts == inner_count]
        parts += [
            group[:, pairs] for pairs in _staircase_triangulation(inner_count, vertex_count - inner_count)
        ]
    return np.vstack(parts)


def _staircase_triangulation(inner_count: int, outer_count: int) -> list[Array]:
    """Triangulate the inner part of one simplex, whose inner vertices are numbered before its outer ones.

    The vertices of that part form a table with a row for each inner vertex. Column 0 holds that vertex, and
    column j holds the crossing on its edge to the j-th outer vertex. The part is thus combinatorially a product
    of two simplices, and each monotone path through the table is one simplex of its staircase triangulation.
    Each simplex is returned as pairs of vertex numbers; shape (dim + 1, 2).
    """
    step_count = inner_count - 1 + outer_count
    simplices = []
    for column_steps in combinations(range(step_count), outer_count):
        columns = np.cumsum([0, *(step in column_steps for step in range(step_count))])
        rows = np.arange(step_count + 1) - columns
        edge_ends = np.where(columns > 0, inner_count - 1 + columns, rows)
        simplices.append(np.column_stack([rows, edge_ends]))
    return simplices


def _place_vertices(
    points: Array, vertex_edges: Array, contains: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the points with the crossings appended, and the simplices of `_clip_simplices` as indices into them."""
    edges, edge_of_vertex = np.unique(vertex_edges.reshape(-1, 2), axis=0, return_inverse=True)
    inner = points[edges[:, 0]]
    outer = points[edges[:, 1]]
    fractions = _inner_fractions(inner, outer, contains)
    is_new_point = (fractions > _MIN_EDGE_FRACTION) & (edges[:, 0] != edges[:, 1])
    crossings = inner + fractions[:, None] * (outer - inner)
    point_of_edge = np.where(is_new_point, len(points) + np.cumsum(is_new_point) - 1, edges[:, 0])
    simplices = point_of_edge[edge_of_vertex.reshape(vertex_edges.shape[:2])]
    return np.vstack([points, crossings[is_new_point]]), simplices


def _inner_fractions(inner: Array, outer: Array, contains: Callable[[Array], Array]) -> Array:
    """Return the fraction of each edge that lies inside the region, by bisection."""
    fractions = np.zeros(len(inner))
    if not len(inner):
        return fractions
    for step in 0.5 ** np.arange(1, _BISECTION_STEPS + 1):
        fractions += step * contains(inner + (fractions + step)[:, None] * (outer - inner))
    return fractions


def _positively_oriented(points: Array, simplices: Array) -> Array:
    """Swap the first two vertices of every simplex with a negative volume, and drop those with no volume."""
    determinants = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])
    has_distinct_vertices = (np.diff(np.sort(simplices, axis=1), axis=1) > 0).all(axis=1)
    swapped = simplices[:, [1, 0, *range(2, simplices.shape[1])]]
    oriented = np.where(determinants[:, None] < 0, swapped, simplices)
    return oriented[has_distinct_vertices & (determinants != 0)]
