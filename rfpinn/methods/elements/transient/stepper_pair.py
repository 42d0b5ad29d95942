"""This module pairs the steppers of the base and the enriched solution, and passes data between their spaces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.algebra.initial_values import project_initial_conditions
from rfpinn.methods.elements.algebra.systems import project_function
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.transient.consistent_start import with_consistent_algebraic_fields
from rfpinn.methods.elements.transient.element_stepper import ElementStepper, as_function
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.radau import RadauStep, legendre_basis
from rfpinn.physics.scales.field_scales import Scales

_PREDICTOR_DEGREE = 4
"""A step is extrapolated into the next with at most this degree.
Higher modes amplify its error more than they predict."""
_MAX_PREDICTOR_RANGE = 2.0
"""If the next step is at least this many times as long as the last, the extrapolation is only linear."""
_INHERITED_ERROR = 0.2
"""The enriched iteration starts from the base step, and may leave at most this fraction of its first correction
undone. Otherwise the two solutions could agree merely because one was the guess for the other."""


@dataclass(frozen=True)
class StatePair:
    """A StatePair holds both solutions at one time. Each state has shape (order in time, DOFs of its space)."""

    base: Array
    enriched: Array


@dataclass(frozen=True)
class StepperPair:
    """A StepperPair advances both solutions on one mesh, between two breakpoints of the timeline."""

    layout: Layout
    valid_until: float
    """At this next breakpoint the data switch, and with them perhaps the places where the conditions hold."""
    base: ElementStepper
    enriched: ElementStepper

    @staticmethod
    def build(
        form: WeakForm,
        layout: Layout,
        scales: Scales,
        stages: int,
        interval: tuple[float, float],
        clock: Clock,
    ) -> StepperPair:
        """Discretise for the times in `interval`. The base solution gets the layout's degrees and these `stages`."""
        start, end = interval
        middle = (start + end) / 2
        base = Galerkin(form, layout.mesh, layout.degrees, scales, middle)
        enriched = Galerkin(form, layout.mesh, layout.degrees + EXTRA_DEGREES, scales, middle)
        return StepperPair(
            layout=layout,
            valid_until=end,
            base=ElementStepper(base, stages, clock),
            enriched=ElementStepper(enriched, stages + 1, clock, relative_tolerance=_INHERITED_ERROR),
        )

    @property
    def matrices_held(self) -> int:
        """Return how many real matrices are in memory: a factor for each stage, and the mass and stiffness matrices."""
        return self.base.stages + self.enriched.stages + 2

    def forget_jacobians(self) -> None:
        self.base.forget_jacobians()
        self.enriched.forget_jacobians()

    def release(self) -> None:
        self.base.release()
        self.enriched.release()

    def initial_states(self) -> StatePair:
        """Return the projections of the problem's initial values."""
        base = project_initial_conditions(self.base.galerkin)
        enriched = project_initial_conditions(self.enriched.galerkin)
        assert base is not None and enriched is not None
        return StatePair(
            with_consistent_algebraic_fields(self.base, base),
            with_consistent_algebraic_fields(self.enriched, enriched),
        )

    def projected_states(self, source: StepperPair, states: StatePair, time: float) -> StatePair:
        """Return the `states` of the pair `source`, projected onto this pair's mesh."""
        return StatePair(
            base=_project_state(source.base.galerkin, self.base.galerkin, states.base, time),
            enriched=_project_state(source.enriched.galerkin, self.enriched.galerkin, states.enriched, time),
        )

    def base_guess(self, previous: RadauStep | None, length: float) -> Array:
        """Return a guess of the base increments over a step of this length, by extrapolating the `previous` step."""
        base = self.base
        if previous is None or base.system.has_constant_jacobians:
            return np.zeros((base.stages, base.galerkin.dof_map.size))
        is_near = length < _MAX_PREDICTOR_RANGE * previous.length
        degree = min(base.stages - 1, _PREDICTOR_DEGREE if is_near else 1)
        # The start and the stages of the new step are measured on the previous one, which spans [0, 1].
        fractions = 1 + np.append(0, base.tableau.nodes) * length / previous.length
        basis = legendre_basis(fractions, degree)
        return (basis[1:] - basis[0]) @ base.tableau.stages_to_modes[: degree + 1] @ previous.values

    def enriched_guess(self, base_step: RadauStep | None) -> Array:
        """Return a guess of the enriched increments, by interpolating the base solution over the same step."""
        base = self.base
        enriched = self.enriched
        if base_step is None:
            return np.zeros((enriched.stages, enriched.galerkin.dof_map.size))
        interpolation = legendre_basis(enriched.tableau.nodes, base.stages) @ base.tableau.to_modes
        increments = interpolation @ (base_step.values - base_step.values[0])
        return enriched.galerkin.dof_map.embed(base.galerkin.dof_map, increments)

    def perturbed(self, states: StatePair, mode: Array, max_sizes: Array) -> StatePair:
        """Add a multiple of `mode`, which is a state of the base space, to the enriched state.

        The multiple is the largest for which no field's root mean square exceeds `max_sizes`, of shape (fields,).
        """
        space = self.base.space
        mode_sizes = np.sqrt(mode[0, : space.size] ** 2 @ space.mean_square_weights)
        is_present = mode_sizes > 0
        amplitude = (max_sizes[is_present] / mode_sizes[is_present]).min()
        embedded = self.enriched.galerkin.dof_map.embed(self.base.galerkin.dof_map, mode)
        return StatePair(states.base, states.enriched + embedded * amplitude)

    def end_states(self, base_step: RadauStep, enriched_step: RadauStep) -> StatePair:
        """Return the states after a step, with each enriched field shifted by one rounding error of its offset.

        Without that shift, a field far below its offset could be rounded away in both solutions alike.
        """
        space = self.enriched.space
        scales = self.enriched.galerkin.scales
        _, field_of_dof, mode_of_dof = space.dof_labels
        shifts = np.spacing(scales.offsets) / scales.sizes
        enriched = enriched_step.end_state.copy()
        enriched[0, : space.size] += (mode_of_dof == 0) * shifts[field_of_dof]
        return StatePair(base_step.end_state, enriched)

    def mean_square_difference(self, base_step: RadauStep, enriched_step: RadauStep) -> Array:
        """Return the mean square difference of the solutions over the domain and one step; shape (fields,).

        It is relative to the squared sizes of the fields, and zero for a field that is not held to `tol`.
        """
        space = self.enriched.space
        difference = enriched_step.modes.copy()
        difference[:-1] -= space.embed(self.base.space, base_step.modes)
        return (
            (difference**2).sum(axis=0)
            @ space.mean_square_weights
            * self.enriched.galerkin.scales.is_held_to_tol
        )


def _project_state(source: Galerkin, target: Galerkin, state: Array, time: float) -> Array:
    rows = [project_function(target, as_function(source, dofs), time) for dofs in state]
    return target.with_traces(np.array(rows))
