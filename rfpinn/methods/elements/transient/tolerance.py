"""This module defines the norm in which the error of a step is measured, and the target that it must meet.

An error e is measured by its root mean square over the domain and the step:

    ||e||² = Σ_K (|K| / |Ω|) w_K mean_K(e_f² / m_f²).

Here e_f is the error of field f in units of its size, m_f is its *magnitude* in the same units, and w_K is the
weight of the element K. Magnitudes keep the error relative when a field outgrows its size. Weights above one hold
small elements to a pointwise error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.physics.scales.field_scales import Scales

_FIRST_POINTWISE = 1e-2
"""Where the mean square is not enough, every element is first held to this relative error, however small it is."""
_POINTWISE_TIGHTENING = 10
"""Each further restart divides the pointwise error by this."""
_STRICTEST_POINTWISE = 1e-4
"""The pointwise error is lowered no further than this, which bounds the number of restarts."""
_FASTEST_DECAY = 1e-3
"""An accurate step shrinks no field to less than this fraction, so a magnitude falls no faster either."""
_SMALLEST_MAGNITUDE = 1e-100
"""No magnitude falls below this, so that its square and the inverse of that are still floating-point numbers."""
_ITERATION_TARGET_FRACTION = 0.03
"""The iteration for the stages may leave this fraction of the target undone, which is small beside the step's error."""


@dataclass(frozen=True)
class LocalTolerance:
    """A LocalTolerance says how accurate each step must be. It stays the same throughout a pass."""

    scales: Scales
    target: float
    """One step may make this error in time, and this error again in space."""
    follows_decay: bool = False
    """If this is true, the magnitude of a field falls as the field decays, since what is small may grow again."""
    pointwise: float | None = None
    """Every element is held to this error, if an overshoot in a thin layer could take a coefficient out of range."""

    @property
    def is_pointwise(self) -> bool:
        return self.pointwise is not None

    @property
    def can_tighten_pointwise(self) -> bool:
        return self.pointwise != _STRICTEST_POINTWISE

    def tightened_pointwise(self) -> LocalTolerance:
        """Return the tolerance with its first pointwise error, or with a smaller one."""
        if self.pointwise is None:
            return replace(self, pointwise=_FIRST_POINTWISE)
        return replace(self, pointwise=max(self.pointwise / _POINTWISE_TIGHTENING, _STRICTEST_POINTWISE))

    def element_weights(self, galerkin: Galerkin, allowed: float) -> Array:
        """Return w_K, of shape (elements,), for a norm that is to be compared with `allowed`.

        For a pointwise error p, w_K = max((allowed / p)² |Ω| / |K|, 1), so an element with the error p uses up all
        that is allowed. Waves that steepen get such weights too, since only a resolved wave has the right speed.
        """
        volumes = galerkin.space.volumes
        if not (self.is_pointwise or galerkin.form.can_form_shocks):
            return np.ones(len(volumes))
        pointwise = self.pointwise or _FIRST_POINTWISE
        volume_fractions = volumes / volumes.sum()
        return np.maximum((allowed / pointwise) ** 2 / volume_fractions, 1)

    def updated_magnitudes(self, space: PolynomialSpace, modes: Array, magnitudes: Array) -> Array:
        """Return m_f, of shape (fields,), after a step whose `modes` have shape (modes in time, DOFs).

        A magnitude starts at one, and is the largest root mean square that its field has had so far.
        If the tolerance follows decay, a field without an offset has its present root mean square instead.
        """
        present = _root_mean_squares(space, modes)
        largest = np.maximum(magnitudes, present)
        if not self.follows_decay:
            return largest
        decayed = np.maximum(present, np.maximum(_FASTEST_DECAY * magnitudes, _SMALLEST_MAGNITUDE))
        return np.where((self.scales.offsets == 0) & (present > 0), decayed, largest)

    def possible_errors(self, space: PolynomialSpace, state: Array, magnitudes: Array) -> Array:
        """Return the error that the target allows each field of `state`, in units of its size; shape (fields,)."""
        is_followed = (self.scales.offsets == 0) & self.follows_decay
        return self.target * np.where(is_followed, _root_mean_squares(space, state[:1]), magnitudes)

    def iteration_weights(self, galerkin: Galerkin, magnitudes: Array, span_fraction: float) -> Array:
        """Return the weights of a norm in which the iteration for the stages may leave an error of one.

        They have shape (elements, fields). The step covers `span_fraction` of the time span.
        """
        if self.follows_decay:
            # What the iteration leaves undone may outlast the decay of the field over the step.
            magnitudes = magnitudes * _FASTEST_DECAY
        field_weights = 1 / (magnitudes * _ITERATION_TARGET_FRACTION * self.target)
        # A Lagrange multiplier, such as a pressure, acts only through its integral over the step.
        field_weights[list(galerkin.form.fluxes.multipliers)] *= span_fraction
        return np.sqrt(self.element_weights(galerkin, self.target))[:, None] * field_weights


def _root_mean_squares(space: PolynomialSpace, modes: Array) -> Array:
    """Return the root mean square of each field over the domain and a step, from its modes in time."""
    return np.sqrt((modes[:, : space.size] ** 2).sum(axis=0) @ space.mean_square_weights)
