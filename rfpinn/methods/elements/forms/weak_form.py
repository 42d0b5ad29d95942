"""This module compiles the residuals of the Galerkin method for one problem. They serve every mesh and degree.

The `Fluxes` already pair equation i with field i, and hold the flux of each equation, as read from its strong form.
A field of order m in space has ⌈m / 2⌉ traces, which are numbered from zero by their level l. The trace û^l
stands for the field's l-th derivative along the axis of a face.

The residuals are formulas in the blocks of the DOF map, which are numbered in this order:

1. the fields;
2. the traces, by field and then by level;
3. the shared value of each uniform field;
4. the traces of each plate at the vertices of its free edges;
5. the reaction of each pin.

A uniform field is the same throughout space. It is an unknown function of time, or it stands for an integral in an
equation. It has one value on each element, which is tied to a value that all elements share, and a balance equation
fixes the shared value. A pin is a condition at isolated points, and its reaction is its Lagrange multiplier.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

from rfpinn.formula.calculus import partials, smooth_derivative
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.formula.expression import (
    Expr,
    balanced_reduce,
    coord,
    field,
    find_nodes,
    node,
    substitute,
)
from rfpinn.formula.program import Program
from rfpinn.methods.elements.forms.balances import read_balances
from rfpinn.methods.elements.forms.equation_type import (
    can_form_shocks,
    has_nonlinear_leading_terms,
    has_reaction_terms,
    is_parabolic,
    reaction_fields,
)
from rfpinn.methods.elements.forms.terms import FluxesByParts
from rfpinn.methods.elements.forms.value_jumps import value_jump
from rfpinn.methods.elements.forms.vertex_residuals import vertex_residuals
from rfpinn.physics.fluxes import Fluxes
from rfpinn.physics.narrow.bisection import find_narrow_cells_in_space
from rfpinn.physics.operator import Operator
from rfpinn.problem.free_edges import (
    PLATE_ORDER,
    FreeEdge,
    FreeEdges,
    may_have_free_edges,
    residuals_by_index,
)
from rfpinn.problem.places import Clause
from rfpinn.problem.structure import Structure


class NormalDerivative(NamedTuple):
    """A NormalDerivative names the quantity ∂_t^time_order ∂_n^normal_order u_field on a face."""

    field: int
    time_order: int
    normal_order: int


class PointSource(NamedTuple):
    """A PointSource is a Dirac delta at `point` in the equation that `field` tests."""

    field: int
    strength: Operator
    point: Sequence[float]


class WeakForm:
    """A WeakForm holds the compiled residuals of one problem, and the numbering of their blocks."""

    def __init__(self, structure: Structure, fluxes: Fluxes) -> None:
        self.structure = structure
        self.fluxes = fluxes
        self.dim = structure.region.space_dim
        """There are this many axes in space. The axis with this index is time."""
        self.field_count = len(structure.problem.components)
        """There are this many scalar fields."""
        self._condition_cache: dict[tuple[int, ...], Operator] = {}
        self._vertex_cache: dict[FreeEdge, Operator] = {}
        self.free_edges: FreeEdges | None = None
        """This reads the twisting moments, if the problem is a plate that may have free edges."""
        conditions = residuals_by_index(structure.problem)
        if self.dim == structure.region.shape_dim == 2 and may_have_free_edges(
            fluxes.equations, conditions.values()
        ):
            self.free_edges = FreeEdges(structure.problem, fluxes.equations, conditions)

        self._number_blocks()
        self._compile_uniform_fields()
        self._compile_equations()
        self._compile_fluxes()
        self._compile_face_residuals()
        self._sort_conditions()
        self._compile_pins()
        self._compile_supports()
        self._classify()

    def _number_blocks(self) -> None:
        traces = [
            (index, level)
            for index in range(self.field_count)
            for level in range(self.fluxes.trace_count(index))
        ]
        self.trace_blocks = {trace: block for block, trace in enumerate(traces, start=self.field_count)}
        """The trace of each (field, level) is this block."""
        first_shared = self.field_count + len(traces)
        self.shared_blocks = {
            index: block for block, index in enumerate(self.structure.uniform_components, start=first_shared)
        }
        """The shared value of each uniform field is this block."""
        self.plates = [
            index
            for index, order in enumerate(self.fluxes.orders)
            if order == PLATE_ORDER and self.free_edges
        ]
        """These fields are plates that may have free edges."""
        at_vertices = product(self.plates, ((), (0,), (1,)))
        self.vertex_blocks: dict[DerivativeKey, int] = {
            key: block for block, key in enumerate(at_vertices, start=first_shared + len(self.shared_blocks))
        }
        """At the vertices of the free edges, the value and the two slopes of each plate have these traces."""

    def _compile_uniform_fields(self) -> None:
        self.ties = self._compile([-field(block) for block in self.shared_blocks.values()])
        """A uniform field's entry in `equations` is just the field u. Adding these terms makes it u - shared value."""
        self.balances = read_balances(self.structure, self._compile)
        """The Galerkin method applies only if there is one balance for each uniform field."""
        self.narrow_features = {
            integrand: find_narrow_cells_in_space(self.structure.region, place, integrand.formulas[0])
            for balance in self.balances
            for integrand, place in balance
            if place is not None
        }
        """Each integrand has features in these cells that could fall between ordinary quadrature points."""

    def _compile_equations(self) -> None:
        self.point_sources: list[PointSource] = []
        for source in self.structure.problem.point_sources:
            index, divisor = self.fluxes.pairings[source.equation]
            self.point_sources.append(
                PointSource(index, self._compile([source.strength / divisor]), source.point)
            )
        self.equations = self._compile(self.fluxes.equations)
        """These are the strong residuals R_i, without their point sources."""

    def _by_parts(self, fluxes: Mapping[tuple[int, int], Expr]) -> FluxesByParts:
        divergences = [smooth_derivative(flux, axis) for (_, axis), flux in fluxes.items()]
        return FluxesByParts(list(fluxes), self._compile(list(fluxes.values())), self._compile(divergences))

    @cached_property
    def diffusive_fluxes(self) -> FluxesByParts:
        """These are the fluxes of the equations of second order, except those that are among the `kinked_fluxes`."""
        fluxes = self.fluxes
        return self._by_parts(
            {
                (equation, axis): flux
                for (equation, _, axis), flux in fluxes.components.items()
                if fluxes.orders[equation] == 2 and (equation, axis) not in fluxes.kinked
            }
        )

    def _compile_fluxes(self) -> None:
        fluxes = self.fluxes
        self.kinked_fluxes = self._by_parts(fluxes.kinked)
        """These parts of the fluxes have kinks that no mesh can follow."""
        self.flux_rows = list(fluxes.components)
        """Each formula of `flux_components` belongs to this (equation, level, axis)."""
        self.flux_components = self._compile(list(fluxes.components.values()))
        self.first_order_coefficients = Program(
            list(map(self._eigenvalue_as_time, fluxes.first_order_coefficients.values())), self.dim
        )
        """This program gives the coefficients of the derivatives outside the fluxes: the advection velocities, and
        the coefficients of the time derivatives. There is one for each of `fluxes.first_order_coefficients`."""
        self.transported = [index for index, order in enumerate(fluxes.orders) if order == 1]
        """These fields are of first order in space, so they are advected and do not diffuse."""

    def _compile_face_residuals(self) -> None:
        fluxes = self.fluxes
        time_orders = self._time_orders_on_faces()
        self.essential_variables = [
            NormalDerivative(index, time_order, level)
            for index, time_order in time_orders
            for level in range(fluxes.trace_count(index))
        ]
        """Each of these has a jump from its trace on the faces, and an essential condition can prescribe it."""
        self.natural_variables = [
            NormalDerivative(index, time_order, normal_order)
            for index, time_order in time_orders
            for normal_order in range(
                fluxes.trace_count(index), fluxes.orders[index] + (index in fluxes.multipliers)
            )
        ]
        """A natural condition involves some of these: the higher normal derivatives, and the multipliers."""
        self.face_residuals = self._compile(
            [*fluxes.components.values(), *map(self._jump, self.essential_variables)]
        )
        """The faces evaluate the flux components, and then the jump of each essential variable."""

    def _time_orders_on_faces(self) -> list[tuple[int, int]]:
        """Return (field, time order) for each field, and for each time derivative that is in a flux or is advected."""
        advected = [
            (index, derivative)
            for _, index, derivative in self.fluxes.first_order_coefficients
            if derivative[0] < self.dim
        ]
        pairs = {
            (index, derivative.count(self.dim))
            for index, derivative in [*self.flux_components.keys, *advected]
        }
        pairs |= {(index, 0) for index in range(self.field_count)}
        return sorted(pairs)

    def _jump(self, variable: NormalDerivative) -> Expr:
        """Return u - û at level 0, and Σ_a n_a^l (∂_a^l u - û^l) at level l.

        On a face that is normal to an axis, the latter is ∂_n^l u - (±1)^l û^l, with the sign of the outward normal.
        """
        index, time_order, level = variable
        if not level:
            return value_jump(self.fluxes, self.trace_blocks, self.structure.region, index, time_order)
        in_time = (self.dim,) * time_order
        trace = field(self.trace_blocks[index, level], in_time)
        by_axis = [
            node("normal", (), axis) ** level * (field(index, (axis,) * level + in_time) - trace)
            for axis in range(self.dim)
        ]
        return balanced_reduce("add", by_axis)

    def _sort_conditions(self) -> None:
        """List the indices of the problem's conditions by kind. The mesh takes care of the periodic ones."""
        structure = self.structure
        self.initial_conditions: list[int] = []
        self.boundary_conditions: list[int] = []
        self.pins: list[int] = []
        """These conditions hold at isolated points, in two dimensions or more, as a support holds a plate."""
        self.corner_conditions = structure.free_corners.conditions if self.vertex_blocks else ()
        """These conditions take the place of the natural one at free corners of a plate."""
        for index, condition in enumerate(structure.problem.conditions):
            if structure.is_initial(condition):
                self.initial_conditions.append(index)
            elif structure.is_uniform_equation(condition) or index in self.corner_conditions:
                continue
            elif self.dim > 1 and all(self._is_point(clause) for clause in condition.place):
                self.pins.append(index)
            elif condition.periodic_axis is None:
                self.boundary_conditions.append(index)

    def _is_point(self, clause: Clause) -> bool:
        return len(clause.fixed_spatial_axes(self.structure.region)) == self.dim

    def _compile_pins(self) -> None:
        first_reaction = (
            self.field_count + len(self.trace_blocks) + len(self.shared_blocks) + len(self.vertex_blocks)
        )
        self.pin_operators = [
            self._compile([self._condition_residual(index), field(block)])
            for block, index in enumerate(self.pins, start=first_reaction)
        ]
        """Each pin has two formulas: its condition's residual, and its reaction."""

        on_boundary = [self._condition_residual(index) for index in self.boundary_conditions if self.pins]
        self.reaction_fields = reaction_fields(self.structure, self.fluxes, on_boundary)
        """The reaction of a pin on one of these fields acts in the equation of the field that it maps to."""

    def _compile_supports(self) -> None:
        self.support_operators: list[Operator] = []
        """Each of the structure's supports has its condition as û - g, for the trace that it prescribes.
        A hinge has it as u_xx - g."""
        for support in self.structure.supports:
            residual = self._condition_residual(support.condition)
            coefficient = partials(residual)[support.symbol]
            if not support.is_hinge:
                residual = substitute(residual, {support.symbol: field(self.trace_blocks[support.trace])})
            self.support_operators.append(self._compile([residual / coefficient]))

    def _classify(self) -> None:
        operators = self._problem_operators()
        self.is_linear = all(operator.is_linear for operator in operators)
        varies_in_time = any(
            partial.axes >> self.dim & 1 for operator in operators for partial in operator.partials
        )
        self.has_constant_jacobian = self.is_linear and not varies_in_time
        """If this is set, one Jacobian holds for all states and times."""
        self.time_order = max(
            derivative.count(self.dim) for operator in operators for _, derivative in operator.keys
        )
        """No residual has a time derivative of a higher order than this."""

        structure = self.structure
        self.is_parabolic = is_parabolic(structure, self.fluxes, self.equations)
        """If this is set, every evolving field forgets the fine detail of its past."""
        has_nonlinear_coefficients = has_nonlinear_leading_terms(structure, self.fluxes, self.equations)
        self.nonlinearly_diffusing = [
            index
            for index, order in enumerate(self.fluxes.orders)
            if has_nonlinear_coefficients and order == 2 and structure.time_orders[index] == 1
        ]
        """These fields diffuse in time, with a diffusivity that may depend on the solution."""
        self.may_degenerate = self.dim > 0 and self.is_parabolic and has_nonlinear_coefficients
        """If this is set, the fields set their own diffusivity, which may therefore vanish."""
        self.can_form_shocks = can_form_shocks(structure, self.fluxes)
        """If this is set, waves set their own speed, and nothing smooths them."""
        self.has_reaction_terms = has_reaction_terms(structure, self.equations)
        """If this is set, some term could make a field grow at a point by itself."""

    def _problem_operators(self) -> list[Operator]:
        """Return operators that cover all of the problem's formulas except its initial conditions."""
        conditions = [
            self._condition_residual(index)
            for index in (*self.boundary_conditions, *self.pins, *self.corner_conditions)
        ]
        return [
            self.equations,
            self.flux_components,
            *(self._compile([residual]) for residual in conditions),
            *(integrand for balance in self.balances for integrand, _ in balance),
            *(source.strength for source in self.point_sources),
        ]

    def condition_operator(self, indices: tuple[int, ...], rates: bool = True) -> Operator:
        """Return the residuals of conditions that hold together, followed by those that the method adds to them.

        A given pressure fixes a flux only together with the constraint that the pressure enforces, so that constraint
        is added. If `rates` is set and a flux holds a field's time derivative, then the time derivatives of the
        conditions on that field are added too. The result is cached by `indices` alone.
        """
        if indices not in self._condition_cache:
            residuals = [self._condition_residual(index) for index in indices]
            if len(residuals) < self.field_count:
                residuals += self._implied_constraints(residuals)
            if rates:
                residuals += self._time_derivatives(residuals)
            self._condition_cache[indices] = self._compile(residuals)
        return self._condition_cache[indices]

    def vertex_operator(self, edge: FreeEdge) -> Operator:
        """Return the compiled `vertex_residuals` at the end of a free edge."""
        if edge not in self._vertex_cache:
            formulas = vertex_residuals(self.structure.problem, self.fluxes, self.vertex_blocks, edge)
            self._vertex_cache[edge] = self._compile(formulas)
        return self._vertex_cache[edge]

    def _implied_constraints(self, residuals: Sequence[Expr]) -> list[Expr]:
        """Return the constraint of each multiplier that appears in a residual without any derivative in it."""
        all_keys = [_field_keys(residual) for residual in residuals]
        algebraic = [keys for keys in all_keys if not any(derivative for _, derivative in keys)]
        return [
            self.fluxes.equations[multiplier]
            for multiplier in self.fluxes.multipliers
            if any((multiplier, ()) in keys for keys in algebraic)
        ]

    def _time_derivatives(self, residuals: Sequence[Expr]) -> list[Expr]:
        """Return ∂_t of each residual that has no time derivative, and holds a field whose ∂_t is tested on faces."""
        fields_with_rates = {variable.field for variable in self.essential_variables if variable.time_order}
        derivatives = []
        for residual in residuals:
            keys = _field_keys(residual)
            needs_rate = any(index in fields_with_rates for index, _ in keys)
            has_rate = any(self.dim in derivative for _, derivative in keys)
            if needs_rate and not has_rate:
                derivatives.append(smooth_derivative(residual, self.dim, fixed_normal=True))
        return derivatives

    def _condition_residual(self, index: int) -> Expr:
        residual = self.structure.problem.conditions[index].residual
        assert residual is not None
        return residual

    def _compile(self, formulas: Sequence[Expr]) -> Operator:
        """Compile formulas so that time is an argument of each run, and no derivatives are folded into a Laplacian."""
        names = [""] * len(formulas)
        return Operator(names, list(map(self._eigenvalue_as_time, formulas)), space_dim=0, time_axis=self.dim)

    def _eigenvalue_as_time(self, formula: Expr) -> Expr:
        """Replace the eigenvalue by the time coordinate. An eigenproblem has no time, so each run can pass it there."""
        if self.structure.problem.eigenvalue_request is None:
            return formula
        return substitute(formula, {node("unknown", (), 0): coord(self.dim)})


def _field_keys(formula: Expr) -> list[DerivativeKey]:
    return [symbol.value for symbol in find_nodes([formula], "field")]
