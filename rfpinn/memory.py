"""Refusing, beforehand, what cannot fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from rfpinn.errors import InputError

_USABLE = 0.8
"""The rest is for the libraries, and for temporaries that no count includes."""


def group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Of this process's control groups, in version 1 or 2, and of every group above them."""
    lines = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in ["0::/", *lines]):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        # In a container the group's own folder is often mounted as the top one.
        for folder in (PurePosixPath(group), *PurePosixPath(group).parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / mount / folder.relative_to("/") / name).read_text())


def memory_limit() -> int:
    """Bytes that this process can hope to get."""
    limits = [psutil.virtual_memory().total, *group_limits()]
    with suppress(AttributeError):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        limits += [cap - process.memory_info().vms] if cap > 0 else []
    return int(_USABLE * min(limits))


def require_memory(floats: float, advice: str) -> None:
    if 8 * floats > memory_limit():
        raise InputError(
            f"this needs about {8 * floats / 2**30:.3g} GiB of memory and {memory_limit() / 2**30:.3g} GiB is available; lower {advice}"
        )
