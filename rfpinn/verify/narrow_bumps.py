"""Where a trial function passes through a narrow feature of a function of the fields, unseen by its method's points."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cells import Cells
from rfpinn.geometry.cut_grid import grid_points
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes, gauss
from rfpinn.physics.bumps import BumpFinder
from rfpinn.physics.operator import Physics
from rfpinn.physics.survey import NarrowData, nodes_at
from rfpinn.verify.narrow_data import Sampling

_MOST_POINTS = 4096
"""Of the grid that stands in for scattered points."""
_OF_SWITCH = 4.0
"""A switch within a step may be misplaced by its whole gap. Its cell is half of that, and shows half of the jump."""


class _Bumps(NarrowData):
    """In a function of the fields, for one trial function. Each shows at its cell's middle."""

    def extremes(self, physics: Physics, cells: Cells) -> tuple[Nodes, Array]:
        middles = np.tile((cells.lo + cells.hi) / 2, (2, 1))
        return nodes_at(physics, self.operator, middles), np.tile(np.arange(len(cells)), 2)


def bumps_of(
    physics: Physics, finders: Sequence[BumpFinder], trial: DiscreteFunction, sampling: Sampling
) -> list[NarrowData]:
    """Those that lie between the method's points, on the lines through them."""
    found: list[NarrowData] = []
    for finder, axis in product(finders, range(physics.region.dim)):
        sides = 0 if finder.operator is physics.equations else physics.region.shape_dim
        points, pairs, witnesses, reaches = _lines(sampling, axis, sides)
        is_placed = physics.stays_in_place(finder.operator, points)
        pairs, numbers = pairs[is_placed[pairs].all(axis=1)], np.cumsum(is_placed) - 1
        if not len(pairs):
            continue
        witnesses = np.where(is_placed[witnesses], numbers[witnesses], numbers[:, None])[is_placed]
        starts, ends, which = finder.find(
            trial, points[is_placed], numbers[pairs], witnesses, sampling.is_step_along(axis)
        )
        if len(which):  # the middle half of a gap is always less than the points' mean spacing
            along = np.arange(physics.region.dim) == axis
            middles, halves = (
                (starts + ends) / 2,
                np.where(along, (ends - starts) / 4, reaches[pairs[which, 0]]),
            )
            cells = Cells(middles - halves, middles + halves, along)
            weight = _OF_SWITCH if sampling.is_step_along(axis) else 1.0
            found.append(_Bumps(finder.operator, finder.operator.formulas[0], cells, weight))
    return found


def _lines(sampling: Sampling, axis: int, sides: int) -> tuple[Array, ...]:
    """Along one axis, from end to end of each box: the points, the pairs of neighbours, and each point's witnesses and reach.

    Lines also lie on the boxes' ends along the first so many axes, where conditions hold.
    """
    dim, parts, first = sampling.counts.shape[1], [], 0
    counts = (
        sampling.counts if sampling.is_gauss else sampling.counts.clip(1, round(_MOST_POINTS ** (1 / dim)))
    )
    is_step = sampling.is_step_along(axis)
    for own in set(map(tuple, counts.tolist())):
        levels = [gauss(count).nodes for count in own]
        if sampling.stages is not None and is_step:
            levels[axis] = sampling.stages[sampling.stages < 1]
        for each in {axis, *range(sides)}:
            levels[each] = np.concatenate([[0], levels[each], [1]])
        boxes, unit = (counts == own).all(axis=1), grid_points(levels)
        lo, widths = sampling.lo[boxes, None], (sampling.hi - sampling.lo)[boxes, None]
        index = first + np.arange(len(lo) * len(unit)).reshape(len(lo), *map(len, levels))
        # The ends are not the method's points, except a step's last. They may differ from the first as the second does.
        seen = np.arange(len(levels[axis]))[:, None] + [-1, 0, 1]
        seen[0], seen[-1] = 2, seen[-1 if is_step else -3, 1]
        witnesses = np.column_stack([np.take(index, each, axis + 1).ravel() for each in seen.T])
        index, first = np.moveaxis(index, axis + 1, 0), first + index.size
        reaches = np.minimum(np.minimum(unit, 1 - unit), 0.5 / np.array(own)) * widths
        pairs = np.column_stack([index[:-1].ravel(), index[1:].ravel()])
        parts.append(((lo + unit * widths).reshape(-1, dim), pairs, witnesses, reaches.reshape(-1, dim)))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
