"""A run's folder: taken by one run at a time, and never overwritten unasked."""

from __future__ import annotations

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from rfpinn.cli.overrides import inert
from rfpinn.errors import InputError
from rfpinn.files import require_writable, strict_json, write_text
from rfpinn.reports.layout import HOUSEKEEPING, JOB, RESULT

CHECKPOINT = "last.ckpt"
_OUTPUTS = (RESULT, "solution.safetensors", "solution.png", "diagnostics.png", "history.png", "metrics.csv")
_BUDGET, _TRAINER_BUDGET = ("time_limit", "tol"), ("max_epochs", "max_steps")
"""What a verdict may advise to change, and a resumed run therefore can."""


def _budget(config: dict[str, Any]) -> list[Any]:
    return [*map(config.get, _BUDGET), *map(config.get("trainer", {}).get, _TRAINER_BUDGET)]


def _without_budget(config: dict[str, Any]) -> dict[str, Any]:
    trainer = {key: value for key, value in config.get("trainer", {}).items() if key not in _TRAINER_BUDGET}
    return {
        key: trainer if key == "trainer" else value for key, value in config.items() if key not in _BUDGET
    }


def _agree(saved: Any, given: Any) -> bool:
    """A group may have gained settings since the run was saved. The checkpoint refuses those that matter."""
    if isinstance(saved, dict) and isinstance(given, dict) and "domain" not in given:
        return all(key in given and _agree(value, given[key]) for key, value in saved.items())
    return saved in (given, inert(given))


class RunFolder:
    def __init__(self, path: Path, writes: bool = True) -> None:
        self.path, self.writes = path, writes
        self._lock: FileLock | None = None
        self._claimed = self._made = False

    def lock(self) -> None:
        if not self.writes:
            return
        self._made = not self.path.exists()
        require_writable(self.path)
        self._lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(f"another run is writing to {self.path}; choose another output_dir") from None

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
            if self._made and not self._claimed:  # bad input leaves no empty run behind
                with suppress(OSError):
                    (self.path / ".lock").unlink(missing_ok=True)
                    self.path.rmdir()

    @property
    def holds_run(self) -> bool:
        return any((self.path / name).exists() for name in (RESULT, "solution.safetensors", CHECKPOINT))

    def require_free(self, config: dict[str, Any]) -> None:
        """A run may replace another if asked to, or if it continues that very run."""
        if not self.writes or not self.holds_run or config["overwrite"]:
            return
        if config["ckpt_path"] and Path(config["ckpt_path"]).resolve() in (
            self.path.resolve(),
            (self.path / CHECKPOINT).resolve(),
        ):
            return
        if not config["resume"]:
            raise InputError(
                f"{self.path} already holds a run; choose another output_dir, or add overwrite=true or resume=true"
            )
        saved, given = _without_budget(self._saved_config()), _without_budget(config)
        for key, value in given.items():
            if key not in HOUSEKEEPING and not _agree(saved.get(key, value), value):
                raise InputError(
                    f"{self.path} holds a run with another '{key}', so it cannot be resumed; choose another output_dir, or add overwrite=true"
                )

    def is_extended_by(self, config: dict[str, Any]) -> bool:
        """Whether the run here had another budget, and has a checkpoint to go on from."""
        saved = self._saved_config()
        return bool(saved) and _budget(saved) != _budget(config) and (self.path / CHECKPOINT).exists()

    def _saved_config(self) -> dict[str, Any]:
        with suppress(OSError, yaml.YAMLError):
            saved = yaml.safe_load((self.path / ".hydra" / "config.yaml").read_text(encoding="utf-8"))
            return saved if isinstance(saved, dict) else {}
        return {}

    def claim(self, config: dict[str, Any], record: dict[str, Any]) -> None:
        if not self.writes:
            return
        self._claimed = True
        if config["overwrite"]:
            for name in _OUTPUTS if config["ckpt_path"] else (*_OUTPUTS, CHECKPOINT):
                (self.path / name).unlink(missing_ok=True)
            shutil.rmtree(self.path / "wandb", ignore_errors=True)
        for leftover in self.path.glob(".*.partial"):
            leftover.unlink()
        (self.path / ".hydra").mkdir(exist_ok=True)
        write_text(
            self.path / ".hydra" / "config.yaml",
            yaml.safe_dump(inert(config), sort_keys=False, allow_unicode=True),
        )
        write_text(
            self.path / ".hydra" / "overrides.yaml", yaml.safe_dump(record["overrides"], allow_unicode=True)
        )
        self.record(record)

    def record(self, record: dict[str, Any]) -> None:
        if self.writes:
            write_text(self.path / JOB, strict_json(record, indent=2) + "\n")

    def record_failure(self, record: dict[str, Any]) -> None:
        """Beside another run's record, and not over it, if the folder was not ours."""
        with suppress(OSError):
            write_text(
                self.path / (JOB if self._claimed or not self.holds_run else "refused.json"),
                strict_json(record, indent=2) + "\n",
            )
