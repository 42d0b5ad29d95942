"""This module estimates the error that a method makes by stepping over a narrow feature of the problem's formulas.

Two discretisations can both miss a spike that lies between their points, and then agree on a wrong answer.
So every method adds the error from here to its own estimate. There are two kinds of feature:

- Narrow data, such as a sharp source, lie at fixed places, which a search has found before the solve.
- A bump in a function of the fields, such as a latent heat c(T), lies wherever the solution passes through it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.model import MAX_MESH_DIMENSION
from rfpinn.physics.narrow.bumps import BumpFinder
from rfpinn.physics.narrow.grid_bumps import find_bumps
from rfpinn.physics.narrow.missed_loads import missed_load_errors
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.physics.narrow.survey import Survey
from rfpinn.physics.operator import Operator, Physics
from rfpinn.problem.breakpoints import comparison_switches
from rfpinn.verify.validation import ValidationSet


class NarrowDataGuard:
    """A NarrowDataGuard knows the narrow features of one problem, and says what missing them could cost."""

    def __init__(self, physics: Physics, survey: Survey, validation: ValidationSet) -> None:
        self.survey = survey
        self._physics = physics
        self._validation = validation

    def ignoring(self, switches: Sequence[Expr]) -> NarrowDataGuard:
        """Return a guard that leaves out the jumps at these comparisons, because a mesh follows them exactly."""
        kept = [
            data
            for data in self.survey.narrow_data
            if not set(comparison_switches([data.subformula])).intersection(switches)
        ]
        if len(kept) == len(self.survey.narrow_data):
            return self
        return NarrowDataGuard(self._physics, replace(self.survey, narrow_data=kept), self._validation)

    def with_breaks(self, breaks: Mapping[int, Sequence[float]]) -> NarrowDataGuard:
        """Return a guard whose survey also asks for elements to end at these coordinates of each axis."""
        coordinates = [
            sorted([*known, *breaks.get(axis, ())])
            for axis, known in enumerate(self.survey.singular_coordinates)
        ]
        survey = replace(self.survey, singular_coordinates=coordinates)
        return NarrowDataGuard(self._physics, survey, self._validation)

    @property
    def has_features(self) -> bool:
        """Return whether there is anything to guard against."""
        return bool(self.survey.narrow_data or self._bump_finders)

    def meets_bump(self, function: DiscreteFunction) -> bool:
        """Return whether `function` passes through a bump in a function of the fields."""
        return any(
            finder.meets_bump(function, self._points_for(finder.operator)) for finder in self._bump_finders
        )

    def hidden_errors(self, function: DiscreteFunction, sizes: Array, grid: SampleGrid) -> Array:
        """Return the error that features between the method's points could cause; shape (boxes, coordinates).

        `grid` describes those points box by box. The errors are relative to the fields' `sizes`, of shape (fields,).
        """
        bumps = find_bumps(self._physics, self._bump_finders, function, grid)
        return missed_load_errors(self._physics, [*self.survey.narrow_data, *bumps], function, sizes, grid)

    @cached_property
    def _bump_finders(self) -> list[BumpFinder]:
        physics = self._physics
        if physics.region.dim > MAX_MESH_DIMENSION:
            # The search follows the lines of a grid, which is too large in more coordinates.
            return []
        operators = (physics.equations, *physics.conditions)
        finders = [BumpFinder(operator) for operator in operators if not operator.is_linear]
        return [finder for finder in finders if finder.has_sharp_functions]

    def _points_for(self, operator: Operator) -> Array:
        if operator is self._physics.equations:
            return self._validation.even_points
        rows = next(rows for rows in self._validation.residuals.rows if rows.operator is operator)
        return rows.nodes.points
