"""Refusing, beforehand, what cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from rfpinn.errors import InputError


def memory_limit() -> int:
    """Bytes that this process can hope to get."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(AttributeError):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        limits += [cap - process.memory_info().vms] if cap > 0 else []
    return int(0.8 * min(limits))


def require_memory(floats: float, advice: str) -> None:
    if 8 * floats > memory_limit():
        raise InputError(
            f"this needs about {8 * floats / 2**30:.3g} GiB of memory and {memory_limit() / 2**30:.3g} GiB is available; lower {advice}"
        )
