"""This module defines `Scales`, the record of each field's offset and size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import Constant
from rfpinn.problem.components import Component, Role

_GENERIC_SHIFT = 0.37
"""The generic state lies this many sizes from the offsets. The number is arbitrary but not round, so that no
coefficient is likely to vanish there by accident."""


@dataclass(frozen=True)
class Scales:
    """Scales say that each field is expected to lie within about its size of its offset.

    The first four arrays have shape (fields,). Offsets and sizes are in the user's units.
    """

    offsets: Array
    sizes: Array
    """The sizes are positive. A solver may replace them with ones that it has measured."""
    initial_sizes: Array
    """These are the sizes as first estimated from the data. No solver replaces them."""
    may_be_constant: Array
    """This mask marks the fields that could be constant, and whose initial size can be trusted. A constant
    field has no standard deviation, so its error is measured against that size instead."""
    unknowns: Array
    """The starting values of the unknown constants have shape (unknowns,)."""
    frequencies: Array
    """The highest typical angular frequency of the data along each axis has shape (coordinates,). It refers to
    coordinates that are scaled to [-1, 1]."""
    components: Sequence[Component]
    """These are the problem's components, one for each field."""

    @property
    def is_held_to_tol(self) -> Array:
        """Return a mask, of shape (fields,), of the components whose error must be below `tol`.

        Integrals and Lagrange multipliers are left out, because their errors show in the other components.
        """
        return np.array([component.role in (Role.FIELD, Role.CONSTANT) for component in self.components])

    @property
    def rest_state(self) -> Constant:
        """Return the state in which each field equals its offset everywhere."""
        return Constant(self.offsets, self.unknowns)

    @property
    def generic_state(self) -> Constant:
        """Return a constant state away from rest, at which no coefficient vanishes by symmetry."""
        return Constant(self.offsets + _GENERIC_SHIFT * self.sizes, self.unknowns)
