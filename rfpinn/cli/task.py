"""One job of Hydra's, from its config to its exit code."""

from __future__ import annotations

import sys
import traceback
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from rfpinn.cli import exits
from rfpinn.cli.folder import RunFolder
from rfpinn.cli.groups import CONF
from rfpinn.cli.job import Job
from rfpinn.cli.launch import global_rank, importing, quiet
from rfpinn.cli.overrides import explain
from rfpinn.cli.settings import choices_of, plain_values
from rfpinn.errors import InputError, require_choice


def task(config: DictConfig) -> None:
    """A job of a sweep records its failure and returns, so that the others still run."""
    hydra = HydraConfig.get()
    sweeping = hydra.mode == RunMode.MULTIRUN
    try:
        output_dir = str(config.output_dir)
    except OmegaConfBaseException as error:
        raise InputError(f"the output folder: {explain(error, CONF)}") from None
    folder = RunFolder(Path(hydra.runtime.output_dir if sweeping else output_dir), writes=global_rank() == 0)
    overrides = list(hydra.overrides.task)
    record: dict[str, Any] = {
        "overrides": overrides,
        "sweep": Path(output_dir).name if sweeping else None,
    }
    try:
        job = _compose_job(config, overrides, dict(hydra.runtime.choices), record)
        if sweeping:
            print(f"[{hydra.job.num}] {job.name}", flush=True)
        code = _run(job, folder, brief=sweeping)
    except Exception as error:
        code, message = exits.for_error(error)
        if not isinstance(error, InputError | OSError | MemoryError):
            traceback.print_exc()
        print(f"{f'[{hydra.job.num}] ' if sweeping else ''}error: {message}", file=sys.stderr, flush=True)
        if sweeping:
            folder.record_failure(record | {"exit_code": code, "failure": message})
    finally:
        folder.release()
    if not sweeping or code > 128:
        raise SystemExit(code)


def _run(job: Job, folder: RunFolder, brief: bool) -> int:
    finished = job.prepare(folder)
    if finished is not None:
        return finished
    with importing():
        from rfpinn.cli.fit import fit
    with quiet(job.config["threads"]):
        return fit(job, folder, brief)


def _compose_job(
    config: DictConfig, overrides: list[str], choices: dict[str, Any], record: dict[str, Any]
) -> Job:
    try:
        if config.get("row") is not None and "rows" in config:  # a saved config has its row applied
            require_choice("row", config.row, map(str, config.rows))
            # The command line has the last word, so that a whole table can be run at another size.
            merged = {each.partition("=")[0]: each for each in [*config.rows[config.row].split(), *overrides]}
            config = compose("config", list(merged.values()), return_hydra_config=True)
            choices = dict(config.hydra.runtime.choices)
        values = plain_values(
            config, [each[1:].partition("=")[0] for each in overrides if each.startswith("~")]
        )
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error, CONF)) from None
    return Job(values, choices_of(values, choices), record)
