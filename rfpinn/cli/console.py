"""This module prints a run's progress and its result."""

from __future__ import annotations

import sys
from pathlib import Path

from lightning.pytorch import Callback, LightningModule, Trainer

from rfpinn.display import as_text
from rfpinn.results.result import Result
from rfpinn.results.summary import findings, how_solved
from rfpinn.solution.progress import ProgressBar
from rfpinn.training.solver_module import SolverModule


def print_result(result: Result, folder: Path, brief: bool) -> None:
    """Print the result to stdout, on one line if `brief`. Warnings and a missed tolerance go to stderr."""
    print(_one_line_summary(result, folder) if brief else _full_summary(result, folder), flush=True)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if result.status == "not_converged":
        print(f"not converged: {result.reason}", file=sys.stderr, flush=True)


def _one_line_summary(result: Result, folder: Path) -> str:
    texts = [text for _, text in findings(result)]
    return f"    {folder.name}: {'; '.join([result.status, *texts])}"


def _full_summary(result: Result, folder: Path) -> str:
    status = result.status
    if status in ("interrupted", "finished"):
        status += f": {result.reason}"
    summary = as_text([("status", status), *findings(result), *how_solved(result)])
    # The path does not go through `as_text`, which would change any white space in it.
    return f"{summary}\nfiles       {folder}"


class ProgressCallback(Callback):
    """A ProgressCallback draws rfpinn's progress bar on rank 0.

    Lightning's own bar counts batches. Gauss-Newton does not know its number of steps in advance, so this bar
    shows the progress that the module reports.
    """

    def __init__(self) -> None:
        self._bar: ProgressBar | None = None
        self._total_steps: float = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._total_steps = trainer.estimated_stepping_batches
        self._bar = ProgressBar() if trainer.is_global_zero else None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is None:
            return
        assert isinstance(pl_module, SolverModule)
        fraction_done, description = pl_module.progress
        is_last_step = trainer.should_stop or trainer.global_step == self._total_steps
        self._bar.update(fraction_done, description, pl_module.clock.seconds, is_last_step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close_bar()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close_bar()

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
