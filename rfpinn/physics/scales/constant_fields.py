"""This module finds the fields that could be constant.

An error is normally measured against the field's standard deviation over the domain. A constant field has none,
and is measured against its estimated size instead. That is allowed only for a field that could really be
constant, and whose estimated size can be trusted. Otherwise a solution that has missed all the data could pass.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import Constant
from rfpinn.numerics.precision import CANCELLATION_TOLERANCE
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, CollocationRows, Partials, linearise_rows

_PEAK_RATIO = 1e3
"""A source is narrow if its peak is at least this many times its bulk value."""
_BULK_QUANTILE = 0.9
"""The bulk value of a source is this quantile of its magnitudes at the points."""


def possibly_constant(physics: Physics, rows: Sequence[CollocationRows], rest: Constant) -> Array:
    """Return a mask, of shape (fields,), of the fields that may be measured as constants.

    A field cannot be constant if it is the only field in a formula whose data vary. No field is marked if an
    equation has a narrow source, because that can overstate the sizes without limit. The rows must have points in
    all narrow data.
    """
    may_be_constant = np.ones(physics.field_count, dtype=bool)
    for block in rows:
        partials = linearise_rows(block, rest)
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
