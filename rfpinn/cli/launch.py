"""The process around a solve: its rank, its threads, and libraries that would talk."""

from __future__ import annotations

import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from rfpinn.errors import InputError


def launched_from_outside() -> bool:
    """Whether srun or torchrun has already started one process for each rank."""
    return int(os.environ.get("WORLD_SIZE") or os.environ.get("SLURM_STEP_NUM_TASKS") or 1) > 1


def outside_layout(nodes_given: int) -> tuple[int, int]:
    """The number of nodes, and of the ranks on each, that srun or torchrun has started."""
    found = os.environ
    ranks = int(found.get("WORLD_SIZE") or found["SLURM_STEP_NUM_TASKS"])
    nodes = int(found.get("SLURM_STEP_NUM_NODES") or found.get("SLURM_NNODES") or nodes_given)
    if "LOCAL_WORLD_SIZE" in found:
        nodes = ranks // int(found["LOCAL_WORLD_SIZE"])
    if ranks % nodes:
        raise InputError(
            f"{ranks} ranks cannot be shared evenly by {nodes} nodes; start them with --ntasks-per-node"
        )
    return nodes, ranks // nodes


def global_rank() -> int:
    return (
        int(os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or 0) if launched_from_outside() else 0
    )


@contextmanager
def environment(defaults: Mapping[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def importing() -> Iterator[None]:
    """Torch and Lightning make a million lasting objects, which the collector would scan again and again."""
    first = "lightning" not in sys.modules and gc.isenabled()
    if first:
        gc.disable()
    try:
        yield
    finally:
        if first:
            gc.freeze()
            gc.enable()


def silence_libraries() -> None:
    for name in (
        "lightning",
        "lightning.pytorch",
        "lightning.fabric",
        "torch",
        "torch.multiprocessing.spawn",
        "matplotlib",
    ):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"(lightning|torch|wandb|pydantic)(\.|$)")


@contextmanager
def quiet(threads: int | None) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(environment({"WANDB_SILENT": "true", "WANDB_ERROR_REPORTING": "false"}))
        silence_libraries()
        if threads is not None:
            import torch
            from threadpoolctl import threadpool_limits

            stack.callback(torch.set_num_threads, torch.get_num_threads())
            stack.enter_context(threadpool_limits(threads))
            torch.set_num_threads(threads)
        yield
