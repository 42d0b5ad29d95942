"""This module adjusts process-wide state for a job: the environment, garbage collection, logging and threads."""

from __future__ import annotations

import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_NOISY_LOGGERS = (
    "lightning",
    "lightning.pytorch",
    "lightning.fabric",
    "torch",
    "torch.multiprocessing.spawn",
    "matplotlib",
)
"""These loggers of Python's `logging` are limited to errors, so that the console shows only rfpinn's output."""


@contextmanager
def environment_defaults(defaults: Mapping[str, str]) -> Iterator[None]:
    """Set those environment variables that are not set already, and remove them again afterwards."""
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def pause_gc_for_imports() -> Iterator[None]:
    """Pause the garbage collector during the first import of torch and Lightning.

    Those imports create about a million objects that live as long as the process, and the collector would scan
    them again and again. Afterwards they are frozen, so that later collections skip them too.
    """
    if "lightning" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def silence_logs_and_warnings() -> None:
    """Hide the libraries' warnings and log messages, except for errors."""
    for name in _NOISY_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"(lightning|torch|wandb|pydantic)(\.|$)")


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Keep the libraries off the console, and W&B from reporting its errors. The log levels are not restored."""
    wandb_settings = {"WANDB_SILENT": "true", "WANDB_ERROR_REPORTING": "false"}
    with warnings.catch_warnings(), environment_defaults(wandb_settings):
        silence_logs_and_warnings()
        yield


@contextmanager
def limit_threads(threads: int | None) -> Iterator[None]:
    """Set the number of threads of BLAS, OpenMP and torch. None leaves them as they are."""
    if threads is None:
        yield
        return

    import torch
    from threadpoolctl import threadpool_limits

    previous_threads = torch.get_num_threads()
    try:
        with threadpool_limits(threads):
            torch.set_num_threads(threads)
            yield
    finally:
        torch.set_num_threads(previous_threads)
