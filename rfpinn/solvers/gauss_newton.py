"""The least-squares solve as a sequence of steps, for `rfpinn.solve` and for Lightning alike."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.errors import InputError, require_count, require_positive
from rfpinn.memory import require_memory
from rfpinn.models.expansion import field_values
from rfpinn.models.model import PATCH_DIMENSION, FeatureModel, Model, require_features
from rfpinn.physics.collocation import Points
from rfpinn.physics.counting import too_few_conditions
from rfpinn.physics.diagnosis import disagreements
from rfpinn.problem.problem import Problem
from rfpinn.solvers import reasons, snapshot
from rfpinn.solvers.budget import DEFAULT_FEATURES, Budget
from rfpinn.solvers.consistency import unmet_condition
from rfpinn.solvers.ladder import Ladder
from rfpinn.solvers.march import March
from rfpinn.solvers.newton import Breakdown
from rfpinn.solvers.refinement import Refinement
from rfpinn.solvers.resources import Clock, OutOfTime, numerics
from rfpinn.solvers.sizing import Sizing
from rfpinn.solvers.work import CONVERGED, FINISHED, INTERRUPTED, NOT_CONVERGED, Candidate, Outcome, Work

DEFAULT_TOL = 1e-5
DEFAULT_TIME_LIMIT = 300.0


@dataclass
class Progress:
    """Everything that a checkpoint has to hold."""

    phase: Budget | Ladder | Refinement | March
    best: Candidate
    steps: int = 0
    status: str = ""
    reason: str = ""
    cut_short: bool = False
    """Whether it ended for want of time or steps, and could go on."""


class GaussNewton:
    """Global features first, then patches or time windows if those are the cheaper way to `tol`."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        points: Points,
        tol: float | None,
        time_limit: float | None,
        seed: int,
    ) -> None:
        model = require_features(model)
        require_positive("tol", tol)
        require_positive("time_limit", time_limit)
        require_count("seed", seed, least=0, optional=False)
        if tol is not None and tol >= 1:
            raise InputError(f"tol is a relative error, and must be below 1, not {tol!r}")
        self.tol, self.clock = tol, Clock(time_limit)
        _require_room(problem, model, points, tol)
        with self.clock.running(), numerics():
            self.work = work = Work(problem, model, points, tol, seed, self.clock)
            self.warnings = [*problem.warnings, *disagreements(work.physics, work.scales)]
            self._too_few = too_few_conditions(work.physics, work.scales)
            self.warnings += [self._too_few] * bool(self._too_few and tol is None)
        may_patch = (
            tol is not None
            and model.allows_patches
            and points.is_open
            and problem.region.dim <= PATCH_DIMENSION
        )
        if work.physics.has_interfaces and not may_patch:
            raise InputError(reasons.INTERFACES)
        phase = (
            Budget()
            if tol is None
            else self._patched(None)
            if work.physics.has_interfaces
            else Ladder(Sizing(may_patch))
        )
        self.progress = Progress(phase, Candidate(work.scales.rest))

    def _patched(self, ladder: Ladder | None) -> March | Refinement:
        work = self.work
        if not work.physics.evolves:
            return Refinement(ladder.guide if ladder else None)
        if (
            ladder is not None
            and ladder.latest is not None
            and (work.scales.sizes == work.scales.natural).all()
        ):
            # Even a poor fit knows the spread over the whole time span better than the data do.
            spread = field_values(ladder.latest, work.gauge.points, work.physics.fields).std(axis=1)
            work.scales = replace(
                work.scales, sizes=np.clip(np.nan_to_num(spread), work.scales.sizes / 4, work.scales.sizes)
            )
        return March(work.tol / 2)

    @property
    def done(self) -> bool:
        return bool(self.progress.status)

    def step(self) -> Outcome:
        progress, work = self.progress, self.work
        # The step works on a copy, so that one cut short leaves a state that can be saved and resumed.
        phase, shared = _fork(progress.phase), (work.scales, work.separate, work.continuations)
        with self.clock.running(), numerics():
            work.rng = work.stream(progress.steps + 1)
            self.clock.patient = progress.steps == 0
            try:
                self.clock.check()
                outcome = phase.step(work)
            except OutOfTime:
                work.scales, work.separate, work.continuations = shared
                self.stop()
                return Outcome("stopped")
            except Breakdown:
                outcome = Outcome("breakdown", reason=reasons.BREAKDOWN)
                if isinstance(phase, Ladder) and phase.sizing.can_hand_over:
                    phase.sizing.exhausted, outcome.reason = True, ""
            progress.phase, progress.steps = phase, progress.steps + 1
            self._absorb(outcome)
        return outcome

    def _absorb(self, outcome: Outcome) -> None:
        progress, candidate = self.progress, outcome.candidate
        if self._too_few and self.tol is not None:
            progress.best = replace(candidate or progress.best, estimate=None)
            progress.status, progress.reason = NOT_CONVERGED, self._too_few
            return
        if candidate is not None and candidate.valid_until is None:
            known = progress.best.estimate
            if (
                known is None
                or candidate.estimate is not None
                and (candidate.estimate <= known or known >= 1)
            ):
                progress.best = candidate
            if self.tol is not None and candidate.estimate is not None and candidate.estimate <= self.tol:
                fault = unmet_condition(self.work, candidate.trial)
                if (
                    not self.work.physics.equations.is_linear
                ):  # which way information flows depends on the solution
                    fault = fault or too_few_conditions(self.work.physics, self.work.scales, candidate.trial)
                progress.status, progress.reason = (
                    (NOT_CONVERGED, fault) if fault else (CONVERGED, "the estimated error is within tol")
                )
                progress.best = replace(candidate, estimate=None if fault else candidate.estimate)
                return
        if outcome.reason:
            self._fall_short(NOT_CONVERGED, outcome.reason, candidate.worst if candidate else "")
        elif isinstance(progress.phase, Budget) and progress.phase.finished:
            progress.status, progress.reason = (
                FINISHED,
                "the given budget was run; with tol=null the error is not estimated",
            )
        elif (
            isinstance(progress.phase, Ladder)
            and progress.phase.sizing.exhausted
            and progress.phase.sizing.can_hand_over
        ):
            progress.phase = self._patched(progress.phase)

    def stop(self, reason: str = "") -> None:
        """End the solve here, and keep the best solution so far."""
        self.progress.cut_short = True
        if self.clock.interrupted:
            self._fall_short(INTERRUPTED, "the solve was interrupted", "")
        else:
            self._fall_short(
                NOT_CONVERGED,
                reason
                or f"the time limit of {self.clock.limit:g} s was reached; raise time_limit or ask for a larger tol",
                "",
            )

    def _fall_short(self, status: str, reason: str, worst: str) -> None:
        phase = self.progress.phase
        worst = phase.worst if isinstance(phase, March) and phase.worst else worst or self.progress.best.worst
        self.progress.status, self.progress.reason = (
            status,
            reason + f". {worst[:1].upper()}{worst[1:]}" * bool(worst),
        )

    def result(self) -> Candidate:
        """The best solution. Sound windows over part of the time beat a poor fit over all of it."""
        best, phase = self.progress.best, self.progress.phase
        if (
            isinstance(phase, March)
            and self.progress.status != CONVERGED
            and (best.estimate is None or best.estimate > 0.3)
        ):
            partial = phase.so_far(self.work)
            if partial is not None and partial.valid_until is not None:
                note = f"the solution ends at t = {partial.valid_until:.6g}, and is NaN after that"
                best = replace(partial, estimate=None, warnings=[*partial.warnings, note])
        return replace(best, warnings=[*self.warnings, *best.warnings])

    def state_dict(self) -> dict[str, Any]:
        work = self.work
        return snapshot.pack(
            {
                "progress": self.progress,
                "scales": work.scales,
                "separate": work.separate,
                "continuations": work.continuations,
                "seconds": self.clock.spent,
            }
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        work, loaded = (
            self.work,
            snapshot.unpack(state, self.work.region, (Progress, Budget, Ladder, Sizing, Refinement, March)),
        )
        self.progress, self.clock.spent = loaded["progress"], loaded["seconds"]
        work.scales, work.separate, work.continuations = (
            loaded["scales"],
            loaded["separate"],
            loaded["continuations"],
        )

    def reopen(self) -> None:
        """Let a loaded solve go on, unless it has done all that is asked of it now."""
        progress = self.progress
        if (
            progress.status == CONVERGED
            and (progress.best.estimate or 0) > self.work.tol
            and isinstance(progress.phase, March)
        ):
            progress.phase = self._patched(None)
        elif (
            progress.status == FINISHED
            or progress.status == CONVERGED
            and (progress.best.estimate or 0) <= self.work.tol
            or progress.status == NOT_CONVERGED
            and not progress.cut_short
            and (progress.best.estimate or 1) > self.work.tol
        ):
            return
        progress.status, progress.reason, progress.cut_short = "", "", False
        if self.tol is not None and (progress.best.estimate or 1) <= self.tol:
            self._absorb(Outcome("resumed", progress.best.estimate, progress.best))


def _fork(phase: Budget | Ladder | Refinement | March) -> Budget | Ladder | Refinement | March:
    twin = copy.copy(phase)
    vars(twin).update({name: list(value) for name, value in vars(phase).items() if isinstance(value, list)})
    return twin


def _require_room(problem: Problem, model: FeatureModel, points: Points, tol: float | None) -> None:
    columns = (model.features or DEFAULT_FEATURES) * len(problem.fields) * (1 if tol is None else 1.4)
    require_memory(9 * columns**2, "model.features")
    count = sum(each or 0 for each in (points.interior, points.boundary, points.initial))
    require_memory(
        count * (5 * problem.region.dim + 20 * len(problem.equations)),
        "data.interior, data.boundary or data.initial",
    )
