"""Solvers see a problem as a list of real functions, its components, which this module defines.

A real field is one component, and a complex field is two. Integrals and constraints add further
components that are *uniform*, which means that they have one value throughout space at each instant.
A `field` node in a compiled formula refers to a component by its index.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.geometry.region import Region


class Role(Enum):
    """A Role says which part of the problem a component stands for."""

    FIELD = auto()
    """The component is one of the user's fields, or the real or imaginary part of one."""
    CONSTANT = auto()
    """The component is an unknown constant that an integral constraint determines."""
    INTEGRAL = auto()
    """The component is the value of an `integral`, `average` or `value` in an equation or a condition."""
    MULTIPLIER = auto()
    """The component is a Lagrange multiplier: a uniform source term that lets a constraint hold.
    It comes out as zero, unless the constraint contradicts the rest of the problem."""


@dataclass(frozen=True)
class Component:
    """A Component is one real function that a solver has to find."""

    name: str
    role: Role = Role.FIELD
    constant_axes: frozenset[int] = frozenset()
    """The component is constant along these axes, as `A(t)` is along those of space."""
    complex_partner: int | None = None
    """If the component is one part of a complex field, this is the index of the other part."""
    initial_guess: float = 0.0
    """This is the user's initial guess if the component is an unknown constant."""

    def varies_along(self, axis: int) -> bool:
        """Return whether the component may depend on the coordinate."""
        return self.role is not Role.CONSTANT and axis not in self.constant_axes


def is_uniform(formula: Expr, components: Sequence[Component], region: Region) -> bool:
    """Return whether the formula has one value throughout space, whatever the solution is."""
    spatial_bits = (1 << region.shape_dim) - 1
    if formula.axes & spatial_bits or find_nodes([formula], "normal"):
        return False
    spatial_axes = set(range(region.shape_dim))
    return all(spatial_axes <= components[index].constant_axes for index in components_in([formula]))


def components_in(formulas: Sequence[Expr]) -> list[int]:
    """Return the indices of the components that the formulas use, in order of first appearance."""
    return list(dict.fromkeys(symbol.value[0] for symbol in find_nodes(formulas, "field")))
