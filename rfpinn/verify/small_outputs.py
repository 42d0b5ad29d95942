"""This module says what the error of an output is relative to, if that output may be zero.

An output Q with the error e is held to e ≤ tol |Q|. No solve can meet that if Q is zero, so there is a second test,

    |Q| + e ≤ z M,

in which M is the size that Q would have if nothing in it cancelled, and z is the output's *zero level*. The level
starts at `tol`. Passing this test shows only that Q is small, so `methods/zero_search.py` then lowers the level, until
Q either stands out from its error or refinement can go no further.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rfpinn.numerics.precision import SMALLEST_NORMAL
from rfpinn.physics.scales.field_scales import Scales

_NONZERO_ERRORS = 10.0
"""An output is told from zero if it exceeds this many times its error. The value of an output that is zero is all
error, so this leaves room for an estimate that is too small, as it is for a flux beside a singularity."""

_STEADY_ERRORS = 3.0
"""Once an output exceeds this many times its error, refinement hardly lowers |Q| + e. If it fails the second test
then, the first must steer the refinement, which would otherwise creep."""

_SMALL_LEVEL = 1e-2
"""An output counts as small if it is below this fraction of the size that it would have if nothing cancelled."""

_SHIELDED_FRACTION = 3e-3
"""An output is shielded if its integrand is below this fraction of its typical size all around the place. A value
that only vanishes at a wall, even to second order, has a larger fraction."""


@dataclass(frozen=True)
class ZeroLevels:
    """ZeroLevels say how small each output of one solve must be, to pass for zero."""

    scales: Scales | None = None
    """The scales give M to an output of a field that is zero everywhere."""
    lowered: dict[str, float] = field(default_factory=dict)
    """An output that is not named here has the level `tol`."""


@dataclass(frozen=True)
class OutputSize:
    """An OutputSize holds |Q|, e and M for one output. For a curve, each is a root mean square over its points."""

    name: str
    value: float
    """This is |Q|. It is NaN if the output is not finite."""
    error: float
    magnitude: float
    rounding_scale: float
    """Rounding errors in the solution change the output by their relative size times this."""
    field_error: float
    """This is the estimated relative error of the fields that the output was computed from."""
    nearby_fraction: float = 1.0
    """Near its place, the output's integrand has this fraction of its typical size."""

    @property
    def is_small(self) -> bool:
        return not self.value > _SMALL_LEVEL * self.rounding_scale

    @property
    def magnifies(self) -> bool:
        """Return whether the output may be a function of a small value, such as its logarithm, that is not small."""
        return not self.is_finite or (self.is_small and self.level > _SMALL_LEVEL)

    @property
    def is_shielded(self) -> bool:
        """Return whether the solution has decayed around the output's place. Such an output is seldom exactly zero."""
        return self.nearby_fraction < _SHIELDED_FRACTION

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.error))

    @property
    def is_nonzero(self) -> bool:
        return self.value > _NONZERO_ERRORS * self.error

    @property
    def relative_error(self) -> float:
        """Return e / |Q|, or infinity if the output is not finite."""
        return self.error / (self.value + SMALLEST_NORMAL) if self.is_finite else np.inf

    @property
    def level(self) -> float:
        """Return (|Q| + e) / M, which is the lowest zero level that the output passes.

        An output that is not finite may be the logarithm of a value that is still lost in the error of the fields.
        That error then serves as its level.
        """
        if not self.is_finite:
            return self.field_error
        return (self.value + self.error) / (self.magnitude + SMALLEST_NORMAL)

    def estimate(self, tol: float, zero_level: float) -> float:
        """Return a relative error that is within `tol` if the output passes a test. After the first, it is e / |Q|."""
        if self.relative_error <= tol:
            return self.relative_error
        estimate = min(self.relative_error, tol * self.level / zero_level)
        if estimate > tol and self.value > _STEADY_ERRORS * self.error:
            return self.relative_error
        return estimate

    def warning(self) -> str:
        """Return the warning for an output that passes only the second test."""
        return (
            f"the output '{self.name}' cannot be told from zero: its size is below about {self.value + self.error:.1g}, "
            "and its value may have no correct digit"
        )
