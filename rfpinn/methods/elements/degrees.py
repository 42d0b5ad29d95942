"""This module sets the range of polynomial degrees for a problem."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions

EXTRA_DEGREES = 2
"""The enriched space exceeds the base space by this many degrees along every axis.
It adds one even and one odd mode, since a symmetry of the solution can make either vanish."""


@dataclass(frozen=True)
class HpStrategy:
    """An HpStrategy is the `AdaptivityOptions` applied to one problem. It gives the degrees of the base space."""

    dim: int
    """The mesh has this many axes."""
    field_count: int
    order: int
    """This is the highest order of a derivative in the equations."""
    options: AdaptivityOptions = AdaptivityOptions()
    degree_bonus: int = 0
    """This is added to `max_degree`. A higher degree pays where each factorisation serves many solves."""

    @property
    def min_degree(self) -> int:
        return max(self.order, 2) + 1

    @property
    def max_degree(self) -> int:
        """Return the degree beyond which an element is split rather than raised further."""
        degree = self.options.max_degrees[self.dim] + self.degree_bonus
        if self.field_count > 1 and self.dim > 1:
            degree -= self.options.system_degree_reduction
        return max(degree, self.min_degree + EXTRA_DEGREES)

    def initial_degree(self, tol: float) -> int:
        """Return the degree of the first mesh. It grows by one per digit of `tol`, and per order above two."""
        degree = round(self.options.initial_degree_offsets[self.dim] - math.log10(tol))
        degree += max(self.order - 2, 0)
        return max(min(degree, self.max_degree - EXTRA_DEGREES), self.min_degree)

    def extra_degrees_if_cut(self, is_cut: Array) -> Array:
        """Return what each element adds to the initial and the highest degree, given whether it is cut."""
        return np.where(is_cut, self.options.cut_element_extra_degrees, 0)
