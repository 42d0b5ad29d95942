"""Integrals in equations and conditions. Each becomes one more component, the same throughout space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from rfpinn.errors import InputError
from rfpinn.formula.expression import Expr, leaves, substitute
from rfpinn.problem.conditions import Condition
from rfpinn.problem.level_sets import MOST_TILED
from rfpinn.problem.reductions import EXTREMES, Reduction
from rfpinn.problem.state import Component, Role, State


class Integrals:
    def __init__(self, state: State) -> None:
        self.state = state
        self.by_component: dict[int, Reduction] = {}
        self._fields: dict[Expr, Expr] = {}

    def localised(self, formula: Expr) -> Expr:
        """With a component in place of each integral."""
        found = leaves([formula], "reduction")
        for each in found:
            if each not in self._fields:
                self._add(each)
        return substitute(formula, self._fields) if found else formula

    def _add(self, leaf: Expr) -> None:
        reduction, state = leaf.value, self.state
        if reduction.kind in EXTREMES:
            raise InputError(
                f"{reduction.kind} has no derivative to solve with, and stands only under 'outputs'"
            )
        if reduction.fixed or any(
            test.axes >> state.region.shape_dim for each in reduction.place for test in each.tests
        ):
            raise InputError(
                f"in an equation or a condition, {reduction.kind} acts at the present instant alone"
            )
        if state.region.shape_dim > MOST_TILED:
            raise InputError(
                f"{reduction.kind} in an equation or a condition takes at most {MOST_TILED} spatial coordinates"
            )
        if state.region.shape_dim < state.region.space_dim or not state.space:
            raise InputError(f"{reduction.kind} in an equation or a condition needs space, and no 'vary'")
        reduction = replace(reduction, integrand=self.localised(reduction.integrand))
        name = f"{reduction.kind}{len(self.by_component) + 1}"
        self._fields[leaf] = state.add(Component(name, Role.INTEGRAL, state.space))
        self.by_component[len(state.components) - 1] = reduction
        frame = state.scope.frame
        frame.divergences |= {
            substitute(key, self._fields): substitute(flux, self._fields)
            for key, flux in frame.divergences.items()
        }

    def multipliers(
        self, equations: Sequence[Expr], conditions: Sequence[Condition]
    ) -> dict[int, tuple[int, int]]:
        """One for each constraint that has nothing of its own to fix.

        By its component: that constraint among the equations, and the field in whose equation it is a source.
        """
        state, found = self.state, dict[int, tuple[int, int]]()
        uniform = [index for index, each in enumerate(equations) if state.is_uniform(each)]
        free = sum(each.flat == state.space and each.role is not Role.INTEGRAL for each in state.components)
        surplus = (
            len(uniform)
            + sum(is_evolution(each, state.components, state.region.space_dim) for each in conditions)
            - free
        )
        for index in reversed(uniform):
            held = [
                field
                for field in self._integrated(equations[index])
                if field not in dict(found.values()).values()
            ]
            if len(found) < surplus and held:
                state.add(Component(f"multiplier{len(found) + 1}", Role.MULTIPLIER, state.space))
                found[len(state.components) - 1] = index, held[0]
        return found

    def _integrated(self, formula: Expr) -> list[int]:
        """The fields under the formula's integrals."""
        found = []
        for index in (each.value[0] for each in leaves([formula], "field")):
            if index in self.by_component:
                found += self._integrated(self.by_component[index].integrand)
            elif not self.state.components[index].flat:
                found.append(index)
        return found


def is_evolution(condition: Condition, components: Sequence[Component], time: int) -> bool:
    """Whether a condition is the equation of a field of fewer coordinates: it holds that field's rate, at all times."""
    if condition.residual is None or any(time in each.fixed for each in condition.place):
        return False
    keys = [each.value for each in leaves([condition.residual], "field")]
    return any(components[index].flat and time in derivative for index, derivative in keys)
