"""This module derives the transmission conditions: the quantities that are continuous across a face.

For an equation of order m along an axis, u and its first m - 1 derivatives along that axis are continuous.
That changes where a coefficient jumps. In d(k u_x)/dx = f with a discontinuous k, the flux k u_x is
continuous and u_x is not. The parser therefore does not expand a derivative of something that jumps, but
keeps it as a `flux` node, whose argument is the flux and whose value is the axis.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula.calculus import expand_fluxes, jump_predicates, partials
from rfpinn.formula.expression import ZERO, Expr, balanced_reduce, field, find_nodes, substitute
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.breakpoints import (
    aligned_axis,
    comparison_switches,
    find_breakpoints,
    is_curved_interface,
    switching_functions,
)

_CONTINUITY_PROBES = 64
"""A piecewise formula is compared on both sides of each breakpoint at this many random points."""

_CONTINUITY_TOLERANCE = 1e-7
"""The formula counts as continuous if the two sides agree to this fraction of its size."""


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


def expand_continuous_fluxes(equation: Expr, region: Region) -> Expr:
    """Expand the `flux` nodes of data that are defined piecewise, but do not in fact jump."""
    while True:
        for flux_node in find_nodes([equation], "flux"):
            if _has_continuous_data(flux_node, region):
                equation = substitute(equation, {flux_node: expand_fluxes(flux_node)})
                break  # The substitution changes the nodes around this one, so the search starts again.
        else:
            return equation


def _has_continuous_data(flux_node: Expr, region: Region) -> bool:
    """Return whether the node differentiates known data that agree on both sides of every breakpoint."""
    if flux_node.has_field:
        return False
    axis = flux_node.value
    data = expand_fluxes(flux_node.args[0])
    if data.has_state or find_nodes([flux_node.args[0]], "flux"):
        return False
    crossed = [switch for switch in switching_functions(jump_predicates(data)) if switch.axes >> axis & 1]
    if any(aligned_axis(switch) is None for switch in crossed):
        return False

    unit_points = np.random.default_rng(0).random((_CONTINUITY_PROBES, region.dim))
    points = region.lo + unit_points * (region.hi - region.lo)
    size = np.nanmax(np.abs(evaluate(data, points)), initial=0)
    for position in find_breakpoints([data], region).get(axis, []):
        points[:, axis] = position - region.boundary_tolerance[axis]
        below = evaluate(data, points).copy()
        points[:, axis] = position + region.boundary_tolerance[axis]
        above = evaluate(data, points)
        if not np.allclose(below, above, rtol=_CONTINUITY_TOLERANCE, atol=_CONTINUITY_TOLERANCE * size):
            return False
    return True


def require_stationary_jumps(equation: Expr, region: Region) -> None:
    """Refuse a derivative across a jump that element faces or cut cells cannot follow."""
    for flux_node in find_nodes([equation], "flux"):
        axis = flux_node.value
        for switch in comparison_switches(jump_predicates(flux_node.args[0])):
            is_crossed = switch.has_field or switch.axes >> axis & 1
            if is_crossed and aligned_axis(switch) is None and not is_curved_interface(switch, region):
                raise InputError(
                    "a derivative is taken across a jump that moves, with time, a parameter or the solution, or that "
                    "follows no smooth formula of two or three coordinates; smooth this one, for instance with tanh"
                )


def require_divergence_form(equation: Expr) -> None:
    """Refuse an equation that differentiates a jump without defining a continuous flux."""
    for axis in {flux_node.value for flux_node in find_nodes([equation], "flux")}:
        _nested_fluxes(equation, axis)
