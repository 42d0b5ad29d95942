"""This module gives the saturation factor, which turns the correction in the enriched space into an error bound.

The correction c is the distance from the base solution to the enriched one. If the enriched solution keeps the fraction
β of the error (the saturation assumption), then the error is at most c / (1 - β). There are two ways to the factor.

The modes give β as the mean of their decay ratios, weighted by the error indicators.

The rounds of refinement give the factor too. Beside a singularity, higher degrees share most of the error, and the
correction shows only a part of it. But that part is the same on every mesh. So let the error have fallen by the ratio q
in the last round, while the enriched solution moved by d. As in Aitken's extrapolation, the enriched solution
then still has the error d q / (1 - q), and the factor is

    1 + d q / ((1 - q) c).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.modal_decay import DIVISOR_FLOOR, ModalDecay
from rfpinn.methods.elements.degrees import EXTRA_DEGREES

_SAFETY_FACTOR = 1.25
"""Both factors are multiplied by this, since β is itself an estimate, and q comes from only two rounds."""
_MAX_DECAY_RATIO = 0.7
"""β is at most this. It is about the ratio of a jump, the roughest function with an L2 norm that is met in practice."""
_POLLUTION_RATE = 3
"""Pollution comes from singularities, and is taken to fall no faster than the degree to minus this power."""
_MAX_INFORMATIVE_RATIO = 0.75
"""A correction must fall below this fraction of the last one to give a rate."""
_MIN_KEPT_FRACTION = 0.75
"""An extrapolated factor keeps at least this fraction of its value from one round to the next."""
_MAX_ENERGY_RATIO = 0.8
"""If a round has lowered the correction, the energy does not raise q above this."""
CROSS_POINT_FACTOR = 30.0
"""At a cross point of materials, this factor is assumed until a rate is seen. It suits an error that falls as h^0.1."""
_MAX_FACTOR = 100.0
"""No extrapolated factor is larger. It suits an error that falls as h^0.03 with the width h of the elements."""


def modal_saturation_factor(modal_decay: ModalDecay, pollution: Array, degrees: Array) -> float:
    """Return the factor that holds if further corrections fall as the modes do in the elements that cause the error.

    `pollution` and the `degrees` of the base space have shape (elements, axes).
    """
    algebraic_ratios = (degrees / (degrees + EXTRA_DEGREES)) ** _POLLUTION_RATE
    pollution_ratios = np.maximum(modal_decay.decay_ratio, algebraic_ratios)
    ratios = np.minimum([modal_decay.decay_ratio, pollution_ratios], _MAX_DECAY_RATIO)
    weights = np.array([modal_decay.errors, pollution])
    mean_ratio = float((ratios * weights).sum() / (weights.sum() + DIVISOR_FLOOR))
    return _SAFETY_FACTOR / (1 - mean_ratio)


def unconfirmed_saturation_factor(modal_factor: float) -> float:
    """Return the factor to use when no earlier round confirms the modal one. It has (1 - β)² in place of 1 - β."""
    return modal_factor**2 / _SAFETY_FACTOR


@dataclass(frozen=True)
class RoundSummary:
    """A RoundSummary keeps what the next round of refinement needs in order to extrapolate the error."""

    correction: float
    """This is the root mean square of the correction, relative to the fields' sizes."""
    energy: float
    """This is the energy of the highest modes if the problem may have cross points, and otherwise zero.
    There it follows the pollution when nothing else does."""
    saturation_factor: float
    """This is the ratio of the error to the correction, as it was last observed."""

    def extrapolated_factor(self, distance: float, correction: float, energy: float) -> float:
        """Return the saturation factor of the next round, which has this `correction` and `energy`.

        `distance` is the d between the enriched solutions of the two rounds, scaled as the correction is.
        """
        if not 0 < correction < _MAX_INFORMATIVE_RATIO * self.correction:
            return self.saturation_factor
        energy_ratio = min(energy / (self.energy or 1), _MAX_ENERGY_RATIO)
        error_ratio = max(correction / self.correction, energy_ratio)
        remaining_error = distance * error_ratio / (1 - error_ratio)
        factor = _SAFETY_FACTOR * (1 + remaining_error / correction)
        return min(max(factor, _MIN_KEPT_FRACTION * self.saturation_factor), _MAX_FACTOR)
