"""This module defines a stopwatch with a time limit, which long computations poll so that they can be stopped."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rfpinn.numerics.communicator import SINGLE_PROCESS, Communicator

_FIRST_FIT_SECONDS = 1.5
"""A first fit, which is the step that gives a solve its first solution, may run for this many seconds whatever
the limit. There is then a solution to return."""


class OutOfTime(Exception):
    """The time limit has passed, or a stop was requested. The caller discards the step in progress."""


class Clock:
    """A Clock measures the wall time of a solve against its limit.

    It counts only the time spent inside `running`, so a solve can be saved and resumed later.
    """

    def __init__(self, limit: float | None) -> None:
        self.limit = limit
        """The limit is in seconds. None means that there is no limit."""
        self.spent = 0.0
        """The `running` blocks that have ended took this many seconds. A checkpoint saves the number."""
        self.interrupted = False
        """A signal handler sets this flag to request a stop."""
        self.communicator: Communicator = SINGLE_PROCESS
        """All ranks of this communicator stop together."""
        self.is_first_fit = True
        """This flag is true during a first fit, which `check` lets overrun a very short limit."""
        self._started_at: float | None = None

    @property
    def seconds(self) -> float:
        """Return the time spent so far, including that of a `running` block which is still open."""
        if self._started_at is None:
            return self.spent
        return self.spent + (time.perf_counter() - self._started_at)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Count the time spent in the `with` block."""
        self._started_at = time.perf_counter()
        try:
            yield
        finally:
            self.spent = self.seconds
            self._started_at = None

    def expired(self) -> bool:
        """Return whether any rank has been interrupted or has passed its limit.

        The call is collective, and passes an interruption of one rank on to all.
        """
        is_late = self.limit is not None and self.seconds > self.limit
        flags = self.communicator.gather((self.interrupted, is_late))
        self.interrupted |= any(interrupted for interrupted, _ in flags)
        return any(interrupted or late for interrupted, late in flags)

    def check(self) -> None:
        """Raise `OutOfTime` if the clock has expired, unless a first fit is still within its grace period.

        The call is collective: all ranks must make it at the same places, and in the same order.
        """
        if not self.expired():
            return
        is_in_grace_period = self.is_first_fit and self.seconds < _FIRST_FIT_SECONDS
        if not any(self.communicator.gather(is_in_grace_period)):
            raise OutOfTime
