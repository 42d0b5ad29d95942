"""This module gives the verdict on a run of a gradient solver: its status, and the reason for it.

The first of these rules that applies decides.

1. A run that diverged or was interrupted says so.
2. A run with a `tol` is compared with a more accurate Gauss-Newton solve, since a small loss does not prove a
   small error.
3. Any other run is finished without an error estimate, and the verdict only says what ended it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from rfpinn.methods.reference import check_against_reference
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.causes import Verdict

_TRANSIENT_STEPS = 50
"""An optimiser may overshoot during this many first steps, so a rise of the loss is judged leniently there."""

_MAX_TRANSIENT_LOSS_RATIO = 1e6
"""A run that ends within those first steps has diverged if its last loss exceeds this multiple of its first."""

_MAX_LOSS_RATIO = 2.0
"""A longer run has diverged if its last loss exceeds this multiple of its first."""


@dataclass(frozen=True, kw_only=True)
class RunSummary:
    """A RunSummary holds the facts about a training run that its verdict depends on."""

    steps: int
    first_loss: float
    """This is the loss that the first step reported. Both losses are NaN if no step was taken."""
    last_loss: float
    has_nonfinite_loss: bool = False
    has_nonfinite_parameters: bool = False
    cut_short: bool = False
    """The time limit or a signal ended the run before its last step."""
    interrupted: bool = False
    """A signal asked the run to stop, though perhaps only during its last epoch."""
    stopped_early: bool = False
    """`Trainer.should_stop` ended the run before its last step, for whatever reason."""
    time_limit: float | None = None
    """The limit is in seconds."""


class Assessment(NamedTuple):
    """An Assessment is a verdict together with the solution that it is about."""

    verdict: Verdict
    candidate: Candidate
    """The candidate has error estimates if it was compared with a reference solution."""
    reference_seconds: float = 0.0
    """The reference solve took this long, which counts toward the time of the run."""


def assess_run(
    run: RunSummary, problem: Problem, candidate: Candidate, tol: float | None, seed: int
) -> Assessment:
    """Judge a run and the solution `candidate` that it has trained."""
    if run.has_nonfinite_loss:
        return Assessment(causes.loss_not_finite(run.steps), candidate)
    if _has_diverged(run):
        return Assessment(causes.loss_rose(run.first_loss, run.last_loss), candidate)
    if run.cut_short and run.interrupted:
        return Assessment(causes.STOPPED, candidate)

    if tol is not None:
        comparison = check_against_reference(problem, candidate.function, tol, run.time_limit, seed)
        with_estimates = replace(
            candidate,
            estimate=comparison.estimate,
            output_errors=comparison.output_errors,
            enriched=comparison.reference,
            warnings=[*candidate.warnings, *comparison.warnings],
        )
        return Assessment(comparison.verdict, with_estimates, comparison.seconds)

    if run.cut_short:
        return Assessment(causes.epochs_cut_short(run.time_limit or 0.0), candidate)
    if run.stopped_early:
        return Assessment(causes.STOPPED_EARLY, candidate)
    return Assessment(causes.BUDGET_SPENT, candidate)


def _has_diverged(run: RunSummary) -> bool:
    max_ratio = _MAX_TRANSIENT_LOSS_RATIO if run.steps <= _TRANSIENT_STEPS else _MAX_LOSS_RATIO
    # A term that the user adds may make the loss negative.
    has_risen = run.last_loss - run.first_loss > (max_ratio - 1) * abs(run.first_loss)
    return run.has_nonfinite_parameters or has_risen
