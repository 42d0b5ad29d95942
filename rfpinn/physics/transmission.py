"""This module decides whether a problem's transmission conditions can be imposed, and how on faces of any direction.

`problem/interfaces.py` derives those conditions for one axis at a time. Where a field jumps, they name the values
Q(u) that are continuous in its place, such as c/S in (D S (c/S)_x)_x = 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from rfpinn.formula.calculus import expand_fluxes, jump_predicates
from rfpinn.formula.expression import Expr, find_nodes, topological_order
from rfpinn.problem.continuity import may_jump
from rfpinn.problem.flux_chains import NO_DIVERGENCE_FORM
from rfpinn.problem.interfaces import Transmission, derivative_orders, read_transmission
from rfpinn.problem.materials import curved_interface_switches
from rfpinn.problem.printing import format_formula
from rfpinn.problem.structure import Structure


class ContinuousValues(NamedTuple):
    """ContinuousValues say what is continuous in the place of some fields, on the faces across some axes."""

    fields: tuple[int, ...]
    by_axis: Mapping[int, tuple[Expr, ...]]
    """Each of the axes has one formula for each field. If the axes differ in their formulas, then these are the
    components of fluxes, and it is their normal components that are continuous."""
    is_advected: bool
    """If this is set, the fields are of first order along the axes."""

    @property
    def formulas(self) -> list[Expr]:
        return [formula for formulas in self.by_axis.values() for formula in formulas]


def transmission_refusal(structure: Structure) -> str | None:
    """Return a clause that says why the equations define no conditions across their jumps, or None if they do."""
    problem = structure.problem
    for axis, transmission in _transmissions(structure).items():
        if transmission.obstacle == NO_DIVERGENCE_FORM:
            return NO_DIVERGENCE_FORM
        if transmission.obstacle is not None:
            jump = f"the jump along {problem.coordinates[axis]}"
            if not transmission.values:
                return f"{jump} defines no flux, since {transmission.obstacle}; smooth it, for instance with tanh"
            values = " and ".join(format_formula(value, problem) for value in transmission.values)
            return (
                f"{values} must be continuous across {jump}, and {transmission.obstacle}; "
                "write all such terms inside one div(...), or make the continuous quantity a field"
            )
    return None


def continuous_values(structure: Structure) -> list[ContinuousValues] | str:
    """Return the values that replace fields on the faces in space, or a clause that says why faces cannot hold them."""
    dim = structure.region.space_dim
    transmissions = {
        axis: transmission for axis, transmission in _transmissions(structure).items() if axis < dim
    }
    # Axes share a group if they share their values. Fluxes of first order need to share only their fields.
    # So the key of a group holds its fields and its shared values, of which an advected group has none.
    groups: dict[tuple[tuple[int, ...], tuple[Expr, ...]], dict[int, tuple[Expr, ...]]] = {}
    for axis, transmission in transmissions.items():
        fields = transmission.jumping_fields
        if fields:
            is_advected = all(structure.orders_along(axis)[index] == 1 for index in fields)
            key = (fields, () if is_advected else transmission.values)
            groups.setdefault(key, {})[axis] = transmission.values

    all_values = [
        ContinuousValues(fields, by_axis, is_advected=not shared)
        for (fields, shared), by_axis in groups.items()
    ]
    for values in all_values:
        formulas = values.formulas
        text = format_formula(formulas[0], structure.problem)
        symbols = find_nodes(map(expand_fluxes, formulas), "field")
        is_square = all(len(row) == len(values.fields) for row in values.by_axis.values())
        if not is_square or any(symbol.value[1] for symbol in symbols):
            return f"{text} is continuous across a jump, and does not determine the fields there"
        if structure.problem.eigenvalue_request is not None and find_nodes(formulas, "unknown"):
            return f"{text} is continuous in the place of a field, and depends on the eigenvalue"
        if not _covers_curved_jumps(structure, values, formulas):
            return f"{text} is continuous across a curved or slanted jump along only some of the coordinates"
    return all_values


def really_jumps(structure: Structure, formula: Expr, axis: int) -> bool:
    """Return False if the formula's data are continuous along the axis, even though they may be defined piecewise."""
    periodic_axes = [condition.periodic_axis for condition in structure.problem.conditions]
    return may_jump(formula, axis, structure.region, [axis] if axis in periodic_axes else [])


def _transmissions(structure: Structure) -> dict[int, Transmission]:
    """Return the conditions for each axis along which a field jumps, or along which they meet an obstacle."""
    equations = structure.problem.equations
    transmissions = {}
    for axis in sorted({flux_node.value for flux_node in find_nodes(equations, "flux")}):
        transmission = read_transmission(equations, axis)
        if any(really_jumps(structure, formula, axis) for formula in transmission.causes):
            transmissions[axis] = transmission
    return transmissions


def _covers_curved_jumps(structure: Structure, values: ContinuousValues, formulas: list[Expr]) -> bool:
    """Return whether the values are known along every axis that crosses one of their curved jumps.

    An axis does not count if the equations that hold the values take no derivative along it.
    """
    predicates = [predicate for formula in formulas for predicate in jump_predicates(formula)]
    switches = curved_interface_switches(predicates, structure.region)
    equations = [
        equation
        for equation in structure.problem.equations
        if not set(formulas).isdisjoint(topological_order([equation]))
    ] or structure.problem.equations
    return not any(
        switch.axes >> axis & 1 and any(derivative_orders(equations, axis).values())
        for switch in switches
        for axis in set(range(structure.region.space_dim)) - set(values.by_axis)
    )
