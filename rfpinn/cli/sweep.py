"""This module holds the Hydra callback that runs before and after a sweep."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from rfpinn.cli import exit_codes
from rfpinn.cli.run_folder import REFUSED_FILE, JobRecord
from rfpinn.errors import InputError
from rfpinn.files import read_json, require_writable
from rfpinn.reports.layout import JOB_FILE


class SweepGuard(Callback):
    """A SweepGuard checks a sweep's folder before the first job, and lists the failed jobs after the last.

    The jobs may run in other processes, so their outcomes are read from their folders. Hydra turns a callback's
    exceptions into warnings, so this callback reports a failure by raising SystemExit.
    """

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.output_dir)
        try:
            _require_available(folder, may_reuse=bool(config.get("resume") or config.get("overwrite")))
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(exit_codes.BAD_INPUT) from None
        # A refusal from an earlier sweep would be taken for the outcome of a job in this one.
        for refusal in folder.glob(f"*/{REFUSED_FILE}"):
            refusal.unlink()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        """Print how many jobs succeeded. If any failed, list them and exit with the lowest of their codes."""
        folder = Path(config.output_dir)
        records = _read_records(folder)
        failed = {
            job: record for job, record in records.items() if record.get("exit_code") != exit_codes.DONE
        }
        print(
            f"\n{len(records) - len(failed)} of {len(records)} jobs succeeded; "
            f"for a table, run: rfpinn report {folder}",
            flush=True,
        )
        for job, record in failed.items():
            failure = record.get("failure", "it did not finish").splitlines()[0]
            print(f"  job {job} ({_job_name(record)}): {failure}", file=sys.stderr)
        if failed:
            # A job that was killed has recorded no exit code.
            raise SystemExit(min(record.get("exit_code") or exit_codes.FAILED for record in failed.values()))


def _require_available(folder: Path, may_reuse: bool) -> None:
    holds_sweep = (folder / "multirun.yaml").exists()  # Hydra writes this file when a sweep starts.
    if holds_sweep and not may_reuse:
        raise InputError(
            f"{folder} already holds a sweep; choose another output_dir, or add resume=true or overwrite=true"
        )
    require_writable(folder)


def _read_records(folder: Path) -> dict[str, JobRecord]:
    """Return each job's record by the name of its subfolder, with job 2 before job 10."""
    names = [path.name for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")]
    records = {}
    for name in sorted(names, key=lambda name: (len(name), name)):
        record = read_json(folder / name / REFUSED_FILE) or read_json(folder / name / JOB_FILE)
        if record:
            records[name] = record
    return records


def _job_name(record: JobRecord) -> str:
    """Return the job's name, or its overrides if it failed before it had a name."""
    if record.get("name"):
        return record["name"]
    return " ".join(override for override in record["overrides"] if not override.startswith("output_dir="))
