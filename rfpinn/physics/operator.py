"""Residual formulas compiled with their partial derivatives, and all of a problem's."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import fold_laplacians, jump_tests, partials, without_fluxes
from rfpinn.formula.expression import LAPLACIAN, ZERO, Expr, field, leaves, reduce, substitute
from rfpinn.formula.program import Program
from rfpinn.problem.interfaces import continuous_across
from rfpinn.problem.places import Clause, is_on_place
from rfpinn.problem.problem import Problem
from rfpinn.problem.structure import Structure


class Operator:
    """Formulas that should vanish at the same points."""

    def __init__(
        self, names: Sequence[str], formulas: Sequence[Expr], space_dim: int, time_axis: int | None = None
    ) -> None:
        """Second derivatives along the first `space_dim` axes are folded into a Laplacian where they can be."""
        self.names, self.space_dim = tuple(names), space_dim
        self.formulas = [fold_laplacians(without_fluxes(each), space_dim) for each in formulas]
        slopes = [
            (row, symbol, slope)
            for row, each in enumerate(self.formulas)
            for symbol, slope in partials(each).items()
        ]
        self.symbols = [(row, symbol) for row, symbol, _ in slopes]
        """The formula and the field derivative or unknown of each output of `with_slopes` after the formulas."""
        self.values = Program(self.formulas, time_axis)
        self.with_slopes = Program(self.formulas + [slope for _, _, slope in slopes], time_axis)
        """What this program binds serves `values` too."""
        self.slopes = [slope for _, _, slope in slopes]
        self.keys = self.values.keys
        switching = [test for each in self.formulas for test in jump_tests(each)]
        self.is_linear = not any(each.has_state for each in switching + [slope for _, _, slope in slopes])


class Physics:
    """The operators of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.region, self.fields = problem, problem.region, len(problem.components)
        self.structure = Structure(problem)
        count = len(problem.equations)
        self.equations = self._operator(
            [f"equation_{i + 1}" if count > 1 else "equation" for i in range(count)], problem.equations
        )
        self.conditions = [
            self._operator([f"condition_{index + 1}"], [each.residual])
            if each.residual is not None
            else self._periodic(index)
            for index, each in enumerate(problem.conditions)
        ]
        self.identities = [
            self._operator([f"observed_{index + 1}"], [field(index)]) for index in range(self.fields)
        ]
        self.identity = self._operator(
            problem.component_names, [field(index) for index in range(self.fields)]
        )
        self.order = max(len(derivative) for _, derivative in self.equations.keys)
        self.is_linear = all(each.is_linear for each in [self.equations, *self.conditions])

    def _operator(self, names: Sequence[str], formulas: Sequence[Expr]) -> Operator:
        return Operator(names, [self.anchored(each) for each in formulas], self.region.space_dim)

    def anchored(self, formula: Expr) -> Expr:
        """If every term holds an unknown, least squares would set them all to zero. So divide by the leading one."""
        formula = without_fluxes(formula)
        unknowns, guesses = leaves([formula], "unknown"), list(self.problem.fitted.values())
        try:
            if not unknowns or substitute(formula, dict.fromkeys(unknowns, ZERO)) is not ZERO:
                return formula
        except InputError:  # it divides by an unknown
            return formula
        highest = {
            symbol: max((len(each.value[1]) for each in leaves([slope], "field")), default=-1)
            for symbol, slope in partials(formula).items()
        }
        usable = [each for each in unknowns if guesses[each.value] and each in highest]
        return formula / max(usable, key=highest.__getitem__) if usable else formula

    def _periodic(self, index: int) -> Operator:
        axis = self.problem.conditions[index].periodic
        assert axis is not None
        formulas = continuous_across(self.problem.equations, axis) or [
            field(each) for each in range(self.fields)
        ]
        return self._operator([f"condition_{index + 1}"] * len(formulas), formulas)

    def place_of(self, operator: Operator) -> tuple[Clause, ...]:
        if operator is self.equations:
            return (Clause(),)
        return self.problem.conditions[self.conditions.index(operator)].place

    def stays_in_place(self, operator: Operator, points: Array) -> Array:
        """Which of the points are on the place where an equation's or a condition's formula may be evaluated."""
        return is_on_place(self.region, self.place_of(operator), points)

    @cached_property
    def smoothing(self) -> Operator:
        """An easy equation that spreads the conditions over the domain, to start from."""
        region = self.region
        if self.structure.evolves:
            formulas = [field(index, (region.space_dim,)) for index in range(self.fields)]
        elif region.shape_dim == region.dim > 1:
            formulas = [field(index, LAPLACIAN) for index in range(self.fields)]
        else:
            squares = (region.hi - region.lo) ** 2
            formulas = [
                reduce("add", [field(index, (axis, axis)) * squares[axis] for axis in range(region.dim)])
                for index in range(self.fields)
            ]
        return self._operator(["smoothing"] * self.fields, formulas)

    def diffused(self, factor: float) -> Operator:
        """The equations with their second and higher derivatives in space multiplied by `factor`."""
        formulas = []
        for formula in self.equations.formulas:
            slopes = {symbol: slope for symbol, slope in partials(formula).items() if symbol.op == "field"}
            order = max(2, *(len(symbol.value[1]) for symbol in slopes))
            highest = [slope * symbol for symbol, slope in slopes.items() if len(symbol.value[1]) == order]
            formulas.append(formula + reduce("add", highest) * (factor - 1))
        return self._operator(self.equations.names, formulas)
