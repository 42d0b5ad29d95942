"""Balanced weights are checked on linear terms, whose gradient norms are known."""

import math

import pytest
import torch

from rfpinn.numerics.communicator import Communicator
from rfpinn.training.balancing import update_balanced_weights


def updated(weights, slopes, **communicator):
    parameter = torch.ones((), dtype=torch.float64, requires_grad=True)
    terms = {name: slope * parameter for name, slope in slopes.items()}
    return update_balanced_weights(weights, terms, [parameter], Communicator(**communicator))


def test_the_first_weights_equalise_the_gradients_up_to_a_cap():
    weights = updated({}, {"steep": -8.0, "gentle": 2.0, "nearly met": 1e-9, "met": 0.0})
    assert weights == pytest.approx({"steep": 1, "gentle": 4, "nearly met": 1e4, "met": 1})


def test_later_weights_move_a_tenth_of_the_way():
    assert updated({"a": 11.0, "b": 2.0}, {"a": 8.0, "b": 2.0}) == pytest.approx({"a": 10, "b": 2.2})


def test_the_norms_are_averaged_over_the_ranks():
    weights = updated({}, {"a": 8.0, "b": 2.0}, size=2, gather=lambda norms: [norms, [4.0, 2.0]])
    assert weights == pytest.approx({"a": 1, "b": 3})


@pytest.mark.parametrize("slope", [0.0, math.inf, math.nan])
def test_gradients_that_say_nothing_leave_the_weights_alone(slope):
    assert updated({"a": 3.0}, {"a": slope}) == {"a": 3.0}
