"""This module reads the twisting moment on the free edges of a plate, and says where it gives a force.

A plate is a field w of fourth order in the plane, with an equation div div M = q for moments M that are linear in the
Hessian of w. On an edge with the normal n and the tangent t, Kirchhoff's shear force is V = (div M)·n + ∂_t M_nt.
Conditions on M_nn and V leave the solution open wherever two such edges meet. There the twisting moments add up to a
concentrated force, and the natural condition is that this force vanishes.

The equation alone does not give M_nt, because it is the same for every Poisson ratio. The condition on V does. Write
the highest terms of the equation, and those of the shear force that belongs to it, in the frame of the edge:

    a_0 w_nnnn + a_1 w_nnnt + a_2 w_nntt + a_3 w_nttt + a_4 w_tttt,        V = a_0 w_nnn + ... + b w_ntt + ...

Then M_nt = a_1 w_nn / 4 + (b - a_2 / 2) w_nt + a_3 w_tt / 4. An isotropic plate has a_2 = 2 D and b = (2 - ν) D,
which gives M_nt = (1 - ν) D w_nt. The same formula holds for each further field and each time derivative among the
highest terms, such as those of damping. In polar coordinates, all derivatives are the covariant ones.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, product
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.expression import (
    ONE,
    ZERO,
    Expr,
    balanced_reduce,
    coord,
    field,
    find_nodes,
    node,
    substitute,
)
from rfpinn.formula.program import generic_values
from rfpinn.geometry.corners import EdgeEnds
from rfpinn.numerics.precision import CANCELLATION_TOLERANCE
from rfpinn.problem.problem import Problem

PLATE_ORDER = 4
"""A plate's equation is of this order in space."""

_RIGHT_ANGLE_COSINE = 1e-8
"""Two edges meet at a right angle if the product of their normals is below this."""

_NEGLIGIBLE_SLOPE = 1e-6
"""A term in a slope is rounding if, over the region's extent, it is below this fraction of those in curvatures."""

_Quantity: TypeAlias = tuple[int, tuple[int, ...]]
"""A quantity is a field or one of its time derivatives. It is named by the field and that derivative."""


@dataclass(frozen=True, eq=False)
class FreeEdge:
    """A FreeEdge is a part of the boundary on which conditions give the shear force of some fields."""

    fields: frozenset[int]
    """The shear forces of these fields are given. The set is empty on a supported edge."""
    is_guided: bool
    """This is true if the slope is given too, as on a line of symmetry, and false if the bending moment is."""
    is_plain: bool
    """This is false if the conditions hold terms that would add to a corner's force, and that the formula above lacks:
    those of a beam along the edge, or of curved coordinates that the problem does not declare."""
    twisting_moments: tuple[Expr, ...]
    """Each equation has this M_nt as a formula of the normal, for the tangent t = (-n_y, n_x).
    In polar coordinates it is divided by r, as the strength of a point source is."""
    twist_stiffnesses: tuple[Mapping[int, Expr], ...]
    """For each equation, each field w maps to the coefficient of w_xy in M_xy. That is (1 - ν) D if it is isotropic."""


def residuals_by_index(problem: Problem) -> dict[int, Expr]:
    """Map the index of each condition that is not periodic to its residual."""
    residuals = enumerate(condition.residual for condition in problem.conditions)
    return {index: residual for index, residual in residuals if residual is not None}


def spatial_order(formula: Expr) -> int:
    """Return the highest order of the formula's derivatives along the two axes of the plane."""
    derivatives = (symbol.value[1] for symbol in find_nodes([expand_fluxes(formula)], "field"))
    return max((sum(axis < 2 for axis in derivative) for derivative in derivatives), default=0)


def may_have_free_edges(equations: Iterable[Expr], conditions: Iterable[Expr]) -> bool:
    """Return whether residuals in the plane are those of a plate with a condition on a shear force."""
    return (
        max(map(spatial_order, equations), default=0) == PLATE_ORDER
        and max(map(spatial_order, conditions), default=0) >= PLATE_ORDER - 1
    )


def _read_free_edge(
    problem: Problem, equations: Sequence[Expr], conditions: Sequence[Expr], end: EdgeEnds
) -> FreeEdge:
    """Read the edge that has the single given end, from the residuals of the conditions that hold on it."""
    frame = _EdgeFrame(problem)

    # Each row holds the coefficients of w_nnn and of w_ntt, by quantity and by the number of tangential derivatives.
    shear_rows = [frame.coefficients(condition, PLATE_ORDER - 1) for condition in conditions]
    leading_terms = [frame.coefficients(equation, PLATE_ORDER) for equation in equations]
    shear_rows += _rates_of(shear_rows, leading_terms, problem.region.space_dim)
    remainders = [{key: term for key, term in terms.items() if key[1] == 0} for terms in leading_terms]

    # Gaussian elimination combines the conditions so that they match each a_0. That leaves -b in the remainder.
    free_fields = set()
    while shear_rows:
        row = shear_rows.pop(0)
        sizes = _term_sizes(problem, row, PLATE_ORDER - 1, end)
        pivot = max((key for key in row if key[1] == 0), key=sizes.__getitem__, default=None)
        if pivot is not None and sizes[pivot] > CANCELLATION_TOLERANCE * max(sizes.values()):
            free_fields.add(pivot[0][0])
            shear_rows = [_eliminated(other, row, pivot) for other in shear_rows]
            remainders = [_eliminated(remainder, row, pivot) for remainder in remainders]

    on_values = [condition for condition in conditions if not spatial_order(condition)]
    free_fields -= {symbol.value[0] for symbol in find_nodes(on_values, "field")}

    moments = tuple(map(frame.twisting_moment, leading_terms, remainders))
    stiffnesses = tuple(map(frame.twist_stiffnesses, equations, leading_terms, remainders))
    is_guided = any(spatial_order(condition) == 1 for condition in conditions)
    is_plain = not any(_has_further_forces(problem, frame, condition, end) for condition in conditions)
    return FreeEdge(frozenset(free_fields), is_guided, is_plain, moments, stiffnesses)


def twisting_moment_on_step(problem: Problem, equation: Expr, flux: Expr, axis: int) -> Expr:
    """Return M_nt on a step whose normal is the axis, given the flux that the equation keeps continuous there."""
    frame = _EdgeFrame(problem)
    shear_force = (
        flux * coord(1 - axis) if axis in problem.scope.coordinate_system.angular_directions else flux
    )
    remainder = frame.coefficients(-shear_force, PLATE_ORDER - 1)
    moment = frame.twisting_moment(frame.coefficients(equation, PLATE_ORDER), remainder)
    return substitute(
        moment, {node("normal", (), other): ONE if other == axis else ZERO for other in range(2)}
    )


def _balanced_fields(problem: Problem, pair: EdgeEnds, first: FreeEdge, second: FreeEdge) -> frozenset[int]:
    """Return the fields whose twisting moments must balance at the vertex between two edges with the given ends.

    A support at the vertex bears any force. A guided edge is a line of symmetry, and has no twist w_nt. So there is
    nothing to balance between two such edges, or at a right angle if the twist is all that the moments hold.
    """
    fields = first.fields & second.fields
    if not fields or (first.is_guided and second.is_guided):
        return frozenset()
    is_right_angle = abs(pair.normals[0] @ pair.normals[1]) < _RIGHT_ANGLE_COSINE
    if (
        is_right_angle
        and (first.is_guided or second.is_guided)
        and _holds_only_twist(problem, pair[:1], first)
    ):
        return frozenset()
    return fields


def holds_at(problem: Problem, index: int, points: Array) -> Array:
    """Return whether a condition holds at each point of the boundary, given with shape (points, 2)."""
    points = _in_all_coordinates(problem, points)
    place = problem.conditions[index].place
    return np.any([clause.matches(problem.region, points) for clause in place], axis=0)


class FreeEdges:
    """FreeEdges reads each set of conditions that hold together only once.

    `conditions` maps the index of each condition that is not periodic to its residual.
    """

    def __init__(self, problem: Problem, equations: Sequence[Expr], conditions: Mapping[int, Expr]) -> None:
        self._conditions = conditions
        self._problem = problem
        self._equations = equations
        self._by_conditions: dict[bytes, FreeEdge] = {}

    def of(self, ends: EdgeEnds) -> list[FreeEdge]:
        """Return the edge of each end."""
        problem = self._problem
        holds = np.column_stack([holds_at(problem, index, ends.probes) for index in self._conditions])
        for position, flags in enumerate(holds):
            if flags.tobytes() not in self._by_conditions:
                end = ends[position : position + 1]
                conditions = list(compress(self._conditions.values(), flags))
                self._by_conditions[flags.tobytes()] = _read_free_edge(
                    problem, self._equations, conditions, end
                )
        return [self._by_conditions[flags.tobytes()] for flags in holds]

    def balanced_fields(self, ends: EdgeEnds) -> list[frozenset[int]]:
        """Return the fields whose twisting moments must balance at each vertex, given the ends in pairs."""
        edges = self.of(ends)
        return [
            _balanced_fields(self._problem, ends[start : start + 2], *edges[start : start + 2])
            for start in range(0, len(ends), 2)
        ]


_Coefficients: TypeAlias = dict[tuple[_Quantity, int], Expr]
"""The key (w, q) maps to the coefficient of that derivative of the quantity w which is of order q along the edge."""


class _EdgeFrame:
    """An _EdgeFrame expresses derivatives by the physical unit normal and tangent, as formulas of the normal."""

    def __init__(self, problem: Problem) -> None:
        system = problem.scope.coordinate_system
        self._radial = system.radial_axis
        self._angular = next((axis for axis in system.angular_directions if axis < 2), None)
        self.is_polar = self._angular is not None
        self._lengths = [ONE, ONE]
        """A unit step in each coordinate has this physical length."""
        self._normal = [node("normal", (), axis) for axis in range(2)]
        if self._angular is not None:
            self._lengths[self._angular] = coord(1 - self._angular)
            x, y = (component / length for component, length in zip(self._normal, self._lengths, strict=True))
            self._normal = [component / (x * x + y * y) ** 0.5 for component in (x, y)]
        self._tangent = [-self._normal[1], self._normal[0]]

    def coefficients(self, formula: Expr, order: int) -> _Coefficients:
        """Return the coefficients of the formula's derivatives of one order, by ∂_a = n_a ∂_n + t_a ∂_t."""
        addends = defaultdict(list)
        for symbol, partial in partials(expand_fluxes(formula)).items():
            if symbol.op != "field" or spatial_order(symbol) != order:
                continue
            index, derivative = symbol.value
            for is_tangential in product((False, True), repeat=order):
                factors = [
                    (self._tangent if along_edge else self._normal)[axis] * self._lengths[axis]
                    for along_edge, axis in zip(is_tangential, derivative, strict=False)
                ]
                key = ((index, derivative[order:]), sum(is_tangential))
                addends[key].append(partial * balanced_reduce("mul", factors))
        return {key: balanced_reduce("add", terms) for key, terms in addends.items()}

    def twisting_moment(self, leading: _Coefficients, remainder: _Coefficients) -> Expr:
        """Return M_nt, given the coefficients a_q of an equation and the remainder that holds -b."""
        normal = self._normal
        tangent = self._tangent
        addends = []
        for quantity in dict.fromkeys(quantity for quantity, _ in leading):
            twist = -remainder.get((quantity, 2), ZERO) - leading[quantity, 2] / 2
            addends += [
                leading[quantity, 1] / 4 * self._hessian(quantity, normal, normal),
                twist * self._hessian(quantity, normal, tangent),
                leading[quantity, 3] / 4 * self._hessian(quantity, tangent, tangent),
            ]
        return balanced_reduce("add", addends) / (self._lengths[0] * self._lengths[1])

    def twist_stiffnesses(
        self, equation: Expr, leading: _Coefficients, remainder: _Coefficients
    ) -> dict[int, Expr]:
        """Return the coefficient of w_nt in M_nt for a normal along an axis, by field and in the coordinates' units.

        That coefficient minus a_2 / 3 is the same for every normal.
        """
        by_symbol = partials(expand_fluxes(equation))
        area = self._lengths[0] * self._lengths[1]
        stiffnesses = {}
        for (index, in_time), order in leading:
            if order == 2 and not in_time:
                invariant = -remainder.get(((index, ()), 2), ZERO) - leading[(index, ()), 2] * (5 / 6)
                stiffnesses[index] = invariant / area**2 + by_symbol.get(field(index, (0, 0, 1, 1)), ZERO) / 3
        return stiffnesses

    def _hessian(self, quantity: _Quantity, left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
        """Return the second derivative of a quantity along two physical directions."""
        index, in_time = quantity
        addends = []
        for first, second in product(range(2), repeat=2):
            entry = field(index, (first, second, *in_time))
            if self._radial is not None and self._angular in (first, second):
                radius = coord(self._radial)
                if first == second:
                    entry += radius * field(index, (self._radial, *in_time))
                else:
                    entry -= field(index, (1 - self._radial, *in_time)) / radius
            addends.append(
                left[first] * right[second] * entry / (self._lengths[first] * self._lengths[second])
            )
        return balanced_reduce("add", addends)


def _rates_of(
    rows: Sequence[_Coefficients], leading_terms: Sequence[_Coefficients], time_axis: int
) -> list[_Coefficients]:
    """Return the time derivative of each row that has none, if the equations' highest terms hold one."""

    def has_rate(coefficients: _Coefficients) -> bool:
        return any(in_time for (_, in_time), _ in coefficients)

    if not any(map(has_rate, leading_terms)):
        return []
    return [
        {((index, (time_axis,)), order): entry for ((index, _), order), entry in row.items()}
        for row in rows
        if not has_rate(row)
    ]


def _eliminated(row: _Coefficients, pivot_row: _Coefficients, pivot: tuple[_Quantity, int]) -> _Coefficients:
    """Return the row minus that multiple of the pivot's row which removes its entry at the pivot."""
    if pivot not in row:
        return row
    factor = row[pivot] / pivot_row[pivot]
    keys = (key for key in {**row, **pivot_row} if key != pivot)
    return {key: row.get(key, ZERO) - factor * pivot_row.get(key, ZERO) for key in keys}


def _has_further_forces(problem: Problem, frame: _EdgeFrame, condition: Expr, end: EdgeEnds) -> bool:
    """Return whether a condition is of the plate's own order, or gives a moment that holds the slope along the edge.

    Such a slope comes from the Christoffel symbols of curved coordinates.
    """
    order = spatial_order(condition)
    if order != 2 or frame.is_polar:
        return order >= PLATE_ORDER
    slopes, curvatures = (
        _term_sizes(problem, frame.coefficients(condition, order), order, end) for order in (1, 2)
    )
    along_edge = sum(size for (_, tangential_order), size in slopes.items() if tangential_order)
    return along_edge > _NEGLIGIBLE_SLOPE * sum(curvatures.values())


def _term_sizes(
    problem: Problem, terms: _Coefficients, order: int, end: EdgeEnds
) -> dict[tuple[_Quantity, int], float]:
    """Return how large each term of one order is at an end, for a field that varies by one across the region."""
    extents = (problem.region.hi - problem.region.lo)[:2]
    across, along = (np.linalg.norm(direction * extents) for direction in (end.normals, end.tangents))
    values = generic_values(list(terms.values()), _in_all_coordinates(problem, end.probes), end.normals)
    return {
        (quantity, tangential): abs(value) / (across ** (order - tangential) * along**tangential)
        for (quantity, tangential), value in zip(terms, values, strict=True)
    }


def _holds_only_twist(problem: Problem, end: EdgeEnds, edge: FreeEdge) -> bool:
    """Return whether the twisting moments at an end vanish for the Hessians n nᵀ and t tᵀ."""
    moments = [partials(moment) for moment in edge.twisting_moments]
    terms = [term for moment in moments for term in moment.items() if spatial_order(term[0]) == 2]
    values = generic_values(
        [partial for _, partial in terms], _in_all_coordinates(problem, end.probes), end.normals
    )
    for (direction,) in (end.normals, end.tangents):
        hessian = [direction[list(symbol.value[1][:2])].prod() for symbol, _ in terms]
        if abs(values @ hessian) > _RIGHT_ANGLE_COSINE * np.abs(values).sum():
            return False
    return True


def _in_all_coordinates(problem: Problem, points: Array) -> Array:
    """Return points of the plane with time and the varied parameters at the middles of their ranges."""
    middles = (problem.region.lo + problem.region.hi)[2:] / 2
    return np.column_stack([points[:, :2], np.tile(middles, (len(points), 1))])
