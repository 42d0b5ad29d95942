"""Before a sweep, its folder is checked; after it, the jobs that went wrong are listed."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from rfpinn.cli import exits
from rfpinn.errors import InputError
from rfpinn.files import read_json, require_writable
from rfpinn.reports.layout import JOB


class SweepGuard(Callback):
    """Hydra turns a callback's exceptions into warnings, so this one exits."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.output_dir)
        try:
            if (folder / "multirun.yaml").exists() and not (config.get("resume") or config.get("overwrite")):
                raise InputError(
                    f"{folder} already holds a sweep; choose another output_dir, or add resume=true or overwrite=true"
                )
            require_writable(folder)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(exits.BAD_INPUT) from None
        for stale in folder.glob("*/refused.json"):
            stale.unlink()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.output_dir)
        jobs = sorted(
            (path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")),
            key=lambda path: (len(path.name), path.name),
        )
        records = {path: read_json(path / "refused.json") or read_json(path / JOB) for path in jobs}
        bad = {
            path: record
            for path, record in records.items()
            if record and record.get("exit_code") != exits.DONE
        }
        print(
            f"\n{sum(map(bool, records.values())) - len(bad)} of {sum(map(bool, records.values()))} jobs succeeded; for a table, run: rfpinn report {folder}",
            flush=True,
        )
        for path, record in bad.items():
            name = record.get("name") or " ".join(
                each for each in record["overrides"] if not each.startswith("output_dir=")
            )
            print(
                f"  job {path.name} ({name}): {record.get('failure', 'it did not finish').splitlines()[0]}",
                file=sys.stderr,
            )
        if bad:
            raise SystemExit(min(record.get("exit_code") or exits.FAILED for record in bad.values()))
