"""This module estimates the size of each field by dominant balance.

With all fields at their offsets, a formula leaves a residual whose root mean square is its *forcing* b. A smooth
perturbation of field f with amplitude s_f changes that residual by about G_f s_f, where G_f is the root mean
square of the formula's gain (`Partials.gains`). The fields must be large enough to cancel the forcing:

1. A formula that involves one field gives it the size s_f = b / G_f.
2. A field that has no size yet must balance the forcing or the fields that have one:
   s_f = max(b, Σ_g G_g s_g) / G_f. This is repeated until sizes have spread through all couplings.

Where several formulas give a field a size, the largest counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.models.discrete_function import Constant
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, CollocationRows, linearise_rows
from rfpinn.physics.scales.frequencies import finite_rms, wavenumbers

_NEGLIGIBLE_FORCING = 1e-13
"""A forcing below this fraction of the terms Σ_f G_f |offset_f| is their rounding error, and counts as zero."""


class _Balance(NamedTuple):
    """A _Balance holds the forcing b of one formula, and its gains G with shape (fields,)."""

    is_equation: bool
    forcing: float
    gains: Array


def estimate_sizes(
    physics: Physics, rows: Sequence[CollocationRows], rest: Constant, frequencies: Sequence[Array]
) -> Array:
    """Return a positive size for each field; shape (fields,).

    The rows start with those of the equations, and `frequencies` holds the data's frequencies for each block.
    A field that nothing drives takes the magnitude of its offset, or 1 if that is zero.
    """
    balances = []
    for block, block_frequencies in zip(rows, frequencies, strict=True):
        balances += _balances(physics, block, rest, block_frequencies)
    sizes = _directly_forced_sizes(physics, balances)
    for _ in range(physics.field_count):
        sizes = _spread_through_couplings(sizes, balances)

    # What the user has guessed tells of the size too.
    for field, component in enumerate(physics.problem.components):
        if component.initial_guess:
            sizes[field] = abs(component.initial_guess)
    for field, guess in physics.problem.guess.items():
        sizes[field] = max(sizes[field], np.nanstd(evaluate(guess, rows[0].nodes.points)))

    fallback = np.where(rest.offsets != 0, np.abs(rest.offsets), 1.0)
    return np.where(sizes > 0, sizes, fallback)


def _balances(physics: Physics, rows: CollocationRows, rest: Constant, frequencies: Array) -> list[_Balance]:
    """Return the balance of each formula in the rows."""
    region = physics.region
    partials = linearise_rows(rows, rest)
    pointwise_gains = partials.gains(
        wavenumbers(region, frequencies)[None], physics.field_count, region.space_dim
    )
    balances = []
    for forcing, gains in zip(finite_rms(partials.values), finite_rms(pointwise_gains), strict=True):
        is_significant = forcing > (_NEGLIGIBLE_FORCING * gains) @ np.abs(rest.offsets)
        balances.append(_Balance(rows.kind == EQUATION, forcing * is_significant, gains))
    return balances


def _directly_forced_sizes(physics: Physics, balances: Sequence[_Balance]) -> Array:
    """Return the sizes that formulas of one field give, and zero for the fields that get none."""
    sizes = np.zeros(physics.field_count)
    conditions_first = sorted(balances, key=lambda balance: balance.is_equation)
    for is_equation, forcing, gains in conditions_first:
        if np.count_nonzero(gains) != 1:
            continue
        field = gains.argmax()
        # A nonlinear equation that is frozen at a constant state can be far off. It therefore counts only if
        # the field has no size yet.
        if is_equation and not physics.equations.is_linear and sizes[field]:
            continue
        sizes[field] = max(sizes[field], forcing / gains[field])
    return sizes


def _spread_through_couplings(known_sizes: Array, balances: Sequence[_Balance]) -> Array:
    """Give each field whose size is zero the size at which it balances the other terms of its formulas."""
    sizes = known_sizes.copy()
    for _, forcing, gains in balances:
        is_new = (gains > 0) & (known_sizes == 0)
        other_terms = max(forcing, gains @ known_sizes)
        sizes[is_new] = np.maximum(sizes[is_new], other_terms / gains[is_new])
    return sizes
