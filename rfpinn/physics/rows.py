"""This module places an operator at points, and evaluates its residual and its partials there.

Each pair of a formula and a point is one row of a collocation system, which gives the module its name. All
values here are in the user's units. Points have shape (points, coordinates).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import LAPLACIAN, Derivative, DerivativeKey
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator

EQUATION = "equation"
"""Rows of this kind enforce the differential equations."""
CONDITION = "condition"
"""Rows of this kind enforce a boundary, initial or periodic condition."""
OBSERVED = "observed"
"""Rows of this kind compare a field with its observations."""

FieldDerivatives: TypeAlias = Mapping[DerivativeKey, Array]
"""Each key (field, derivative) that an operator reads has values of shape (points,)."""


@dataclass(frozen=True)
class CollocationRows:
    """CollocationRows are a block of rows that ask an operator F to vanish at some points x.

    The residual is F(x), or F(x) - F(x') for a periodic condition, or F(x) - y if there are targets y.
    """

    kind: str
    """The kind is `EQUATION`, `CONDITION` or `OBSERVED`."""
    operator: Operator
    nodes: Nodes
    periodic_images: Nodes | None = None
    """A periodic condition has here the image x' of each point on the opposite side."""
    targets: Array | None = None
    """The targets y have shape (formulas, points)."""

    @property
    def sides(self) -> list[Nodes]:
        """Return the sets of points at which the operator is evaluated: x, and x' if there is one."""
        return [self.nodes] if self.periodic_images is None else [self.nodes, self.periodic_images]

    def __getitem__(self, selection: Array | slice) -> CollocationRows:
        """Return the rows at some of the points."""
        images = None if self.periodic_images is None else self.periodic_images[selection]
        targets = None if self.targets is None else self.targets[:, selection]
        return replace(self, nodes=self.nodes[selection], periodic_images=images, targets=targets)

    def chunks(self, size: int) -> Iterator[CollocationRows]:
        """Split the rows into the fewest blocks of at most `size` points, all of nearly equal length."""
        point_count = len(self.nodes)
        chunk_count = (point_count + size - 1) // size
        edges = np.linspace(0, point_count, chunk_count + 1).astype(int)
        return (self[start:stop] for start, stop in pairwise(edges))


@dataclass(frozen=True)
class Partials:
    """Partials linearise an operator's formulas F_r at some points, by their values and their partial derivatives.

    A partial has shape (points,), or is a scalar if it is the same at all points. One that is identically
    zero has no entry.
    """

    values: Array
    """The values F_r have shape (formulas, points)."""
    fields: dict[tuple[int, int], dict[Derivative, Array]]
    """The entry [r, f][α] is ∂F_r/∂(D^α u_f), for field f and derivative α."""
    unknowns: dict[tuple[int, int], Array]
    """The entry [r, j] is ∂F_r/∂θ_j, for the unknown constant θ_j."""

    def gains(self, frequencies: Array, field_count: int, space_dim: int) -> Array:
        """Return how far each formula moves when one field is perturbed by a wave of unit amplitude.

        For a wave with angular frequency k_a along axis a, the gain of formula r to field f is

            G_rf = sqrt(Σ_α (k^α ∂F_r/∂(D^α u_f))²),

        where k^α is the product of the frequencies along the axes of α, and Σ_a k_a² for the Laplacian. This
        is the size of the linearised operator's Fourier symbol, with the terms added in squares so that they
        cannot cancel.

        Args:
            frequencies: They have shape (points, coordinates) or (1, coordinates), in radians per unit.
            field_count: The problem has this many fields.
            space_dim: The Laplacian sums over this many axes.

        Returns:
            The gains have shape (formulas, fields, points).
        """
        formula_count, point_count = self.values.shape
        squares = np.zeros((formula_count, field_count, point_count))
        for row_and_field, by_derivative in self.fields.items():
            for derivative, partial in by_derivative.items():
                if derivative == LAPLACIAN:
                    symbol = (frequencies[:, :space_dim] ** 2).sum(axis=1)
                else:
                    symbol = frequencies[:, list(derivative)].prod(axis=1)
                squares[row_and_field] += (partial * symbol) ** 2
        return np.sqrt(squares)

    def coefficient(self, row: int, field: int, axis: int, order: int, space_dim: int) -> Array:
        """Return the coefficient of ∂^order u_field / ∂x_axis^order in one formula; shape (points,).

        A second derivative along one of the first `space_dim` axes includes the Laplacian's coefficient.
        """
        by_derivative = self.fields.get((row, field), {})
        coefficient = by_derivative.get((axis,) * order, 0.0)
        if order == 2 and axis < space_dim:
            coefficient = coefficient + by_derivative.get(LAPLACIAN, 0.0)
        return np.broadcast_to(coefficient, self.values.shape[1])


def stack_outputs(outputs: list[Any], count: int) -> Array:
    """Stack a program's outputs, some of which may be scalars, into shape (outputs, count)."""
    stack = np.empty((len(outputs), count))
    for row, output in zip(stack, outputs, strict=True):
        row[:] = output
    return stack


class BoundOperator:
    """A BoundOperator evaluates an operator at fixed points. What the points alone determine is computed once.

    Without `has_partials` that takes less work, and only `values` may be called.
    """

    def __init__(
        self, operator: Operator, points: Array, normals: Array | None = None, has_partials: bool = True
    ) -> None:
        self.operator = operator
        self.points = points
        program = operator.partials_program if has_partials else operator.value_program
        self._bound = program.bind(points, normals)

    def derivatives(self, function: DiscreteFunction) -> FieldDerivatives:
        """Return the derivatives of a function's fields that the operator reads."""
        return function.derivatives(self.points, self.operator.keys)

    def values(self, derivatives: FieldDerivatives, unknowns: Array) -> Array:
        """Return the formulas for these fields and unknown constants; shape (formulas, points)."""
        outputs = self.operator.value_program.run(self._bound, derivatives, unknowns)
        return stack_outputs(outputs, len(self.points))

    def partials(self, derivatives: FieldDerivatives, unknowns: Array) -> Partials:
        """Return the formulas and their partials for these fields and unknown constants."""
        operator = self.operator
        outputs = operator.partials_program.run(self._bound, derivatives, unknowns)
        formula_count = len(operator.names)
        by_field: dict[tuple[int, int], dict[Derivative, Array]] = {}
        by_unknown: dict[tuple[int, int], Array] = {}
        for (row, variable), partial in zip(operator.partial_labels, outputs[formula_count:], strict=True):
            if variable.op == "field":
                field, derivative = variable.value
                by_field.setdefault((row, field), {})[derivative] = partial
            else:
                by_unknown[row, variable.value] = partial
        values = stack_outputs(outputs[:formula_count], len(self.points))
        return Partials(values=values, fields=by_field, unknowns=by_unknown)


def formula_values(
    operator: Operator, function: DiscreteFunction, points: Array, normals: Array | None = None
) -> Array:
    """Apply an operator to a discrete function; the result has shape (formulas, points)."""
    bound = BoundOperator(operator, points, normals, has_partials=False)
    return bound.values(bound.derivatives(function), function.unknowns)


def residual_from_sides(rows: CollocationRows, sides: Sequence[Array]) -> Array:
    """Return the residual, given the operator's values on each of `rows.sides`; shape (formulas, points)."""
    residual = sides[0] - sides[1] if len(sides) == 2 else sides[0]
    return residual if rows.targets is None else residual - rows.targets


def residual_of(rows: CollocationRows, function: DiscreteFunction) -> Array:
    """Return a discrete function's residual in the rows; shape (formulas, points)."""
    sides = [formula_values(rows.operator, function, nodes.points, nodes.normals) for nodes in rows.sides]
    return residual_from_sides(rows, sides)


def linearise_operator(
    operator: Operator, function: DiscreteFunction, points: Array, normals: Array | None = None
) -> Partials:
    """Return an operator's values and partials at a discrete function."""
    bound = BoundOperator(operator, points, normals)
    return bound.partials(bound.derivatives(function), function.unknowns)


def linearise_rows(rows: CollocationRows, function: DiscreteFunction) -> Partials:
    """Return the residual and the partials, at a discrete function, of rows that are not periodic."""
    partials = linearise_operator(rows.operator, function, rows.nodes.points, rows.nodes.normals)
    if rows.targets is not None:
        partials.values[:] -= rows.targets
    return partials
