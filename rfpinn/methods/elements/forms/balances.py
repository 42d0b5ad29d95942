"""This module reads the balances: the equations that fix the shared values of the uniform fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from rfpinn.formula.expression import ONE, Expr, field
from rfpinn.physics.operator import Operator
from rfpinn.problem.places import Clause
from rfpinn.problem.reductions import INTEGRAL, dimension_in_space
from rfpinn.problem.structure import Structure

Balance: TypeAlias = list[tuple[Operator, tuple[Clause, ...] | None]]
"""A balance says that the integrals of some formulas over their places sum to zero.
A formula whose place is None is uniform in space, and counts with its value instead of an integral."""

_Compiler: TypeAlias = Callable[[Sequence[Expr]], Operator]


def read_balances(structure: Structure, compile_formulas: _Compiler) -> list[Balance]:
    """Return the balances that are written as equations, as conditions and as integrals."""
    readers = (_written_balances, _condition_balances, _integral_balances)
    return [balance for read in readers for balance in read(structure, compile_formulas)]


def _written_balances(structure: Structure, compile_formulas: _Compiler) -> list[Balance]:
    """Return the user's equations that involve only uniform fields."""
    problem = structure.problem
    written = problem.equations[: problem.user_equation_count]
    return [[(compile_formulas([equation]), None)] for equation in written if structure.is_uniform(equation)]


def _condition_balances(structure: Structure, compile_formulas: _Compiler) -> list[Balance]:
    """Return the conditions that are equations of uniform fields, each integrated over its place."""
    balances: list[Balance] = []
    for condition in filter(structure.is_uniform_equation, structure.problem.conditions):
        assert condition.residual is not None
        on_surface = (
            structure.region.space_dim > 1
            and dimension_in_space(condition.place[0], structure.region) == structure.region.space_dim - 1
        )
        measure = (
            structure.problem.scope.coordinate_system.integration_weight(on_surface) if on_surface else ONE
        )
        balances.append([(compile_formulas([condition.residual * measure]), condition.place)])
    return balances


def _integral_balances(structure: Structure, compile_formulas: _Compiler) -> list[Balance]:
    """Return c - ∫ g w = 0 for each field c that stands for an integral of g, or ∫ (c - g) w = 0 for a mean."""
    balances: list[Balance] = []
    for index, reduction in structure.problem.integrals.items():
        if reduction.kind == INTEGRAL:
            integrand = compile_formulas([-reduction.integrand * reduction.weight])
            balances.append([(compile_formulas([field(index)]), None), (integrand, reduction.place)])
        else:
            deviation = compile_formulas([(field(index) - reduction.integrand) * reduction.weight])
            balances.append([(deviation, reduction.place)])
    return balances
