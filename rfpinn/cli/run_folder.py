"""This module guards a run's output folder. One run at a time writes there, and none is replaced unasked.

A job uses its `RunFolder` in this order:

1. `lock` creates the folder and keeps other processes out of it.
2. `require_available` refuses a folder that holds a run, unless the config asks to overwrite or resume it.
3. `finished_exit_code` and `starting_checkpoint` tell how much of the work is done already.
4. `begin_run` makes the first change to the folder's files, once the whole config has proved valid.
5. `write_record` or `write_failure_record` stores the exit code.
6. `release` unlocks the folder.
"""

from __future__ import annotations

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from rfpinn.cli import exit_codes
from rfpinn.cli.config import AUTO, Config
from rfpinn.cli.escaping import escape_config
from rfpinn.errors import InputError
from rfpinn.files import read_json, require_writable, strict_json, write_text
from rfpinn.reports.layout import HOUSEKEEPING_KEYS, JOB_FILE, RESULT_FILE

JobRecord = dict[str, Any]
"""A JobRecord is the content of job.json. It holds the job's `overrides`, the name of its `sweep` and the entries
from `describe_job`. When the job ends it gains an `exit_code`, and a `failure` message unless that code is 0."""

SOLUTION_FILE = "solution.safetensors"
"""`rfpinn.load` looks for this file in a run's folder."""

CHECKPOINT_FILE = "last.ckpt"
METRICS_FILE = "metrics.csv"
SOLUTION_PICTURE = "solution.png"
DIAGNOSTICS_PICTURE = "diagnostics.png"
HISTORY_PICTURE = "history.png"
PICTURES = (SOLUTION_PICTURE, DIAGNOSTICS_PICTURE, HISTORY_PICTURE)

REFUSED_FILE = "refused.json"
"""A job of a sweep writes its record here if it fails in a folder whose job.json belongs to an earlier run."""

_LOCK_FILE = ".lock"

_STOPPING_KEYS = ("time_limit", "tol")
"""These config keys say when a run stops. A resumed run may change them, for example to get more time."""

_TRAINER_STOPPING_KEYS = ("max_epochs", "max_steps")
"""These keys under `trainer` also say when a run stops, and may also change when it is resumed."""


class RunFolder:
    """A RunFolder is the output folder of one job.

    Where srun or torchrun has started several ranks, `is_writer` is true on rank 0 alone. The other ranks
    read the folder, but neither lock it nor save the config.
    """

    def __init__(self, path: Path, is_writer: bool = True) -> None:
        self.path = path
        self.is_writer = is_writer
        self._lock: FileLock | None = None
        self._is_new = False
        self._has_begun = False

    @property
    def checkpoint_path(self) -> Path:
        return self.path / CHECKPOINT_FILE

    @property
    def _hydra_dir(self) -> Path:
        return self.path / ".hydra"

    def lock(self) -> None:
        if not self.is_writer:
            return
        self._is_new = not self.path.exists()
        require_writable(self.path)
        self._lock = FileLock(self.path / _LOCK_FILE, timeout=0)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(f"another run is writing to {self.path}; choose another output_dir") from None

    def release(self) -> None:
        """Unlock the folder. Remove it if `lock` created it and no run began, so that bad input leaves no trace."""
        if self._lock is None:
            return
        self._lock.release()
        if self._is_new and not self._has_begun:
            with suppress(OSError):
                (self.path / _LOCK_FILE).unlink(missing_ok=True)
                self.path.rmdir()

    def require_available(self, config: Config) -> None:
        """Refuse a folder that holds a run, unless the config overwrites that run or continues it."""
        if not self.is_writer or not self._holds_run() or config["overwrite"]:
            return
        if config["ckpt_path"] and self._is_own_checkpoint(Path(config["ckpt_path"])):
            return
        if not config["resume"]:
            raise InputError(
                f"{self.path} already holds a run; choose another output_dir, or add overwrite=true or resume=true"
            )
        changed_key = _first_changed_key(self._saved_config(), config)
        if changed_key is not None:
            raise InputError(
                f"{self.path} holds a run with another '{changed_key}', so it cannot be resumed; "
                "choose another output_dir, or add overwrite=true"
            )

    def finished_exit_code(self, config: Config) -> int | None:
        """Return the exit code of the run in this folder if the config resumes it and nothing is left to do."""
        if not _resumes(config):
            return None
        exit_code = read_json(self.path / JOB_FILE).get("exit_code")
        has_ended = (
            exit_code in (exit_codes.DONE, exit_codes.NOT_CONVERGED) and (self.path / RESULT_FILE).exists()
        )
        if not has_ended or self._can_extend(config):
            return None
        return exit_code

    def starting_checkpoint(self, config: Config) -> Path | None:
        """Return the checkpoint from which the job continues, or None if it starts afresh."""
        if config["ckpt_path"]:
            path = Path(config["ckpt_path"])
            return path / CHECKPOINT_FILE if path.is_dir() else path
        if _resumes(config) and self.checkpoint_path.exists():
            return self.checkpoint_path
        return None

    def begin_run(self, config: Config, record: JobRecord) -> None:
        """Delete the files that this run replaces, and save its config, its overrides and its record."""
        if not self.is_writer:
            return
        self._has_begun = True
        if config["overwrite"]:
            # The checkpoint that the new run starts from may be the one in this folder.
            self._delete_earlier_run(keep_checkpoint=bool(config["ckpt_path"]))
        for interrupted_write in self.path.glob(".*.partial"):
            interrupted_write.unlink()
        self._hydra_dir.mkdir(exist_ok=True)
        # The config is escaped so that it resolves to the same values when it is run again.
        config_text = yaml.safe_dump(escape_config(config), sort_keys=False, allow_unicode=True)
        write_text(self._hydra_dir / "config.yaml", config_text)
        write_text(
            self._hydra_dir / "overrides.yaml", yaml.safe_dump(record["overrides"], allow_unicode=True)
        )
        self.write_record(record)

    def write_record(self, record: JobRecord) -> None:
        if self.is_writer:
            write_json(self.path / JOB_FILE, record)

    def write_failure_record(self, record: JobRecord) -> None:
        """Write the record of a failed job if that is possible, but never over the record of an earlier run."""
        with suppress(OSError):
            belongs_to_earlier_run = not self._has_begun and self._holds_run()
            write_json(self.path / (REFUSED_FILE if belongs_to_earlier_run else JOB_FILE), record)

    def _holds_run(self) -> bool:
        return any((self.path / name).exists() for name in (RESULT_FILE, SOLUTION_FILE, CHECKPOINT_FILE))

    def _is_own_checkpoint(self, ckpt_path: Path) -> bool:
        return ckpt_path.resolve() in (self.path.resolve(), self.checkpoint_path.resolve())

    def _can_extend(self, config: Config) -> bool:
        """Return whether the config changes when the saved run stops, and a checkpoint lets that run go on."""
        saved = self._saved_config()
        if not saved or not self.checkpoint_path.exists():
            return False
        return _stopping_criteria(saved) != _stopping_criteria(config)

    def _saved_config(self) -> Config:
        """Return the config of the run in this folder, or an empty dict if it cannot be read."""
        try:
            saved = yaml.safe_load((self._hydra_dir / "config.yaml").read_text(encoding="utf-8"))
        except (OSError, yaml.YAMLError):
            return {}
        if not saved or not isinstance(saved, dict):
            return {}
        # A release without the key `method` always chose the method itself.
        return {"method": AUTO} | saved

    def _delete_earlier_run(self, keep_checkpoint: bool) -> None:
        for name in (RESULT_FILE, SOLUTION_FILE, *PICTURES, METRICS_FILE):
            (self.path / name).unlink(missing_ok=True)
        if not keep_checkpoint:
            self.checkpoint_path.unlink(missing_ok=True)
        shutil.rmtree(self.path / "wandb", ignore_errors=True)


def write_json(path: Path, content: Any) -> None:
    write_text(path, strict_json(content, indent=2) + "\n")


def _resumes(config: Config) -> bool:
    return config["resume"] and not config["overwrite"]


def _stopping_criteria(config: Config) -> list[Any]:
    trainer = config.get("trainer", {})
    return [config.get(key) for key in _STOPPING_KEYS] + [trainer.get(key) for key in _TRAINER_STOPPING_KEYS]


def _without_stopping_criteria(config: Config) -> Config:
    remainder = {key: value for key, value in config.items() if key not in _STOPPING_KEYS}
    if "trainer" in config:
        trainer = config["trainer"]
        remainder["trainer"] = {key: trainer[key] for key in trainer if key not in _TRAINER_STOPPING_KEYS}
    return remainder


def _first_changed_key(saved: Config, config: Config) -> str | None:
    """Return a top-level key whose change forbids resuming the saved run, or None if there is none."""
    saved = _without_stopping_criteria(saved)
    for key, value in _without_stopping_criteria(config).items():
        if key in saved and key not in HOUSEKEEPING_KEYS and not _is_unchanged(saved[key], value):
            return key
    return None


def _is_unchanged(saved: Any, current: Any) -> bool:
    """Compare a saved node with the current one, which may have further keys unless it is the problem.

    A later release may add settings to a group. If one of them matters, loading the checkpoint refuses it.
    """
    if isinstance(saved, dict) and isinstance(current, dict):
        is_problem = "domain" in current
        if not is_problem:
            return all(key in current and _is_unchanged(saved[key], current[key]) for key in saved)
    return saved in (current, escape_config(current))
