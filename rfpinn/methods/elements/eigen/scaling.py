"""This module gives the fields of an eigenproblem their relative sizes, which no data can do.

Let K_rf and M_rf be the gains (`Partials.gains`) to field f of formula r, and of its derivative with respect to the
eigenvalue λ. At a distance d from the user's `near`, the formula has the gains G(d) = max(K, d M).

1. The determinant of the equations' gains is about their largest product Π_r G_r,π(r) over the permutations π. That is
   constant for small d, and starts to grow at a distance where eigenvalues can lie, its smallest tropical root.
2. At that distance, the sizes s and the row factors ρ minimise Σ log(ρ_r G_rf s_f)² over all gains that are not zero.
   This is the scaling of Curtis and Reid.

Both steps follow any change of the units of a field, a formula or the eigenvalue exactly, and neither depends on the
order of the fields or formulas. The two parts of a complex field or formula count as one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from rfpinn.arrays import Array
from rfpinn.formula.calculus import partials
from rfpinn.formula.expression import ZERO, node
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import CollocationRows, linearise_rows
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.physics.scales.frequencies import finite_rms, wavenumbers
from rfpinn.physics.scales.residual_scales import radial_weights_of

_LOG_OF_ZERO = -1e6
"""This stands for the logarithm of a gain that is zero. No sum of true logarithms comes near it."""
_LOG_DISTANCE_RANGE = 700.0
"""The root is sought between e to the power of minus and plus this, which is the range of double precision."""
_BISECTIONS = 40
"""So many halvings of that range give the root to about nine digits."""


def balanced_scales(physics: Physics, rows: Sequence[CollocationRows], scales: Scales) -> Scales:
    """Return the scales with the sizes s, whose geometric mean is one. The rows start with those of the equations."""
    parts = 1 if physics.problem.components[0].complex_partner is None else 2
    sizes = np.ones(physics.field_count)
    if physics.field_count > parts:
        blocks = [block for block in rows if block.periodic_images is None]
        log_stiffness = np.vstack([_log_gains(physics, block, scales, parts) for block in blocks])
        log_mass = np.vstack([_log_gains(physics, _mass_rows(block), scales, parts) for block in blocks])
        equations = slice(len(blocks[0].operator.formulas) // parts)
        log_distance = _smallest_tropical_root(log_stiffness[equations], log_mass[equations])
        log_gains = np.maximum(log_stiffness, log_mass + log_distance)
        sizes = np.repeat(np.exp(_balancing_log_sizes(log_gains)), parts)
    return replace(scales, sizes=sizes, initial_sizes=sizes)


def _mass_rows(rows: CollocationRows) -> CollocationRows:
    """Return the rows with each formula replaced by its derivative with respect to the eigenvalue."""
    operator = rows.operator
    mass_terms = [partials(formula).get(node("unknown", (), 0), ZERO) for formula in operator.formulas]
    return replace(rows, operator=Operator(operator.names, mass_terms, operator.space_dim))


def _log_gains(physics: Physics, rows: CollocationRows, scales: Scales, parts: int) -> Array:
    """Return the logarithms of the root mean square gains; shape (formulas, fields / parts)."""
    region = physics.region
    k = wavenumbers(region, scales.frequencies)
    with np.errstate(all="ignore"):
        pointwise = linearise_rows(rows, scales.rest_state).gains(
            k[None], physics.field_count, region.space_dim
        )
        gains = finite_rms(pointwise * radial_weights_of(physics, rows))
        # The real part of a complex formula holds both parts of each coefficient, so it stands for the whole.
        by_field = np.linalg.norm(gains[::parts].reshape(-1, physics.field_count // parts, parts), axis=2)
        return np.maximum(np.log(by_field), _LOG_OF_ZERO)


def _smallest_tropical_root(log_stiffness: Array, log_mass: Array) -> float:
    """Return the log d at which the largest product of gains starts to grow faster than it does for small d.

    If it never does, the equations give the eigenvalue no size, and the result makes every d M negligible.
    """

    def power_of_distance(log_distance: float) -> int:
        uses_mass = log_mass + log_distance > log_stiffness
        chosen = linear_sum_assignment(np.maximum(log_stiffness, log_mass + log_distance), maximize=True)
        return int(uses_mass[chosen].sum())

    low, high = -_LOG_DISTANCE_RANGE, _LOG_DISTANCE_RANGE
    lowest_power = power_of_distance(low)
    if power_of_distance(high) == lowest_power:
        return _LOG_OF_ZERO
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if power_of_distance(middle) > lowest_power:
            high = middle
        else:
            low = middle
    return high


def _balancing_log_sizes(log_gains: Array) -> Array:
    """Return the log s of least norm that minimise Σ (log ρ_r + log G_rf + log s_f)²; shape (fields,)."""
    formula_count, field_count = log_gains.shape
    formulas, fields = np.nonzero(log_gains > _LOG_OF_ZERO / 2)
    design = np.hstack([np.eye(formula_count)[formulas], np.eye(field_count)[fields]])
    log_sizes = np.linalg.lstsq(design, -log_gains[formulas, fields])[0][formula_count:]
    return log_sizes - log_sizes.mean()
