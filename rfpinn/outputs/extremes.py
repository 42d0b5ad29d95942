"""The maximum or minimum of a formula on a place, by a pattern search from several starting points.

The candidates are the Gauss points of the integration mesh, and sample points within any narrow data. The search
starts from the best candidates of a few different cells. In each round it evaluates a small grid around the
present point, moves to the best point of that grid, and halves the grid's size. It needs no derivatives, so it
also finds an extreme at a kink or on the boundary. A minimum is found as the maximum of the negated formula.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr
from rfpinn.geometry.region import Region
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import COARSE_EXTRA_POINTS, Integrand, repeat_at_stations
from rfpinn.outputs.reduction_result import ReductionResult
from rfpinn.problem.places import Clause, is_on_place
from rfpinn.problem.reductions import MINIMUM

_STARTS = 3
"""The search starts in this many cells. More starts cost more, but are less likely to miss the highest peak."""

_GRID_OFFSETS = np.array([0, -1, -0.5, 0.5, 1])
"""The search grid has these offsets along each free axis, in units of the search radius."""

_ROUNDS = 36
"""This many halvings shrink the grid to the region's geometric tolerance. A maximum on the boundary needs that,
because the formula has a slope there, so the error of the value is of first order in that of the position."""


class _Candidates(NamedTuple):
    """Candidates are points on one clause of the place, from which the search may start."""

    clause: Clause
    nodes: Nodes
    """The spatial points are each owned by a cell of the mesh, or by a box around narrow data."""
    radii: Array
    """A peak may lie this far from the best point of its owner; shape (owners, spatial axes)."""


def find_extreme(integrand: Integrand, stations: Array) -> ReductionResult:
    """Return the extreme value at each station, or NaN if the formula is defined nowhere on the place.

    The result's points are where the first function has its extreme. Its errors are zero.
    """
    if integrand.moves_between_stations:
        return ReductionResult.concatenate(
            [_find_extreme(integrand.frozen_at(station), station[None]) for station in stations]
        )
    return _find_extreme(integrand, stations)


def _find_extreme(integrand: Integrand, stations: Array) -> ReductionResult:
    """Search with the first function. Evaluate the others only at the candidates and where the searches end."""
    sign = -1.0 if integrand.reduction.kind == MINIMUM else 1.0
    objective = integrand.reduction.integrand * sign
    maxima = np.full((integrand.function_count, len(stations)), -np.inf)
    locations = np.zeros((len(stations), integrand.region.dim))
    for candidates in _candidate_sets(integrand):
        starts = []
        for index, station in enumerate(stations):
            nodes = repeat_at_stations(candidates.nodes, station[None])
            values = _nan_to_lowest(integrand.evaluate(objective, nodes.points, nodes.normals, None))
            maxima[1:, index] = np.maximum(maxima[1:, index], values[1:].max(axis=1))
            starts.append(nodes[_best_of_distinct_owners(values[0], nodes.owners)])

        # All searches run together, with `_STARTS` consecutive points for each station. Joining sorts nodes by
        # owner, so the owners are cleared to keep that order.
        radii = candidates.radii[np.concatenate([nodes.owners for nodes in starts])]
        all_starts = Nodes.join([replace(nodes, owners=np.zeros_like(nodes.owners)) for nodes in starts])
        peaks = _pattern_search(integrand, objective, candidates.clause, all_starts, radii)

        values = _nan_to_lowest(integrand.evaluate(objective, peaks.points, peaks.normals, None))
        highest = _argmax_of_groups(values[0], _STARTS)
        is_new_maximum = values[0, highest] > maxima[0]
        locations = np.where(is_new_maximum[:, None], peaks.points[highest], locations)
        maxima = np.maximum(maxima, values.reshape(len(maxima), -1, _STARTS).max(axis=2))
    extremes = sign * np.where(maxima == -np.inf, np.nan, maxima)
    return ReductionResult(
        values=extremes, errors=np.zeros(len(stations)), points=locations, contributions=extremes
    )


def _candidate_sets(integrand: Integrand) -> Iterator[_Candidates]:
    mesh = integrand.meshes.mesh_for(integrand.reduction)
    for clause in integrand.reduction.place:
        gauss_nodes = integrand.gauss_nodes(mesh, COARSE_EXTRA_POINTS, [clause])
        if len(gauss_nodes):
            yield _Candidates(clause, gauss_nodes, radii=2 * integrand.coarse_spacings(mesh))
        for boxes in integrand.narrow_features:
            probes = integrand.probe_nodes(boxes, [clause])
            if len(probes):
                yield _Candidates(clause, probes, radii=(boxes.hi - boxes.lo)[:, : mesh.dim])


def _best_of_distinct_owners(values: Array, owners: Array) -> Array:
    """Return the index of the best point of each of the `_STARTS` best owners, repeated if there are fewer."""
    descending = np.argsort(-values, kind="stable")
    first_of_owner = np.unique(owners[descending], return_index=True)[1]
    return np.resize(descending[np.sort(first_of_owner)], _STARTS)


def _pattern_search(
    integrand: Integrand, objective: Expr, clause: Clause, starts: Nodes, radii: Array
) -> Nodes:
    """Return a local maximum of the first function's objective near each start.

    The starts have all coordinates, of which only the spatial ones change. The first grid around each start
    reaches as far as its `radii`, of shape (starts, spatial axes).
    """
    region = integrand.region
    free_axes = [axis for axis in range(region.shape_dim) if axis not in clause.fixed]
    offsets = _search_grid(free_axes, region.dim)
    radii = np.pad(radii, ((0, 0), (0, region.dim - region.shape_dim)))
    points = starts.points
    normals = starts.normals
    best_values = np.nan_to_num(integrand.evaluate(objective, points, normals, 1)[0], nan=-np.inf)
    for halvings in range(_ROUNDS if free_axes else 0):
        grid_points = (points[:, None] + 0.5**halvings * radii[:, None] * offsets).reshape(-1, region.dim)
        grid_points = _project_onto_clause(grid_points, region, clause)
        is_valid = is_on_place(region, [clause], grid_points)
        if normals is None:
            grid_normals = None
        elif clause.fixed:  # A slice has the same normal everywhere.
            grid_normals = np.repeat(normals, len(offsets), axis=0)
        else:
            grid_normals = region.normals(grid_points, at_corners=False)

        values = np.full(len(grid_points), -np.inf)
        valid_normals = None if grid_normals is None else grid_normals[is_valid]
        values[is_valid] = _nan_to_lowest(
            integrand.evaluate(objective, grid_points[is_valid], valid_normals, 1)[0]
        )

        winners = _argmax_of_groups(values, len(offsets))
        has_improved = (values[winners] > best_values)[:, None]
        points = np.where(has_improved, grid_points[winners], points)
        best_values = np.maximum(values[winners], best_values)
        if normals is not None and grid_normals is not None:
            normals = np.where(has_improved, grid_normals[winners], normals)
    return Nodes.scattered(points, normals)


def _search_grid(free_axes: list[int], dim: int) -> Array:
    """Return the tensor grid of `_GRID_OFFSETS` along the free axes; shape (grid points, dim)."""
    size = len(_GRID_OFFSETS) ** len(free_axes)
    indices = np.indices((len(_GRID_OFFSETS),) * len(free_axes)).reshape(len(free_axes), size).T
    grid = np.zeros((size, dim))
    grid[:, free_axes] = _GRID_OFFSETS[indices]
    return grid


def _project_onto_clause(points: Array, region: Region, clause: Clause) -> Array:
    """Move onto the boundary the points that have left the region, or all of them if the clause is a surface."""
    points = np.clip(points, region.lo, region.hi)
    is_surface = bool(clause.surfaces and not clause.fixed)
    needs_projection = ~region.contains(points) | is_surface
    points[needs_projection] = region.project_onto_boundary(points[needs_projection])
    points[:, list(clause.fixed)] = list(clause.fixed.values())
    return points


def _nan_to_lowest(values: Array) -> Array:
    return np.where(np.isnan(values), -np.inf, values)


def _argmax_of_groups(values: Array, group_size: int) -> Array:
    """Return the index into `values` of the largest entry in each run of `group_size` consecutive entries."""
    return np.arange(0, len(values), group_size) + values.reshape(-1, group_size).argmax(axis=1)
