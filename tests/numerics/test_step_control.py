import numpy as np
import pytest

from rfpinn.numerics.step_control import StepController, StepControlOptions, equal_steps


def next_length(controller, length=1.0, factor=2.0, **changes):
    """By default each step wastes half a step, and new factors cost 2.2 steps."""
    arguments = {"time_left": 1000.0, "iterations": 2, "factorisation_cost": 4.4, "must_factorise": False}
    return controller.next_length(length, factor, **(arguments | changes))


def test_equal_steps_are_the_fewest_that_fill_the_time():
    for time_left, wanted in 10 ** np.random.default_rng(0).uniform(-3, 3, (200, 2)):
        length, count = equal_steps(time_left, wanted)
        assert length * count == pytest.approx(time_left, rel=1e-10)
        assert length <= wanted and (count - 1) * wanted < time_left


def test_a_length_that_fits_up_to_rounding_is_returned_exactly():
    time = 0.0
    for steps_left in range(10, 0, -1):
        assert equal_steps(1 - time, 0.1) == (0.1, steps_left)
        time += 0.1


@pytest.mark.parametrize("order", [0.75, 3, 9])
def test_one_proposal_meets_the_allowed_error_of_a_power_law(order):
    controller = StepController(StepControlOptions(safety=0.9))
    for length in (0.3, 5.0):
        proposed = length * controller.length_factor(1e-6 * length**order, 1e-6, order)
        assert proposed == pytest.approx(0.9)


def test_a_proposal_is_bounded_even_for_an_error_of_zero_or_infinity():
    controller = StepController(StepControlOptions(min_factor=0.1, max_factor=5.0))
    assert controller.length_factor(0.0, 1e-6, 3) == 5.0
    assert controller.length_factor(np.inf, 1e-6, 3) == 0.1


def test_the_length_changes_once_its_waste_exceeds_the_cost_of_new_factors():
    controller = StepController()
    assert [next_length(controller) for _ in range(10)] == [1, 1, 1, 1, 2] * 2


def test_a_rejection_clears_the_waste():
    controller = StepController()
    for _ in range(4):
        next_length(controller)
    controller.note_rejection()
    assert [next_length(controller) for _ in range(5)] == [1, 1, 1, 1, 2]


def test_the_length_stays_if_too_few_steps_are_left_to_repay_new_factors():
    controller = StepController()
    assert {next_length(controller, time_left=4.0) for _ in range(20)} == {1}


@pytest.mark.parametrize("reason", [{"must_factorise": True}, {"time_left": 0.0}])
def test_the_length_changes_at_once_if_new_factors_are_needed_anyway(reason):
    assert next_length(StepController(), **reason) == 2
    assert next_length(StepController(), factor=0.9, **reason) == 0.9


def test_a_slow_iteration_allows_a_shorter_step_but_no_longer_one():
    assert next_length(StepController(), iterations=8, must_factorise=True) == 1
    assert next_length(StepController(), factor=0.9, iterations=8) == 0.9
    assert next_length(StepController(), factor=0.9, iterations=7) == 1


def test_the_limit_of_a_growing_mode_relaxes_geometrically():
    controller = StepController(StepControlOptions(safety=0.5, limit_relaxation=1.1))
    length = controller.limit_to_rate(rate=100.0, stages=4)
    assert length == pytest.approx(0.01)
    for _ in range(5):
        length = next_length(controller, length, factor=16.0, must_factorise=True)
    assert length == pytest.approx(0.01 * 1.1**5)
