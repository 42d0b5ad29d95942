"""A job in Lightning's Trainer."""

from __future__ import annotations

import os
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from rfpinn.cli import exits
from rfpinn.cli.console import Progress, show_problem
from rfpinn.cli.folder import CHECKPOINT, RunFolder
from rfpinn.cli.job import Job
from rfpinn.cli.launch import environment, launched_from_outside, silence_libraries
from rfpinn.cli.objects import instantiate
from rfpinn.cli.outputs import flat_config, write_outputs
from rfpinn.cli.trainer import build_trainer, lightning_object, trainer_arguments
from rfpinn.errors import InputError
from rfpinn.training import CollocationData, GaussNewtonModule, GradientModule
from rfpinn.training.callbacks import History, Interrupts, Keeper, read_checkpoint
from rfpinn.training.module import SolverModule
from rfpinn.training.tracking import WandbTracker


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
    logger = lightning_object("logger", config["logger"], Logger, folder.path)
    arguments = trainer_arguments(job, folder.path)
    module.require_fit_for(arguments.get("gradient_clip_val"), arguments.get("accumulate_grad_batches", 1))
    history, interrupts = History(arguments["log_every_n_steps"]), Interrupts(module)
    keeper = Keeper(folder.path / CHECKPOINT, config["checkpoint_seconds"])
    spawning = not isinstance(arguments["strategy"], str | dict) and not launched_from_outside()
    callbacks: list[Callback] = [Hush(), interrupts, history]
    for name, node in config["callbacks"].items():
        if node is not None and (own := lightning_object(f"callbacks.{name}", node, Callback, folder.path)):
            callbacks.append(own)
    if arguments.pop("enable_progress_bar", True) and not brief:
        callbacks.append(Progress())
    arguments["enable_checkpointing"] = arguments.get("enable_checkpointing", True) or spawning
    if arguments["enable_checkpointing"]:
        callbacks.append(keeper)
    # Callbacks such as LearningRateMonitor need a logger, and metrics.csv is one.
    trainer = build_trainer(
        arguments, callbacks, logger or (history.logger if config["callbacks"] else None), folder.path
    )
    folder.claim(config, job.record)
    if folder.writes and not brief:
        show_problem(job.problem)
    with interrupts.listening():
        if isinstance(logger, WandbTracker) and folder.writes:
            logger.start(folder.path, job.name, job.record["sweep"], flat_config(job))
        elif logger is not None and folder.writes:
            logger.log_hyperparams(flat_config(job))
        try:
            _fit(trainer, module, data, job, spawning)
        except BaseException:
            if isinstance(logger, WandbTracker):
                logger.finish({"status": "failed"}, exit_code=exits.FAILED)
            raise
        if spawning:
            history.load_state_dict(read_checkpoint(keeper.path)["callbacks"][history.state_key])
        if not folder.writes:
            return exits.DONE
        solution = module.solution(data.test)
        return write_outputs(
            job, folder, solution, history, logger, [keeper.failure], interrupts.received, brief
        )


def _fit(trainer: Trainer, module: SolverModule, data: CollocationData, job: Job, spawning: bool) -> None:
    try:
        with environment(_for_ranks(trainer.world_size) if spawning else {}):
            trainer.fit(module, datamodule=data, ckpt_path=job.checkpoint or None)
    except (ProcessExitedException, ProcessRaisedException) as error:
        cause = str(error).strip().splitlines()[-1]
        raise ChildProcessError(
            f"rank {error.error_index} died ({cause}); resume=true continues from the last checkpoint"
        ) from None
    except MisconfigurationException as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None
    except RuntimeError as error:
        if str(error).startswith("Early stopping conditioned on"):
            raise InputError(f"callbacks: {error}") from None
        raise


def _module(job: Job, data: CollocationData) -> SolverModule:
    shared = {"tol": job.tol, "time_limit": job.time_limit, "seed": job.config["seed"]}
    if not job.is_descent:
        return GaussNewtonModule(
            job.problem, job.model, points=data.points, method=job.config["method"], **shared
        )
    module = GradientModule(job.problem, job.model, instantiate("solver", job.config["solver"]), **shared)
    module.require_room(data.descent_points, data.batch_size)
    return module


def _for_ranks(ranks: int) -> dict[str, str]:
    threads = str(max(torch.get_num_threads() // ranks, 1))
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if os.path.isdir("/sys/class/net/lo") else {}  # noqa: PTH112
    return {
        "OMP_NUM_THREADS": threads,
        "OPENBLAS_NUM_THREADS": threads,
        "MASTER_ADDR": "127.0.0.1",
        **loopback,
    }
