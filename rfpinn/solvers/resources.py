"""Time and threads."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  loads the BLAS that the controller has to find
from threadpoolctl import ThreadpoolController

from rfpinn.solvers.team import ALONE, Team


class OutOfTime(Exception):
    """The time limit has passed, or a stop was asked for. The step in hand is dropped."""


class Clock:
    """Counts only the time spent inside `running`, so that it can be saved and resumed."""

    def __init__(self, limit: float | None) -> None:
        self.limit, self.spent, self.interrupted = limit, 0.0, False
        self.team: Team = ALONE
        self.patient = True
        """While set, `check` lets the solve go on: there is no solution to keep yet."""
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
        flags = self.team.gather((self.interrupted, self.limit is not None and self.seconds > self.limit))
        self.interrupted |= any(stop for stop, _ in flags)
        return any(stop or late for stop, late in flags)

    def check(self) -> None:
        if not self.patient and self.expired():
            raise OutOfTime


_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


@cache
def _pools() -> tuple[ThreadpoolController, ThreadpoolController]:
    """Every BLAS, and the one that SciPy's factorisations run in."""
    every = ThreadpoolController().select(user_api="blas")
    paths = [pool.filepath for pool in every.lib_controllers]
    return every, every.select(
        filepath=[path for path in paths if "numpy" not in Path(path).parent.name] or paths
    )


@contextmanager
def numerics() -> Iterator[None]:
    """Settings for a solver's step, undone after it.

    On small matrices, waking a second thread costs more than it gives. And NumPy's and SciPy's wheels
    each bring a BLAS whose idle threads spin, and slow the other's threefold. So all get one thread,
    until `threads_for` gives SciPy's its own back.
    """
    every, factorising = _pools()
    token = _allowed.set(
        _allowed.get() or max((pool.num_threads for pool in factorising.lib_controllers), default=1)
    )
    try:
        with every.limit(limits=1), np.errstate(all="ignore"):
            yield
    finally:
        _allowed.reset(token)


def threads_for(boxes: int, columns: int) -> AbstractContextManager[Any]:
    large = columns >= (600 if boxes == 1 else 160)
    return _pools()[1].limit(limits=_allowed.get()) if large and _allowed.get() else nullcontext()
