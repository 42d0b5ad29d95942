"""This module runs the adaptive loop of an eigenproblem. Each step of the method is one round of it.

A round finds the wanted eigenpairs in the base and in the enriched space, and compares them.
One layout serves all the eigenfunctions, and is refined until they and their eigenvalues meet `tol`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.convergence import (
    extended_history,
    refinement_target,
    round_label,
    stall_verdict,
)
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import halved, refine
from rfpinn.methods.elements.adaptivity.memory_budget import fits_in_memory
from rfpinn.methods.elements.algebra.rounding_check import locked_by_rounding
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.eigen.estimator import EigenEstimate, estimate_eigenpair_errors
from rfpinn.methods.elements.eigen.pencil import Pencil
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.options.steady import EigenOptions
from rfpinn.numerics.linalg.pivoting import SingularMatrix
from rfpinn.physics.scales.residual_scales import estimate_eigenvalue_scale
from rfpinn.verify import causes
from rfpinn.verify.rounding_levels import POSSIBLE_ROUNDING_LEVEL


@dataclass(frozen=True)
class EigenRefinement:
    """An EigenRefinement is the state of the solve of an eigenproblem between two rounds."""

    layout: Layout
    """The next round solves on this layout."""
    estimates: tuple[float, ...] = ()
    """These are the estimates of the rounds so far, by which progress is judged."""
    failures: int = 0
    """So many of the latest rounds in a row have found too few eigenvalues."""

    @staticmethod
    def first(context: Context, discretisation: Discretisation) -> EigenRefinement:
        """Return the state before the first round, with a layout that has room for all the wanted eigenfunctions."""
        wanted = context.problem.eigenvalue_request
        assert wanted is not None
        options = discretisation.options.eigen
        min_dofs = options.spare_dofs + options.dofs_per_mode * wanted.count
        layout = Layout.initial(discretisation.initial_mesh, context.tol, discretisation.strategy)
        while layout.degrees.prod(axis=1).sum() < min_dofs:
            layout = halved(layout)
        return EigenRefinement(layout)

    def step(
        self, context: Context, discretisation: Discretisation, rng: Rng
    ) -> tuple[EigenRefinement, Outcome]:
        """Run one round, and return the next state and what the round found."""
        label = round_label(self.layout)
        options = discretisation.options.eigen
        if not fits_in_memory(self.layout, context.physics.field_count):
            return self, Outcome(label=label, stop=causes.OUT_OF_MEMORY)

        scale = estimate_eigenvalue_scale(context.physics, context.validation.residuals.rows, context.scales)
        try:
            base = build_pencil(context, discretisation, self.layout, scale)
            enriched = build_pencil(context, discretisation, self.layout.enriched(), scale)
            base_pairs = base.eigenpairs(context.tol, rng)
            enriched_pairs = enriched.eigenpairs(context.tol, rng)
        except (SingularMatrix, np.linalg.LinAlgError):
            return self._after_failure(causes.EIGENSOLVER_FAILED, options)
        pair_count = min(len(base_pairs.values), len(enriched_pairs.values))
        if pair_count < base.wanted.count:
            return self._after_failure(causes.too_few_eigenvalues(pair_count), options)

        estimate = estimate_eigenpair_errors(
            context.problem, discretisation.guard, context.tol, base, base_pairs, enriched, enriched_pairs
        )
        if estimate.value <= context.tol:
            objection = estimate.candidate.objection or locked_by_rounding(base.galerkin, base.round_trip)
            candidate = replace(estimate.candidate, objection=objection)
            return self, Outcome(label=label, estimate=estimate.value, candidate=candidate)
        return self._refined(discretisation, estimate, context.tol)

    def _refined(
        self, discretisation: Discretisation, estimate: EigenEstimate, tol: float
    ) -> tuple[EigenRefinement, Outcome]:
        """Refine by the error indicators, and end the solve if the rounds have stalled."""
        strategy = replace(discretisation.strategy, degree_bonus=discretisation.options.eigen.degree_bonus)
        target = refinement_target(tol, estimate.saturation_factor, strategy)
        layout = refine(self.layout, estimate.indicators, target, strategy)
        estimates = extended_history(self.estimates, estimate.value, estimate.misses_data)

        stop = stall_verdict(estimates, self.layout, layout, strategy.options)
        if stop == causes.STALLED and min(estimates) < POSSIBLE_ROUNDING_LEVEL:
            stop = causes.PRECISION_LIMIT
        outcome = Outcome(
            label=round_label(self.layout), estimate=estimate.value, candidate=estimate.candidate, stop=stop
        )
        return EigenRefinement(layout, estimates), outcome

    def _after_failure(
        self, verdict: causes.Verdict, options: EigenOptions
    ) -> tuple[EigenRefinement, Outcome]:
        """Halve the elements, and end the solve with the `verdict` if too many rounds in a row have failed."""
        state = replace(self, layout=halved(self.layout), failures=self.failures + 1)
        stop = verdict if state.failures >= options.max_failures else None
        return state, Outcome(label=round_label(self.layout), stop=stop)


def build_pencil(
    context: Context, discretisation: Discretisation, layout: Layout, eigenvalue_scale: float
) -> Pencil:
    """Return the factorised eigenproblem on a layout. `eigenvalue_scale` is the size of a typical eigenvalue."""
    wanted = context.problem.eigenvalue_request
    assert wanted is not None and discretisation.form is not None
    galerkin = Galerkin(discretisation.form, layout.mesh, layout.degrees, context.scales)
    shift = wanted.near - discretisation.options.eigen.shift_offset * eigenvalue_scale
    return Pencil(galerkin, wanted, shift, eigenvalue_scale, context.clock)
