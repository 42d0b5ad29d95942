"""This module sizes the fields that no linearisation about the state of rest can reach.

In u_t = u_xx + φ_x², the gain to φ vanishes at rest, and so the source of u seems to be zero. In (u_x³)_x = f, the gain
to u itself vanishes. Such a balance has to be struck at finite amplitudes:

1. A linear estimate overstates a field that a nonlinear term holds back, as v² does in v_t = 1 - 1e8 v². So each known
   size is first lowered until no formula moves by more than its linear terms do.
2. The fields that have a size are perturbed by it at random. How far that moves a formula is the formula's *drive*.
3. Each other field gets the smallest amplitude at which it moves some formula by its drive.

The smallest amplitude is the safe one, because a field whose size is far too large can pass for constant.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import Constant
from rfpinn.physics.rows import BoundOperator, CollocationRows
from rfpinn.physics.scales.frequencies import derivative_symbol, finite_rms

_MAX_DECADES = 100.0
"""An amplitude is sought between 10 to the powers minus and plus this."""
_BISECTIONS = 16
"""This many bisections of its logarithm find an amplitude to within one percent."""
_MIN_BALANCED_FRACTION = 1e-3
"""Just below a true balance, a formula moves by at least this fraction of its drive. Otherwise the bisection has only
found the amplitude at which the formula overflows."""


class PerturbedRows:
    """PerturbedRows evaluate a block of rows at random states near rest, whose amplitude is given for each field."""

    def __init__(self, rows: CollocationRows, rest: Constant, wavenumbers: Array) -> None:
        """The fields are expected to vary with these wavenumbers, which have shape (coordinates,)."""
        operator = rows.operator
        self.fields = {field for field, _ in operator.keys}
        self._bound = BoundOperator(operator, rows.nodes.points, rows.nodes.normals, has_partials=False)
        self._at_rest = self._bound.derivatives(rest)
        self._unknowns = rest.unknowns
        # The perturbations are positive, so that they leave a root of a field at zero defined.
        rng = np.random.default_rng(0)
        self._unit_perturbations = {
            key: derivative_symbol(key[1], wavenumbers, operator.space_dim) * rng.random(len(rows.nodes))
            for key in operator.keys
        }

    def values(self, amplitudes: Array) -> Array:
        """Return the formulas, with shape (formulas, points), for amplitudes of shape (fields,)."""
        state = {
            key: self._at_rest[key] + amplitudes[key[0]] * perturbation
            for key, perturbation in self._unit_perturbations.items()
        }
        return self._bound.values(state, self._unknowns)


def sizes_from_nonlinear_terms(
    blocks: Sequence[PerturbedRows], linear_terms: Sequence[Array], known_sizes: Array
) -> Array:
    """Give each field whose size is zero the size that a nonlinear balance implies, if there is one.

    For each block, `linear_terms` holds the larger of each formula's forcing and its linearised terms at the known
    sizes; shape (formulas,). The sizes have shape (fields,).
    """
    at_rest = np.zeros_like(known_sizes)
    amplitudes = known_sizes.copy()
    for field in np.flatnonzero(known_sizes).tolist():
        limit = _balancing_amplitude(blocks, linear_terms, at_rest, field)
        amplitudes[field] = min(known_sizes[field], limit or np.inf)

    while not amplitudes.all():
        drives = [
            np.maximum(terms, finite_rms(block.values(amplitudes) - block.values(at_rest)))
            for block, terms in zip(blocks, linear_terms, strict=True)
        ]
        unsized = np.flatnonzero(amplitudes == 0).tolist()
        found = [_balancing_amplitude(blocks, drives, amplitudes, field) for field in unsized]
        if not any(found):
            break
        amplitudes[unsized] = found
    return np.where(known_sizes > 0, known_sizes, amplitudes)


def _balancing_amplitude(
    blocks: Sequence[PerturbedRows], drives: Sequence[Array], amplitudes: Array, field: int
) -> float:
    """Return the smallest amplitude of one field that moves some formula by its drive, or zero if none does.

    The field starts from rest, and the others keep their `amplitudes`.
    """
    driven = [
        (block, drive, block.values(amplitudes))
        for block, drive in zip(blocks, drives, strict=True)
        if field in block.fields and drive.any()
    ]
    if not driven:
        return 0.0

    def largest_fraction(exponent: float) -> float:
        """Return the largest change of a formula as a fraction of its drive. It is NaN if a formula becomes so."""
        trial = amplitudes.copy()
        trial[field] = 10**exponent
        fractions = []
        for block, drive, before in driven:
            changes = np.where(np.isfinite(before), block.values(trial) - before, 0)[drive > 0]
            fractions.append(np.sqrt(np.mean((changes / drive[drive > 0, None]) ** 2, axis=1)))
        return float(np.concatenate(fractions).max())

    low = -_MAX_DECADES
    high = _MAX_DECADES
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if largest_fraction(middle) < 1:
            low = middle
        else:
            high = middle
    is_bracketed = low > -_MAX_DECADES and high < _MAX_DECADES
    return 10**low if is_bracketed and largest_fraction(low) > _MIN_BALANCED_FRACTION else 0.0
