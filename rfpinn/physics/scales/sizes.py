"""This module estimates the size of each field by dominant balance.

With all fields at their offsets, a formula leaves a residual whose root mean square is its *forcing* b. A smooth
perturbation of field f with amplitude s_f changes that residual by about G_f s_f, where G_f is the root mean
square of the formula's gain (`Partials.gains`). The fields must be large enough to cancel the forcing:

1. A formula that involves one field gives it the size s_f = b / G_f.
2. A field that has no size yet must balance the forcing or the fields that have one:
   s_f = max(b, Σ_g G_g s_g) / G_f. This is repeated until sizes have spread through all couplings.

Where several formulas give a field a size, the largest counts. The fields that are left may be driven through nonlinear
terms; see `nonlinear_balance`. If nothing drives them, one gets a size by convention, and passes it on by rule 2.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.models.discrete_function import Constant
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, CollocationRows, linearise_rows
from rfpinn.physics.scales.frequencies import finite_rms, wavenumbers
from rfpinn.physics.scales.nonlinear_balance import PerturbedRows, sizes_from_nonlinear_terms

_NEGLIGIBLE_FORCING = 1e-13
"""A forcing below this fraction of the terms Σ_f G_f |offset_f| is their rounding error, and counts as zero."""
_SPARSE_FRACTION = 0.1
"""Data vanish nearly everywhere if they exceed that rounding error at less than this fraction of the points."""


class _Balance(NamedTuple):
    """A _Balance holds the forcing b of one formula, and its gains G with shape (fields,)."""

    is_equation: bool
    forcing: float
    gains: Array

    def largest_terms(self, sizes: Array) -> float:
        """Return max(b, Σ_g G_g s_g), for sizes of shape (fields,)."""
        return max(self.forcing, float(self.gains @ sizes))


def estimate_sizes(
    physics: Physics,
    rows: Sequence[CollocationRows],
    narrow_rows: Sequence[CollocationRows],
    rest: Constant,
    frequencies: Sequence[Array],
) -> Array:
    """Return a positive size for each field; shape (fields,).

    The rows start with those of the equations, and `frequencies` holds the data's frequencies for each block.
    `narrow_rows` holds each block with its narrow points, or the block itself if it has none.
    A field that nothing drives takes the magnitude of its offset. If that is zero too, the first such field takes 1.
    """
    by_block = [
        _balances(physics, block, narrow_block, rest, block_frequencies)
        for block, narrow_block, block_frequencies in zip(rows, narrow_rows, frequencies, strict=True)
    ]
    balances = list(chain.from_iterable(by_block))
    sizes = _spread_through_couplings(_directly_forced_sizes(physics, balances), balances)

    # What the user has guessed tells of the size too.
    for field, component in enumerate(physics.problem.components):
        if component.initial_guess:
            sizes[field] = abs(component.initial_guess)
    for field, guess in physics.problem.guess.items():
        sizes[field] = max(sizes[field], np.nanstd(evaluate(guess, rows[0].nodes.points)))
    sizes = np.nan_to_num(sizes, posinf=0)

    def completed(sizes: Array) -> Array:
        """Return the sizes together with all those that follow from them."""
        sizes = _spread_through_couplings(_equalise_complex_parts(physics, sizes), balances)
        if not sizes.all() and not all(block.operator.is_linear for block in rows):
            perturbed = [
                PerturbedRows(block, rest, wavenumbers(physics.region, block_frequencies))
                for block, block_frequencies in zip(rows, frequencies, strict=True)
            ]
            terms = [np.array([balance.largest_terms(sizes) for balance in block]) for block in by_block]
            sizes = sizes_from_nonlinear_terms(perturbed, terms, sizes)
        return _equalise_complex_parts(physics, sizes)

    sizes = completed(sizes)
    while not sizes.all():
        conventional = np.abs(rest.offsets) * (sizes == 0)
        if not conventional.any():
            conventional[sizes.argmin()] = 1
        sizes = completed(sizes + conventional)
    return sizes


def _balances(
    physics: Physics, rows: CollocationRows, narrow_rows: CollocationRows, rest: Constant, frequencies: Array
) -> list[_Balance]:
    """Return the balance of each formula in the rows."""
    region = physics.region
    partials = linearise_rows(rows, rest)
    pointwise_gains = partials.gains(
        wavenumbers(region, frequencies)[None], physics.field_count, region.space_dim
    )
    gains = finite_rms(pointwise_gains)
    rounding = (_NEGLIGIBLE_FORCING * gains) @ np.abs(rest.offsets)
    forcings = finite_rms(partials.values)

    # Scattered points can miss data that vanish nearly everywhere. The mean magnitude of those stands in.
    is_sparse = (np.abs(partials.values) > rounding[:, None]).mean(axis=1) < _SPARSE_FRACTION
    if len(narrow_rows.nodes) > len(rows.nodes) and is_sparse.any():
        magnitudes = np.nan_to_num(np.abs(linearise_rows(narrow_rows, rest).values), posinf=0)
        forcings = np.maximum(forcings, is_sparse * (magnitudes @ narrow_rows.nodes.weights))

    forcings[forcings <= rounding] = 0
    return [_Balance(rows.kind == EQUATION, *pair) for pair in zip(forcings, gains, strict=True)]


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
    while True:
        sizes = known_sizes.copy()
        for balance in balances:
            is_new = (balance.gains > 0) & (known_sizes == 0)
            balancing_sizes = balance.largest_terms(known_sizes) / balance.gains[is_new]
            sizes[is_new] = np.maximum(sizes[is_new], balancing_sizes)
        if np.count_nonzero(sizes) == np.count_nonzero(known_sizes):
            return sizes
        known_sizes = sizes


def _equalise_complex_parts(physics: Physics, sizes: Array) -> Array:
    """Give the real and the imaginary part of each complex field the larger of their two sizes."""
    equalised = sizes.copy()
    for field, component in enumerate(physics.problem.components):
        if component.complex_partner is not None:
            equalised[field] = max(sizes[field], sizes[component.complex_partner])
    return equalised
