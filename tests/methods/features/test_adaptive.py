"""The steps of the method: its options, its hand-overs and its checkpoints."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.base import Request, WarmStart
from rfpinn.methods.context import random_stream
from rfpinn.methods.features.method import FeatureMethod, FeatureOptions
from rfpinn.numerics.breakdown import Breakdown
from tests.methods.features.fits import context_of

GALERKIN = SimpleNamespace(has_weak_form=True, uses_galerkin=True)
SLOW = ("u_xx = 2*u^3", "u = 1/(x + 0.2) on boundary", "x")


def method_for(problem, tol, model=None, **keys):
    """Return the method and its first state."""
    context = context_of(problem, tol)
    request = Request(model or rfpinn.RandomFeatures(), rfpinn.Points(), tol)
    method = FeatureMethod(context, request, **keys)
    return method, method.start(WarmStart(context.scales))


def run(method, state, steps):
    """Return the state and the outcome after some steps."""
    for step in range(steps):
        state, outcome = method.step(state, random_stream(0, step + 1))
    return state, outcome


@pytest.mark.parametrize("tol", [1e-6, None])
@pytest.mark.parametrize("has_function", [False, True])
def test_a_warm_start_gives_its_scales_and_its_phase_without_an_expansion(make, tol, has_function):
    method, cold = method_for(make(*SLOW), tol)
    scales = replace(cold.knowledge.scales, sizes=np.array([7.0]))
    state = method.start(WarmStart(scales, scales.rest_state if has_function else None, is_separate=True))
    assert (state.knowledge.scales.sizes.tolist(), state.knowledge.is_separate) == ([7.0], True)


def test_the_options_set_the_counts_of_a_search(make):
    options = FeatureOptions(min_first_count=(20, 60, 150), min_growth=1.5, max_growth_in_1d=1.5)
    method, state = method_for(make(*SLOW), 1e-7, options=options)
    assert method.history(run(method, state, 2)[0]).sizes == (20, 30)


def test_the_options_limit_the_steps_of_a_fixed_budget(make):
    options = FeatureOptions(fixed_budget_steps=2, max_steps=2, max_continuations=0)
    method, state = method_for(make(*SLOW), None, rfpinn.RandomFeatures(features=30), options=options)
    _, outcome = run(method, state, 2)
    assert outcome.stop is not None
    assert "without settling" in outcome.candidate.warnings[0]


def test_a_doubt_about_uniqueness_hands_over_although_the_sizing_rule_would_go_on(make):
    method, state = method_for(
        make("u_xx = cos(pi*x)", "dn(u) = 0 on boundary", "x"), 1e-4, fallback=GALERKIN
    )
    state, outcome = run(method, state, 2)
    assert "cannot tell whether the conditions fix" in outcome.hand_over.reason
    assert outcome.estimate >= 1
    assert state.sizing.reason_to_give_up is None


def test_the_sizing_rule_hands_over_only_to_a_fallback(make):
    _, outcome = run(*method_for(make(*SLOW), 1e-9, fallback=GALERKIN), steps=1)
    assert "less smooth than the data" in outcome.hand_over.reason
    _, outcome = run(*method_for(make(*SLOW), 1e-9), steps=1)
    assert outcome.hand_over is None


def test_a_breakdown_hands_over_or_else_is_raised(make):
    problem = make("u_xx = log(-1 - u^2)", "u = 0 on boundary", "x")
    with np.errstate(all="ignore"):
        _, outcome = run(*method_for(problem, 1e-4, fallback=GALERKIN), steps=1)
        assert "not finite" in outcome.hand_over.reason
        with pytest.raises(Breakdown):
            run(*method_for(problem, 1e-4), steps=1)


def test_a_loaded_state_takes_the_same_next_step(make):
    method, state = method_for(make(*SLOW), 1e-9)
    state, _ = run(method, state, 2)
    unbroken, resumed = (
        method.step(start, random_stream(0, 3))[1] for start in (state, method.load(method.dump(state)))
    )
    assert resumed.estimate == unbroken.estimate
    assert resumed.label == unbroken.label
