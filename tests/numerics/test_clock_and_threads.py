"""The time limit, on a simulated clock, and the sharing of work between ranks and threads."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rfpinn.numerics.clock import Clock, OutOfTime
from rfpinn.numerics.communicator import Communicator
from rfpinn.numerics.threads import blas_threads_for, parallel_map, solver_environment


@pytest.fixture
def wall(monkeypatch):
    """Replace the wall time by `wall.seconds`, which the test advances."""
    wall = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr("rfpinn.numerics.clock.time", SimpleNamespace(perf_counter=lambda: wall.seconds))
    return wall


def test_only_running_time_counts_toward_the_limit(wall):
    clock = Clock(5.0)
    with clock.running():
        wall.seconds += 3
    wall.seconds += 100
    with clock.running():
        wall.seconds += 1
        assert clock.seconds == 4
        clock.check()
        wall.seconds += 2
        with pytest.raises(OutOfTime):
            clock.check()


def test_only_a_first_fit_may_overrun_a_short_limit(wall):
    clock = Clock(0.1)
    with clock.running():
        wall.seconds += 1
    assert clock.expired()
    clock.check()
    clock.is_first_fit = False
    with pytest.raises(OutOfTime):
        clock.check()


def test_an_interruption_of_another_rank_stops_this_one():
    clock = Clock(None)
    assert not clock.expired()
    clock.communicator = Communicator(0, 2, lambda flags: [flags, (True, False)])
    assert clock.expired() and clock.interrupted


def test_a_communicator_deals_out_items_and_joins_norms():
    second_of_three = Communicator(1, 3, lambda value: [4.0, value, 36.0])
    assert list(range(8))[second_of_three.local_slice] == [1, 4, 7]
    assert second_of_three.norm(np.array([1.0, 2.0, 2.0])) == 7


def most_blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_the_thread_budget_goes_to_large_factorisations_and_large_tasks_only():
    def task(item):
        return item, threading.current_thread() is threading.main_thread()

    with threadpool_limits(2, user_api="blas"):
        if most_blas_threads() < 2:
            pytest.skip("This BLAS has no threads.")
        with solver_environment(), solver_environment():
            with blas_threads_for(10):
                assert most_blas_threads() == 1
            with blas_threads_for(10_000):
                assert most_blas_threads() == 2
            assert parallel_map(task, range(3), 1.0) == [(0, True), (1, True), (2, True)]
            assert parallel_map(task, range(3), 1e12) == [(0, False), (1, False), (2, False)]
        assert most_blas_threads() == 2
