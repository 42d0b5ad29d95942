"""The solve as a sequence of steps, for `rfpinn.solve` and for Lightning alike.

A strategy is an immutable state whose `step` gives the next state and an outcome. The driver keeps the best
solution, hands over from global features to patches, and gives the verdict.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from rfpinn.errors import InputError, require_count, require_positive
from rfpinn.formula.expression import leaves
from rfpinn.memory import require_memory
from rfpinn.methods.base import Outcome, Setup
from rfpinn.methods.elements.eigen.refinement import ModeRefinement
from rfpinn.methods.elements.steady.refinement import Refinement
from rfpinn.methods.elements.transient.marching import Marching
from rfpinn.methods.features.adaptive import MoreFeatures
from rfpinn.methods.features.fitting import Learned
from rfpinn.methods.features.fixed_budget import DEFAULT_FEATURES, Budget
from rfpinn.methods.lowrank.fixed_budget import StructureBudget
from rfpinn.methods.lowrank.search import StructureSearch
from rfpinn.models.expansion import DiscreteFunction, field_values
from rfpinn.models.model import FeatureModel, Model, require_gauss_newton
from rfpinn.models.piecewise import Eigenmodes, Evolution, Piecewise
from rfpinn.models.random_features import RandomFeatures
from rfpinn.models.structured.settings import StructuredModel
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.clock import Clock, OutOfTime
from rfpinn.numerics.threads import numerics
from rfpinn.physics.collocation import Points
from rfpinn.physics.guess import Guessed
from rfpinn.problem.problem import Problem
from rfpinn.tables.interpolation import Lookup
from rfpinn.verify import causes
from rfpinn.verify.causes import NOT_CONVERGED, Verdict
from rfpinn.verify.consistency import unmet_condition, unmet_constraint
from rfpinn.verify.counting import too_few_conditions
from rfpinn.verify.diagnosis import boundary_starts_apart, disagreements, require_smooth
from rfpinn.verify.estimate import ROUGHLY_RIGHT, Candidate
from rfpinn.verify.undefined import undefined_at_start

DEFAULT_TOL = 1e-5
DEFAULT_TIME_LIMIT = 300.0
_SQUARES_PER_FIT, _CHECK_SIZE = 9, 1.4
"""The memory of a fit, in square matrices of its width; and how much wider its check is."""
_FLOATS_PER_COORDINATE, _FLOATS_PER_EQUATION = 5, 20
"""What each point needs while it is drawn and evaluated."""

Strategy: TypeAlias = (
    Budget | MoreFeatures | Refinement | Marching | ModeRefinement | StructureSearch | StructureBudget
)


@dataclass(frozen=True)
class Progress:
    """Everything that a checkpoint has to hold."""

    strategy: Strategy
    best: Candidate
    steps: int = 0
    verdict: Verdict | None = None
    cut_short: bool = False
    """Whether it ended for want of time or steps, and could go on."""


def first_strategy(setup: Setup) -> Strategy:
    if not setup.tol:
        return Budget(Learned(setup.scales)) if setup.structured is None else StructureBudget()
    if setup.structured is not None or setup.allows_structure:
        return StructureSearch.first(setup)
    if setup.problem.eigenvalues is not None:
        return ModeRefinement.first(setup)
    features = MoreFeatures.first(setup)
    if setup.allows_patches and (features.sizing.exhausted or _is_rough(setup)):
        return on_patches(setup, features.learned, None)
    return features


def _is_rough(setup: Setup) -> bool:
    """Whether the problem shows a jump, a kink or a hole, around which global functions converge slowly."""
    structure = setup.physics.structure
    tables = [each for each in leaves(setup.problem.formulas, "given") if isinstance(each.value, Lookup)]
    if structure.has_interfaces or structure.galerkin_feature or any(not each.has_state for each in tables):
        return True
    if setup.problem.functions:
        return setup.form is not None
    return setup.readable_form is not None and (
        any(structure.breaks)
        or bool(structure.uniform or tables or setup.problem.materials)
        or len(structure.region.used) > 1
        or bool(disagreements(setup.physics, setup.scales))
        or boundary_starts_apart(setup.physics, setup.scales)
    )


def on_patches(setup: Setup, learned: Learned, start: DiscreteFunction | None) -> Refinement | Marching:
    if setup.form is not None and setup.physics.structure.evolves:
        return Marching.first(setup, learned.scales)
    return Refinement.first(setup, learned.scales, start, learned.is_separate)


class Driver:
    def __init__(
        self,
        problem: Problem,
        model: Model,
        points: Points,
        tol: float | None,
        time_limit: float | None,
        seed: int,
    ) -> None:
        require_gauss_newton(model)
        self.model, structured = model, model if isinstance(model, StructuredModel) else None
        features = model if isinstance(model, FeatureModel) else RandomFeatures()
        if structured is not None and (
            problem.fitted and problem.eigenvalues is None or problem.observations is not None
        ):
            raise InputError(
                f"model={model.name} fits unknowns and observations by gradient solvers alone; or use model=rf"
            )
        require_positive("tol", tol)
        require_positive("time_limit", time_limit)
        require_count("seed", seed, least=0, optional=False)
        if tol is not None and tol >= 1:
            raise InputError(f"tol is a relative error, and must be below 1, not {tol!r}")
        self.tol, self.clock = tol, Clock(time_limit)
        _require_room(problem, model, points, tol)
        with self.clock.running(), numerics():
            self.setup = setup = Setup(problem, features, points, tol or 0.0, seed, self.clock, structured)
            feature = setup.physics.structure.galerkin_feature
            if not setup.allows_patches:
                require_smooth(setup.physics.structure)
            if feature is not None and setup.form is None:
                raise InputError(causes.needs_galerkin(feature))
            if setup.physics.structure.needs_both_sides and setup.form is None:
                raise InputError(f"the normal has no meaning on this place: {causes.SLIT_RULES}")
            self.warnings = [*problem.warnings, *disagreements(setup.physics, setup.scales)]
            if tol is not None:
                self.warnings += setup.survey.warnings
            self._too_few = too_few_conditions(setup.physics, setup.scales)
            if self._too_few is not None and tol is None:
                self.warnings.append(self._too_few.reason)
            self.progress = Progress(first_strategy(setup), Candidate(setup.scales.rest))

    @property
    def done(self) -> bool:
        return self.progress.verdict is not None

    def step(self) -> Outcome:
        progress, setup = self.progress, self.setup
        strategy = progress.strategy
        with self.clock.running(), numerics():
            self.clock.patient = progress.steps == 0 and not isinstance(
                strategy, Refinement | Marching | ModeRefinement
            )
            try:
                self.clock.check()
                strategy, outcome = strategy.step(setup, setup.stream(progress.steps + 1))
            except OutOfTime:
                self.stop()
                return Outcome("stopped")
            except Breakdown:
                start = Guessed(setup.physics, setup.scales.rest)
                outcome = Outcome("breakdown", stop=undefined_at_start(setup.physics, setup.holdout, start))
                if isinstance(strategy, MoreFeatures) and setup.allows_patches:
                    strategy, outcome = on_patches(setup, strategy.learned, None), Outcome("breakdown")
            self.progress = self._judged(
                replace(progress, strategy=strategy, steps=progress.steps + 1), outcome
            )
        return outcome

    def _judged(self, progress: Progress, outcome: Outcome) -> Progress:
        candidate, strategy = outcome.candidate, progress.strategy
        if self._too_few is not None and self.tol is not None:
            best = replace(candidate or progress.best, estimate=None)
            return replace(progress, best=best, verdict=self._too_few)
        if candidate is not None and candidate.valid_until is None:
            estimate, known = candidate.estimate, progress.best.estimate
            if self.tol is not None and estimate is not None and estimate <= self.tol:
                fault = candidate.objection or self._fault(candidate.trial)
                if fault is None:
                    return replace(progress, best=candidate, verdict=causes.WITHIN_TOL)
                return replace(progress, best=replace(candidate, estimate=None), verdict=fault)
            if known is None or estimate is not None and (estimate <= known or known >= 1):
                progress = replace(progress, best=candidate)
        if outcome.stop is not None:
            worst = strategy.worst if isinstance(strategy, Marching) else (candidate or progress.best).worst
            return replace(progress, verdict=outcome.stop.near(worst))
        if isinstance(strategy, Budget | StructureBudget) and strategy.finished:
            return replace(progress, verdict=causes.BUDGET_RUN)
        if isinstance(strategy, MoreFeatures) and strategy.sizing.exhausted and self.setup.allows_patches:
            return replace(progress, strategy=on_patches(self.setup, strategy.learned, strategy.start))
        return progress

    def _fault(self, trial: DiscreteFunction) -> Verdict | None:
        """What could still be wrong with a solution whose estimate meets tol."""
        setup, physics = self.setup, self.setup.physics
        if isinstance(trial, Eigenmodes):
            return None
        if not isinstance(trial, Evolution) and boundary_starts_apart(physics, setup.scales):
            return causes.OWN_START
        growth = float(
            (field_values(trial, setup.even_points, physics.fields).std(axis=1) / setup.scales.sizes).max()
        )
        counts_layers = (
            isinstance(trial, Piecewise | Evolution) and setup.form is not None and not setup.form.transported
        )
        fault = unmet_condition(
            physics, setup.holdout, trial, setup.tol, float(np.nan_to_num(growth)), counts_layers
        )
        fault = fault or unmet_constraint(
            setup.problem, trial, setup.even_points, setup.scales, setup.tol * max(growth, 1)
        )
        if fault is None and not physics.equations.is_linear:
            # Which way information flows depends on the solution.
            return too_few_conditions(physics, setup.scales, trial)
        return fault

    def stop(self, why: Verdict | None = None) -> None:
        """End the solve here, and keep the best solution so far."""
        if self.clock.interrupted:
            why = causes.STOPPED
        strategy, limit = self.progress.strategy, self.clock.limit or 0.0
        if why is None and isinstance(strategy, Marching):
            why = strategy.out_of_time(self.setup)
        stop = (why or causes.time_limit(limit)).near(self.result().worst)
        self.progress = replace(self.progress, verdict=stop, cut_short=True)

    def result(self) -> Candidate:
        """The best solution. Sound steps over part of the time beat a poor fit over all of it."""
        best, strategy = self.progress.best, self.progress.strategy
        is_poor = best.estimate is None or best.estimate > ROUGHLY_RIGHT
        if isinstance(strategy, Marching) and self.progress.verdict != causes.WITHIN_TOL and is_poor:
            partial = strategy.so_far(self.setup)
            if partial is not None and partial.valid_until is not None:
                note = f"the solution ends at t = {partial.valid_until:.6g}, and is NaN after that"
                best = replace(partial, estimate=None, warnings=[*partial.warnings, note])
        return replace(best, warnings=[*self.warnings, *best.warnings])

    def reopen(self) -> None:
        """Let a loaded solve go on, unless it has done all that is asked of it now."""
        progress, estimate = self.progress, self.progress.best.estimate
        is_enough = self.tol is not None and estimate is not None and estimate <= self.tol
        has_failed = (
            progress.verdict is not None
            and progress.verdict.status == NOT_CONVERGED
            and not progress.cut_short
        )
        if progress.verdict == causes.BUDGET_RUN or has_failed and not is_enough:
            return
        self.progress = replace(progress, verdict=None, cut_short=False)
        if is_enough:
            with numerics():
                self.progress = self._judged(self.progress, Outcome("resumed", estimate, progress.best))


def _require_room(problem: Problem, model: Model, points: Points, tol: float | None) -> None:
    if isinstance(model, FeatureModel):
        columns = (
            (model.features or DEFAULT_FEATURES)
            * len(problem.components)
            * (1 if tol is None else _CHECK_SIZE)
        )
        require_memory(_SQUARES_PER_FIT * columns**2, "model.features")
    elif isinstance(model, StructuredModel) and tol is None:
        require_memory(
            _SQUARES_PER_FIT * (model.count(problem.region.dim) * len(problem.components)) ** 2,
            "the sizes of the model",
        )
    count = sum(each or 0 for each in (points.interior, points.boundary, points.initial))
    each_point = _FLOATS_PER_COORDINATE * problem.region.dim + _FLOATS_PER_EQUATION * len(problem.equations)
    require_memory(count * each_point, "data.interior, data.boundary or data.initial")
