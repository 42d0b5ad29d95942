"""This module derives the further fluxes of an equation above second order, such as the bending moment of a beam.

An equation of order m has fluxes of the levels l = 0, ..., ⌈m/2⌉ - 1, which act on the l-th normal derivative of the
test function. Level 0 is the flux F. Level l is what the highest terms c ∂^α u_j of its component F_a leave on a face
after l more integrations by parts. With e_a for one derivative along the axis a, that is

    F^l_a = (-1)^l Σ c ∂^(α - l e_a) u_j,    over the terms with |α| >= 2l and α_a >= l.

For the plate equation Δ²u = f, these are the shear force F⁰ = ∇Δu and the bending moment F¹_a = -Δu.

The method keeps each of these continuous. So if a coefficient jumps along the axis, they must be the very quantities
that the equation keeps continuous. For the beam (k w_xx)_xx = f, the flux is ∂_x M with M = k w_xx, and F¹ = -M.
"""

from __future__ import annotations

from rfpinn.formula.calculus import can_jump, expand_fluxes, partials
from rfpinn.formula.expression import Expr, balanced_reduce, field, find_nodes
from rfpinn.physics.pairing import spatial_part
from rfpinn.problem.flux_chains import crosses_jump, lowered


def level_count(order: int) -> int:
    """Return ⌈m/2⌉, which is the number of levels of an equation of order m."""
    return (order + 1) // 2


def flux_levels(flux: Expr, order: int, axis: int, dim: int, has_interface: bool) -> list[Expr] | None:
    """Return F^l_a for each level, given the component F_a with its `flux` nodes, and the equation's order.

    `has_interface` says that the equation differentiates a jump along the axis. The result is None if the
    quantities that it then keeps continuous are not those of the traces and the levels.
    """
    count = max(level_count(order), 1)
    if not has_interface or count == 1:
        return [_smooth_level(expand_fluxes(flux), level, axis, dim) for level in range(count)]
    if order % 2:
        return None

    levels = [flux]
    for level in range(1, count):
        integral = _continuous_integral(levels[-1], order - level, axis)
        if integral is None:
            return None
        levels.append(-integral)
    # The traces keep the lower derivatives continuous, so the last level must not hold the derivative of a jump.
    if any(crosses_jump(flux_node, axis) for flux_node in find_nodes([levels[-1]], "flux")):
        return None
    return [expand_fluxes(level_flux) for level_flux in levels]


def _smooth_level(flux: Expr, level: int, axis: int, dim: int) -> Expr:
    """Return F^l_a, given the component F_a."""
    if level == 0:
        return flux
    addends = []
    for variable, coefficient in partials(flux).items():
        if variable.op != "field":
            continue
        index, derivative = variable.value
        if len(spatial_part(derivative, dim)) >= 2 * level and derivative.count(axis) >= level:
            addends.append(coefficient * field(index, lowered(derivative, axis, times=level)))
    return balanced_reduce("add", addends) * (-1.0) ** level


def _continuous_integral(flux: Expr, order: int, axis: int) -> Expr | None:
    """Return Σ c G over the highest terms c ∂_a G of a flux, which is of this order. Return None if some c jumps."""
    terms = []
    for variable, coefficient in partials(flux).items():
        if crosses_jump(variable, axis):
            terms.append((coefficient, variable.args[0]))
        elif variable.op == "field" and variable.value[1].count(axis) == order:
            index, derivative = variable.value
            terms.append((coefficient, field(index, lowered(derivative, axis))))
    if not terms or any(can_jump(coefficient, axis) for coefficient, _ in terms):
        return None
    return balanced_reduce("add", [coefficient * argument for coefficient, argument in terms])
