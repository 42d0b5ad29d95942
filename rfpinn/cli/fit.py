"""A job in Lightning's Trainer."""

from __future__ import annotations

import os
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from rfpinn.cli import exits
from rfpinn.cli.console import Progress, show_problem
from rfpinn.cli.folder import CHECKPOINT, RunFolder
from rfpinn.cli.job import AUTO, Job, instantiate
from rfpinn.cli.launch import environment, launched_from_outside, silence_libraries
from rfpinn.cli.outputs import flat_config, write_outputs
from rfpinn.errors import InputError
from rfpinn.training import CollocationData, GaussNewtonModule, GradientModule
from rfpinn.training.callbacks import History, Interrupts, Keeper, WholeFiles, read_checkpoint
from rfpinn.training.module import SolverModule

_DEFAULT_EPOCHS = 1000
_RANK_TIMEOUT = timedelta(minutes=10)


class Hush(Callback):
    """A spawned rank starts with the libraries' own settings."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _hushed, ()


def _hushed() -> Hush:
    silence_libraries()
    return Hush()


def fit(job: Job, folder: RunFolder, brief: bool) -> int:
    config = job.config
    data = instantiate("data", config["data"], CollocationData, problem=job.problem, seed=config["seed"])
    module = _module(job, data)
    if job.checkpoint:
        # Refuse a wrong one before the folder is touched.
        module.on_load_checkpoint(read_checkpoint(job.checkpoint))
    tracker = instantiate("logger", config["logger"]) if folder.writes else None
    arguments = _trainer_arguments(job)
    history, interrupts = History(arguments["log_every_n_steps"]), Interrupts(module)
    keeper = Keeper(folder.path / CHECKPOINT, config["checkpoint_seconds"])
    spawning = isinstance(arguments["strategy"], DDPStrategy) and not launched_from_outside()
    callbacks: list[Callback] = [Hush(), interrupts, history]
    if arguments.pop("enable_progress_bar", True) and not brief:
        callbacks.append(Progress(job.tol))
    arguments["enable_checkpointing"] = arguments.get("enable_checkpointing", True) or spawning
    if arguments["enable_checkpointing"]:
        callbacks.append(keeper)
    plugins = [WholeFiles()] if launched_from_outside() else [WholeFiles(), LightningEnvironment()]
    try:
        fixed = {
            "callbacks": callbacks,
            "plugins": plugins,
            "logger": tracker or False,
            "default_root_dir": folder.path,
        }
        trainer = instantiate(
            "trainer",
            arguments,
            Trainer,
            **fixed,
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None
    folder.claim(config, job.record)
    if folder.writes and not brief:
        show_problem(job.problem)
    with interrupts.listening():
        if tracker is not None:
            tracker.start(folder.path, job.name, job.record["sweep"], flat_config(job))
        try:
            with environment(_for_ranks(trainer.world_size) if spawning else {}):
                trainer.fit(module, datamodule=data, ckpt_path=job.checkpoint or None)
        except BaseException as error:
            if tracker is not None:
                tracker.finish({"status": "failed"}, exit_code=exits.FAILED)
            if isinstance(error, ProcessExitedException | ProcessRaisedException):
                cause = str(error).strip().splitlines()[-1]
                raise ChildProcessError(
                    f"rank {error.error_index} died ({cause}); resume=true continues from the last checkpoint"
                ) from None
            raise
        if spawning:
            saved = read_checkpoint(keeper.path)
            module.on_load_checkpoint(saved)
            module.adopt_outcome()
            history.load_state_dict(saved["callbacks"][history.state_key])
        if not folder.writes:
            return exits.DONE
        solution = module.solution(data.test)
        return write_outputs(
            job, folder, solution, history, tracker, [keeper.failure], interrupts.received, brief
        )


def _module(job: Job, data: CollocationData) -> SolverModule:
    shared = {"tol": job.tol, "time_limit": job.time_limit, "seed": job.config["seed"]}
    if not job.is_descent:
        return GaussNewtonModule(job.problem, job.model, points=data.points, **shared)
    module = GradientModule(job.problem, job.model, instantiate("solver", job.config["solver"]), **shared)
    module.require_room(data.descent_points, data.batch_size)
    return module


def _trainer_arguments(job: Job) -> dict[str, Any]:
    arguments = {"num_sanity_val_steps": 0, "use_distributed_sampler": False, **job.config["trainer"]}
    if arguments["max_epochs"] == AUTO:
        arguments["max_epochs"] = _DEFAULT_EPOCHS if job.is_descent and arguments["max_steps"] < 0 else -1
    if arguments["log_every_n_steps"] == AUTO:
        arguments["log_every_n_steps"] = 10 if job.is_descent else 1
    if not job.is_descent:
        arguments["limit_val_batches"] = 0
    if (
        arguments.pop("precision", "64-true") not in (64, "64", "64-true")
        or arguments["accelerator"] == "mps"
    ):
        raise InputError(
            "rfpinn computes in float64, which rules out another trainer.precision and trainer.accelerator=mps"
        )
    if arguments["accelerator"] == AUTO:  # Lightning's own choice could be MPS
        arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    several = arguments["devices"] not in (1, AUTO) and arguments["devices"] != [0] or launched_from_outside()
    if several and arguments["strategy"] in (AUTO, "ddp", "ddp_spawn"):
        # Lightning's plain ddp starts the other ranks by running the whole command, and so a whole sweep, again.
        arguments["strategy"] = DDPStrategy(
            start_method="popen" if launched_from_outside() else "spawn", timeout=_RANK_TIMEOUT
        )
    elif arguments["devices"] == AUTO:
        arguments["devices"] = 1
    return arguments


def _for_ranks(ranks: int) -> dict[str, str]:
    threads = str(max(torch.get_num_threads() // ranks, 1))
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if os.path.isdir("/sys/class/net/lo") else {}  # noqa: PTH112
    return {
        "OMP_NUM_THREADS": threads,
        "OPENBLAS_NUM_THREADS": threads,
        "MASTER_ADDR": "127.0.0.1",
        **loopback,
    }
