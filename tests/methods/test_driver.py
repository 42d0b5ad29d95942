"""The driver's loop, run on methods whose outcomes are written out beforehand."""

from dataclasses import replace

import pytest

import rfpinn
from rfpinn.methods import checkpoint
from rfpinn.methods.base import HandOver, Method, Outcome, Request, WarmStart
from rfpinn.methods.driver import Driver
from rfpinn.methods.selection import Selection
from rfpinn.numerics.clock import OutOfTime
from rfpinn.verify import causes
from rfpinn.verify.candidate import Candidate
from tests.methods.shared import selected

TOL = 1e-3


class Scripted(Method):
    """The state is the index of the next outcome."""

    finishes_first_step = False

    def __init__(self, name, outcomes, objection=None):
        self.name = name
        self.checkpoint_kinds = (name,)
        self.outcomes = outcomes
        self.verdict_against = objection
        self.draws = []

    @staticmethod
    def refusal(structure, request):
        return None

    def start(self, warm):
        self.warm = warm
        return 0

    def step(self, state, rng):
        self.draws.append(rng.random())
        if self.outcomes[state] is OutOfTime:
            raise OutOfTime
        return state + 1, self.outcomes[state]

    def objection(self, function):
        return self.verdict_against

    def dump(self, state):
        return {"kind": self.name, "index": state}

    def load(self, saved):
        return saved["index"]


@pytest.fixture
def context(make):
    return selected(make("u_xx = 1", "u = 0 on boundary", on="x")).context


@pytest.fixture
def found(context):
    def outcome(estimate, **keys):
        return Outcome("step", estimate, Candidate(context.scales.rest_state, estimate), **keys)

    return outcome


@pytest.fixture
def driver_of(context, monkeypatch):
    def build(first, fallback=None):
        selection = Selection(context, first, ("It is first.",), fallback)
        monkeypatch.setattr("rfpinn.methods.driver.select", lambda *arguments: selection)
        return Driver(context.problem, Request(rfpinn.RandomFeatures(), rfpinn.Points(), TOL), 60, 0)

    return build


def run(driver):
    while not driver.done:
        driver.step()
    return driver.progress


def test_the_first_candidate_within_tol_ends_the_solve(driver_of, found):
    progress = run(driver_of(Scripted("a", [found(0.1), found(5e-4), found(1e-9)])))
    assert (progress.verdict, progress.steps, progress.best.estimate) == (causes.WITHIN_TOL, 2, 5e-4)


def test_a_solve_that_stops_short_keeps_its_best_candidate(driver_of, found):
    progress = run(driver_of(Scripted("a", [found(0.1), found(0.01), found(0.05, stop=causes.STALLED)])))
    assert (progress.verdict.cause, progress.best.estimate) == ("stalled", 0.01)


def test_an_objection_overrules_an_estimate_within_tol(driver_of, found):
    progress = run(driver_of(Scripted("a", [found(1e-9)], objection=causes.INCONSISTENT)))
    assert (progress.verdict, progress.best.estimate) == (causes.INCONSISTENT, None)


def test_running_out_of_time_drops_the_step_and_can_be_resumed(driver_of, found):
    driver = driver_of(Scripted("a", [found(0.1), OutOfTime]))
    progress = run(driver)
    assert (progress.verdict.cause, progress.steps, progress.state) == ("time_limit", 1, 1)
    driver.reopen()
    assert not driver.done


def test_a_hand_over_passes_on_its_start_and_its_reason(driver_of, found, context):
    warm = WarmStart(replace(context.scales, sizes=7 * context.scales.sizes))
    second = Scripted("others", [found(1e-4)])
    progress = run(driver_of(Scripted("a", [found(0.1, hand_over=HandOver("it is slow", warm))]), second))
    assert second.warm is warm and progress.verdict == causes.WITHIN_TOL
    assert progress.reasons == ("It is first.", "Others take over, because it is slow.")


def test_a_checkpoint_finds_its_method_and_the_same_random_numbers(driver_of, found, context):
    def methods():
        hand_over = HandOver("it is slow", WarmStart(context.scales))
        return Scripted("a", [found(0.1, hand_over=hand_over)]), Scripted("b", [found(0.01), found(1e-4)])

    unbroken = methods()
    expected = run(driver_of(*unbroken))

    stopped = driver_of(*methods())
    stopped.step()
    stopped.step()
    first, second = methods()
    resumed = driver_of(first, second)
    resumed.progress = checkpoint.read(checkpoint.write(stopped.progress), resumed.selection)

    assert run(resumed).reasons == expected.reasons
    assert (first.draws, second.draws) == ([], unbroken[1].draws[1:])
