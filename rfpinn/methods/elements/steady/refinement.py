"""One set of patches over the whole region, refined until the estimate meets tol."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.data_refinement import blaming_sources, for_narrow_data, for_sources
from rfpinn.methods.elements.adaptivity.marking import ErrorIndicators, Layout, halved, refine
from rfpinn.methods.elements.adaptivity.memory_budget import fits_in_memory
from rfpinn.methods.elements.adaptivity.modal_decay import plain_tails
from rfpinn.methods.elements.adaptivity.saturation import Round
from rfpinn.methods.elements.algebra.locking import locked_by_rounding
from rfpinn.methods.elements.algebra.systems import ElementSystem, GalerkinJacobian
from rfpinn.methods.elements.discretisation import Discretisation, SmoothStart
from rfpinn.methods.elements.steady.estimator import Checked, check
from rfpinn.methods.elements.steady.nonlinear_solve import equations_on, solve
from rfpinn.methods.elements.steady.null_space import NearNullVector, loose_mode
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.continuation import Path
from rfpinn.numerics.linalg.multifrontal import Singular
from rfpinn.numerics.newton import Ending
from rfpinn.physics.guess import Guessed
from rfpinn.physics.scaling import Scales
from rfpinn.verify import causes
from rfpinn.verify.estimate import ROUGHLY_RIGHT, learned
from rfpinn.verify.undefined import undefined_at_start
from rfpinn.verify.uniqueness import not_unique

_AIM, _AIM_ON_A_LINE = 0.7, 0.05
"""Of tol. Aiming short of it saves a last small round; on a line, where rounds are cheap, thin layers gain too."""
_MOST_FAILURES = 6
"""Rounds in a row in which Newton's method fails, each on finer boxes."""
_SAME_FOLD, _RESOLVED_PATH = 0.1, 1e-2
"""A path that turns back at the same share of the data to within the first, on two meshes whose last modes there
are below the second, has met a true fold. The share is known only as well as the steps along the path allow."""
_RESOLVED_MODE, _SLACK_MODE = 1e-5, 1e-8
"""The stiffness of a function is off by the square of its error. So a free one with the first error shows less than the second."""
_FELT_SHARE = 1e-3
"""Of a load that the points missed: once no more than this is left, it is time to solve again."""
_STIFFEST_BOX = 1e-8
"""Of a box's width to the equations' order. Beside a thinner box, rounding alone can loosen a function."""
_PROGRESS, PATIENCE, _SHORT_PATIENCE = 0.7, 8, 2
"""The error must fall to this share within so many rounds, since near a layer it can rise for several before it falls;
or within fewer, if the boxes plainly are not to blame."""
_BLAMELESS = 1e-3
"""Last modes this far below the error show boxes that resolve the function, so that something else is at fault."""
ROUNDING = 1e-8
"""What is at fault then is rounding, unless least squares leaves a residual above this."""


def aim_of(context: Context, discretisation: Discretisation) -> float:
    return context.tol * (_AIM if discretisation.first_mesh.dim > 1 else _AIM_ON_A_LINE)


def idle_rounds(errors: Sequence[float]) -> int:
    """Since the last that made progress."""
    best = 0
    for index, error in enumerate(errors):
        if error < _PROGRESS * errors[best]:
            best = index
    return len(errors) - 1 - best


@dataclass(frozen=True)
class Refinement:
    scales: Scales
    layout: Layout
    start: DiscreteFunction | None = None
    is_separate: bool = False
    """Whether observations have stopped shaping the fields, and now fix the unknowns alone."""
    errors: tuple[float, ...] = ()
    reached: tuple[float, ...] = ()
    """For each round in a row in which Newton's method failed, the share of the data at a resolved fold, or zero."""
    before: Round | None = None
    """The round that led to `start`, if it gives a rate to go by."""

    @staticmethod
    def first(
        context: Context,
        discretisation: Discretisation,
        scales: Scales,
        start: DiscreteFunction | None,
        is_separate: bool = False,
    ) -> Refinement:
        layout = Layout.first(discretisation.first_mesh, context.tol, discretisation.degrees)
        if (
            not discretisation.guard.survey.found and not context.physics.structure.has_interfaces
        ):  # steep data are not waves
            wavy = Layout.for_waves(
                discretisation.first_mesh, scales.frequencies, context.tol, discretisation.degrees
            )
            layout = wavy if fits_in_memory(wavy, context.physics.fields) else layout
        return Refinement(scales, layout, start, is_separate or discretisation.form is not None)

    def step(
        self, context: Context, discretisation: Discretisation, smooth_start: SmoothStart, rng: Rng
    ) -> tuple[Refinement, Outcome]:
        label = f"{len(self.layout.mesh)} patches"
        if not fits_in_memory(self.layout, context.physics.fields):
            return self, Outcome(label, stop=causes.MEMORY)
        base = equations_on(context, discretisation, self.layout, self.scales, self.is_separate)
        path = solve(context, smooth_start, base, self.start, rng)
        root = path.root
        if root.ending is not Ending.SETTLED:
            return self._after_failure(context, discretisation, base, path, label)
        if context.problem.observations is not None and not self.is_separate:
            return replace(self, start=base.trial(root.point), is_separate=True, reached=()), Outcome(label)
        try:
            earlier = None if self.start is None or self.before is None else (self.start, self.before)
            checked = check(context, discretisation, base, root, self.is_separate, earlier)
        except (Singular, np.linalg.LinAlgError):
            return self._after_failure(
                context, discretisation, base, Path(replace(root, ending=Ending.UNDEFINED), 0.0), label
            )
        estimate = checked.candidate.estimate or 0.0
        if estimate <= context.tol or not checked.field_error < ROUGHLY_RIGHT:
            loose = loose_mode(
                (base, checked.enriched), checked.tangents, checked.error_scales.is_trivial, rng
            )
            if loose is not None:
                return self._after_loose(context, discretisation, checked, loose, label)
        outcome = Outcome(label, estimate, checked.candidate)
        if estimate <= context.tol:
            tangent, objection = checked.tangents[0], checked.candidate.objection
            if objection is None and isinstance(tangent, GalerkinJacobian):
                objection = locked_by_rounding(tangent.linear.galerkin, tangent.round_trip)
            return self, replace(outcome, candidate=replace(checked.candidate, objection=objection))
        return self._refined(context, discretisation, checked, checked.needs, outcome)

    def _refined(
        self,
        context: Context,
        discretisation: Discretisation,
        checked: Checked,
        needs: ErrorIndicators,
        outcome: Outcome,
    ) -> tuple[Refinement, Outcome]:
        aim = aim_of(context, discretisation) / checked.margin
        is_loose = outcome.estimate != checked.candidate.estimate
        estimate, layout = (outcome.estimate or 0.0) if is_loose else checked.field_error, self.layout
        is_lost = checked.is_unfelt or estimate > ROUGHLY_RIGHT
        is_sharp = any(
            each.operator is context.physics.equations for each in discretisation.guard.survey.found
        )
        sizes = np.minimum(checked.error_scales.sizes, self.scales.sizes)
        if checked.is_unfelt:  # a solution that lacks its main source is far too small to measure by
            sizes = checked.error_scales.sizes * max(estimate, 1.0)
            layout = for_narrow_data(
                context,
                discretisation,
                layout,
                checked.better,
                sizes,
                max(aim, _FELT_SHARE * min(estimate, 1)),
            )
        if layout is self.layout:
            needs = (
                blaming_sources(context, discretisation, layout, sizes, needs)
                if is_sharp and not is_lost
                else needs
            )
            layout = refine(layout, needs, aim, discretisation.degrees)
        if is_sharp and is_lost:
            layout = for_sources(context, discretisation, layout, sizes, aim)
        state = Refinement(
            learned(
                self.scales, checked.error_scales, replace(checked.candidate, estimate=checked.field_error)
            ),
            layout,
            checked.better,
            self.is_separate,
            # The hunt for narrow data halves boxes until it ends, and the error means little until then.
            (*(() if checked.is_unfelt else self.errors), outcome.estimate or 0.0),
            before=None if is_lost else checked.round,
        )
        return state, replace(outcome, stop=state._stall(context, discretisation, self.layout, checked))

    def _after_failure(
        self,
        context: Context,
        discretisation: Discretisation,
        equations: ElementSystem,
        path: Path,
        label: str,
    ) -> tuple[Refinement, Outcome]:
        """A path that ends on boxes too coarse for its last solution says nothing about the problem."""
        layout, fold = halved(self.layout), 0.0
        if path.share:
            space, point = equations.space, path.root.point
            size = np.sqrt(np.mean(point[: space.size] ** 2 @ space.mean_square_weights))
            tails = plain_tails(space, point[None] / size)
            if tails.errors.sum() > _RESOLVED_PATH**2:
                layout = refine(
                    self.layout, ErrorIndicators.of_tails(tails), _RESOLVED_PATH / 2, discretisation.degrees
                )
            elif path.has_turned:
                fold = path.share
        state, stop = replace(self, layout=layout, reached=(*self.reached, fold), before=None), None
        if path.root.ending is Ending.UNDEFINED and self.reached:
            stop = undefined_at_start(
                context.physics, context.validation.holdout, Guessed(context.physics, self.scales.rest)
            )
        elif self.reached and abs(fold - self.reached[-1]) < _SAME_FOLD * fold:
            stop = causes.FOLD
        elif len(state.reached) >= _MOST_FAILURES:
            stop = causes.UNSETTLED
        return state, Outcome(label, stop=stop)

    def _after_loose(
        self,
        context: Context,
        discretisation: Discretisation,
        checked: Checked,
        loose: NearNullVector,
        label: str,
    ) -> tuple[Refinement, Outcome]:
        """If the boxes resolve the function that they cannot hold, nothing holds it."""
        space, estimate = checked.enriched.space, checked.candidate.estimate or 0.0
        outcome = Outcome(label, max(estimate, 1.0), replace(checked.candidate, estimate=max(estimate, 1.0)))
        tails = plain_tails(space, loose.mode[None])
        if tails.errors.sum() < _RESOLVED_MODE**2 and loose.stiffness < _SLACK_MODE:
            free = replace(checked.enriched.trial(loose.mode), offsets=np.zeros(context.physics.fields))
            is_consistent = estimate < _BLAMELESS
            is_sound = self.layout.mesh.relative_widths.min() ** context.physics.order > _STIFFEST_BOX
            stop = not_unique(
                context.physics.structure,
                free,
                context.validation.holdout.points,
                self.scales.sizes,
                is_consistent,
                is_sound,
            )
            return self, replace(outcome, stop=stop)
        needs = checked.needs
        if (
            estimate <= context.tol
        ):  # only the free function is left to resolve, and as far as the claim needs
            needs = ErrorIndicators.of_tails(
                replace(tails, errors=tails.errors * max(context.tol / _RESOLVED_MODE, 1) ** 2)
            )
        return self._refined(context, discretisation, checked, needs, outcome)

    def _stall(
        self, context: Context, discretisation: Discretisation, before: Layout, checked: Checked
    ) -> causes.Verdict | None:
        idle, tails = idle_rounds(self.errors), checked.needs.tails
        best = self.errors[-1 - idle]
        unresolved = np.sqrt(tails.errors.sum() + tails.layers.sum())
        is_blameless = unresolved < _BLAMELESS * self.errors[-1]
        is_left = is_blameless and checked.residual > max(ROUNDING, _BLAMELESS * self.errors[-1])
        # More boxes would only spread such a residual over more faces, until it passed for small.
        is_plain = unresolved < _BLAMELESS * checked.residual and context.problem.observations is None
        if is_left and (idle >= _SHORT_PATIENCE or is_plain and not checked.is_unfelt):
            return causes.UNCUT if context.physics.structure.slits else causes.INCONSISTENT
        if idle >= _SHORT_PATIENCE and (best < ROUNDING**1.5 or best < ROUNDING and is_blameless):
            return causes.ROUNDING
        if self.layout.equals(before):
            return causes.SINGULAR
        return causes.STALLED if idle >= PATIENCE else None
