"""How far a solve has come: a live bar on a terminal, and a plain line now and then anywhere else."""

from __future__ import annotations

import math
import sys
import time
from typing import Any

from rfpinn.methods.base import Outcome
from rfpinn.methods.driver import Driver

_LOG_SECONDS, _BAR_WIDTH, _LINE_WIDTH = 5.0, 14, 79


def progress_of(driver: Driver, outcome: Outcome) -> tuple[float, str]:
    """The share of the span in steps through time, and otherwise of the digits that are wanted; and a few words."""
    estimate, tol = driver.progress.best.estimate, driver.request.tol
    in_time = driver.progress.method.progress(driver.progress.state)
    if in_time is not None and not driver.done:
        fraction, prefix = in_time
        return fraction, prefix + outcome.label
    if tol is None or estimate is None or not 0 < estimate < math.inf:
        return float(
            driver.done and driver.progress.verdict is not None and not driver.progress.verdict.cause
        ), outcome.label
    return math.log(estimate) / math.log(tol), f"error {estimate:.1e} (tol {tol:.0e}), {outcome.label}"


class ProgressBar:
    """On standard error."""

    def __init__(self) -> None:
        self._shown, self._bar = -math.inf, _live_bar() if sys.stderr.isatty() else None

    def update(self, share: float, text: str, seconds: float, is_last: bool) -> None:
        share = min(max(share, 0.0), 1.0)
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=min(share, 0.999), description=text)
        elif is_last or time.monotonic() - self._shown > _LOG_SECONDS:
            self._shown = time.monotonic()
            line = f"[{'#' * round(_BAR_WIDTH * share):-<{_BAR_WIDTH}}] {seconds:5.1f} s  {text}"
            print(line[:_LINE_WIDTH], file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


def _live_bar() -> Any:
    from rich import console, progress, table

    words = table.Column(no_wrap=True, overflow="ellipsis", ratio=1)
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(_BAR_WIDTH),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False, table_column=words),
        console=console.Console(stderr=True),
        transient=True,
        expand=True,
        refresh_per_second=5,
    )
    bar.add_task("starting", total=1)
    bar.start()
    return bar
