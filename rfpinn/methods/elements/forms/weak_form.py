"""The operators of Galerkin's method for one problem. They are compiled once, and serve every mesh."""

from __future__ import annotations

from collections.abc import Sequence

from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import ONE, Expr, Key, coord, field, leaves, node, reduce, substitute
from rfpinn.formula.program import Program
from rfpinn.physics.fluxes import Fluxes
from rfpinn.physics.operator import Operator
from rfpinn.physics.zoom import narrow_in_space
from rfpinn.problem.places import Clause
from rfpinn.problem.reductions import INTEGRAL, dimension_in_space
from rfpinn.problem.structure import Structure

Variable = tuple[int, int, int]
"""A field, its order in time, and its order along the normal."""
Balance = list[tuple[Operator, tuple[Clause, ...] | None]]
"""The integrals of these formulas over their places sum to zero. One with no place is uniform, and counts as it is."""


class WeakForm:
    """Blocks are numbered: the fields, their traces level by level, what the boxes share, and a reaction for each pin.

    A uniform field has one value on each box. That is tied to a value which all boxes share, and which a balance fixes.
    """

    def __init__(self, structure: Structure, fluxes: Fluxes) -> None:
        problem, self.structure, self.fluxes = structure.problem, structure, fluxes
        self.dim, self.fields = structure.region.space_dim, len(problem.components)
        traced = [(index, level) for index in range(self.fields) for level in range(fluxes.levels(index))]
        self.traces = {pair: self.fields + position for position, pair in enumerate(traced)}
        """The block of each field and level."""
        self.shared = {
            index: block for block, index in enumerate(structure.uniform, self.fields + len(traced))
        }
        """The block of each uniform field's common value."""
        self.ties = self._operator([-field(block) for block in self.shared.values()])
        self.balances = self._balances()
        self.narrow_data = {
            operator: narrow_in_space(structure.region, place, operator.formulas[0])
            for balance in self.balances
            for operator, place in balance
            if place is not None
        }
        self.sources = [
            (row, self._operator([each.strength / divisor]), each.point)
            for each in problem.sources
            for row, divisor in [fluxes.origins[each.equation]]
        ]
        self.equations = self._operator(fluxes.equations)
        self.kinked = self._operator(list(fluxes.kinked.values()))
        self.kinked_slopes = self._operator(
            [smooth_derivative(each, axis) for (_, axis), each in fluxes.kinked.items()]
        )
        self.flux_rows = list(fluxes.fluxes)
        self.flux = self._operator(list(fluxes.fluxes.values()))
        self.drift = Program(list(map(self._with_eigenvalue, fluxes.drifts.values())), self.dim)
        crossing = [*self.flux.keys, *(key[1:] for key in fluxes.drifts if key[2][0] < self.dim)]
        in_time = {(index, derivative.count(self.dim)) for index, derivative in crossing}
        in_time |= {(index, 0) for index in range(self.fields)}
        self.jumps: list[Variable] = [
            (index, order, level) for index, order in sorted(in_time) for level in range(fluxes.levels(index))
        ]
        """What is compared with a trace on faces, and what essential conditions fix."""
        self.naturals: list[Variable] = [
            (index, order, normal)
            for index, order in sorted(in_time)
            for normal in range(fluxes.levels(index), fluxes.orders[index] + (index in fluxes.multipliers))
        ]
        """What natural conditions fix."""
        self.face = self._operator([*fluxes.fluxes.values(), *map(self._jump, self.jumps)])
        self.transported = [index for index, order in enumerate(fluxes.orders) if order == 1]

        self.boundary_conditions: list[int] = []
        self.initial_conditions: list[int] = []
        self.pins: list[int] = []
        """Conditions at points, which a reaction holds as a support holds a plate."""
        for index, condition in enumerate(problem.conditions):
            if structure.is_initial(condition):
                self.initial_conditions.append(index)
            elif structure.is_balance(condition):
                continue
            elif self.dim > 1 and all(
                len(each.flat_space(structure.region)) == self.dim for each in condition.place
            ):
                self.pins.append(index)
            elif condition.periodic is None:
                self.boundary_conditions.append(index)
        self.pin_operators = [
            self._operator(
                [self.residual(index), field(self.fields + len(self.traces) + len(self.shared) + position)]
            )
            for position, index in enumerate(self.pins)
        ]
        self._by_pattern: dict[tuple[int, ...], Operator] = {}
        operators = [self.equations, self.flux, *(self._operator([each]) for each in self._conditions())]
        operators += [each for balance in self.balances for each, _ in balance] + [
            each for _, each, _ in self.sources
        ]
        self.is_linear = all(each.is_linear for each in operators)
        in_time_slopes = (slope.axes >> self.dim & 1 for each in operators for slope in each.slopes)
        self.is_constant = self.is_linear and not any(in_time_slopes)
        """Whether one Jacobian holds for all states and times."""
        evolving = [
            index for index, order in enumerate(structure.time_orders) if order and index not in self.shared
        ]
        self.diffuses = all(
            structure.time_orders[index] == 1 and fluxes.orders[index] in (2, 4) and self._leads_itself(index)
            for index in evolving
        )
        """Whether every field with a past forgets the fine detail of it."""
        leading = [
            slope
            for (row, symbol), slope in zip(self.equations.symbols, self.equations.slopes, strict=True)
            if symbol.op == "field"
            and (self.dim in symbol.value[1] or len(symbol.value[1]) == fluxes.orders[row])
        ]
        self.may_degenerate = bool(self.dim) and self.diffuses and any(each.has_state for each in leading)
        """Whether the fields themselves set how fast they diffuse."""
        speeds = (
            slope
            for key, slope in fluxes.drifts.items()
            if key[0] in self.transported and key[2][0] < self.dim
        )
        self.steepens = max(fluxes.orders) == 1 and any(slope.has_state for slope in speeds)
        """Whether waves set their own speed, and nothing smooths them."""
        self.may_grow = any(
            derivative.count(self.dim) == len(derivative) < structure.time_orders[index]
            for index, derivative in self.equations.keys
        )
        """Whether some term could make a field grow with no help from its neighbours."""
        keys = [key for each in operators for key in each.keys]
        self.time_order = max(derivative.count(self.dim) for _, derivative in keys)

    def _balances(self) -> list[Balance]:
        structure, problem = self.structure, self.structure.problem
        written = problem.equations[: problem.written_count]
        balances: list[Balance] = [
            [(self._operator([each]), None)] for each in written if structure.is_uniform(each)
        ]
        for condition in filter(structure.is_balance, problem.conditions):
            assert condition.residual is not None
            on_surface = dimension_in_space(condition.place[0], structure.region) == self.dim - 1 > 0
            weight = problem.scope.frame.measure(on_surface) if on_surface else ONE
            balances.append([(self._operator([condition.residual * weight]), condition.place)])
        for index, each in problem.integrals.items():
            if each.kind == INTEGRAL:
                integral = self._operator([-each.integrand * each.weight])
                balances.append([(self._operator([field(index)]), None), (integral, each.place)])
            else:
                balances.append(
                    [(self._operator([(field(index) - each.integrand) * each.weight]), each.place)]
                )
        return balances

    def _leads_itself(self, index: int) -> bool:
        own = [
            symbol.value for row, symbol in self.equations.symbols if row == index and symbol.op == "field"
        ]
        highest = any(key[0] == index and len(key[1]) == self.fluxes.orders[index] for key in own)
        return highest and (index, (self.dim,)) in own

    def residual(self, condition: int) -> Expr:
        residual = self.structure.problem.conditions[condition].residual
        assert residual is not None
        return residual

    def _conditions(self) -> list[Expr]:
        return [self.residual(index) for index in (*self.boundary_conditions, *self.pins)]

    def _operator(self, formulas: Sequence[Expr]) -> Operator:
        return Operator(
            [""] * len(formulas), list(map(self._with_eigenvalue, formulas)), 0, time_axis=self.dim
        )

    def _with_eigenvalue(self, formula: Expr) -> Expr:
        """It is given to each run in the place of time, which an eigenproblem does not have."""
        if self.structure.problem.eigenvalues is None:
            return formula
        return substitute(formula, {node("unknown", (), 0): coord(self.dim)})

    def _jump(self, variable: Variable) -> Expr:
        """A derivative along the outward normal, less the trace, which holds it along the face's axis."""
        index, order, level = variable
        in_time = (self.dim,) * order
        trace = field(self.traces[index, level], in_time)
        if not level:
            return field(index, in_time) - trace
        return reduce(
            "add",
            [
                node("normal", (), axis) ** level * (field(index, (axis,) * level + in_time) - trace)
                for axis in range(self.dim)
            ],
        )

    def conditions(self, pattern: tuple[int, ...], rates: bool = True) -> Operator:
        """The conditions that hold together at a place, and then what else must hold there for Galerkin's sake.

        A given pressure is a given flux only together with its constraint. And where a flux holds the rate of a
        field, the conditions' rates are needed too.
        """
        if pattern not in self._by_pattern:
            formulas = [self.residual(index) for index in pattern]
            if len(formulas) < self.fields:
                formulas += [
                    self.fluxes.equations[each]
                    for each in self.fluxes.multipliers
                    if self._fixes(formulas, each)
                ]
            with_rates = {index for index, order, _ in self.jumps if order and rates}
            formulas += [
                smooth_derivative(each, self.dim, fixed_normal=True)
                for each in formulas
                if self._needs_rate(each, with_rates)
            ]
            self._by_pattern[pattern] = self._operator(formulas)
        return self._by_pattern[pattern]

    def _fixes(self, formulas: Sequence[Expr], multiplier: int) -> bool:
        """Whether a condition holds the multiplier and no slope."""
        keys = ([each.value for each in leaves([formula], "field")] for formula in formulas)
        return any((multiplier, ()) in own and not any(key[1] for key in own) for own in keys)

    def _needs_rate(self, formula: Expr, with_rates: set[int]) -> bool:
        keys: list[Key] = [each.value for each in leaves([formula], "field")]
        return any(key[0] in with_rates for key in keys) and all(self.dim not in key[1] for key in keys)
