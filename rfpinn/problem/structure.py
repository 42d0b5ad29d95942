"""What follows from a problem alone: its orders, its kind of evolution, and where its data break."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rfpinn.formula.expression import leaves
from rfpinn.problem.conditions import Condition
from rfpinn.problem.interfaces import distinct, find_breaks, orders
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem

_SLIT_POINTS = 64


class Structure:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.region = problem, problem.region
        self._orders: dict[int, list[int]] = {}

    def orders_along(self, axis: int) -> list[int]:
        """For each field, the most derivatives that the equations take of it along the axis."""
        if axis not in self._orders:
            found = orders(self.problem.equations, axis)
            self._orders[axis] = [found[index] for index in range(len(self.problem.fields))]
        return self._orders[axis]

    @property
    def time_orders(self) -> list[int]:
        return self.orders_along(self.region.space_dim)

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
        by_equation = sum(max(orders([each], time).values()) for each in problem.equations)
        needed = min(sum(self.time_orders), by_equation)
        if any(each.periodic == time for each in problem.conditions):
            return needed, needed
        return needed, sum(map(self.is_initial, problem.conditions))

    @cached_property
    def evolves(self) -> bool:
        """Whether the past alone fixes the solution, so that time can be taken in steps."""
        span, time, problem = self.region.span, self.region.space_dim, self.problem
        if span is None or problem.unknowns or problem.observations is not None:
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
        searches = [
            find_breaks([*problem.equations, *(t for each in clauses for t in each.reduced_tests)], region)
        ]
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
