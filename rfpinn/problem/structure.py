"""What follows from a problem alone: its orders, its kind of evolution, and where its data break."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rfpinn.formula.calculus import jump_tests, without_fluxes
from rfpinn.formula.expression import Expr, leaves
from rfpinn.problem.conditions import Condition
from rfpinn.problem.interfaces import comparisons, distinct, find_breaks, orders
from rfpinn.problem.materials import curved_jumps
from rfpinn.problem.nonlocal_terms import is_evolution
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.problem.sources import Kick
from rfpinn.problem.state import is_uniform

_SLIT_POINTS = 64


class Structure:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.region = problem, problem.region
        self._orders: dict[int, list[int]] = {}

    def orders_along(self, axis: int) -> list[int]:
        """For each field, the most derivatives that the equations take of it along the axis."""
        if axis not in self._orders:
            found = orders(self._evolving if axis == self.region.space_dim else self._derivatives, axis)
            self._orders[axis] = [found.get(index, 0) for index in range(len(self.problem.components))]
        return self._orders[axis]

    @property
    def time_orders(self) -> list[int]:
        return self.orders_along(self.region.space_dim)

    @cached_property
    def _derivatives(self) -> list[Expr]:
        """Those that the equations name. A walk for each axis would cost the square of the dimension."""
        return leaves(map(without_fluxes, self.problem.equations), "field")

    @cached_property
    def _evolving(self) -> list[Expr]:
        """The equations, with those that stand among the conditions."""
        problem = self.problem
        own = [
            each
            for each in problem.conditions
            if is_evolution(each, problem.components, self.region.space_dim)
        ]
        return [*problem.equations, *(each.residual for each in own if each.residual is not None)]

    @cached_property
    def uniform(self) -> list[int]:
        """The components that are the same throughout space, and free to change in time."""
        space = frozenset(range(self.region.space_dim))
        return [index for index, each in enumerate(self.problem.components) if space and each.flat == space]

    def is_uniform(self, formula: Expr) -> bool:
        return bool(self.uniform) and is_uniform(formula, self.problem.components, self.region)

    def is_balance(self, condition: Condition) -> bool:
        """Whether it is an equation of uniform components, and no condition on the others."""
        if condition.residual is None or not self.uniform or self.is_initial(condition):
            return False
        is_own = is_evolution(condition, self.problem.components, self.region.space_dim)
        return is_own or self.is_uniform(condition.residual)

    @cached_property
    def _crossed(self) -> list[Expr]:
        """The tests of the jumps that a derivative is taken across."""
        return [test for each in leaves(self.problem.equations, "flux") for test in jump_tests(each)]

    @cached_property
    def may_have_cross_points(self) -> bool:
        """Whether three materials, or two and the boundary, could meet. Round inclusions that lie apart do not."""
        region, materials = self.region, self.problem.materials
        if region.dim < 2 or not self._crossed:
            return False
        if materials is None or not set(comparisons(self._crossed)) <= set(materials.switches):
            return True
        (lo, hi), dim = materials.surfaces.bounds(), region.shape_dim
        overlaps = ((lo[:, None] <= hi) & (lo <= hi[:, None])).all(axis=2).sum(axis=1) > 1
        corners = np.concatenate([np.where(each, hi, lo) for each in np.ndindex((2,) * dim)])
        is_clear = region.is_solid(corners).all() and not region.surfaces.may_cut(lo, hi).any()
        return bool(overlaps.any() or not is_clear or len(lo) != len(materials.switches))

    @cached_property
    def galerkin_feature(self) -> str | None:
        """What the problem has that only Galerkin's method on patches can take, in words."""
        problem = self.problem
        given = leaves([*problem.formulas, *(each.strength for each in problem.sources)], "given")
        features = {
            "an eigenproblem": problem.eigenvalues,
            "an integral in an equation or a condition": problem.integrals,
            "a delta": problem.sources or any(isinstance(each.value, Kick) for each in given),
            "a derivative across a curved or slanted jump": curved_jumps(self._crossed, self.region),
        }
        return next((name for name, has in features.items() if has), None)

    @cached_property
    def has_interfaces(self) -> bool:
        """Whether a derivative is taken across a jump or a slit, which no smooth trial function can honour."""
        return bool(leaves(self.problem.equations, "flux")) or self.needs_both_sides

    @cached_property
    def needs_both_sides(self) -> bool:
        """Whether a condition on a slit uses the normal, which points into the slit from either side."""
        return any(
            each.residual is not None and leaves([each.residual], "normal") and self.is_on_slit(each)
            for each in self.problem.conditions
        )

    def is_on_slit(self, condition: Condition) -> bool:
        return any(clause in self.slits for clause in condition.place)

    def is_initial(self, condition: Condition) -> bool:
        """Whether a condition holds at one instant, away from the boundary too."""
        region = self.region
        return condition.periodic is None and any(
            region.space_dim in clause.fixed and not clause.flat_space(region) and not clause.surfaces
            for clause in condition.place
        )

    @cached_property
    def initial_conditions(self) -> tuple[int, int]:
        """How many the equations need, and how many are given."""
        time, problem = self.region.space_dim, self.problem
        by_equation = sum(max(orders([each], time).values()) for each in self._evolving)
        needed = min(sum(self.time_orders), by_equation)
        if any(each.periodic == time for each in problem.conditions):
            return needed, needed
        return needed, sum(map(self.is_initial, problem.conditions))

    @cached_property
    def evolves(self) -> bool:
        """Whether the past alone fixes the solution, so that time can be taken in steps."""
        span, time, problem = self.region.span, self.region.space_dim, self.problem
        if span is None or problem.fitted or problem.observations is not None:
            return False
        instants = {
            clause.fixed[time] for each in problem.conditions for clause in each.place if time in clause.fixed
        }
        return instants == {span[0]} and any(self.time_orders)

    @cached_property
    def slits(self) -> list[Clause]:
        """Places on a line or plane that may run through the inside. On a line, the equation holds at every point."""
        region, found = self.region, []
        for clause in (clause for each in self.problem.conditions for clause in each.place):
            if clause.may_be_slit(region):
                nodes = clause.sample(region, _SLIT_POINTS, "sobol", np.random.default_rng(0))
                if nodes.normals is not None and not nodes.normals.any(axis=1).all():
                    found.append(clause)
        return found

    @cached_property
    def breaks(self) -> list[list[float]]:
        """By axis, the coordinates at which the data jump or kink, or a condition's place ends."""
        problem, region = self.problem, self.region
        clauses = [clause for each in problem.conditions for clause in each.place]
        clauses += [clause for each in problem.integrals.values() for clause in each.place]
        formulas = [*problem.equations, *(test for each in clauses for test in each.reduced_tests)]
        formulas += [
            *(each.integrand for each in problem.integrals.values()),
            *(each.strength for each in problem.sources),
        ]
        searches = [find_breaks(formulas, region)]
        searches += [{axis: [level] for axis, level in enumerate(each.point)} for each in problem.sources]
        for each in problem.conditions:
            if each.residual is not None:
                pinned = set.intersection(*(set(clause.fixed) for clause in each.place))
                searches.append(find_breaks([each.residual], region, pinned))
        breaks = []
        for axis in range(region.dim):
            levels = [level for found in searches for level in found.get(axis, ())]
            levels += [clause.fixed[axis] for clause in clauses if list(clause.fixed) == [axis]]
            breaks.append(distinct(levels, region, axis))
        return breaks
