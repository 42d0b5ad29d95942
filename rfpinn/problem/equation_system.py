"""This module compiles all equations and conditions of a problem to real residuals that hold pointwise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rfpinn.formula.expression import Expr, field
from rfpinn.problem.components import Role
from rfpinn.problem.conditions import Condition, claimed_boundary, finalise_conditions, read_condition
from rfpinn.problem.coordinate_systems import with_axis_conditions
from rfpinn.problem.equations import read_equation
from rfpinn.problem.inner_limits import InnerLimits
from rfpinn.problem.nonlocal_terms import NonlocalTerms
from rfpinn.problem.places import resolve_rest
from rfpinn.problem.reader import as_list
from rfpinn.problem.sources import PointSource
from rfpinn.problem.variables import Variables


class EquationSystem:
    """An EquationSystem holds the compiled equations and conditions, with the attributes that `Problem` documents.

    Constructing it appends the components for integrals and Lagrange multipliers to the variables.
    """

    def __init__(self, variables: Variables, spec: Mapping[str, Any]) -> None:
        region = variables.region
        nonlocal_terms = NonlocalTerms(variables)
        self.equations: list[Expr] = []
        self.equation_texts: list[str] = []
        self.point_sources: list[PointSource] = []

        for entry in as_list(spec["equations"]):
            residuals, sources = read_equation(entry, variables, nonlocal_terms.localise, len(self.equations))
            for residual in residuals:
                self._add_equation(entry, residual)
            self.point_sources += sources

        conditions: list[Condition] = []
        for entry in as_list(spec.get("conditions")):
            for condition in read_condition(entry, variables, nonlocal_terms.localise):
                if condition.place:
                    conditions.append(condition)
                elif condition.residual is not None:
                    self._add_equation(condition.text, condition.residual)
        self.user_equations = tuple(self.equations)
        """These are the equations that the user wrote, followed by the conditions that need no place."""

        self.multipliers = nonlocal_terms.add_multipliers(self.user_equations, conditions)
        conditions = with_axis_conditions(spec.get("coordinates"), conditions, self.user_equations, variables)
        self.claimed_boundary = claimed_boundary(conditions, region)
        finalised = finalise_conditions(conditions, self.claimed_boundary, region)
        limits = InnerLimits(self.user_equations, finalised, variables.reader.smoothness)
        self.conditions = tuple(map(limits.in_condition, finalised))
        self.integrals = {
            index: limits.in_integral(
                replace(reduction, place=resolve_rest(reduction.place, self.claimed_boundary))
            )
            for index, reduction in nonlocal_terms.reductions.items()
        }
        self._add_constancy_equations(variables)

    def _add_equation(self, text: str, residual: Expr) -> None:
        self.equation_texts.append(text)
        self.equations.append(residual)

    def _add_constancy_equations(self, variables: Variables) -> None:
        """Add an equation such as A_x = 0 for each coordinate that a field such as A(t) does not depend on."""
        for index, component in enumerate(variables.components):
            if component.role is Role.FIELD:
                for axis in sorted(component.constant_axes):
                    text = f"{component.name}_{variables.scope.coordinates[axis]} = 0"
                    self._add_equation(text, field(index, (axis,)))
