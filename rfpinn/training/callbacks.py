"""Checkpoints, signals and the record of a run."""

from __future__ import annotations

import csv
import io
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import CheckpointIO

from rfpinn.errors import InputError
from rfpinn.files import csv_text, replacing, write_text
from rfpinn.training.module import SolverModule


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Only tensors and plain values are read, so no code in the file can run."""
    if not path.is_file():
        raise InputError(f"there is no checkpoint at {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a foreign file fails in any number of ways
        raise InputError(
            f"{path} is truncated, or is not an rfpinn checkpoint ({type(error).__name__})"
        ) from None
    if not isinstance(checkpoint, dict) or "rfpinn" not in checkpoint:
        raise InputError(f"{path} is not an rfpinn checkpoint")
    return checkpoint


class WholeFiles(CheckpointIO):
    """Lightning's own writer is atomic only if the temporary folder is on the same file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as partial:
            partial.write_bytes(buffer.getbuffer())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Keeper(Checkpoint):
    """Keeps one checkpoint up to date. A failure to write it is noted, and the solve goes on."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.failure = path, seconds, ""
        self._last = 0.0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._last = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.strategy.broadcast(time.monotonic() - self._last >= self.seconds):
            self._save(trainer)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        try:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.failure = ""
        except OSError as error:
            if trainer.world_size > 1:  # the other ranks are waiting at a barrier
                raise
            self.failure = f"the checkpoint could not be written: {error.strerror}"
        self._last = time.monotonic()


class Interrupts(Callback):
    """Ctrl-C and SIGTERM end the solve at its next safe point. A second one ends the process at once."""

    def __init__(self, module: SolverModule) -> None:
        self.module, self.received = module, 0

    def _handle(self, number: int, frame: Any) -> None:
        if self.received and multiprocessing.parent_process() is None:
            raise SystemExit(128 + number)
        self.received, self.module.clock.interrupted = number, True
        for rank in multiprocessing.active_children():
            if rank.pid is not None and rank.name.startswith("SpawnProcess"):
                os.kill(rank.pid, number)

    def _install(self) -> dict[int, Any]:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = self._install()
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._install()  # in place of Lightning's, which would leave the loop without a checkpoint


class _Notes(Logger):
    """Holds what callbacks log, until the history takes it."""

    name, version = "", ""

    def __init__(self) -> None:
        super().__init__()
        self.latest: dict[str, float] = {}

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run's folder has them already."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.latest |= {name: value for name, value in metrics.items() if name != "epoch"}


class History(Callback):
    """The metrics of every logged step, kept through checkpoints."""

    def __init__(self, every: int) -> None:
        self.every, self.rows = every, list[dict[str, float]]()
        self.logger = _Notes()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        step = trainer.global_step
        last = (
            trainer.should_stop
            or trainer.current_epoch + 1 == trainer.max_epochs
            or step == trainer.max_steps
        )
        if (not self.rows or last or step // self.every > self.rows[-1]["step"] // self.every) and (
            metrics := module.metrics()
        ):
            metrics, self.logger.latest = self.logger.latest | metrics, {}
            self.rows.append({"step": step} | {name: float(value) for name, value in metrics.items()})

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = list(state_dict["rows"])

    def write(self, path: Path) -> None:
        names, text = (
            list(dict.fromkeys(name for row in [{"step": 0.0}, *self.rows] for name in row)),
            io.StringIO(),
        )
        csv.writer(text, lineterminator="\n").writerows(
            [list(map(csv_text, names)), *([row.get(name, "") for name in names] for row in self.rows)]
        )
        write_text(path, text.getvalue())
