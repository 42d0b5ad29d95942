"""One set of patches over the whole region, refined until the estimate meets tol."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.adapt.marking import Layout, Needs, halved, refine
from rfpinn.adapt.patch_checks import Checked, check
from rfpinn.adapt.patch_solves import equations_on, fits_in_memory, solve
from rfpinn.adapt.setup import Outcome, Setup
from rfpinn.arrays import Array, Rng
from rfpinn.linalg.frontal import Singular
from rfpinn.models.expansion import Trial
from rfpinn.physics.scaling import Scales
from rfpinn.solvers.newton import Ending
from rfpinn.verify import causes
from rfpinn.verify.estimate import ROUGHLY_RIGHT, learned
from rfpinn.verify.tails import read_tails
from rfpinn.verify.uniqueness import loose_mode, not_unique

_AIM, _AIM_ON_A_LINE = 0.7, 0.05
"""Of tol. Aiming short of it saves a last small round; on a line, where rounds are cheap, thin layers gain too."""
_MOST_FAILURES = 5
"""Rounds in a row in which Newton's method fails, each on finer boxes."""
_SAME_FOLD, _FOLD_ROUNDS = 0.01, 3
"""Continuation that ends at the same share of the data to within this, on so many meshes, has met a true fold."""
_RESOLVED_MODE = 1e-5
"""The stiffness of a function is off by the square of its error. One that is loose at this error is free to rounding."""
_PROGRESS, _PATIENCE, _SHORT_PATIENCE = 0.7, 8, 2
"""The error must fall to this share within so many rounds, since near a layer it can rise for several before it falls;
or within fewer, if the boxes plainly are not to blame."""
_BLAMELESS = 1e-3
"""Last modes this far below the error show boxes that resolve the function, so that something else is at fault."""
_ROUNDING = 1e-8
"""What is at fault then is rounding, unless least squares leaves a residual above this."""


@dataclass(frozen=True)
class Refinement:
    scales: Scales
    layout: Layout
    start: Trial | None = None
    is_separate: bool = False
    """Whether observations have stopped shaping the fields, and now fix the unknowns alone."""
    errors: tuple[float, ...] = ()
    reached: tuple[float, ...] = ()
    """For each round in a row in which Newton's method failed, the share of the data that it could take."""

    @staticmethod
    def first(setup: Setup, scales: Scales, start: Trial | None, is_separate: bool = False) -> Refinement:
        return Refinement(
            scales, Layout.first(setup.first_mesh, setup.tol, setup.degrees), start, is_separate
        )

    def step(self, setup: Setup, rng: Rng) -> tuple[Refinement, Outcome]:
        label = f"{len(self.layout.mesh)} patches"
        if not fits_in_memory(setup, self.layout):
            return self, Outcome(label, stop=causes.MEMORY)
        poor = equations_on(setup, self.layout, self.scales, self.is_separate)
        root, share = solve(setup, poor, self.start, rng)
        if root.ending is not Ending.SETTLED:
            return self._after_failure(root.ending, share, label)
        if setup.problem.observations is not None and not self.is_separate:
            return replace(self, start=poor.trial(root.point), is_separate=True, reached=()), Outcome(label)
        try:
            checked = check(setup, poor, root, self.is_separate)
        except (Singular, np.linalg.LinAlgError):
            return self._after_failure(Ending.UNDEFINED, 0.0, label)
        estimate = checked.candidate.estimate or 0.0
        if not setup.tol < estimate < ROUGHLY_RIGHT:
            mode = loose_mode((poor, checked.rich), checked.tangents, rng)
            if mode is not None:
                return self._after_loose(setup, checked, mode, label)
        outcome = Outcome(label, estimate, checked.candidate)
        if estimate <= setup.tol:
            return self, outcome
        return self._refined(setup, checked, checked.needs, outcome)

    def _refined(
        self, setup: Setup, checked: Checked, needs: Needs, outcome: Outcome
    ) -> tuple[Refinement, Outcome]:
        aim = setup.tol * (_AIM if self.layout.mesh.dim > 1 else _AIM_ON_A_LINE) / checked.margin
        state = Refinement(
            learned(self.scales, checked.yardsticks, checked.candidate),
            refine(self.layout, needs, aim, setup.degrees),
            checked.better,
            self.is_separate,
            (*self.errors, outcome.estimate or 0.0),
        )
        return state, replace(outcome, stop=state._stall(self.layout, checked))

    def _after_failure(self, ending: Ending, share: float, label: str) -> tuple[Refinement, Outcome]:
        state, stop = replace(self, layout=halved(self.layout), reached=(*self.reached, share)), None
        if ending is Ending.UNDEFINED and self.reached:
            stop = causes.UNDEFINED
        elif (
            len(state.reached) >= _FOLD_ROUNDS and np.ptp(state.reached[-_FOLD_ROUNDS:]) < _SAME_FOLD * share
        ):
            stop = causes.fold(share)
        elif len(state.reached) >= _MOST_FAILURES:
            stop = causes.UNSETTLED
        return state, Outcome(label, stop=stop)

    def _after_loose(
        self, setup: Setup, checked: Checked, mode: Array, label: str
    ) -> tuple[Refinement, Outcome]:
        """If the boxes resolve the function that they cannot hold, nothing holds it."""
        space, estimate = checked.rich.space, checked.candidate.estimate or 0.0
        outcome = Outcome(label, max(estimate, 1.0), replace(checked.candidate, estimate=max(estimate, 1.0)))
        weights = np.ones((len(space.mesh), setup.physics.fields))
        tails = read_tails(
            space, mode[None], weights, np.zeros((*space.degrees.shape, 2, setup.physics.fields))
        )
        if tails.errors.sum() < _RESOLVED_MODE**2:
            free = replace(checked.rich.trial(mode), offsets=np.zeros(setup.physics.fields))
            is_consistent = estimate < _BLAMELESS
            stop = not_unique(
                setup.physics.structure, free, setup.even_points, self.scales.sizes, is_consistent
            )
            return self, replace(outcome, stop=stop)
        return self._refined(
            setup, checked, Needs.of_tails(tails) if estimate <= setup.tol else checked.needs, outcome
        )

    def _stall(self, before: Layout, checked: Checked) -> causes.Verdict | None:
        best = 0
        for index, error in enumerate(self.errors):
            if error < _PROGRESS * self.errors[best]:
                best = index
        idle, tails = len(self.errors) - 1 - best, checked.needs.tails
        is_blameless = np.sqrt(tails.errors.sum() + tails.layers.sum()) < _BLAMELESS * self.errors[-1]
        if idle >= _SHORT_PATIENCE:
            if is_blameless and checked.residual > max(_ROUNDING, _BLAMELESS * self.errors[-1]):
                return causes.INCONSISTENT
            if self.errors[best] < _ROUNDING**1.5 or self.errors[best] < _ROUNDING and is_blameless:
                return causes.ROUNDING
        if self.layout.equals(before):
            return causes.SINGULAR
        return causes.STALLED if idle >= _PATIENCE else None
