"""This module puts points where scattered ones could miss the data.

Those places are the cells of narrow data, the intervals between breakpoints, and the boundary at the first instant,
which may have an initial value of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.narrow.survey import NarrowData
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import OBSERVED, CollocationRows
from rfpinn.problem.places import BOUNDARY, Clause

_POINTS_BETWEEN_BREAKPOINTS = 512
"""At least this many points are spread over the intervals between the data's breakpoints."""


def with_narrow_points(
    physics: Physics, rows: CollocationRows, narrow_data: Sequence[NarrowData]
) -> CollocationRows:
    """Return the rows with those points added, if there are any.

    The weight of an added point is about the fraction of the place that it stands for. That of the others is zero.
    """
    if rows.kind == OBSERVED:
        return rows
    added = [_points_in_cells(physics, data) for data in narrow_data if data.operator is rows.operator]
    if any(physics.structure.breakpoints):
        added.append(_points_between_breakpoints(physics, rows))
    if (
        physics.region.time_span
        and physics.region.shape_dim
        and any(formula.has_jump for formula in rows.operator.formulas)
    ):
        added.append(_points_on_initial_boundary(physics, rows))
    if not added:
        return rows
    points = np.vstack([rows.nodes.points, *(points for points, _ in added)])
    weights = np.concatenate([np.zeros(len(rows.nodes)), *(weights for _, weights in added)])
    nodes = Nodes.scattered(points, physics.normals_for(rows.operator, points))
    return replace(rows, nodes=replace(nodes, weights=weights))


def _points_in_cells(physics: Physics, data: NarrowData) -> tuple[Array, Array]:
    """Return the two extreme points of each cell, and their weights."""
    points, cells = data.extreme_points(physics, data.cells)
    relative_widths = data.cells.feature_widths / (physics.region.hi - physics.region.lo)
    return points, np.minimum(relative_widths, 1).prod(axis=1)[cells] / 2


def _points_on_initial_boundary(physics: Physics, rows: CollocationRows) -> tuple[Array, Array]:
    """Return points of the boundary at the first instant, if the rows are those of an initial condition, and weights."""
    region = physics.region
    first_instant = {region.space_dim: region.lo[-1]}
    if any(clause.fixed != first_instant for clause in physics.place_of(rows.operator)):
        return np.zeros((0, region.dim)), np.zeros(0)
    nodes = Clause((BOUNDARY,), first_instant).sample(
        region, len(rows.nodes), "sobol", np.random.default_rng(0)
    )
    is_placed = physics.is_on_place(rows.operator, nodes.points)
    return nodes.points[is_placed], nodes.weights[is_placed]


def _points_between_breakpoints(physics: Physics, rows: CollocationRows) -> tuple[Array, Array]:
    """Move copies of the rows' points to the middles of random intervals between breakpoints, and weigh them.

    Every interval is equally likely, however thin it is. A point is not moved along an axis if it would then leave
    its place.
    """
    region = physics.region
    count = max(len(rows.nodes), _POINTS_BETWEEN_BREAKPOINTS)
    points = np.resize(rows.nodes.points, (count, region.dim))
    weights = np.full(count, 1 / count)
    for axis, breakpoints in enumerate(physics.structure.breakpoints):
        if not breakpoints:
            continue
        edges = np.array([region.lo[axis], *breakpoints, region.hi[axis]])
        widths = np.diff(edges)
        intervals = np.random.default_rng(axis).choice(len(widths), count)
        moved = points.copy()
        moved[:, axis] = (edges[intervals] + edges[intervals + 1]) / 2
        can_move = physics.is_on_place(rows.operator, moved)
        points[can_move] = moved[can_move]
        weights[can_move] *= widths[intervals[can_move]] / widths.mean()
    return points, weights
