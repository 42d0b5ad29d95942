"""This module rewrites nested derivatives across a jump, so that each shows the quantity that it keeps continuous.

The rewritten formula has the same value away from the jumps.

**Mixed derivatives.** If G jumps along x and not along y, then the delta of ∂_y ∂_x G belongs to the flux along x.
So the term is written ∂_x ∂_y G. That is how a plate's twisting moment enters its effective shear force.

**Potentials that jump.** In a flux such as D (p_x + β p V_x), the delta of V_x must be cancelled by one in p_x. Across
a thin smooth step of V, the flux stays finite only if p exp(βV) is constant. So that is the continuous quantity, and
p_x is expressed through its derivative. Likewise u + βV is continuous in the flux k (u_x + β V_x).
"""

from __future__ import annotations

from rfpinn.formula.calculus import can_jump, expand_fluxes, partials, smooth_derivative
from rfpinn.formula.expression import ZERO, Expr, apply, balanced_reduce, field, find_nodes, node, substitute
from rfpinn.formula.factors import factorise, multiply, product
from rfpinn.problem.flux_chains import crosses_jump


def with_explicit_fluxes(formula: Expr) -> Expr:
    """Return the formula with its mixed derivatives commuted, and its potentials absorbed."""
    # A flux can occur outside its derivative too, as in the term F / r of a polar divergence.
    absorbed = {
        flux_node.args[0]: flux
        for flux_node in find_nodes([formula], "flux")
        if (flux := _with_potential_absorbed(flux_node.args[0], flux_node.value))
    }
    formula = substitute(formula, absorbed)

    rewritten: dict[Expr, Expr] = {}
    for flux_node in find_nodes([formula], "flux"):
        argument = substitute(flux_node.args[0], rewritten)
        axis = flux_node.value
        commuted = None if can_jump(argument, axis) else _commuted(argument, axis)
        rewritten[flux_node] = commuted or node("flux", (argument,), axis)
    return substitute(formula, rewritten)


def _commuted(formula: Expr, axis: int) -> Expr | None:
    """Return the derivative along an axis without jumps, with the derivatives across jumps taken last.

    Return None if the formula has no such derivative, or if one has a coefficient that jumps.
    """
    coefficients = {
        variable: coefficient
        for variable, coefficient in partials(formula).items()
        if crosses_jump(variable, variable.value)
    }
    if not coefficients or any(factor.has_jump or factor.has_field for factor in coefficients.values()):
        return None
    addends = []
    for flux_node, coefficient in coefficients.items():
        (argument,) = flux_node.args
        inner = _commuted(argument, axis) or smooth_derivative(expand_fluxes(argument), axis)
        if inner is not ZERO:
            addends.append(coefficient * node("flux", (inner,), flux_node.value))
        addends.append(smooth_derivative(coefficient, axis) * flux_node)
    remainder = substitute(formula, dict.fromkeys(coefficients, ZERO))
    if remainder is not ZERO:
        addends.append(node("flux", (remainder,), axis))
    return balanced_reduce("add", addends)


def _with_potential_absorbed(flux: Expr, axis: int) -> Expr | None:
    """Return a flux A u_x + Σ B_k ∂_x V_k + ..., with data V_k that jump, in terms of its continuous quantity.

    Return None if the flux has no such terms, or if the B_k / A are not all β_k or all β_k u, with continuous β_k.
    """
    by_variable = partials(flux)
    steps = {variable: factor for variable, factor in by_variable.items() if crosses_jump(variable, axis)}
    potentials = [_additive_data(step.args[0]) for step in steps]
    if not steps or ZERO in potentials:
        return None
    slopes = [variable for variable in by_variable if variable.op == "field" and variable.value[1] == (axis,)]
    if len(slopes) > 1 or any(step.has_field for step in steps):
        # Among the slopes of several fields, that of the drifting one balances the delta.
        drifting = find_nodes(steps.values(), "field")
        slopes = [slope for slope in slopes if field(slope.value[0]) in drifting]
    if len(slopes) != 1:
        return None

    (slope,) = slopes
    value = field(slope.value[0])
    ratios = [multiply(factorise(factor), factorise(by_variable[slope]), -1) for factor in steps.values()]
    powers = {ratio.pop(value, 0) for ratio in ratios}
    strengths = [product(ratio) for ratio in ratios]
    if powers not in ({0}, {1}) or not all(_is_continuous_strength(beta, value, axis) for beta in strengths):
        return None
    potential = balanced_reduce(
        "add", [beta * data for beta, data in zip(strengths, potentials, strict=True)]
    )
    quantity = value + potential if powers == {0} else value * apply("exp", potential)

    # Away from the jump, ∂_x Q = (∂Q/∂u) u_x + remainder.
    remainder = substitute(smooth_derivative(expand_fluxes(quantity), axis), {slope: ZERO})
    new_slope = (node("flux", (quantity,), axis) - remainder) / partials(quantity)[value]
    return substitute(flux, {slope: new_slope} | {step: expand_fluxes(step) for step in steps})


def _additive_data(formula: Expr) -> Expr:
    """Return V if a formula is V + Σ c_j u_j, for data V and continuous c_j, and otherwise zero."""
    coefficients = {symbol: factor for symbol, factor in partials(formula).items() if symbol.op != "unknown"}
    for symbol, factor in coefficients.items():
        if symbol.op != "field" or symbol.value[1] or factor.has_field or factor.has_jump:
            return ZERO
    return substitute(formula, dict.fromkeys(coefficients, ZERO))


def _is_continuous_strength(strength: Expr, value: Expr, axis: int) -> bool:
    """Return whether a factor β holds no jump along the axis, no derivative, and not the field that jumps."""
    symbols = find_nodes([strength], "field")
    return not can_jump(strength, axis) and not any(symbol is value or symbol.value[1] for symbol in symbols)
