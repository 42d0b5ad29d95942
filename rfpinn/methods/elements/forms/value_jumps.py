"""This module defines the jump from a field to its trace, for fields that are discontinuous on an interface.

On most faces the jump is [u] = u - û. But an equation such as (k (c/S)_x)_x = 0 keeps the value Q(u; x) = c/S
continuous, and not the field. There the trace stands for the field on the face's first side, and the jump is

    [u] = (∂Q/∂u)⁻¹ (Q(u; x) - Q(û; x₁)),

where x lies just inside the element, and x₁ just inside the first side. So [u] vanishes on the exact solution and has
the units of u. Since (∂F/∂u_x) [u] = k [Q], the form is the one that Galerkin's method would have for the field Q.
For several fields, ∂Q/∂u is a matrix. For a flux Q_a of first order, as in u_t + div(V u) = 0, Q is Σ_a n_a Q_a.

The formulas read x₁ from extra coordinates, which follow the time. `face_points` supplies them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import jump_predicates, partials, smooth_derivative
from rfpinn.formula.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    balanced_reduce,
    const,
    coord,
    field,
    find_nodes,
    node,
    substitute,
)
from rfpinn.geometry.region import Region
from rfpinn.methods.elements.forms.terms import points_just_inside
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis
from rfpinn.physics.fluxes import Fluxes
from rfpinn.physics.transmission import ContinuousValues

_GRAZING_FRACTION = 1e-6
"""A flow counts as parallel to a face if its normal speed is below this fraction of its speed. The normals of a curved
interface are known to far better than this."""

Matrix: TypeAlias = list[list[Expr]]


def face_points(faces: QuadratureBasis, fluxes: Fluxes) -> Array:
    """Return the points at which the faces evaluate their formulas.

    They have the shape (points, axes). If a field can jump, a column for the time and the point x₁ are appended.
    """
    points = points_just_inside(faces)
    if not fluxes.continuous_values:
        return points
    # The basis was given the nodes of the first sides of all faces, and then those of the second sides.
    by_node = np.empty((faces.node_indices.max() + 1, points.shape[1]))
    by_node[faces.node_indices] = points
    on_first_side = by_node[faces.node_indices % (len(by_node) // 2)]
    return np.column_stack([points, np.zeros(len(points)), on_first_side])


def value_jump(
    fluxes: Fluxes, trace_blocks: Mapping[tuple[int, int], int], region: Region, index: int, time_order: int
) -> Expr:
    """Return the formula of a field's jump [u], or of one of its derivatives in time."""
    jump = field(index) - field(trace_blocks[index, 0])
    for values in fluxes.continuous_values:
        if index in values.fields:
            jump = _interface_jump(values, trace_blocks, region, index, otherwise=jump)
    for _ in range(time_order):
        jump = smooth_derivative(jump, region.space_dim, fixed_normal=True)
    return jump


def _interface_jump(
    values: ContinuousValues,
    trace_blocks: Mapping[tuple[int, int], int],
    region: Region,
    index: int,
    otherwise: Expr,
) -> Expr:
    """Return the formula that is a field's jump on the interfaces of the values, and `otherwise` on the other faces."""
    dim = region.space_dim
    to_first_side = {coord(axis): coord(dim + 1 + axis) for axis in range(dim)}
    to_traces = to_first_side | {field(other): field(trace_blocks[other, 0]) for other in values.fields}
    own_values = _normal_values(values)
    rows, fields = _coupled_block(own_values, values.fields, index)
    own_values = [own_values[row] for row in rows]
    jacobian = _jacobian(own_values, fields)
    determinant = _determinant(jacobian)

    if values.is_advected:
        # The flux says something about the field only where the flow passes from one side to the other.
        speeds = [
            apply("abs", _determinant(_jacobian([formulas[row] for row in rows], fields)))
            for formulas in values.by_axis.values()
        ]
        grazing_speed = balanced_reduce("add", speeds) * _GRAZING_FRACTION
        is_regular = apply("lt", grazing_speed**2, determinant * substitute(determinant, to_traces))
    else:
        is_regular = _is_nonzero(determinant)
    applies = apply("and", _is_on_interface(values, to_first_side, region), is_regular)

    # By Cramer's rule, the differences take the place of the field's column.
    column = fields.index(index)
    replaced = [
        [*row[:column], value - substitute(value, to_traces), *row[column + 1 :]]
        for row, value in zip(jacobian, own_values, strict=True)
    ]
    jump = _determinant(replaced) / apply("where", applies, determinant, ONE)
    return apply("where", applies, jump, otherwise)


def _normal_values(values: ContinuousValues) -> Sequence[Expr]:
    """Return the values that all axes share, or else the normal components Σ_a n_a Q_a."""
    distinct = set(values.by_axis.values())
    if len(distinct) == 1:
        return distinct.pop()
    return [
        balanced_reduce(
            "add", [node("normal", (), axis) * formulas[row] for axis, formulas in values.by_axis.items()]
        )
        for row in range(len(values.fields))
    ]


def _is_on_interface(values: ContinuousValues, to_first_side: Mapping[Expr, Expr], region: Region) -> Expr:
    """Return the predicate that a point is on a face across the values' axes, and that the data can differ at x₁.

    They can if a switch lies between the two points, or if the face is periodic.
    """
    predicates = dict.fromkeys(
        predicate for formula in values.formulas for predicate in jump_predicates(formula)
    )
    indicators = [apply("where", predicate, ONE, ZERO) for predicate in predicates]
    differences = [_is_nonzero(indicator - substitute(indicator, to_first_side)) for indicator in indicators]
    for axis in values.by_axis:
        distance = apply("abs", coord(axis) - to_first_side[coord(axis)])
        differences.append(apply("lt", const((region.hi[axis] - region.lo[axis]) / 2), distance))
    crossings = [_is_nonzero(node("normal", (), axis)) for axis in values.by_axis]
    return apply("and", balanced_reduce("or", differences), balanced_reduce("or", crossings))


def _is_nonzero(formula: Expr) -> Expr:
    return apply("lt", ZERO, apply("abs", formula))


def _coupled_block(
    formulas: Sequence[Expr], fields: Sequence[int], index: int
) -> tuple[list[int], list[int]]:
    """Return the rows and the fields of the diagonal block of ∂Q/∂u that holds one field.

    The determinant of the whole matrix would overflow for many species, each with its own value.
    """
    fields_by_row = [
        {symbol.value[0] for symbol in find_nodes([formula], "field")} & set(fields) for formula in formulas
    ]
    block = {index}
    for _ in fields:
        block = block.union(*(row_fields for row_fields in fields_by_row if row_fields & block))
    return [row for row, row_fields in enumerate(fields_by_row) if row_fields & block], sorted(block)


def _jacobian(formulas: Sequence[Expr], fields: Sequence[int]) -> Matrix:
    return [[partials(formula).get(field(index), ZERO) for index in fields] for formula in formulas]


def _determinant(matrix: Matrix) -> Expr:
    """Return the determinant by Laplace's expansion, in which each minor is built once."""

    @cache
    def minor(columns: tuple[int, ...]) -> Expr:
        """Return the determinant of these columns of the last rows."""
        if not columns:
            return ONE
        row = matrix[-len(columns)]
        addends = [
            row[column] * minor(columns[:position] + columns[position + 1 :]) * (-1.0) ** position
            for position, column in enumerate(columns)
            if row[column] is not ZERO
        ]
        return balanced_reduce("add", addends)

    return minor(tuple(range(len(matrix))))
