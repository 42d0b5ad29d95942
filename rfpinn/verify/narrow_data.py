"""What the data between a method's points could do to its solution.

At the survey's narrow cells, a residual far above any at the method's own points nearby is a load that the method
has not felt. It acts at every length from its own width to the region's, and is charged for the worst of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cells import Cells, corners
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.quadrature import gauss
from rfpinn.physics.holdout import formula_values
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import Slopes, slopes_of
from rfpinn.physics.survey import NarrowData, nodes_at
from rfpinn.verify.counting import coefficient

_ORDINARY = 4.0
"""Between and beyond Gauss points, the residual of resolved data is up to so many times as large as at them."""
_REACHES = (0.0, 1 / 3, 2 / 3, 1.0)
"""The lengths that are tried, as steps on a logarithmic scale from the region's to the cell's."""
_RADIANS = 2.0
"""Over its length, a response turns by this: between a quarter wave and a half."""


@dataclass(frozen=True)
class Sampling:
    """A method's boxes in all coordinates, with so many points along each axis."""

    lo: Array
    hi: Array
    counts: Array
    is_gauss: bool = True
    """If not, the points are scattered, and every residual between them counts."""
    stages: Array | None = None
    """For a step in time, its nodes along the last axis."""

    def is_step_along(self, axis: int) -> bool:
        return self.stages is not None and axis == self.lo.shape[1] - 1


def hidden_errors(
    physics: Physics, narrow: Sequence[NarrowData], trial: DiscreteFunction, sizes: Array, sampling: Sampling
) -> Array:
    """By box and by the axis across the feature, relative to the fields' sizes. They add up, and not in squares."""
    errors = np.zeros(sampling.lo.shape)
    for data in narrow:
        which, boxes = data.cells.overlaps(sampling.lo, sampling.hi)
        cells, widths = data.cells[which], (data.cells.hi - data.cells.lo)[which]
        spacings = ((sampling.hi - sampling.lo) / sampling.counts)[boxes]
        shares = np.where(cells.axes & (widths > 0), widths / spacings, np.inf)
        between = np.flatnonzero(shares.min(axis=1) < 1)
        if not len(between):
            continue
        cells = replace(
            cells, lo=np.maximum(cells.lo, sampling.lo[boxes]), hi=np.minimum(cells.hi, sampling.hi[boxes])
        )
        nodes, kept = data.extremes(physics, cells[between])
        if not len(kept):
            continue
        rows, operator = between[kept], data.operator
        around = _own_points(nodes.points, cells[rows], sampling, boxes[rows])
        is_placed = np.array([physics.stays_in_place(operator, each) for each in around])
        here = _slopes(physics, operator, trial, nodes.points)
        unfelt = np.abs(here.values)
        # A step with no space has no residual at its nodes, unless its iteration has stepped over a bump.
        if sampling.is_gauss and not sampling.is_step_along(0):
            unfelt = np.maximum(unfelt - _ORDINARY * _felt(physics, operator, trial, around, is_placed), 0)
        if not (unfelt > 0).any():
            continue
        # If the feature is in a coefficient, the load may be answered by the material in it or around it.
        nearby = around[is_placed.argmax(axis=0), np.arange(len(rows))]
        nearby = np.where(is_placed.sum(axis=0)[:, None] > 0, nearby, nodes.points)
        responses = [
            _responses(physics, operator, slopes, nodes.points, cells[rows], sizes)
            for slopes in (here, _slopes(physics, operator, trial, nearby))
        ]
        by_probe = np.nan_to_num(unfelt * np.fmax(*responses), posinf=0).max(axis=0)
        np.add.at(errors, (boxes[rows], shares[rows].argmin(axis=1)), data.weight * by_probe / 2)
    return errors


def _slopes(physics: Physics, operator: Operator, trial: DiscreteFunction, points: Array) -> Slopes:
    bound = operator.with_slopes.bind(points, nodes_at(physics, operator, points).normals)
    return slopes_of(operator, bound, trial.derivatives(points, operator.keys), trial.unknowns, len(points))


def _own_points(points: Array, cells: Cells, sampling: Sampling, boxes: Array) -> Array:
    """The Gauss points around each point, of shape (corners, points, coordinates)."""
    lo, widths, counts = sampling.lo[boxes], (sampling.hi - sampling.lo)[boxes], sampling.counts[boxes]
    fractions, ends = (points - lo) / widths, np.empty((2, *points.shape))
    rules = [(gauss(count).nodes, counts == count) for count in np.unique(counts).tolist()]
    if sampling.stages is not None:
        rules.append(
            (
                sampling.stages,
                np.broadcast_to(np.arange(counts.shape[1]) == counts.shape[1] - 1, counts.shape),
            )
        )
    for nodes, chosen in rules:
        above = np.searchsorted(nodes, fractions[chosen])
        ends[:, chosen] = nodes[np.clip([above - 1, above], 0, len(nodes) - 1)]
    ends = np.where(cells.axes & (cells.hi > cells.lo), lo + ends * widths, points)
    return np.where(corners(cells.axes)[:, None], ends[1], ends[0])


def _felt(
    physics: Physics, operator: Operator, trial: DiscreteFunction, around: Array, is_placed: Array
) -> Array:
    """By formula and point, the largest residual at those points around it that lie on the operator's place."""
    residuals = np.zeros((len(operator.formulas), *is_placed.shape))
    if is_placed.any():
        points = around[is_placed]  # most are repeats, which are found faster as bytes than as rows
        rows = np.ascontiguousarray(points).view(f"S{points[0].nbytes}")
        _, firsts, places = np.unique(rows, return_index=True, return_inverse=True)
        points = points[firsts]
        values = formula_values(operator, trial, points, nodes_at(physics, operator, points).normals)
        residuals[:, is_placed] = np.abs(values)[:, places.ravel()]
    return np.asarray(np.fmax.reduce(residuals, axis=1))


def _responses(
    physics: Physics, operator: Operator, slopes: Slopes, points: Array, cells: Cells, sizes: Array
) -> Array:
    """By formula and point: the root mean square change of the fields for a unit of residual in its cell."""
    region, dim = physics.region, physics.region.space_dim
    extent, in_space = region.hi - region.lo, np.arange(region.dim) < region.shape_dim
    longest = np.where(in_space, extent[in_space].max(initial=0), extent)
    widths, is_flat = cells.hi - cells.lo, cells.hi == cells.lo
    shortest = np.where(cells.axes & ~is_flat, widths, longest)
    # Data on a side reach as far into the region as they are wide.
    shortest = np.where(
        is_flat & in_space, shortest[:, in_space].min(axis=1, initial=np.inf)[:, None], shortest
    )
    holds, worst = _holds(physics, operator, slopes, points), np.zeros(slopes.values.shape)
    for reach in product(_REACHES if dim else [0.0], _REACHES if region.span else [0.0]):
        lengths = longest * (shortest / longest) ** np.where(in_space, *reach)
        frequencies, lengths = _RADIANS / lengths, np.minimum(lengths, extent)
        gains = slopes.gains(frequencies, len(sizes), dim) + np.einsum("rfpa,pa->rfp", holds, frequencies)
        spread = np.where(is_flat, 1, np.minimum(widths / lengths, 1)).prod(axis=1)
        share = spread * np.sqrt((lengths / extent).prod(axis=1))
        worst = np.fmax(worst, share / np.linalg.norm(gains * sizes[:, None], axis=1))
    return worst


def _holds(physics: Physics, operator: Operator, slopes: Slopes, points: Array) -> Array:
    """By formula, field, point and axis: diffusivity over the distance to a side that fixes the field.

    Such a side takes up nearly all of a load beside it.
    """
    region = physics.region
    holds = np.zeros((len(slopes.values), physics.fields, *points.shape))
    if operator is not physics.equations:
        return holds
    for condition, fixing in zip(physics.problem.conditions, physics.conditions, strict=True):
        if condition.periodic is None and len(fixing.keys) == 1 and not fixing.keys[0][1]:
            index = fixing.keys[0][0]
            for axis, side in product(range(region.space_dim), (region.lo, region.hi)):
                feet = np.where(np.arange(region.dim) == axis, side, points)
                nearness = physics.stays_in_place(fixing, feet) / np.abs(points - feet)[:, axis]
                for row, own in enumerate(holds[:, index]):
                    diffusivity = np.abs(coefficient(slopes, row, index, axis, 2, region.space_dim))
                    own[:, axis] = np.fmax(own[:, axis], diffusivity * nearness)
    return holds
