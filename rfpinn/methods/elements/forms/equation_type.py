"""This module classifies the equations of an evolution from their formulas alone. Time stepping adapts to the type.
It also recognises an equation that only defines another field, and so cannot carry a reaction.

In each function, `equations` holds the equations in the order of the fields that test them, as `Fluxes` pairs them.
"""

from __future__ import annotations

from collections.abc import Sequence

from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.physics.fluxes import Fluxes
from rfpinn.physics.operator import Operator
from rfpinn.physics.pairing import spatial_part
from rfpinn.problem.structure import Structure


def is_parabolic(structure: Structure, fluxes: Fluxes, equations: Operator) -> bool:
    """Return whether every evolving field diffuses, and so forgets the fine detail of its past.

    A field diffuses if it is of first order in time and of second or fourth order in space, and if its own equation
    holds both of those derivatives. Uniform fields are left out.
    """
    time_axis = structure.region.space_dim
    for field, time_order in enumerate(structure.time_orders):
        if not time_order or field in structure.uniform_components:
            continue
        order = fluxes.orders[field]
        keys = [
            symbol.value for row, symbol in equations.partial_labels if row == field and symbol.op == "field"
        ]
        derivatives = [derivative for block, derivative in keys if block == field]
        has_highest_derivative = any(len(derivative) == order for derivative in derivatives)
        has_time_derivative = (time_axis,) in derivatives
        if not (time_order == 1 and order in (2, 4) and has_highest_derivative and has_time_derivative):
            return False
    return True


def has_nonlinear_leading_terms(structure: Structure, fluxes: Fluxes, equations: Operator) -> bool:
    """Return whether the coefficient of a time derivative, or of a highest derivative, depends on the solution."""
    time_axis = structure.region.space_dim
    for (row, symbol), partial in zip(equations.partial_labels, equations.partials, strict=True):
        if symbol.op == "field" and partial.has_state:
            _, derivative = symbol.value
            if time_axis in derivative or len(derivative) == fluxes.orders[row]:
                return True
    return False


def can_form_shocks(structure: Structure, fluxes: Fluxes) -> bool:
    """Return whether the wave speeds depend on the solution, with no higher derivative to smooth the waves."""
    if max(fluxes.orders) != 1:
        return False
    time_axis = structure.region.space_dim
    return any(
        fluxes.orders[row] == 1 and derivative[0] < time_axis and coefficient.has_state
        for (row, _, derivative), coefficient in fluxes.first_order_coefficients.items()
    )


def has_reaction_terms(structure: Structure, equations: Operator) -> bool:
    """Return whether some term could make a field grow at a point, with no help from neighbouring points.

    Such a term holds an evolving field with no derivative in space, and with less than its highest one in time.
    """
    time_axis = structure.region.space_dim
    return any(
        derivative.count(time_axis) == len(derivative) < structure.time_orders[field]
        for field, derivative in equations.keys
    )


def defined_fields(structure: Structure, fluxes: Fluxes, index: int) -> list[int]:
    """Return the fields that one field's equation may merely define, as m = w_xx defines m.

    They have derivatives in space elsewhere, and none here. The list is empty if the equation also holds its own
    field without a derivative in space.
    """
    keys = [symbol.value for symbol in find_nodes([expand_fluxes(fluxes.equations[index])], "field")]
    dim = structure.region.space_dim
    undifferentiated = {other for other, derivative in keys if not spatial_part(derivative, dim)}
    if undifferentiated & {index, structure.problem.components[index].complex_partner}:
        return []
    return sorted(other for other in undifferentiated if fluxes.orders[other])


def reaction_fields(
    structure: Structure, fluxes: Fluxes, boundary_residuals: Sequence[Expr]
) -> dict[int, int]:
    """Map fields to the others in whose equations the reactions of their pins act.

    A second-order equation cannot bear a force at a point. So in a plate that is written as m = Δw and Δm = q, a pin on
    w acts in the equation of m. If no boundary gives w, the pin only fixes its level, and w is left out.
    """
    bearers = {}
    for residual in boundary_residuals:
        (index, derivative), *further_keys = (symbol.value for symbol in find_nodes([residual], "field"))
        defined = defined_fields(structure, fluxes, index)
        if not derivative and not further_keys and len(defined) == 1:
            bearers[index] = defined[0]
    return bearers
