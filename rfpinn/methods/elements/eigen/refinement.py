"""Eigenproblems: one set of patches for all the modes, refined until they and their eigenvalues meet tol."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import Layout, halved, refine
from rfpinn.methods.elements.adaptivity.memory_budget import fits_in_memory
from rfpinn.methods.elements.algebra.locking import locked_by_rounding
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.eigen.estimator import check_modes
from rfpinn.methods.elements.eigen.pencil import Pencil
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.steady.refinement import PATIENCE, ROUNDING, aim_of, idle_rounds
from rfpinn.numerics.linalg.multifrontal import Singular
from rfpinn.physics.scaling import typical_eigenvalue
from rfpinn.verify import causes

_OFFSET = 0.0137
"""Of a typical eigenvalue: how far the shift lies from `near`. No round number, or it could hit an eigenvalue too."""
_UNKNOWNS_PER_MODE = 4
"""With fewer, the highest of the modes mean nothing, and Arnoldi's method has no room."""
_FEWEST_UNKNOWNS = 8
_MOST_FAILURES = 4
_DEGREE_BONUS = 2
"""Each factorisation serves a hundred solves, which favours few unknowns."""


@dataclass(frozen=True)
class ModeRefinement:
    layout: Layout
    errors: tuple[float, ...] = ()
    failures: int = 0
    """Rounds in a row that found too few eigenvalues."""

    @staticmethod
    def first(context: Context, discretisation: Discretisation) -> ModeRefinement:
        assert context.problem.eigenvalues is not None
        layout = Layout.first(discretisation.first_mesh, context.tol, discretisation.degrees)
        while (
            layout.degrees.prod(axis=1).sum()
            < _FEWEST_UNKNOWNS + _UNKNOWNS_PER_MODE * context.problem.eigenvalues.count
        ):
            layout = halved(layout)
        return ModeRefinement(layout)

    def step(
        self, context: Context, discretisation: Discretisation, rng: Rng
    ) -> tuple[ModeRefinement, Outcome]:
        wanted, layout, label = context.problem.eigenvalues, self.layout, f"{len(self.layout.mesh)} patches"
        assert wanted is not None and discretisation.form is not None
        if not fits_in_memory(layout, context.physics.fields):
            return self, Outcome(label, stop=causes.MEMORY)
        unit = typical_eigenvalue(context.physics, context.validation.holdout.rows, context.scales)
        try:
            base, enriched = (
                Pencil(
                    Galerkin(discretisation.form, layout.mesh, degrees, context.scales),
                    wanted,
                    _OFFSET * unit,
                    unit,
                    context.clock,
                )
                for degrees in (layout.degrees, layout.degrees + EXTRA_DEGREES)
            )
            ours, theirs = base.pairs(context.tol, rng), enriched.pairs(context.tol, rng)
        except (Singular, np.linalg.LinAlgError):
            return self._after_failure(label, causes.NO_EIGENVALUES)
        found = min(len(ours.values), len(theirs.values))
        if found < wanted.count:
            return self._after_failure(label, causes.few_eigenvalues(found))
        checked = check_modes(context, discretisation, base, enriched, ours, theirs, unit)
        estimate = checked.candidate.estimate or 0.0
        outcome = Outcome(label, estimate, checked.candidate)
        if estimate <= context.tol:
            objection = checked.candidate.objection or locked_by_rounding(base.galerkin, base.round_trip)
            return self, replace(outcome, candidate=replace(checked.candidate, objection=objection))
        finer = refine(
            layout,
            checked.needs,
            aim_of(context, discretisation) / checked.margin,
            replace(discretisation.degrees, bonus=_DEGREE_BONUS),
        )
        # The hunt for narrow data halves boxes until it ends, and the error means little until then.
        is_unfelt = checked.needs.unseen.sum() > checked.needs.total.sum() / 2
        errors, stop = (*(() if is_unfelt else self.errors), estimate), None
        if finer.equals(layout):
            stop = causes.SINGULAR
        elif idle_rounds(errors) >= PATIENCE:
            stop = causes.ROUNDING if min(errors) < ROUNDING else causes.STALLED
        return ModeRefinement(finer, errors), replace(outcome, stop=stop)

    def _after_failure(self, label: str, why: causes.Verdict) -> tuple[ModeRefinement, Outcome]:
        state = replace(self, layout=halved(self.layout), failures=self.failures + 1)
        return state, Outcome(label, stop=why if state.failures >= _MOST_FAILURES else None)
