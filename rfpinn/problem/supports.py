"""This module finds the supports: conditions inside the domain that carry a reaction.

A condition inside the domain may stand in for one that the boundary lacks, as in a multipoint problem. The equations
then hold across it. But if the boundary has all its conditions, they can hold there only by accident. A condition on
a value is then a support, such as that of a continuous beam. It exerts whatever force it takes, so the flux may jump.

For an equation of order 2m, a support can give the field and its derivatives below order m. So a beam may be clamped
inside its span, and then the bending moment jumps too. A condition on a higher derivative is no support.

The hinge of a beam is the one exception. It gives w_xx, and so the bending moment, and there the slope may jump.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.expression import ZERO, Expr, field, find_nodes
from rfpinn.formula.program import generic_values
from rfpinn.problem.places import BOUNDARY, Clause
from rfpinn.problem.problem import Problem

_BEAM_ORDER = 4
"""The equation of a beam has this order in space."""
_BOUNDARY_PROBES = 128
"""The conditions on the boundary are counted at this many points for each shape."""
_MIN_AXIS_EXPONENT = 0.99
"""The ratio b d / a counts as one above this, since rounding blurs so small a distance d."""


@dataclass(frozen=True)
class Support:
    """A Support prescribes a field, or one of its normal derivatives, on a slice through the domain."""

    condition: int
    """This is the index of the condition among the problem's."""
    clause: Clause
    """The support is this part of the condition's place."""
    symbol: Expr
    """The condition is linear in this `field` node, and holds no other."""
    is_hinge: bool
    """A hinge prescribes the second derivative of a beam, and frees its slope."""

    @property
    def trace(self) -> tuple[int, int]:
        """The support prescribes, or the hinge frees, this field's normal derivative of this order."""
        index, derivative = self.symbol.value
        return index, 1 if self.is_hinge else len(derivative)


def find_supports(
    problem: Problem, orders_along: Callable[[int], list[int]], slits: Sequence[Clause]
) -> list[Support]:
    """Return the conditions that can be supports. `orders_along` gives each component's order along an axis.

    A slice that has as many conditions as a boundary is a slit, and is left out.
    """
    inner = [
        (index, clause)
        for index, condition in enumerate(problem.conditions)
        for clause in condition.place
        if clause in slits or _is_inner_point(problem, clause)
    ]

    supports: list[Support] = []
    for place in dict.fromkeys(clause for _, clause in inner):
        (axis,) = place.fixed
        orders = orders_along(axis)
        indices = [index for index, clause in inner if clause == place]
        if place in slits and len(indices) >= sum((order + 1) // 2 for order in orders):
            continue
        found = [support for index in indices if (support := _as_support(problem, index, place, orders))]
        if len({support.trace for support in found}) < len(indices):
            return []  # Some condition here is no support, or two of them concern one trace.
        supports += found
    if not supports or _is_mechanism(problem, supports):
        return []
    return supports if _has_all_boundary_conditions(problem, orders_along) else []


def _is_mechanism(problem: Problem, supports: Sequence[Support]) -> bool:
    """Return whether hinges would let a static beam move without bending. Such a condition is then no hinge.

    A beam with h hinges has 2 + h such motions, and each condition on its value or its slope holds one of them.
    A foundation, a tension or inertia resists them all.
    """

    def holds_low_derivative(formula: Expr) -> bool:
        symbols = find_nodes([expand_fluxes(formula)], "field")
        return any(symbol.value[1].count(0) < 2 for symbol in symbols)

    hinge_count = sum(support.is_hinge for support in supports)
    if not hinge_count or any(condition.residual is None for condition in problem.conditions):
        return False
    (equation, *others) = problem.equations
    has_tension = field(0, (0, 0)) in partials(equation)
    if others or has_tension or holds_low_derivative(equation):
        return False
    restraint_count = sum(
        2 if clause.surfaces and not clause.fixed else 1
        for condition in problem.conditions
        if condition.residual is not None and holds_low_derivative(condition.residual)
        for clause in condition.place
    )
    return restraint_count < 2 + hinge_count


def _is_inner_point(problem: Problem, clause: Clause) -> bool:
    """Return whether a clause is a point inside a domain of one dimension."""
    region = problem.region
    if region.shape_dim != 1 or clause.surfaces or set(clause.fixed) != {0}:
        return False
    return not region.outward_sign(np.array([[clause.fixed[0]]]), np.ones((1, 1)))[0]


def _as_support(problem: Problem, condition: int, place: Clause, orders: Sequence[int]) -> Support | None:
    """Return the support that imposes a condition on a slice, or None if none can. The `orders` are across it."""
    residual = problem.conditions[condition].residual
    if residual is None or find_nodes([residual], "normal"):
        return None
    symbols = find_nodes([residual], "field")
    if len(symbols) != 1:
        return None
    (symbol,) = symbols
    index, derivative = symbol.value
    coefficient = partials(residual).get(symbol)
    is_linear = coefficient is not None and not coefficient.has_field
    is_essential = set(derivative) <= set(place.fixed) and len(derivative) < orders[index] // 2
    is_hinge = problem.region.shape_dim == 1 and orders[index] == _BEAM_ORDER and derivative == (0, 0)
    return Support(condition, place, symbol, is_hinge) if is_linear and (is_essential or is_hinge) else None


def _has_all_boundary_conditions(problem: Problem, orders_along: Callable[[int], list[int]]) -> bool:
    """Return whether each point of the boundary has conditions for half the orders, or is periodic or an axis."""
    region = problem.region
    count = _BOUNDARY_PROBES * len(region.used_shapes)
    points = Clause((BOUNDARY,)).sample(region, count, "sobol", np.random.default_rng(0)).points
    given = np.zeros(len(points))
    for condition in problem.conditions:
        holds = np.any([clause.matches(region, points) for clause in condition.place], axis=0)
        given[holds] += 1 if condition.periodic_axis is None else np.inf
    orders = np.max([orders_along(axis) for axis in range(region.shape_dim)], axis=0)
    lacking = points[2 * given < orders.sum()]
    return all(orders.tolist() == [2] and _is_axis(problem, point) for point in lacking)


def _is_axis(problem: Problem, point: Array) -> bool:
    """Return whether boundedness is the condition at an end of an interval, as it is on an axis.

    At the distance d from the end, a u_dd + b u_d + ... = 0 has an unbounded solution if b d / a is at least one.
    """
    region = problem.region
    if region.shape_dim != 1:
        return False
    step = -region.probe_step[0] * region.outward_sign(point[None], np.ones((1, 1)))[0]
    coefficients = partials(expand_fluxes(problem.equations[0]))
    formulas = [coefficients.get(field(0, derivative), ZERO) for derivative in ((0, 0), (0,))]
    a, b = generic_values(formulas, (point + step * np.eye(region.dim)[0])[None])
    return bool(a and b * step / a > _MIN_AXIS_EXPONENT)
