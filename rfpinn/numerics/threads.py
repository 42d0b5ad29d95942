"""Who gets the cores.

On small matrices, waking a second BLAS thread costs more than it gives. And NumPy's and SciPy's wheels each
bring a BLAS whose idle threads spin, and slow the other's threefold. So during a solve all get one thread.
A large factorisation gets SciPy's threads back, and batches of boxes are shared among as many Python threads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  loads the BLAS that the controller has to find
from threadpoolctl import ThreadpoolController

_THREADED_COLUMNS = 600
"""From this size on, a dense factorisation gains from threads."""
_THREADED_FLOPS = 2e7
"""Tasks smaller than this spend their time in the interpreter, which threads cannot share."""

_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)
Item = TypeVar("Item")
Found = TypeVar("Found")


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
    """Settings for a solver's step, undone after it."""
    every, factorising = _pools()
    token = _allowed.set(
        _allowed.get() or max((pool.num_threads for pool in factorising.lib_controllers), default=1)
    )
    try:
        with every.limit(limits=1), np.errstate(all="ignore"):
            yield
    finally:
        _allowed.reset(token)


def threads_for(columns: int) -> AbstractContextManager[Any]:
    if columns >= _THREADED_COLUMNS and _allowed.get():
        return _pools()[1].limit(limits=_allowed.get())
    return nullcontext()


def side_by_side(task: Callable[[Item], Found], items: Sequence[Item], flops: float) -> list[Found]:
    """The task's result for each item, in order. `flops` is a rough count for all of them."""
    workers = min(_allowed.get() or 1, len(items))
    if workers < 2 or flops < _THREADED_FLOPS * len(items):
        return [task(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(copy_context().run, task, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)
