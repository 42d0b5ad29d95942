"""The time that a solve has spent, and may spend."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rfpinn.numerics.communicator import ALONE, Communicator

_FIRST_FIT_SECONDS = 1.5
"""What a first fit may take under any limit, so that there is a solution to keep."""


class OutOfTime(Exception):
    """The time limit has passed, or a stop was asked for. The step in hand is dropped."""


class Clock:
    """Counts only the time spent inside `running`, so that it can be saved and resumed."""

    def __init__(self, limit: float | None) -> None:
        self.limit, self.spent, self.interrupted = limit, 0.0, False
        self.communicator: Communicator = ALONE
        self.patient = True
        """Whether the step in hand is a first fit."""
        self._started: float | None = None

    @property
    def seconds(self) -> float:
        return self.spent + (0.0 if self._started is None else time.perf_counter() - self._started)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._started = time.perf_counter()
        try:
            yield
        finally:
            self.spent, self._started = self.seconds, None

    def expired(self) -> bool:
        flags = self.communicator.gather(
            (self.interrupted, self.limit is not None and self.seconds > self.limit)
        )
        self.interrupted |= any(stop for stop, _ in flags)
        return any(stop or late for stop, late in flags)

    def check(self) -> None:
        """Under several ranks they all have to call this together, and in the same order."""
        if not self.expired():
            return
        if not any(self.communicator.gather(self.patient and self.seconds < _FIRST_FIT_SECONDS)):
            raise OutOfTime
