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
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rfpinn.cli import exits
from rfpinn.cli.folder import RunFolder
from rfpinn.cli.groups import CONF
from rfpinn.cli.job import Job
from rfpinn.cli.launch import global_rank, importing, quiet
from rfpinn.cli.overrides import explain
from rfpinn.errors import InputError, require_choice


def task(config: DictConfig) -> None:
    """A job of a sweep records its failure and returns, so that the others still run."""
    hydra = HydraConfig.get()
    sweeping = hydra.mode == RunMode.MULTIRUN
    folder = RunFolder(
        Path(hydra.runtime.output_dir if sweeping else config.output_dir), writes=global_rank() == 0
    )
    overrides = list(hydra.overrides.task)
    record: dict[str, Any] = {
        "overrides": overrides,
        "sweep": Path(config.output_dir).name if sweeping else None,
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
        if config.row is not None:
            require_choice("row", config.row, map(str, config.rows))
            # The command line has the last word, so that a whole table can be run at another size.
            merged = {each.partition("=")[0]: each for each in [*config.rows[config.row].split(), *overrides]}
            config = compose("config", list(merged.values()), return_hydra_config=True)
            choices = dict(config.hydra.runtime.choices)
        config = OmegaConf.masked_copy(config, [str(key) for key in config if key not in ("hydra", "rows")])
        values: Any = OmegaConf.to_container(config, resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error, CONF)) from None
    return Job(values, {group: choices[group] for group in ("pde", "model", "solver")}, record)
