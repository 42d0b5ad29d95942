"""What a run prints."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from rfpinn.display import as_text
from rfpinn.problem.problem import Problem
from rfpinn.results.result import Result
from rfpinn.results.summary import findings, how_solved
from rfpinn.solution.progress import ProgressBar


def show_problem(problem: Problem) -> None:
    print(f"{problem}\n", flush=True)


def show_result(result: Result, folder: Path, brief: bool) -> None:
    if brief:
        print(
            f"    {folder.name}: {'; '.join([result.status, *(text for _, text in findings(result))])}",
            flush=True,
        )
    else:
        status = (
            f"{result.status}: {result.reason}"
            if result.status in ("interrupted", "finished")
            else result.status
        )
        print(
            as_text([("status", status), *findings(result), *how_solved(result)]),
            f"\n{'files':<11} {folder}",
            sep="",
            flush=True,
        )
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if result.status == "not_converged":
        print(f"not converged: {result.reason}", file=sys.stderr, flush=True)


class Progress(Callback):
    def __init__(self) -> None:
        self._bar: ProgressBar | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._steps = trainer.estimated_stepping_batches
        self._bar = ProgressBar() if trainer.is_global_zero else None

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self._bar is not None:
            is_last = trainer.should_stop or trainer.global_step == self._steps
            share, text = module.progress
            self._bar.update(share, text, module.clock.seconds, is_last)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, module)
