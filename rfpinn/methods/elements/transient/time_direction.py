"""Whether an evolution is well posed, from the sign of its highest derivatives."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin

_NEGLIGIBLE = 1e-9
"""Of the largest ratio: a coefficient that vanishes may come out on either side of zero."""
_MOST = 0.5
"""Of the points. On coarse boxes, a coefficient that depends on the state can dip below zero beside a front."""


def runs_backward(galerkin: Galerkin, past: Array, time: float) -> bool:
    """Whether, for a field that no other drives at its highest order, short waves grow ever faster."""
    form, term = galerkin.form, galerkin.interior
    state = np.vstack([past, np.zeros_like(past[:1])])[:, None]
    fields = galerkin.unknowns.evaluate(term.site, galerkin.unknowns.gather(state), term.operator.keys)
    for index, slopes in enumerate(term.slopes(fields, time)):
        order, rate = form.fluxes.orders[index], form.structure.time_orders[index]
        is_alone = all(key[0] == index or len(key[1]) < order for key in slopes)
        if order and order % 2 == 0 and rate in (1, 2) and is_alone:
            inertia = slopes.get((index, (form.dim,) * rate), 0.0)
            for axis in range(form.dim):
                ratio = np.nan_to_num(
                    (-1) ** (order // 2) * slopes.get((index, (axis,) * order), 0.0) * inertia
                )
                if np.mean(ratio < -_NEGLIGIBLE * np.max(np.abs(ratio))) > _MOST:
                    return True
    return False
