"""This module sets the range of polynomial degrees for a problem."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array

EXTRA_DEGREES = 2
"""Of the check: one even and one odd, since symmetry can silence either."""
_FIRST_DEGREES = {0: 0.0, 1: 6.0, 2: 1.5, 3: 0.3, 4: 0.0}
"""By dimension, to which one degree is added for each digit wanted."""
_HIGHEST_DEGREES, _SYSTEM_RELIEF = {0: 0, 1: 18, 2: 14, 3: 7, 4: 5}, 2
"""Beyond these, a box's own matrix costs more than the faces of several smaller ones; with several fields, sooner."""
_CUT_EXTRA = 1
"""A cut box has only the modes of bounded total degree, and makes up for that."""


@dataclass(frozen=True)
class Degrees:
    """The range of degrees for a problem."""

    dim: int
    fields: int
    order: int
    bonus: int = 0
    """On the highest degree, where solves count for more than factorisations do."""

    @property
    def lowest(self) -> int:
        return max(self.order, 2) + 1

    @property
    def highest(self) -> int:
        relief = _SYSTEM_RELIEF if self.fields > 1 and self.dim > 1 else 0
        return max(_HIGHEST_DEGREES[self.dim] - relief + self.bonus, self.lowest + EXTRA_DEGREES)

    def first(self, accuracy: float) -> int:
        wanted = round(_FIRST_DEGREES[self.dim] - math.log10(accuracy)) + max(self.order - 2, 0)
        return max(min(wanted, self.highest - EXTRA_DEGREES), self.lowest)

    def extra(self, is_cut: Any) -> Array:
        return np.where(is_cut, _CUT_EXTRA, 0)
