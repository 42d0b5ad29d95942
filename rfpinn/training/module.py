"""What the two Lightning modules share: a clock, metrics, testing and a checkpoint format."""

from __future__ import annotations

import json
import os
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.files import strict_json
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.communicator import ALONE, Communicator
from rfpinn.problem.problem import Problem
from rfpinn.solution.scoring import TEST_POINTS, true_errors
from rfpinn.solution.solution import Solution

CHECKPOINT_VERSION = 2
_OUTCOME = "outcome"


class SolverModule(LightningModule):
    clock: Clock
    takes_batches = True

    def __init__(self, problem: Problem, identity: dict[str, Any]) -> None:
        super().__init__()
        self.problem, self.identity = problem, identity
        self.progress = 0.0, ""
        """For a progress bar: the share that is done, and a few words on the step just taken."""
        self._home, self._is_leaving = os.getpid(), False

    @abstractmethod
    def solution(self, test_points: int = TEST_POINTS) -> Solution:
        """The solution as it stands, with its status."""

    @abstractmethod
    def metrics(self) -> dict[str, float]:
        """Of the step just taken."""

    @abstractmethod
    def require_fit_for(self, clipping: float | None, accumulated: int) -> None:
        """Refuse a Trainer's settings for gradients if this solver cannot honour them."""

    @abstractmethod
    def _adopt_outcome(self) -> None:
        """Take the state just restored as the end of the run, and not as one to go on from."""

    @abstractmethod
    def _trial(self) -> DiscreteFunction: ...
    @abstractmethod
    def _state(self) -> dict[str, Any]: ...
    @abstractmethod
    def _restore(self, state: dict[str, Any], version: int) -> None: ...

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.require_fit_for(self.trainer.gradient_clip_val, self.trainer.accumulate_grad_batches)

    def on_train_start(self) -> None:
        trainer = self.trainer
        self.clock.communicator = (
            Communicator(trainer.global_rank, trainer.world_size, _all_gather)
            if trainer.world_size > 1
            else ALONE
        )

    def on_train_end(self) -> None:
        self.clock.communicator = ALONE

    def teardown(self, stage: str) -> None:
        self._is_leaving = stage == "fit" and os.getpid() != self._home

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """All that Lightning brings home from a process that it has spawned or forked is the state dictionary."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._is_leaving:
            destination[prefix + _OUTCOME] = _convert(self._state())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if prefix + _OUTCOME in state_dict:
            self._restore(_convert(state_dict.pop(prefix + _OUTCOME)), CHECKPOINT_VERSION)
            self._adopt_outcome()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def test_step(self, points: Array, batch_index: int) -> None:
        errors = true_errors(self.problem, self._trial(), points)
        self.log_dict(
            {name: value for name, value in errors.items() if value is not None}, batch_size=len(points)
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["rfpinn"] = {
            "format_version": CHECKPOINT_VERSION,
            "identity": strict_json(self._identity()),
            "state": _convert(self._state()),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("rfpinn")
        if not isinstance(saved, dict):
            raise InputError("the checkpoint was not written by rfpinn")
        try:
            if saved["format_version"] > CHECKPOINT_VERSION:
                raise InputError(
                    f"the checkpoint has format version {saved['format_version']}, and this rfpinn reads up to {CHECKPOINT_VERSION}; upgrade rfpinn"
                )
            theirs = json.loads(saved["identity"])
            for name, ours in json.loads(strict_json(self._identity())).items():
                if theirs.get(name, ours) != ours:
                    detail = "" if name == "problem" else f" ({theirs[name]}, not {ours})"
                    raise InputError(
                        f"the checkpoint is of another {name}{detail}; resume with the settings that it was made with"
                    )
            self._restore(_convert(saved["state"]), saved["format_version"])
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            raise InputError(f"the checkpoint is damaged ({type(error).__name__}: {error})") from None

    def _identity(self) -> dict[str, Any]:
        return {"problem": _canonical(self.problem.to_dict()), **self.identity}


def _canonical(entry: Any) -> Any:
    """Numbers as numbers, whether a file gave them as text or Hydra as values."""
    if isinstance(entry, dict):
        return {key: _canonical(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return [_canonical(value) for value in entry]
    try:
        return float(entry)
    except (TypeError, ValueError):
        return entry


def _all_gather(value: Any) -> list[Any]:
    values: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


def _convert(state: Any) -> Any:
    """Arrays to tensors and back, since a checkpoint that loads without running code holds only tensors."""
    if isinstance(state, dict):
        return {key: _convert(value) for key, value in state.items()}
    if isinstance(state, list):
        return [_convert(value) for value in state]
    if isinstance(state, np.ndarray):
        return torch.from_numpy(state.copy())
    return state.cpu().numpy() if isinstance(state, torch.Tensor) else state
