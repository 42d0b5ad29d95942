"""This module compiles the equations and conditions of a problem, together with their partial derivatives.

Every equation and condition is a pointwise residual

    F(x, n, u, Du, D²u, ...; θ) = 0,

where x is the point, n the outward normal, u the fields and θ the unknown constants of an inverse problem
or an eigenproblem. The *partials* of F are its derivatives ∂F/∂(D^α u_f) with respect to each derivative of
each field, and ∂F/∂θ_j. They are derived symbolically, and every method builds its Jacobian from them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import expand_fluxes, fold_laplacians, jump_predicates, partials
from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.formula.expression import ZERO, Expr, balanced_reduce, field, find_nodes, substitute
from rfpinn.formula.program import Program
from rfpinn.problem.inner_limits import InnerLimits
from rfpinn.problem.interfaces import continuous_across
from rfpinn.problem.places import Clause, is_on_place
from rfpinn.problem.problem import Problem
from rfpinn.problem.structure import Structure


class Operator:
    """An Operator is a list of compiled formulas that are evaluated at the same points, in the user's units."""

    def __init__(
        self, names: Sequence[str], formulas: Sequence[Expr], space_dim: int, time_axis: int | None = None
    ) -> None:
        """Compile the formulas and their partials.

        Args:
            names: Each formula is reported under its name. Several formulas may share one.
            formulas: A derivative across a jump in these is expanded as it reads away from the jump.
            space_dim: Second derivatives along the first `space_dim` axes are folded into one Laplacian
                wherever a formula depends on their sum alone. With 0, none are folded.
            time_axis: If it is given, this coordinate is passed to each run of a program instead of being
                bound with the points.
        """
        self.names = tuple(names)
        self.space_dim = space_dim
        self.formulas = [fold_laplacians(expand_fluxes(formula), space_dim) for formula in formulas]

        self.partials: list[Expr] = []
        """The formulas of all partials that are not identically zero are listed here."""
        self.partial_labels: list[tuple[int, Expr]] = []
        """Each partial is labelled by the index of its formula, and by the field derivative or unknown
        constant with respect to which it is taken."""
        for row, formula in enumerate(self.formulas):
            for variable, partial in partials(formula).items():
                self.partials.append(partial)
                self.partial_labels.append((row, variable))

        self.value_program = Program(self.formulas, time_axis)
        """This program computes the formulas alone."""
        self.partials_program = Program(self.formulas + self.partials, time_axis)
        """This program computes the formulas and then the partials. What it binds serves both programs."""
        self.keys = self.value_program.keys
        """The formulas read these (field, derivative) pairs, in sorted order."""

        switches = [test for formula in self.formulas for test in jump_predicates(formula)]
        self.is_linear = not any(formula.has_state for formula in switches + self.partials)
        """The operator is linear (strictly, affine) if no partial and no switch depends on a field or an
        unknown constant."""


class Physics:
    """Physics holds the compiled operators of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.region = problem.region
        self.structure = Structure(problem)
        self.field_count = len(problem.components)
        """This many real functions are solved for. A complex field counts twice, and an integral once."""

        count = len(problem.equations)
        names = [f"equation_{index + 1}" for index in range(count)] if count > 1 else ["equation"]
        self.equations = self._compile(names, problem.equations)
        """One operator holds all the equations."""
        self.conditions = [self._compile_condition(index) for index in range(len(problem.conditions))]
        """Each of the problem's conditions has an operator of its own, in the same order."""

        values = [field(index) for index in range(self.field_count)]
        self.observation_operators = [
            self._compile([f"observed_{index + 1}"], [value]) for index, value in enumerate(values)
        ]
        """Each field has an operator that returns its value, to be compared with observations."""
        self.identity = self._compile(problem.component_names, values)
        """This operator returns the values of all fields, and serves to fit one function to another."""

        self.order = max(len(derivative) for _, derivative in self.equations.keys)
        """The order is that of the highest derivative in the equations."""
        self.is_linear = all(operator.is_linear for operator in [self.equations, *self.conditions])

    def _compile(self, names: Sequence[str], formulas: Sequence[Expr]) -> Operator:
        return Operator(
            names, [self.divide_by_leading_unknown(formula) for formula in formulas], self.region.space_dim
        )

    def _compile_condition(self, index: int) -> Operator:
        """Compile a condition's residual or, if it is periodic, the quantities that must agree on both sides."""
        condition = self.problem.conditions[index]
        name = f"condition_{index + 1}"
        if condition.residual is not None:
            return self._compile([name], [condition.residual])
        assert condition.periodic_axis is not None
        problem = self.problem
        limits = InnerLimits(problem.equations, problem.conditions, problem.smoothness)
        quantities = continuous_across(problem.equations, condition.periodic_axis)
        formulas = [limits.on_seam(quantity, condition) for quantity in quantities]
        if not formulas:
            formulas = [field(component) for component in range(self.field_count)]
        return self._compile([name] * len(formulas), formulas)

    def divide_by_leading_unknown(self, formula: Expr) -> Expr:
        """Divide a formula by its leading unknown constant, if every one of its terms holds an unknown.

        Least squares would meet `a*u_xx + b*u = 0` by setting a = b = 0. Dividing by a rules that out. The
        divisor is the unknown that multiplies the highest derivative, among those whose guess is not zero.
        Any other formula is returned undivided.
        """
        formula = expand_fluxes(formula)
        unknowns = find_nodes([formula], "unknown")
        if not unknowns or not _vanishes_with(formula, unknowns):
            return formula
        guesses = list(self.problem.fitted_constants.values())
        partial_by_variable = partials(formula)
        divisors = [
            unknown for unknown in unknowns if guesses[unknown.value] and unknown in partial_by_variable
        ]
        if not divisors:
            return formula
        return formula / max(divisors, key=lambda unknown: _highest_order(partial_by_variable[unknown]))

    def place_of(self, operator: Operator) -> tuple[Clause, ...]:
        """Return where an operator holds: the whole region for the equations, or else a condition's place."""
        if operator is self.equations:
            return (Clause(),)
        return self.problem.conditions[self.conditions.index(operator)].place

    def is_on_place(self, operator: Operator, points: Array) -> Array:
        """Return a mask, of shape (points,), of the points that lie where the operator holds.

        An operator's formulas may be undefined anywhere else.
        """
        return is_on_place(self.region, self.place_of(operator), points)

    def normals_for(self, operator: Operator, points: Array) -> Array | None:
        """Return the outward normals at the points, or None if the operator does not use them."""
        return self.region.normals(points) if find_nodes(operator.formulas, "normal") else None

    @cached_property
    def smoothing_equations(self) -> Operator:
        """Return easy linear equations that extend the conditions over the domain, as a start for Newton's method.

        They are u_t = 0 for an initial value problem, and Δu = 0 for a problem in two or more spatial
        coordinates alone. Otherwise the axes may differ in their units, and the equations are
        Σ_a L_a² ∂²u/∂x_a² = 0, where L_a is the region's extent along axis a.
        """
        region = self.region
        if self.structure.is_initial_value_problem:
            formulas = [field(index, (region.space_dim,)) for index in range(self.field_count)]
        elif region.shape_dim == region.dim > 1:
            formulas = [field(index, LAPLACIAN) for index in range(self.field_count)]
        else:
            squared_extents = (region.hi - region.lo) ** 2
            formulas = []
            for index in range(self.field_count):
                terms = [field(index, (axis, axis)) * squared_extents[axis] for axis in range(region.dim)]
                formulas.append(balanced_reduce("add", terms))
        return self._compile(["smoothing"] * self.field_count, formulas)

    def with_scaled_diffusion(self, factor: float) -> Operator:
        """Return the equations with their highest derivatives multiplied by `factor`, for continuation.

        An equation F of order m ≥ 2 becomes F + (factor - 1) Σ_{|α| = m} ∂F/∂(D^α u) D^α u. An equation of
        lower order is left as it is.
        """
        formulas = []
        for formula in self.equations.formulas:
            terms = [
                (len(variable.value[1]), partial * variable)
                for variable, partial in partials(formula).items()
                if variable.op == "field"
            ]
            highest_order = max(2, *(order for order, _ in terms))
            highest_terms = [term for order, term in terms if order == highest_order]
            formulas.append(formula + balanced_reduce("add", highest_terms) * (factor - 1))
        return self._compile(self.equations.names, formulas)


def _vanishes_with(formula: Expr, unknowns: Sequence[Expr]) -> bool:
    """Return whether the formula is identically zero when all the unknown constants are."""
    try:
        return substitute(formula, dict.fromkeys(unknowns, ZERO)) is ZERO
    except InputError:  # The formula divides by an unknown.
        return False


def _highest_order(formula: Expr) -> int:
    """Return the order of the highest derivative of a field in the formula, or -1 if it holds no field."""
    return max((len(leaf.value[1]) for leaf in find_nodes([formula], "field")), default=-1)
