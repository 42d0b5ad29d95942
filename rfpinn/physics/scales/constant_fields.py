"""This module finds the fields that could be constant.

An error is normally measured against the field's standard deviation over the domain. A constant field has none,
and is measured against its estimated size instead. That is allowed only for a field that could really be
constant, and whose estimated size can be trusted. Otherwise a solution that has missed all the data could pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import Constant
from rfpinn.numerics.precision import CANCELLATION_TOLERANCE
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.narrow.survey import NarrowData
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, OBSERVED, CollocationRows, Partials, linearise_rows

_PEAK_RATIO = 1e3
"""A source is narrow if its peak is at least this many times its bulk value."""
_BULK_QUANTILE = 0.9
"""The bulk value of a source is this quantile of its magnitudes at the points."""
_POINTS_BETWEEN_BREAKPOINTS = 512
"""At least this many points are spread over the intervals between the data's breakpoints."""


def possibly_constant(
    physics: Physics, rows: Sequence[CollocationRows], rest: Constant, narrow_data: Sequence[NarrowData]
) -> Array:
    """Return a mask, of shape (fields,), of the fields that may be measured as constants.

    A field cannot be constant if it is the only field in a formula whose data vary. No field is marked if an
    equation has a narrow source, because that can overstate the sizes without limit.
    """
    may_be_constant = np.ones(physics.field_count, dtype=bool)
    for block in rows:
        partials = linearise_rows(_with_points_in_narrow_data(physics, block, narrow_data), rest)
        for row, values in enumerate(partials.values):
            if not np.isfinite(values).any():  # A formula such as log(u) may show no data at all at rest.
                continue
            data = np.nan_to_num(values)
            fields = [field for formula, field in partials.fields if formula == row]
            offset_terms = [_largest_offset_term(partials, row, field, rest) for field in fields]
            peak = np.abs(data).max()
            data_vary = np.ptp(data) > CANCELLATION_TOLERANCE * max(max(offset_terms, default=0), peak)
            if not data_vary:
                continue
            if len(fields) == 1:
                may_be_constant[fields] = False
            if block.kind == EQUATION:
                is_broad = peak < _PEAK_RATIO * np.quantile(np.abs(data), _BULK_QUANTILE)
                may_be_constant &= is_broad
    return may_be_constant


def _largest_offset_term(partials: Partials, row: int, field: int, rest: Constant) -> float:
    """Return the largest |offset · ∂F/∂u| of one formula and field, which sets the rounding error of the data.

    Points at which the partial is not finite, as that of sqrt(u) at zero, tell nothing of rounding and are left out.
    """
    terms = np.abs(partials.fields[row, field].get((), 0.0) * rest.offsets[field])
    return float(np.max(terms, where=np.isfinite(terms), initial=0))


def _with_points_in_narrow_data(
    physics: Physics, rows: CollocationRows, narrow_data: Sequence[NarrowData]
) -> CollocationRows:
    """Add points where scattered ones could miss the data: in narrow data, and between every two breakpoints."""
    if rows.kind == OBSERVED:
        return rows
    extra_points = [
        data.extreme_points(physics, data.cells)[0] for data in narrow_data if data.operator is rows.operator
    ]
    if any(physics.structure.breakpoints):
        extra_points.append(_points_between_breakpoints(physics, rows))
    if not extra_points:
        return rows
    points = np.vstack([rows.nodes.points, *extra_points])
    return replace(rows, nodes=Nodes.scattered(points, physics.normals_for(rows.operator, points)))


def _points_between_breakpoints(physics: Physics, rows: CollocationRows) -> Array:
    """Return copies of the rows' points, each moved to the middle of a random interval between two breakpoints.

    Every interval is equally likely, however thin it is. A point is not moved along an axis if it would then leave
    its place.
    """
    region = physics.region
    count = max(len(rows.nodes), _POINTS_BETWEEN_BREAKPOINTS)
    points = np.resize(rows.nodes.points, (count, region.dim))
    for axis, breakpoints in enumerate(physics.structure.breakpoints):
        if not breakpoints:
            continue
        edges = np.array([region.lo[axis], *breakpoints, region.hi[axis]])
        middles = (edges[1:] + edges[:-1]) / 2
        moved = points.copy()
        moved[:, axis] = np.random.default_rng(axis).choice(middles, count)
        points = np.where(physics.is_on_place(rows.operator, moved)[:, None], moved, points)
    return points
