"""This module estimates the error that narrow data could cause, if they lie between a method's points.

Each narrow cell that is thinner than the spacing of the method's points is probed at two points x. A residual
there that is far above the residuals at the method's surrounding points is a *missed load*:

    load(x) = max(|F(x)| - 4 max |F(surrounding points)|, 0).

Nothing is subtracted if the method's points are scattered, or are the stages of an ODE's time step. The error of a
cell is the mean, over its two points, of the load times the response to a unit load. The errors of all cells are
summed, and not added in squares.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.search_boxes import SearchBoxes, corner_masks
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.quadrature import gauss_rule
from rfpinn.physics.narrow.response import response_to_unit_load
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.physics.narrow.survey import NarrowData
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import Partials, formula_values, linearise_operator

_RESOLVED_RESIDUAL_RATIO = 4.0
"""Even where the data are resolved, the residual between and beyond Gauss points is up to this many times as large
as at them. Only the excess is a missed load."""


def missed_load_errors(
    physics: Physics,
    narrow_data: Sequence[NarrowData],
    solution: DiscreteFunction,
    sizes: Array,
    grid: SampleGrid,
) -> Array:
    """Estimate the root mean square error that missed loads cause, relative to the fields' `sizes`.

    The result has shape (boxes, coordinates), and its sum is the total. Each cell's error is charged to the box
    that holds it, and to the axis along which it is thinnest compared with the spacing of the points. That is the
    axis to refine.
    """
    errors = np.zeros(grid.lo.shape)
    for data in narrow_data:
        cells, boxes, axes = cells_between_points(data.cells, grid)
        if not len(cells):
            continue
        points, probed = data.extreme_points(physics, cells)
        if not len(points):
            continue
        point_errors = _errors_at_points(
            physics,
            data.operator,
            solution,
            sizes,
            grid,
            points=points,
            cells=cells[probed],
            boxes=boxes[probed],
        )
        np.add.at(errors, (boxes[probed], axes[probed]), data.weight * point_errors / 2)
    return errors


def cells_between_points(cells: SearchBoxes, grid: SampleGrid) -> tuple[SearchBoxes, Array, Array]:
    """Cut the cells along the grid's boxes, and keep the pieces of those that are thinner than a box's spacing.

    Returns:
        The pieces come with the index of each one's box, and the axis along which its cell is relatively thinnest.
    """
    cell_indices, boxes = cells.overlapping_pairs(grid.lo, grid.hi)
    cells = cells[cell_indices]
    spacings = ((grid.hi - grid.lo) / grid.counts)[boxes]
    relative_widths = cells.feature_widths / spacings
    is_thin = relative_widths.min(axis=1) < 1
    pieces = replace(cells, lo=np.maximum(cells.lo, grid.lo[boxes]), hi=np.minimum(cells.hi, grid.hi[boxes]))
    return pieces[is_thin], boxes[is_thin], relative_widths[is_thin].argmin(axis=1)


def _errors_at_points(
    physics: Physics,
    operator: Operator,
    solution: DiscreteFunction,
    sizes: Array,
    grid: SampleGrid,
    *,
    points: Array,
    cells: SearchBoxes,
    boxes: Array,
) -> Array:
    """Return the missed load times the response, for the worst formula at each point; shape (points,).

    Each point has its own entry in `cells` and in `boxes`.
    """

    def linearise_at(locations: Array) -> Partials:
        return linearise_operator(operator, solution, locations, physics.normals_for(operator, locations))

    neighbours = _surrounding_grid_points(points, cells, grid, boxes)
    is_placed = np.array([physics.is_on_place(operator, corner) for corner in neighbours])

    in_cells = linearise_at(points)
    loads = np.abs(in_cells.values)
    # A time step of an ODE leaves no residual at its stages, unless its iteration has stepped over a bump. So
    # nothing is subtracted for it.
    is_ode_step = grid.is_time_step_along(0)
    if grid.is_gauss and not is_ode_step:
        seen_residuals = _largest_residuals(physics, operator, solution, neighbours, is_placed)
        loads = np.maximum(loads - _RESOLVED_RESIDUAL_RATIO * seen_residuals, 0)
    if not (loads > 0).any():
        return np.zeros(len(points))

    # If the feature is in a coefficient, either the material in it or the material around it may answer the load.
    # The larger response counts.
    first_neighbours = neighbours[is_placed.argmax(axis=0), np.arange(len(points))]
    has_neighbour = np.asarray(is_placed.any(axis=0))
    beside_cells = linearise_at(np.where(has_neighbour[:, None], first_neighbours, points))
    responses = np.fmax(
        response_to_unit_load(physics, operator, in_cells, points, cells, sizes),
        response_to_unit_load(physics, operator, beside_cells, points, cells, sizes),
    )
    return np.nan_to_num(loads * responses, posinf=0).max(axis=0)


def _surrounding_grid_points(points: Array, cells: SearchBoxes, grid: SampleGrid, boxes: Array) -> Array:
    """Return the method's points at the corners of the grid cell around each point.

    The result has shape (corners, points, coordinates). A point keeps its own coordinate along an axis in which
    its cell is flat or was not searched.
    """
    box_lo = grid.lo[boxes]
    box_widths = (grid.hi - grid.lo)[boxes]
    counts = grid.counts[boxes]
    fractions = (points - box_lo) / box_widths

    brackets = np.empty((2, *points.shape))
    for count in np.unique(counts).tolist():
        has_count = counts == count
        brackets[:, has_count] = _bracketing_nodes(gauss_rule(count).nodes, fractions[has_count])
    if grid.stages is not None:
        brackets[:, :, -1] = _bracketing_nodes(grid.stages, fractions[:, -1])

    is_searched = cells.axes & (cells.hi > cells.lo)
    below, above = np.where(is_searched, box_lo + brackets * box_widths, points)
    return np.where(corner_masks(cells.axes)[:, None], above, below)


def _bracketing_nodes(nodes: Array, values: Array) -> Array:
    """Return the sorted nodes just below and just above each value, or the outermost one; shape (2, values)."""
    above = np.searchsorted(nodes, values)
    return nodes[np.clip([above - 1, above], 0, len(nodes) - 1)]


def _largest_residuals(
    physics: Physics, operator: Operator, solution: DiscreteFunction, neighbours: Array, is_placed: Array
) -> Array:
    """Return the largest residual at those neighbours of each point that lie on the operator's place.

    `neighbours` has shape (corners, points, coordinates), and the result has shape (formulas, points).
    """
    residuals = np.zeros((len(operator.formulas), *is_placed.shape))
    if is_placed.any():
        # Most neighbours are repeats, and NumPy finds those faster among byte strings than among rows.
        points = neighbours[is_placed]
        as_bytes = np.ascontiguousarray(points).view(f"S{points[0].nbytes}")
        _, first_indices, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
        distinct_points = points[first_indices]
        normals = physics.normals_for(operator, distinct_points)
        values = formula_values(operator, solution, distinct_points, normals)
        residuals[:, is_placed] = np.abs(values)[:, inverse.ravel()]
    return np.asarray(np.fmax.reduce(residuals, axis=1))
