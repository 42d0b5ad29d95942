"""The verdict on a run of a gradient solver follows from its losses and from what ended it."""

import math

import pytest

from rfpinn.training.verdict import RunSummary, assess_run


@pytest.mark.parametrize(
    ("facts", "status", "reason"),
    [
        ({}, "finished", "budget was run"),
        ({"steps": 0, "first_loss": math.nan, "last_loss": math.nan}, "finished", "budget was run"),
        ({"steps": 50, "last_loss": 1e5}, "finished", "budget was run"),
        ({"steps": 50, "last_loss": 1e7}, "not_converged", "rose from 1 to 1e+07"),
        ({"steps": 51, "last_loss": 1.9}, "finished", "budget was run"),
        ({"steps": 51, "last_loss": 2.1}, "not_converged", "rose from 1 to 2.1"),
        ({"has_nonfinite_parameters": True}, "not_converged", "diverged"),
        ({"has_nonfinite_loss": True, "stopped_early": True}, "not_converged", "infinite at step 100"),
        ({"stopped_early": True}, "finished", "a callback"),
        ({"stopped_early": True, "cut_short": True, "time_limit": 3.0}, "finished", "time limit of 3 s"),
        ({"stopped_early": True, "cut_short": True, "interrupted": True}, "interrupted", "interrupted"),
        ({"interrupted": True}, "finished", "budget was run"),  # The signal came during the last epoch.
    ],
)
def test_a_run_without_tol_says_what_ended_it(facts, status, reason):
    run = RunSummary(**{"steps": 100, "first_loss": 1.0, "last_loss": 0.1} | facts)
    verdict = assess_run(run, problem=None, candidate=None, tol=None, seed=0).verdict
    assert verdict.status == status and reason in verdict.reason


def test_a_diverged_run_spends_no_time_on_a_reference_solve(make):
    problem = make("u_xx = 2", "u = x on boundary", on="x")
    run = RunSummary(steps=100, first_loss=1.0, last_loss=5.0)
    assessment = assess_run(run, problem, candidate=None, tol=1e-3, seed=0)
    assert "diverged" in assessment.verdict.reason and assessment.reference_seconds == 0
