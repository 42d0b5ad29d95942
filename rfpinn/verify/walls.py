"""This module recognises the boundary conditions of electromagnetism, however they are written.

A vector field E with a second-order equation such as ΔE = f has one of two kinds of wall:

    electric    the tangential components of E are given, and so is div E;
    magnetic    the normal component of E is given, and so is n × curl E.

Both kinds leave the gradient of a harmonic function free, since it has neither a divergence nor a curl. A traction
does not, so the rollers of a solid and the slip walls of a fluid are of neither kind.

On a flat wall, the normal derivative of the other components can stand in for the divergence or the curl. That is
recognised if each component obeys Laplace's operator alone, and the walls are then called *implicit*.

Everything is read from partial derivatives, so any ordered choice of components can be the vector E.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations
from typing import Any, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import LAPLACIAN, DerivativeKey
from rfpinn.formula.expression import find_nodes
from rfpinn.geometry.region import Region
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import linearise_operator

NEITHER = 0
ELECTRIC = 1
MAGNETIC = 2

_ALIGNMENT = 1e-3
"""A sum of coefficients counts as zero below this fraction of their size. That allows for the error of a normal."""

_MAX_GROUP = 6
"""Vectors are formed from at most this many components, as a complex field in space has, which bounds the cost.
If a problem has more, then those of one vector must meet in an equation or a condition."""

_NULL_VECTORS = {2: np.array([1, 1j]), 3: np.array([3, 4, 5j]) / 5}
"""These vectors ξ have ξ·ξ = 0, so that exp(ξ·x) is harmonic."""

Vector: TypeAlias = tuple[int, ...]
"""A vector lists the indices of its components, one for each spatial axis."""


@dataclass(frozen=True)
class Walls:
    """Walls say how the conditions treat one vector at some points of the boundary. The arrays have shape (points,)."""

    kinds: Array
    """Each point is `ELECTRIC`, `MAGNETIC` or `NEITHER`."""
    is_implicit: Array
    """This is true where a condition on derivatives is neither a divergence nor a curl as it is written."""


def boundary_operators(physics: Physics) -> list[Operator]:
    """Return the conditions that are neither periodic nor initial."""
    return [
        operator
        for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True)
        if condition.periodic_axis is None and not physics.structure.is_initial(condition)
    ]


def is_natural(operator: Operator, dim: int) -> bool:
    """Return whether a condition holds a derivative along one of the first `dim` axes."""
    return any(axis < dim for _, derivative in operator.keys for axis in derivative)


def just_inside(region: Region, points: Array, normals: Array) -> Array:
    """Return points of the boundary moved a tiny step into the material, which picks the side of a slit."""
    return points - np.pad(region.probe_step, (0, region.dim - region.shape_dim)) * normals


def keys_by_equation(physics: Physics) -> list[list[DerivativeKey]]:
    """Return the derivatives of fields that each equation holds."""
    return [
        [symbol.value for symbol in find_nodes([formula], "field")] for formula in physics.equations.formulas
    ]


def possible_vectors(physics: Physics) -> list[Vector]:
    """Return the ordered choices among the components of second order that have both kinds of condition.

    An equation of first order, such as div E = 0, counts as a condition on every wall. The velocity of a fluid is left
    out. Its equation holds the gradient of a pressure, which is a field of first order.
    """
    dim = physics.region.shape_dim
    in_essential: set[int] = set()
    in_natural: set[int] = set()
    for operator in boundary_operators(physics):
        chosen = in_natural if is_natural(operator, dim) else in_essential
        chosen.update(index for index, _ in operator.keys)

    orders = np.max([physics.structure.orders_along(axis) for axis in range(dim)], axis=0)
    pressures = np.flatnonzero(orders == 1).tolist()
    velocities: set[int] = set()
    for keys in keys_by_equation(physics):
        terms = {(index, sum(axis < dim for axis in derivative)) for index, derivative in keys}
        if max((order for _, order in terms), default=0) == 1:
            in_natural.update(index for index, order in terms if order)
        elif any((pressure, 1) in terms for pressure in pressures):
            velocities.update(index for index, order in terms if order == 2)
    components = {index for index in (in_essential & in_natural) - velocities if orders[index] == 2}
    formulas = [*keys_by_equation(physics), *(operator.keys for operator in boundary_operators(physics))]
    groups = [components, *(components & {index for index, _ in keys} for keys in formulas)]
    return sorted(
        {vector for group in groups if len(group) <= _MAX_GROUP for vector in permutations(group, dim)}
    )


class BoundaryCoefficients:
    """BoundaryCoefficients hold the leading coefficients of the equations and conditions at points of the boundary.

    The points and their outward normals have shape (points, region.dim). Nonlinear terms are linearised at `state`.
    """

    def __init__(self, physics: Physics, state: DiscreteFunction, points: Array, normals: Array) -> None:
        self._physics = physics
        self._state = state
        self._dim = physics.region.shape_dim
        self._normals = normals[:, : self._dim]

        system = physics.problem.scope.coordinate_system
        self._lengths = np.ones((len(points), self._dim))
        """A unit step along each axis has this length, which is r for an angle; shape (points, axes)."""
        for axis in system.angular_directions:
            if axis < self._dim:
                self._lengths[:, axis] = points[:, system.radial_axis]

        essential = [np.zeros((len(points), 0, physics.field_count))]
        natural = [np.zeros((len(points), 0, physics.field_count, self._dim))]
        for operator in boundary_operators(physics):
            holds = physics.is_on_place(operator, points)
            if is_natural(operator, self._dim):
                natural.append(self._coefficients(operator, points, normals, holds, order=1))
            else:
                essential.append(self._coefficients(operator, points, normals, holds, order=0))
        self._essential = np.concatenate(essential, axis=1)
        """The coefficients of the values have shape (points, conditions, components)."""
        self._natural = np.concatenate(natural, axis=1)
        """The coefficients of the first derivatives have shape (points, conditions, components, axes)."""
        inside = just_inside(physics.region, points, normals)
        everywhere = np.full(len(points), True)
        self._leading = self._coefficients(physics.equations, inside, normals, everywhere, order=2)
        """The coefficients of the second derivatives have shape (points, equations, components, axes, axes)."""
        is_first_order = ~self._leading.any(axis=(0, 2, 3, 4))
        of_slopes = self._coefficients(physics.equations, inside, normals, everywhere, order=1)
        self._constraints = of_slopes[:, is_first_order]
        """The equations of first order have these coefficients, in the same layout as the natural conditions."""

    def _coefficients(
        self, operator: Operator, points: Array, normals: Array, holds: Array, order: int
    ) -> Array:
        """Return the coefficients of the spatial derivatives of one order. They are zero where `holds` is false."""
        dim = self._dim
        coefficients = np.zeros(
            (len(points), len(operator.formulas), self._physics.field_count, *[dim] * order)
        )
        if not holds.any():
            return coefficients
        partials = linearise_operator(operator, self._state, points[holds], normals[holds])
        for (row, index), by_derivative in partials.fields.items():
            for derivative, partial in by_derivative.items():
                terms = [(axis, axis) for axis in range(dim)] if derivative == LAPLACIAN else [derivative]
                for axes in terms:
                    if len(axes) == order and all(axis < dim for axis in axes):
                        lengths = self._lengths[holds][:, axes].prod(axis=1)
                        entry: Any = (holds, row, index, *axes)
                        coefficients[entry] += partial * lengths
        return np.nan_to_num(coefficients, posinf=0, neginf=0)

    def is_given(self, component: int) -> Array:
        """Return where a condition on values involves the component; shape (points,)."""
        return np.asarray(self._essential[:, :, component].any(axis=1))

    def walls(self, vector: Vector) -> Walls:
        """Classify the points by the conditions on the vector.

        The leading terms of the equations turn E = v exp(ξ·x) into S v exp(ξ·x), where S is their symbol at a null
        vector ξ. They leave the gradients of harmonic functions free if S ξ = 0, and are Laplacians if S = 0.
        """
        components = list(vector)
        null_vector = _NULL_VECTORS[self._dim]
        leading = _unit_rows(self._leading[:, :, components])
        symbols = leading @ null_vector @ null_vector  # The shape is (points, equations, components).
        admits_gradients = _vanishes(symbols @ null_vector)
        is_laplacian = _vanishes(symbols)

        natural = _unit_rows(self._natural[:, :, components])
        is_div_or_curl = _is_div_or_curl(natural).all(axis=1)
        has_natural = ~_vanishes(natural) & (is_div_or_curl | is_laplacian)
        constraints = _unit_rows(self._constraints[:, :, components])
        has_constraint = (_is_div_or_curl(constraints) & constraints.any(axis=(2, 3))).any(axis=1)

        essential = _unit_rows(self._essential[:, :, components])
        along_normal = essential @ self._normals[:, :, None] * self._normals[:, None]
        is_wall = admits_gradients & ~_vanishes(essential) & (has_natural | (has_constraint & is_div_or_curl))
        kinds = np.select(
            [is_wall & _vanishes(along_normal), is_wall & _vanishes(essential - along_normal)],
            [ELECTRIC, MAGNETIC],
            NEITHER,
        )
        return Walls(kinds=kinds, is_implicit=np.asarray(~is_div_or_curl))


def _is_div_or_curl(coefficients: Array) -> Array:
    """Return whether each formula vanishes for the gradients of harmonic functions; shape (points, formulas).

    The coefficients have shape (points, formulas, components, axes). The Jacobian of such a gradient is symmetric
    and has no trace, so their symmetric part must be a multiple of the identity.
    """
    dim = coefficients.shape[-1]
    symmetric = coefficients + coefficients.swapaxes(2, 3)
    mean_diagonal = np.trace(symmetric, axis1=2, axis2=3)[:, :, None, None] / dim
    return np.asarray((np.abs(symmetric - mean_diagonal * np.eye(dim)) < _ALIGNMENT).all(axis=(2, 3)))


def _unit_rows(coefficients: Array) -> Array:
    """Divide the coefficients of each formula by the largest of them. They have shape (points, formulas, ...)."""
    largest = np.abs(coefficients).max(axis=tuple(range(2, coefficients.ndim)), keepdims=True)
    return coefficients / np.where(largest > 0, largest, 1)


def _vanishes(values: Array) -> Array:
    """Return whether all the values at each point are negligible. They have shape (points, ...)."""
    return np.asarray((np.abs(values) < _ALIGNMENT).all(axis=tuple(range(1, values.ndim))))
