"""This module finds the quantities that one equation keeps continuous across a jump, from the outermost inward.

The derivative ∂_a G of a formula that jumps along the axis a holds a delta. An equation has none, so G must be
continuous. Then G has no delta either, so the same holds for whatever is differentiated within G. For example:

    equation            depth 1            depth 2
    (k u_x)_x = f       k u_x
    (k w_xx)_xx = f     (k w_xx)_x         k w_xx
    (k (c/S)_x)_x = f   k (c/S)_x          c/S

The *depth* of a quantity counts the derivatives along the axis that the equation takes of it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import NamedTuple

from rfpinn.errors import InputError
from rfpinn.formula.calculus import can_jump, expand_fluxes, partials, smooth_derivative
from rfpinn.formula.derivative_keys import Derivative
from rfpinn.formula.expression import ZERO, Expr, balanced_reduce, coord, field, find_nodes, substitute

NO_DIVERGENCE_FORM = (
    "the derivative of a jump has no meaning in this form; "
    "gather the highest derivatives across it under one div(...), as in div(k*grad(u)), "
    "or smooth the jump, for instance with tanh"
)


class Link(NamedTuple):
    """A Link is one continuous quantity of an equation."""

    depth: int
    formula: Expr
    """The formula keeps its `flux` nodes."""


def crosses_jump(variable: Expr, axis: int) -> bool:
    """Return whether a node is a derivative along the axis of something that can jump along it."""
    return variable.op == "flux" and variable.value == axis and can_jump(variable.args[0], axis)


def lowered(derivative: Derivative, axis: int, times: int = 1) -> Derivative:
    """Return the derivative with this many fewer differentiations along the axis."""
    first = derivative.index(axis)
    return derivative[:first] + derivative[first + times :]


def plain_symbols(formula: Expr, axis: int) -> list[Expr]:
    """Return the `field` nodes that stand outside every derivative across a jump along the axis."""
    crossing = [part for part in find_nodes([formula], "flux") if crosses_jump(part, axis)]
    # A coordinate takes the place of each derivative, since a constant could cancel the symbols beside it.
    return find_nodes([expand_fluxes(substitute(formula, dict.fromkeys(crossing, coord(axis))))], "field")


def lower_order_nodes(coefficients: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """Find the variables ∂_a H whose coefficient jumps, and which hold no delta if some inner quantity G is continuous.

    That is so if another variable holds ∂_a G, and H is G or a derivative of G along the interface. An example is the
    last term of the polar form ∂_r (k ∂_r G) + (k / r) ∂_r G. The result maps each such variable to its G.
    """
    flux_nodes = [variable for variable in coefficients if variable.op == "flux"]
    inner_nodes = find_nodes([flux_node.args[0] for flux_node in flux_nodes], "flux")
    found = {}
    for variable, inner_node in product(flux_nodes, inner_nodes):
        if variable.value != inner_node.value or not coefficients[variable].has_jump:
            continue
        (quantity,) = inner_node.args
        axes = {axis for symbol in find_nodes([variable], "field") for axis in symbol.value[1]}
        along_interface = [
            smooth_derivative(expand_fluxes(quantity), axis) for axis in axes if not can_jump(quantity, axis)
        ]
        if variable is inner_node or expand_fluxes(variable.args[0]) in along_interface:
            found[variable] = quantity
    return found


def flux_chain(
    formula: Expr,
    axis: int,
    orders: Mapping[int, int],
    has_delta: Callable[[Expr], bool] = lambda _: False,
    depth: int = 0,
) -> list[Link]:
    """Return the quantities that must be continuous if a formula at this depth is to hold no delta.

    `orders` has each component's order along the axis in the whole system of equations.
    `has_delta` tells whether a `field` node is the derivative of something that is known to jump.
    An `InputError` is raised if the formula multiplies a delta by a jump.
    """
    by_variable = partials(formula)
    coefficients = {
        variable: coefficient for variable, coefficient in by_variable.items() if crosses_jump(variable, axis)
    }
    if not coefficients:
        return []
    if not any(variable.has_field for variable in coefficients):
        raise InputError(NO_DIVERGENCE_FORM)
    is_linear = not find_nodes(coefficients.values(), "flux")
    if is_linear and _has_highest_derivative_outside(formula, coefficients, axis, orders, depth):
        raise InputError(NO_DIVERGENCE_FORM)

    # Each term c ∂_a G that holds a delta is listed as (c, G).
    lower_order = lower_order_nodes(coefficients)
    terms = [
        (coefficient, variable.args[0])
        for variable, coefficient in coefficients.items()
        if variable not in lower_order
    ]
    for symbol in filter(has_delta, plain_symbols(formula, axis)):
        if symbol not in by_variable:
            raise InputError(NO_DIVERGENCE_FORM)
        index, derivative = symbol.value
        terms.append((by_variable[symbol], field(index, lowered(derivative, axis))))
    can_add = is_linear and not any(
        factor.has_jump or _holds_jumping_field(factor, axis, has_delta) for factor, _ in terms
    )

    chain = []
    for quantity in _continuous_quantities(terms, is_linear, can_add, depth):
        chain += [Link(depth + 1, quantity), *flux_chain(quantity, axis, orders, has_delta, depth + 1)]
    if not set(lower_order.values()) <= {link.formula for link in chain}:
        raise InputError(NO_DIVERGENCE_FORM)
    return chain


def _holds_jumping_field(formula: Expr, axis: int, has_delta: Callable[[Expr], bool]) -> bool:
    """Return whether the formula holds a field, or a derivative of one, that jumps along the axis."""
    symbols = find_nodes([expand_fluxes(formula)], "field")
    return any(has_delta(smooth_derivative(symbol, axis)) for symbol in symbols)


def _continuous_quantities(
    terms: list[tuple[Expr, Expr]], is_linear: bool, can_add: bool, depth: int
) -> list[Expr]:
    """Return what must be continuous for the deltas of the terms c_k ∂_a G_k to cancel; `terms` lists the (c_k, G_k).

    That is Σ c_k G_k if the coefficients are continuous, which `can_add` says, or Σ G_k if they are all the same.
    Otherwise a flux has a meaning only if each G_k is continuous by itself, as the displacements of an elastic solid are.
    """
    coefficients = {coefficient for coefficient, _ in terms}
    if is_linear and len(coefficients) == 1:
        return [balanced_reduce("add", [argument for _, argument in terms])]
    if can_add:
        return [balanced_reduce("add", [coefficient * argument for coefficient, argument in terms])]
    if depth == 0 or not all(argument.has_field for _, argument in terms):
        raise InputError(NO_DIVERGENCE_FORM)
    return [argument for _, argument in terms]


def _has_highest_derivative_outside(
    formula: Expr, flux_nodes: Iterable[Expr], axis: int, orders: Mapping[int, int], depth: int
) -> bool:
    """Return whether a field's highest derivative along the axis stands outside the `flux` nodes."""
    remainder = substitute(formula, dict.fromkeys(flux_nodes, ZERO))
    for symbol in find_nodes([expand_fluxes(remainder)], "field"):
        index, derivative = symbol.value
        order = derivative.count(axis)
        # A first derivative across the jump stays finite if its field is continuous. The field is so if the
        # derivative is mixed, as in elasticity, or stands within a flux.
        stays_finite = order == 0 or (order == 1 and (len(derivative) > 1 or depth > 0))
        if not stays_finite and depth + order == orders[index]:
            return True
    return False
