"""What stays the same throughout a solve, and what each step hands back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.geometry.cutting import Cutter
from rfpinn.mesh.initial_mesh import first_mesh, stocky
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements import applicability
from rfpinn.methods.elements.adaptivity.hp_decision import Degrees
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.transient.initial_values import initial_past
from rfpinn.methods.lowrank.importance_sampling import SEARCH_POINTS, ProposalDensity, toward_data
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.model import MAX_MESH_DIMENSION, FeatureModel
from rfpinn.models.structured.settings import StructuredModel
from rfpinn.numerics.clock import Clock
from rfpinn.physics.bumps import BumpFinder
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.holdout import Holdout
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.scaling import Scales, estimate_scales
from rfpinn.physics.survey import NarrowData, Survey, survey
from rfpinn.problem.interfaces import comparisons
from rfpinn.problem.problem import Problem
from rfpinn.verify.causes import Verdict
from rfpinn.verify.estimate import Candidate
from rfpinn.verify.narrow_bumps import bumps_of
from rfpinn.verify.narrow_data import Sampling, hidden_errors

_HELD_OUT = Points(512, 256, 128, "sobol")
_EVEN_POINTS = 1024
"""Enough to give a root mean square to a few percent."""


class Stream:
    """The random numbers that do not belong to any one step."""

    HOLDOUT, EVEN_POINTS, FEATURES, ROWS, FEW_ROWS, TILTS = (0, 1), (0, 2), (0, 6), (0, 7), (0, 8), (0, 9)


@dataclass(frozen=True)
class Outcome:
    """What one step found. A `stop` ends the solve short of `tol`."""

    label: str
    estimate: float | None = None
    candidate: Candidate | None = None
    stop: Verdict | None = None


@dataclass(frozen=True)
class Setup:
    """All that is derived here depends on the arguments alone, so a resumed solve derives it again."""

    problem: Problem
    model: FeatureModel
    points: Points
    tol: float
    """Zero for a fixed budget."""
    seed: int
    clock: Clock
    structured: StructuredModel | None = None
    """If the user chose such a model. It then stands in for `model`."""

    def stream(self, *key: int) -> Rng:
        return np.random.default_rng([self.seed, *key])

    @cached_property
    def physics(self) -> Physics:
        return Physics(self.problem)

    @cached_property
    def scatter(self) -> CollocationSampler:
        return CollocationSampler(self.physics)

    @cached_property
    def scales(self) -> Scales:
        """As the data suggest them."""
        return estimate_scales(self.physics, self.scatter, self.survey.found if self.tol else ())

    @cached_property
    def holdout(self) -> Holdout:
        return Holdout(self.physics, self.scatter.rows(_HELD_OUT, self.stream(*Stream.HOLDOUT)), self.scales)

    @cached_property
    def even_points(self) -> Array:
        """Of the whole region, on which solutions are compared."""
        return self.scatter.interior(_EVEN_POINTS, self.stream(*Stream.EVEN_POINTS)).points

    @cached_property
    def survey(self) -> Survey:
        """Global features are tried on data with breaks only where patches are not allowed, or are least squares."""
        return survey(self.physics, ends_at_breaks=self.allows_patches and self.readable_form is not None)

    @cached_property
    def data_tilts(self) -> list[ProposalDensity]:
        """In many coordinates: toward those parts of the data that even points would miss."""
        rng = self.stream(*Stream.TILTS)
        return toward_data(self.physics, self.scatter.rows(SEARCH_POINTS, rng), rng)

    @cached_property
    def narrow_data(self) -> list[NarrowData]:
        """For patches: what the survey found, less the jumps that the boxes follow."""
        materials = None if self.form is None else self.problem.materials
        followed = materials.switches if materials else []
        return [
            each for each in self.survey.found if not set(comparisons([each.guide])).intersection(followed)
        ]

    @cached_property
    def bump_finders(self) -> list[BumpFinder]:
        """They follow lines through a grid, which only a few coordinates allow."""
        if self.problem.region.dim > MAX_MESH_DIMENSION:
            return []
        finders = (
            BumpFinder(each)
            for each in (self.physics.equations, *self.physics.conditions)
            if not each.is_linear
        )
        return [each for each in finders if each.is_needed]

    def meets_bump(self, trial: DiscreteFunction) -> bool:
        """Whether it passes through a narrow feature in a function of the fields."""
        return any(each.is_met(trial, self._points_for(each.operator)) for each in self.bump_finders)

    def _points_for(self, operator: Operator) -> Array:
        if operator is self.physics.equations:
            return self.even_points
        return next(each for each in self.holdout.rows if each.operator is operator).nodes.points

    def hidden_errors(self, trial: DiscreteFunction, sizes: Array, sampling: Sampling) -> Array:
        """What narrow data, and narrow functions of the fields, could do between a method's points."""
        narrow = self.narrow_data if sampling.is_gauss else self.survey.found
        bumps = bumps_of(self.physics, self.bump_finders, trial, sampling)
        return hidden_errors(self.physics, [*narrow, *bumps], trial, sizes, sampling)

    @property
    def _may_choose_method(self) -> bool:
        return (
            bool(self.tol) and self.model.allows_patches and self.points.is_open and self.structured is None
        )

    @property
    def allows_patches(self) -> bool:
        return self._may_choose_method and self.problem.region.dim <= MAX_MESH_DIMENSION

    @property
    def allows_structure(self) -> bool:
        is_direct = not self.problem.fitted and self.problem.observations is None
        return self._may_choose_method and self.problem.region.dim > MAX_MESH_DIMENSION and is_direct

    @cached_property
    def readable_form(self) -> WeakForm | None:
        """As far as the text alone can tell whether Galerkin's method applies."""
        return applicability.weak_form(self.physics.structure)

    @cached_property
    def _mesh_in_space(self) -> Mesh:
        structure, region = self.physics.structure, self.problem.region
        return first_mesh(
            structure,
            Cutter(region, region.space_dim, self.problem.materials),
            structure.slits,
            self.survey.levels,
        )

    @cached_property
    def form(self) -> WeakForm | None:
        """For Galerkin's method, if that can take the problem."""
        form = self.readable_form
        if form is None or applicability.has_conditions_inside(form, self._mesh_in_space):
            return None
        if (form.structure.slits or self.problem.observations is not None) and not applicability.encloses(
            form, self._mesh_in_space
        ):
            return None
        galerkin = applicability.lowest_galerkin(form, self._mesh_in_space, self.scales)
        try:
            applies = applicability.honours_conditions(galerkin)
            return (
                form
                if applies and (not form.structure.evolves or initial_past(galerkin) is not None)
                else None
            )
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def first_mesh(self) -> Mesh:
        """In space for Galerkin's method, and in all coordinates for least squares."""
        region = self.problem.region
        if self.form is not None:
            return self._mesh_in_space
        return stocky(
            first_mesh(self.physics.structure, Cutter(region, region.dim), levels=self.survey.levels)
        )

    @cached_property
    def degrees(self) -> Degrees:
        return Degrees(self.first_mesh.dim, self.physics.fields, self.physics.order)
