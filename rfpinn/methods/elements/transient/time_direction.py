"""This module detects an ill-posed initial value problem, such as the backward heat equation.

Suppose that the highest derivatives in a field's linearised equation are

    b ∂^r u/∂t^r + a ∂^m u/∂x^m,    with r = 1 or 2 and an even m.

A wave exp(λt + ikx) then has λ^r = -(-1)^(m/2) (a / b) k^m. If (-1)^(m/2) a b < 0, some λ is positive and grows
without bound with k, so ever shorter waves grow ever faster.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin

_NEGLIGIBLE_COEFFICIENT = 1e-9
"""A product a b below this fraction of the largest has no sign, since a zero may be computed on either side of zero."""
_MAX_WRONG_FRACTION = 0.5
"""The sign must be wrong at more than this fraction of the quadrature points.
On a coarse mesh, a coefficient that depends on the state can dip below zero beside a front."""


def is_ill_posed(galerkin: Galerkin, state: Array, time: float) -> bool:
    """Return whether some equation, linearised at `state`, has the wrong sign along some axis.

    An equation is judged only if no other field enters it with a derivative of its highest order.
    """
    form = galerkin.form
    interior = galerkin.interior
    dof_map = galerkin.dof_map
    time_axis = form.dim
    stage_state = np.vstack([state, np.zeros_like(state[:1])])[:, None]
    derivatives = dof_map.evaluate(interior.basis, dof_map.gather(stage_state), interior.operator.keys)
    for field, partials in enumerate(interior.partials(derivatives, time)):
        space_order = form.fluxes.orders[field]
        time_order = form.structure.time_orders[field]
        is_coupled = any(other != field and len(derivative) >= space_order for other, derivative in partials)
        if is_coupled or not space_order or space_order % 2 or time_order not in (1, 2):
            continue
        in_time = partials.get((field, (time_axis,) * time_order), 0.0)
        for axis in range(form.dim):
            in_space = partials.get((field, (axis,) * space_order), 0.0)
            if _is_mostly_negative(np.nan_to_num((-1) ** (space_order // 2) * in_space * in_time)):
                return True
    return False


def _is_mostly_negative(values: Array) -> bool:
    is_negative = values < -_NEGLIGIBLE_COEFFICIENT * np.max(np.abs(values))
    return bool(np.mean(is_negative) > _MAX_WRONG_FRACTION)
