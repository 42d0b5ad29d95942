"""This module shows how far a solve has come, as a live bar on a terminal and as occasional plain lines elsewhere."""

from __future__ import annotations

import math
import sys
import time
from typing import TYPE_CHECKING

from rfpinn.methods.base import Outcome
from rfpinn.methods.driver import Driver

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 5.0
"""Without a terminal, a line is printed at most this often, so that a long solve does not flood its log."""

_BAR_WIDTH = 14
"""The bar is this many characters wide, which leaves most of the line to the text."""

_MAX_LINE_WIDTH = 79
"""A plain line is cut to this many characters, so that it does not wrap in 80 columns."""

_MAX_LIVE_FRACTION = 0.999
"""The live bar is never quite full, because Rich would take the task for finished and stop its spinner and clock."""

_REFRESHES_PER_SECOND = 5
"""The live bar is redrawn this often, in a thread that takes its time from the solve."""


def describe_progress(driver: Driver, outcome: Outcome) -> tuple[float, str]:
    """Return the fraction of the solve that is done, and a few words on its latest step.

    During time stepping, the fraction is that of the time span. Otherwise it is that of the wanted digits,
    log(estimate) / log(tol), which can lie outside [0, 1].
    """
    progress = driver.progress
    progress_in_time = progress.method.progress(progress.state)
    if progress_in_time is not None and not driver.done:
        fraction, prefix = progress_in_time
        return fraction, prefix + outcome.label

    estimate = progress.best.estimate
    tol = driver.request.tol
    if tol is None or estimate is None or not 0 < estimate < math.inf:
        has_succeeded = progress.verdict is not None and progress.verdict.cause is None
        return float(has_succeeded), outcome.label
    return math.log(estimate) / math.log(tol), f"error {estimate:.1e} (tol {tol:.0e}), {outcome.label}"


class ProgressBar:
    """A ProgressBar reports on standard error. Call `close` at the end, to give the terminal back."""

    def __init__(self) -> None:
        self._live_bar = _start_live_bar() if sys.stderr.isatty() else None
        self._last_line_time = -math.inf

    def update(self, fraction: float, text: str, seconds: float, is_last: bool) -> None:
        """Show that `fraction` of the solve is done after `seconds`. The last update is never skipped."""
        fraction = min(max(fraction, 0.0), 1.0)
        if self._live_bar is not None:
            task = self._live_bar.task_ids[0]
            self._live_bar.update(task, completed=min(fraction, _MAX_LIVE_FRACTION), description=text)
        elif is_last or time.monotonic() - self._last_line_time > _SECONDS_BETWEEN_LINES:
            self._last_line_time = time.monotonic()
            bar = ("#" * round(_BAR_WIDTH * fraction)).ljust(_BAR_WIDTH, "-")
            line = f"[{bar}] {seconds:5.1f} s  {text}"
            print(line[:_MAX_LINE_WIDTH], file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._live_bar is not None:
            self._live_bar.stop()


def _start_live_bar() -> Progress:
    """Start a bar with a single task, which vanishes when it is stopped. Only a terminal needs Rich to be imported."""
    from rich import console, progress, table

    text_column = table.Column(no_wrap=True, overflow="ellipsis", ratio=1)
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(_BAR_WIDTH),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False, table_column=text_column),
        console=console.Console(stderr=True),
        transient=True,
        expand=True,
        refresh_per_second=_REFRESHES_PER_SECOND,
    )
    bar.add_task("starting", total=1)
    bar.start()
    return bar
