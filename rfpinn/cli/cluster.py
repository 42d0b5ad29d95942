"""This module reads the environment variables with which torchrun and Slurm's srun describe their processes.

Lightning's cluster environments read the same variables, but the rank is needed before Lightning is imported.
Where both launchers have set a value, torchrun's is used.
"""

from __future__ import annotations

import os

from rfpinn.errors import InputError


def is_launched_externally() -> bool:
    """Return whether torchrun or srun has already started one process for each of several ranks."""
    return _world_size() > 1


def global_rank() -> int:
    """Return the rank that torchrun or srun gave to this process, or 0 if neither started several."""
    if not is_launched_externally():
        return 0
    return _first_integer("RANK", "SLURM_PROCID", default=0)


def external_layout(configured_nodes: int) -> tuple[int, int]:
    """Return the number of nodes and the number of ranks on each, as torchrun or srun has started them.

    `configured_nodes` is `trainer.num_nodes`, which is used only if the environment does not tell.
    """
    world_size = _world_size()
    if "LOCAL_WORLD_SIZE" in os.environ:
        node_count = world_size // int(os.environ["LOCAL_WORLD_SIZE"])
    else:
        node_count = _first_integer("SLURM_STEP_NUM_NODES", "SLURM_NNODES", default=configured_nodes)
    if world_size % node_count:
        raise InputError(
            f"{world_size} ranks cannot be shared evenly by {node_count} nodes; start them with --ntasks-per-node"
        )
    return node_count, world_size // node_count


def _world_size() -> int:
    return _first_integer("WORLD_SIZE", "SLURM_STEP_NUM_TASKS", default=1)


def _first_integer(*variables: str, default: int) -> int:
    """Return the value of the first environment variable that is set and not empty."""
    for variable in variables:
        if os.environ.get(variable):
            return int(os.environ[variable])
    return int(default)
