"""The processes that share one solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array


def _alone(value: Any) -> list[Any]:
    return [value]


@dataclass(frozen=True)
class Communicator:
    """Every rank takes the same decisions, because it takes them from gathered values."""

    rank: int = 0
    size: int = 1
    gather: Callable[[Any], list[Any]] = _alone

    @property
    def share(self) -> slice:
        return slice(self.rank, None, self.size)

    def sum(self, value: Any) -> Any:
        return np.sum(self.gather(value), axis=0)

    def norm(self, vector: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sqrt(self.sum(vector @ vector)))


ALONE = Communicator()
