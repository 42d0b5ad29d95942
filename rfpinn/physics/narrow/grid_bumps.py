"""This module searches for bumps along every line of a method's grid of points.

Each box of the grid is crossed by lines along each axis in turn, and `BumpFinder` searches the gaps between the
points on those lines. Every gap with a bump becomes a small cell. From then on it is treated like any other
narrow data.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cut_grid import grid_points
from rfpinn.geometry.search_boxes import SearchBoxes
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.quadrature import gauss_rule
from rfpinn.physics.narrow.bumps import BumpFinder, Gaps
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.physics.narrow.survey import NarrowData
from rfpinn.physics.operator import Physics

_MAX_SURROGATE_GRID_POINTS = 4096
"""Scattered points lie on no lines, so a Gauss grid of at most about this many points stands in for them."""
_TIME_STEP_WEIGHT = 4.0
"""The error from a gap along a time step is multiplied by this. A switch within a step may be misplaced by its whole
gap, whereas its cell covers half of the gap and shows half of the jump."""


class _BumpCells(NarrowData):
    """These cells hold the bumps of one solution. Their subformula is not used, since each bump is at a centre."""

    def extreme_points(self, physics: Physics, cells: SearchBoxes) -> tuple[Array, Array]:
        """Return the centre of each cell twice, with the indices of the cells."""
        centres = (cells.lo + cells.hi) / 2
        return np.tile(centres, (2, 1)), np.tile(np.arange(len(cells)), 2)


class _Lines(NamedTuple):
    """Lines run along one axis through a method's points, from end to end of each box."""

    points: Array
    """The points have shape (points, coordinates)."""
    pairs: Array
    """The indices of neighbouring points on a line have shape (pairs, 2)."""
    stencils: Array
    """The indices of the three points whose median stands for each point have shape (points, 3)."""
    half_widths: Array
    """Each point stands for a box of these half widths around it; shape (points, coordinates)."""

    def restricted(self, is_kept: Array) -> _Lines:
        """Keep only the marked points. A point takes the place of any that its stencil loses."""
        new_index = np.cumsum(is_kept) - 1
        pairs = self.pairs[is_kept[self.pairs].all(axis=1)]
        stencils = np.where(is_kept[self.stencils], new_index[self.stencils], new_index[:, None])
        return _Lines(
            points=self.points[is_kept],
            pairs=new_index[pairs],
            stencils=stencils[is_kept],
            half_widths=self.half_widths[is_kept],
        )


def find_bumps(
    physics: Physics, finders: Sequence[BumpFinder], solution: DiscreteFunction, grid: SampleGrid
) -> list[NarrowData]:
    """Return cells around the bumps through which the solution passes between the method's points."""
    bumps: list[NarrowData] = []
    for finder, axis in product(finders, range(physics.region.dim)):
        operator = finder.operator
        # A condition holds on the boundary, so it needs lines in the sides of the boxes.
        side_axes = range(0 if operator is physics.equations else physics.region.shape_dim)
        lines = _grid_lines(grid, axis, side_axes)
        lines = lines.restricted(physics.is_on_place(operator, lines.points))
        if not len(lines.pairs):
            continue
        is_time_step = grid.is_time_step_along(axis)
        gaps = finder.find(solution, lines.points, lines.pairs, lines.stencils, reports_switches=is_time_step)
        if len(gaps.starts):
            weight = _TIME_STEP_WEIGHT if is_time_step else 1.0
            bumps.append(
                _BumpCells(operator, operator.formulas[0], _cells_in_gaps(gaps, lines, axis), weight)
            )
    return bumps


def _cells_in_gaps(gaps: Gaps, lines: _Lines, axis: int) -> SearchBoxes:
    """Return cells that cover the middle half of each gap, and the strip that its line stands for.

    The middle half of a gap is always shorter than the mean spacing of the points, so the cell counts as narrow.
    """
    is_along_line = np.arange(lines.points.shape[1]) == axis
    centres = (gaps.starts + gaps.ends) / 2
    strip_half_widths = lines.half_widths[lines.pairs[gaps.pair_indices, 0]]
    half_widths = np.where(is_along_line, (gaps.ends - gaps.starts) / 4, strip_half_widths)
    return SearchBoxes(centres - half_widths, centres + half_widths, is_along_line)


def _grid_lines(grid: SampleGrid, axis: int, side_axes: Sequence[int]) -> _Lines:
    """Return the lines along one axis in all boxes. More lines lie in the sides that are normal to `side_axes`."""
    dim = grid.counts.shape[1]
    counts = grid.counts
    if not grid.is_gauss:
        counts = counts.clip(1, round(_MAX_SURROGATE_GRID_POINTS ** (1 / dim)))
    is_time_step = grid.is_time_step_along(axis)

    groups = []
    point_count = 0
    # Boxes with equal counts share their nodes on [0, 1].
    for group_counts in set(map(tuple, counts.tolist())):
        nodes = [gauss_rule(count).nodes for count in group_counts]
        if is_time_step:
            assert grid.stages is not None
            nodes[axis] = grid.stages[grid.stages < 1]
        for extended_axis in {axis, *side_axes}:
            nodes[extended_axis] = np.concatenate([[0], nodes[extended_axis], [1]])

        in_group = (counts == group_counts).all(axis=1)
        box_lo = grid.lo[in_group, None]
        box_widths = (grid.hi - grid.lo)[in_group, None]
        unit_points = grid_points(nodes)
        points = (box_lo + unit_points * box_widths).reshape(-1, dim)
        distances_to_sides = np.minimum(unit_points, 1 - unit_points)
        half_spacings = 0.5 / np.array(group_counts)
        half_widths = (np.minimum(distances_to_sides, half_spacings) * box_widths).reshape(-1, dim)

        # The indices of the points form an array of shape (boxes, nodes along axis 0, nodes along axis 1, ...).
        indices = point_count + np.arange(len(points)).reshape(len(box_lo), *map(len, nodes))
        point_count += len(points)
        positions = _stencil_positions(len(nodes[axis]), is_time_step)
        stencils = np.column_stack([np.take(indices, column, axis + 1).ravel() for column in positions.T])
        along_lines = np.moveaxis(indices, axis + 1, 0)
        pairs = np.column_stack([along_lines[:-1].ravel(), along_lines[1:].ravel()])
        groups.append(_Lines(points=points, pairs=pairs, stencils=stencils, half_widths=half_widths))
    return _Lines(*map(np.concatenate, zip(*groups, strict=True)))


def _stencil_positions(length: int, is_time_step: bool) -> Array:
    """Return the positions on a line of the three points whose median stands for each point; shape (length, 3).

    An inner point takes itself and its two neighbours. The two ends of a line are not points of the method, so
    their own values do not count as seen. Each takes the value two positions further in, which lets it differ from
    the nearest point by as much as the next point does. Only the end of a time step is a stage, and takes itself.
    """
    positions = np.arange(length)[:, None] + [-1, 0, 1]
    positions[0] = 2
    positions[-1] = length - 1 if is_time_step else length - 3
    return positions
