"""Lightning's Trainer, as a job's config describes it."""

from __future__ import annotations

import os
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.profilers import AdvancedProfiler, PyTorchProfiler, SimpleProfiler
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from rfpinn.cli.job import Job
from rfpinn.cli.launch import environment, launched_from_outside, outside_layout
from rfpinn.cli.objects import AUTO, instantiate
from rfpinn.errors import InputError, require_choice
from rfpinn.training.callbacks import WholeFiles

_DEFAULT_EPOCHS, _LOGGED_STEPS = 1000, 10
_RANK_TIMEOUT = timedelta(minutes=10)
_PROFILERS = {"simple": SimpleProfiler, "advanced": AdvancedProfiler, "pytorch": PyTorchProfiler}
_REFUSALS = (MisconfigurationException, TypeError, ValueError, ModuleNotFoundError)
"""The ways in which Lightning's classes turn down their arguments."""


def lightning_object(group: str, node: Any, kind: type, folder: Path) -> Any:
    """A logger or a callback. It writes in the run's folder unless it is told otherwise."""
    if not isinstance(node, dict):
        raise InputError(
            f"{group} needs a _target_ that names a class, as in +{group}._target_=my_module.MyClass"
        )
    try:
        found = instantiate(
            group, node, offered={"save_dir": str(folder), "dirpath": str(folder / "checkpoints")}
        )
    except InputError:
        raise
    except _REFUSALS as error:
        raise InputError(f"{group}: {str(error).splitlines()[0]}") from None
    if found is not None and not isinstance(found, kind):
        raise InputError(
            f"{group}._target_ must name one of Lightning's {kind.__name__} classes, not {node['_target_']}"
        )
    return found


def trainer_arguments(job: Job, folder: Path) -> dict[str, Any]:
    arguments = {"num_sanity_val_steps": 0, "use_distributed_sampler": False, **job.config["trainer"]}
    if arguments["max_epochs"] == AUTO:
        arguments["max_epochs"] = _DEFAULT_EPOCHS if job.is_descent and arguments["max_steps"] < 0 else -1
    if arguments["log_every_n_steps"] == AUTO:
        arguments["log_every_n_steps"] = _LOGGED_STEPS if job.is_descent else 1
    if not job.is_descent:
        for key in {"limit_val_batches", "val_check_interval"} & arguments.keys():
            raise InputError(
                f"trainer.{key} is for gradient solvers, and solver=gauss_newton has no validation loop"
            )
        arguments["limit_val_batches"] = 0
    if (
        arguments.pop("precision", "64-true") not in (64, "64", "64-true")
        or arguments["accelerator"] == "mps"
    ):
        raise InputError(
            "rfpinn computes residuals in float64, which rules out another trainer.precision and trainer.accelerator=mps; "
            "a PINN's own layers take model.precision=float32"
        )
    if isinstance(name := arguments.get("profiler"), str):  # its report would go to a log that is silenced
        require_choice("trainer.profiler", name, _PROFILERS)
        arguments["profiler"] = _PROFILERS[name](dirpath=folder, filename="profile")
    if arguments["accelerator"] == AUTO:  # Lightning's own choice could be MPS
        arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    return _with_ranks(arguments)


def _with_ranks(arguments: dict[str, Any]) -> dict[str, Any]:
    if launched_from_outside() and arguments["devices"] in (1, AUTO):
        arguments["num_nodes"], arguments["devices"] = outside_layout(arguments["num_nodes"])
    several = arguments["devices"] not in (1, AUTO) and arguments["devices"] != [0] or launched_from_outside()
    if several and arguments["strategy"] in (AUTO, "ddp", "ddp_spawn"):
        # Lightning's plain ddp starts the other ranks by running the whole command, and so a whole sweep, again.
        arguments["strategy"] = DDPStrategy(
            start_method="popen" if launched_from_outside() else "spawn", timeout=_RANK_TIMEOUT
        )
    elif arguments["devices"] == AUTO:
        arguments["devices"] = 1
    return arguments


def build_trainer(
    arguments: dict[str, Any], callbacks: list[Callback], logger: Logger | None, folder: Path
) -> Trainer:
    is_srun = (
        launched_from_outside() and "SLURM_NTASKS" in os.environ and isinstance(arguments["devices"], int)
    )
    try:
        # Lightning refuses srun -n, unless it is told the tasks on each node.
        with environment({"SLURM_NTASKS_PER_NODE": str(arguments["devices"])} if is_srun else {}):
            trainer: Trainer = instantiate(
                "trainer",
                arguments,
                Trainer,
                {"dirpath": str(folder), "filename": "profile"},
                callbacks=callbacks,
                plugins=[WholeFiles()] if launched_from_outside() else [WholeFiles(), LightningEnvironment()],
                logger=logger or False,
                default_root_dir=folder,
                enable_progress_bar=False,
                enable_model_summary=False,
                inference_mode=False,
            )
    except InputError:
        raise
    except _REFUSALS as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None
    return trainer
