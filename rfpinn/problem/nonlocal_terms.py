"""This module makes equations and conditions pointwise by giving each of their integrals a component.

The equation u_t = Δu - ∫u becomes u_t = Δu - I, with a new uniform component I(t) that the solver sets equal
to ∫u. The same is done for `average` and `value`.

A *constraint* is an equation of uniform components alone, such as I = 1. It usually determines an unknown
constant or a field like A(t). If there is none left for it, as when `average(p) = 0` fixes the level of a
pressure, the system has one equation too many. A Lagrange multiplier is then added as a further component,
and acts as a uniform source term in the equation of the integrated field.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rfpinn.errors import InputError
from rfpinn.formula.expression import Expr, find_nodes, substitute
from rfpinn.geometry.region import Region
from rfpinn.problem.components import Component, Role, components_in, is_uniform
from rfpinn.problem.conditions import Condition
from rfpinn.problem.level_sets import MAX_CUT_CELL_DIMENSION
from rfpinn.problem.reductions import EXTREMES, Reduction
from rfpinn.problem.variables import Variables


class Multiplier(NamedTuple):
    """A Multiplier says where one Lagrange multiplier acts."""

    constraint: int
    """This is the index of the constraint among the problem's equations."""
    field: int
    """The multiplier is a source term in the equation of the component with this index."""


class NonlocalTerms:
    """NonlocalTerms collects the integrals of one problem, and appends their components to its variables."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.reductions: dict[int, Reduction] = {}
        """The index of each added component maps to the reduction that it equals."""
        self._symbols: dict[Expr, Expr] = {}
        """Each `reduction` node maps to the symbol of its component."""

    def localise(self, formula: Expr) -> Expr:
        """Return the formula with a component in place of each reduction. Equal reductions share one."""
        reduction_nodes = find_nodes([formula], "reduction")
        for reduction_node in reduction_nodes:
            if reduction_node not in self._symbols:
                self._add_component_for(reduction_node)
        return substitute(formula, self._symbols) if reduction_nodes else formula

    def _add_component_for(self, reduction_node: Expr) -> None:
        variables = self.variables
        reduction: Reduction = reduction_node.value
        _require_solvable(reduction, variables.region)
        reduction = replace(reduction, integrand=self.localise(reduction.integrand))
        name = f"{reduction.kind}{len(self.reductions) + 1}"
        self.reductions[len(variables.components)] = reduction
        component = Component(name, Role.INTEGRAL, constant_axes=variables.spatial_axes)
        self._symbols[reduction_node] = variables.add_component(component)

        # `flux_forms` records which terms were written as divergences, and must match them after the substitution.
        coordinate_system = variables.scope.coordinate_system
        coordinate_system.flux_forms |= {
            substitute(term, self._symbols): substitute(flux_node, self._symbols)
            for term, flux_node in coordinate_system.flux_forms.items()
        }

    def add_multipliers(
        self, equations: Sequence[Expr], conditions: Sequence[Condition]
    ) -> dict[int, Multiplier]:
        """Add a Lagrange multiplier for each surplus constraint, and return them by the index of their component.

        The constraints that were written last get them, and each field's equation gets at most one.
        """
        variables = self.variables
        components = variables.components
        region = variables.region
        constraints = [
            index for index, equation in enumerate(equations) if is_uniform(equation, components, region)
        ]
        evolution_count = sum(
            is_evolution_equation(condition, components, region) for condition in conditions
        )
        undetermined_count = sum(
            component.constant_axes == variables.spatial_axes and component.role is not Role.INTEGRAL
            for component in components
        )
        surplus = len(constraints) + evolution_count - undetermined_count

        multipliers: dict[int, Multiplier] = {}
        for constraint in reversed(constraints):
            occupied = {multiplier.field for multiplier in multipliers.values()}
            available = [
                index for index in self._fields_under(equations[constraint]) if index not in occupied
            ]
            if available and len(multipliers) < surplus:
                multipliers[len(components)] = Multiplier(constraint=constraint, field=available[0])
                name = f"multiplier{len(multipliers)}"
                variables.add_component(
                    Component(name, Role.MULTIPLIER, constant_axes=variables.spatial_axes)
                )
        return multipliers

    def _fields_under(self, formula: Expr) -> list[int]:
        """Return the components that depend on all coordinates and stand in the formula or under its integrals."""
        indices = []
        for index in components_in([formula]):
            if index in self.reductions:
                indices += self._fields_under(self.reductions[index].integrand)
            elif not self.variables.components[index].constant_axes:
                indices.append(index)
        return indices


def _require_solvable(reduction: Reduction, region: Region) -> None:
    """Refuse a reduction that can be an output, but cannot stand in an equation or a condition."""
    kind = reduction.kind
    if kind in EXTREMES:
        raise InputError(f"{kind} has no derivative to solve with, and stands only under 'outputs'")
    inequalities = [inequality for clause in reduction.place for inequality in clause.inequalities]
    place_moves = any(inequality.axes >> region.shape_dim for inequality in inequalities)
    if reduction.fixed or place_moves:
        raise InputError(f"in an equation or a condition, {kind} acts at the present instant alone")
    if region.shape_dim > MAX_CUT_CELL_DIMENSION:
        raise InputError(
            f"{kind} in an equation or a condition takes at most {MAX_CUT_CELL_DIMENSION} spatial coordinates"
        )
    if region.shape_dim < region.space_dim or not region.shape_dim:
        raise InputError(f"{kind} in an equation or a condition needs space, and no 'vary'")


def is_evolution_equation(condition: Condition, components: Sequence[Component], region: Region) -> bool:
    """Return whether a condition is the evolution equation of a field of fewer coordinates.

    Such a condition holds at all times and contains that field's time derivative, as `A_t = c_x on x = 0` does.
    """
    time_axis = region.space_dim
    if condition.residual is None or any(time_axis in clause.fixed for clause in condition.place):
        return False
    derivatives = (symbol.value for symbol in find_nodes([condition.residual], "field"))
    return any(
        components[index].constant_axes and time_axis in derivative for index, derivative in derivatives
    )
