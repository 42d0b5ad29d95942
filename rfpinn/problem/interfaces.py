"""This module derives the transmission conditions: the quantities that are continuous across a face.

For an equation of order m along an axis, u and its first m - 1 derivatives along that axis are continuous.
That changes where a coefficient jumps. In d(k u_x)/dx = f with a discontinuous k, the flux k u_x is
continuous and u_x is not. The parser therefore does not expand a derivative of something that jumps, but
keeps it as a `flux` node, whose argument is the flux and whose value is the axis.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from rfpinn.errors import InputError
from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.expression import ZERO, Expr, balanced_reduce, field, find_nodes, substitute


def derivative_orders(formulas: Iterable[Expr], axis: int) -> dict[int, int]:
    """Map each component in the formulas to the highest order of its derivatives along the axis."""
    orders: dict[int, int] = {}
    for symbol in find_nodes(map(expand_fluxes, formulas), "field"):
        index, derivative = symbol.value
        orders[index] = max(orders.get(index, 0), derivative.count(axis))
    return orders


def continuous_across(equations: Sequence[Expr], axis: int) -> list[Expr]:
    """Return the formulas that are equal on both sides of a face normal to the axis.

    These are each component and its derivatives below the equations' order, followed by the fluxes.
    A flux such as k u_x replaces the derivative u_x in it. An `InputError` is raised if the equations
    differentiate a jump in a way that defines no flux.
    """
    continuous_count = derivative_orders(equations, axis)
    fluxes = [flux for equation in equations for flux in _nested_fluxes(equation, axis)]
    for flux in fluxes:
        for index, order_in_flux in derivative_orders([flux], axis).items():
            # A flux replaces the component's own value only at first order, as in d(c u)/dx.
            if order_in_flux > 0 or continuous_count[index] == 1:
                continuous_count[index] = min(continuous_count[index], order_in_flux)
    derivatives = [
        field(index, (axis,) * order)
        for index in sorted(continuous_count)
        for order in range(continuous_count[index])
    ]
    return list(dict.fromkeys(derivatives + fluxes))


def _nested_fluxes(formula: Expr, axis: int) -> list[Expr]:
    """Return the formula's flux along the axis, then the flux within that, and so on.

    The formula c dF/dx + ... has the flux F, and Σ c_i dF_i/dx + ... has the flux Σ c_i F_i.
    For the beam (k u_xx)_xx, the result is the shear force (k u_xx)_x and the bending moment k u_xx.
    """
    coefficients = {
        symbol: partial
        for symbol, partial in partials(formula).items()
        if symbol.op == "flux" and symbol.value == axis
    }
    if not coefficients:
        return []
    if not _is_in_divergence_form(formula, coefficients, axis):
        raise InputError(
            "the derivative of a jump has no meaning in this form; "
            "gather the highest derivatives across it under one div(...), as in div(k*grad(u))"
        )
    if len(coefficients) == 1:
        (flux_node,) = coefficients
        flux = flux_node.args[0]
    else:
        flux = balanced_reduce(
            "add", [factor * flux_node.args[0] for flux_node, factor in coefficients.items()]
        )
    return [expand_fluxes(flux), *_nested_fluxes(flux, axis)]


def _is_in_divergence_form(formula: Expr, coefficients: Mapping[Expr, Expr], axis: int) -> bool:
    """Return whether the `flux` nodes, which map to their coefficients, define one flux that is continuous."""
    if not any(flux_node.has_field for flux_node in coefficients):
        return False
    if find_nodes(coefficients.values(), "flux"):  # The formula is not linear in them.
        return False
    if len(coefficients) > 1 and any(factor.has_jump for factor in coefficients.values()):
        return False

    # No derivative of the highest order may stand outside the flux.
    highest_orders = derivative_orders([formula], axis)
    remainder = substitute(formula, dict.fromkeys(coefficients, ZERO))
    for symbol in find_nodes([expand_fluxes(remainder)], "field"):
        index, derivative = symbol.value
        order = derivative.count(axis)
        # A mixed derivative of first order across the jump, as in elasticity, stays finite there.
        stays_finite = order == 0 or (order == 1 and len(derivative) > 1)
        if not stays_finite and order == highest_orders[index]:
            return False
    return True


def require_divergence_form(equation: Expr) -> None:
    """Refuse an equation that differentiates a jump without defining a continuous flux."""
    for axis in {flux_node.value for flux_node in find_nodes([equation], "flux")}:
        _nested_fluxes(equation, axis)
