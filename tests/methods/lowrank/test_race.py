"""The rounds of a run, the rules by which it gives up, the sharing of work, and the options that steer them."""

from dataclasses import replace

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.base import Request, ResidualHistory, WarmStart
from rfpinn.methods.lowrank.greedy import GreedyRun, is_out_of_reach
from rfpinn.methods.lowrank.method import LowRankMethod
from rfpinn.methods.lowrank.options import EnrichmentOptions, GreedyOptions, LowRankOptions, RaceOptions
from rfpinn.methods.lowrank.race import Race
from rfpinn.models.structured.settings import SearchLimits
from rfpinn.verify import causes
from tests.methods.lowrank.shared import SMALL, context_of, request_with

TOL = 1e-5


@pytest.fixture(scope="module")
def context(make):
    return context_of(
        make("lap(u) = lap(g)", "u = g on boundary", define={"g": "exp(x)*(2 + sin(3*y))"}), TOL
    )


@pytest.fixture(scope="module")
def run(context):
    return GreedyRun.first(context.physics, context.scales, SearchLimits())


def steps(context, model, options, count):
    """Return the method, its state after some steps, and their outcomes."""
    method = LowRankMethod(context, Request(model, rfpinn.Points(), TOL), options=options)
    state, outcomes = method.start(WarmStart(context.scales)), []
    for index in range(count):
        state, outcome = method.step(state, np.random.default_rng(index))
        outcomes.append(outcome)
    return method, state, outcomes


@pytest.mark.parametrize(("needed_gain", "expected"), [(0.5, False), (9_900, False), (10_100, True)])
def test_the_forecast_extrapolates_a_power_law(needed_gain, expected):
    # The residual falls as n^-2, so the 40,000 affordable parameters gain 10,000 over the present 400.
    assert is_out_of_reach(100, 400, 16.0, needed_gain, GreedyOptions()) == expected


@pytest.mark.parametrize(
    ("gains", "options", "expected"),
    [
        ((9, 1.1, 1.2), GreedyOptions(), False),
        ((9, 1.1, 1.2, 1.0), GreedyOptions(), True),
        ((9, 1.1, 1.2), GreedyOptions(patience=2), True),
        ((9, 1.1, 1.2, 1.0), GreedyOptions(min_gain=1.15), False),
        ((9,), GreedyOptions(max_parameters=0), True),
        ((9, 1.3, 1.3, 1.3), GreedyOptions(forecast_min_parameters=1), True),
        ((9, 9, 9, 9), GreedyOptions(forecast_min_parameters=1), False),
    ],
)
def test_when_a_run_gives_up(run, gains, options, expected):
    counts = (100, 200, 400, 800)[: len(gains)]
    assert replace(run, gains=gains, parameter_counts=counts).is_exhausted(TOL, options) == expected


def test_the_leader_keeps_the_work_only_while_it_gains_clearly(run):
    def next_entrant(leader_gain, leader_work, options=SMALL):
        trailer = replace(run, residual_norm=1e-1, gains=(2.0,), work=1.0)
        leader = replace(run, residual_norm=1e-3, gains=(leader_gain,), work=leader_work)
        return Race((trailer, leader)).next_entrant(None, TOL, 1, options)

    assert next_entrant(5.0, 1e9) == 1
    # With a hundredth of the residual, the leader is entitled to 100^0.7 = 25.1 times the work.
    assert next_entrant(3.0, 25.0) == 1
    assert next_entrant(3.0, 25.2) == 0
    assert next_entrant(3.0, 2.0, LowRankOptions(race=RaceOptions(share_exponent=0))) == 0


@pytest.mark.parametrize(
    ("residuals", "expected"), [((0.5,), None), ((0.5, 0.01), None), ((4e-5, 3e-5), None), ((0.5, 0.1), 0)]
)
def test_the_competitor_goes_on_while_it_is_new_or_fast_or_nearly_done(run, residuals, expected):
    history = ResidualHistory((100, 200)[: len(residuals)], residuals, amplification=1.0, next_size=400)
    assert Race((run,)).next_entrant(history, TOL, 1, SMALL) == expected


def test_a_separable_solution_gets_one_product_and_reports_the_function_of_the_round_before(context):
    _, state, outcomes = steps(context, rfpinn.Products(), SMALL, 3)
    (run,) = state.runs
    assert [outcome.candidate.function.size for outcome in outcomes[1:]] == list(run.parameter_counts[:2])
    assert outcomes[1].candidate.settings["rank"] == 1
    assert outcomes[2].estimate < outcomes[1].estimate / 10


def test_a_run_that_slows_down_is_copied_once_with_both_structures(context):
    options = replace(SMALL, race=RaceOptions(combine_polynomials_below=np.inf, combined_rank=5))
    race = Race((GreedyRun.first(context.physics, context.scales, SearchLimits(rank=0)),))
    rng = np.random.default_rng(0)
    for _ in range(2):
        race, _ = race.step(context, request_with(options), rng)
    original, copy = race.runs
    assert (copy.limits, copy.work) == (SearchLimits(rank=5), original.work / 2)
    assert copy.function is original.function
    assert len(race.step(context, request_with(options), rng)[0].runs) == 2


def test_the_options_reach_the_search_and_a_lost_race_says_why(context):
    options = replace(
        SMALL,
        enrichment=EnrichmentOptions(min_added=2, min_added_per_axis=0),
        greedy=GreedyOptions(max_parameters=1),
    )
    _, state, (outcome,) = steps(context, rfpinn.SparsePolynomials(), options, 1)
    assert state.runs[0].function.size <= 3
    assert outcome.stop == causes.NO_LOW_RANK_STRUCTURE
    _, _, (outcome,) = steps(context, rfpinn.SparsePolynomials(degree=3), options, 1)
    assert "model.degree" in outcome.stop.reason


def test_a_restored_race_goes_on_exactly(context):
    method, state, _ = steps(context, rfpinn.RandomFeatures(), SMALL, 2)
    restored = method.load(method.dump(state))
    (state, outcome), (restored, repeated) = (
        method.step(race, np.random.default_rng(9)) for race in (state, restored)
    )
    assert repeated.estimate == outcome.estimate
    assert [(run.gains, run.work, run.limits) for run in restored.runs] == [
        (run.gains, run.work, run.limits) for run in state.runs
    ]


@pytest.mark.parametrize("model", [rfpinn.RandomFeatures(), rfpinn.Products()])
def test_every_run_begins_with_the_scales_of_the_warm_start(context, model):
    scales = replace(context.scales, offsets=np.array([3.0]), sizes=np.array([7.0]))
    race = LowRankMethod(context, Request(model, rfpinn.Points(), TOL)).start(WarmStart(scales))
    assert {(run.function.offsets[0], run.field_sizes[0]) for run in race.runs} == {(3.0, 7.0)}
