"""Levenberg and Marquardt's damped Gauss-Newton, for functions that are not linear in their parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.methods.lowrank.collocation_system import Sampled
from rfpinn.models.structured.sums import Structured
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.threads import threads_for

COLD, WARM, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-7, 1e-13, 1e4
"""On columns of unit length. Scale can pass freely between the factors of a product, so there is always some."""
_RAISE, _LOWER = 8.0, 5.0
_WINDOW, _LEAST_GAIN = 4, 0.93
"""So many steps must lower the residual to this share. Products crawl for a few steps, and then run again."""
_SETTLED = 0.99
"""A step that is all but undamped, and promises no more than this share, has reached the minimum.
Without products, so has one that keeps its promise."""


@dataclass(frozen=True)
class Fitted:
    trial: Structured
    level: float


def marquardt(
    system: Sampled, trial: Structured, damping: float, most_steps: int, goal: float = 0.0
) -> Fitted:
    levels: list[float] = []
    damping = damping if trial.rank else _LEAST_DAMPING
    for _ in range(most_steps):
        normal = system.linearise(trial).normal(trial)
        if not np.isfinite(normal.square + normal.gram.sum()):
            if levels:
                break
            raise Breakdown
        levels = levels or [float(np.sqrt(normal.square))]
        while damping < _MOST_DAMPING:
            try:
                with threads_for(trial.size):
                    step = normal.step(damping)
            except np.linalg.LinAlgError:
                damping *= _RAISE
                continue
            there = trial.with_parameters(trial.parameters + step)
            promised = max(normal.square + (step * normal.lengths) @ normal.slope, 0.0) ** 0.5
            if (level := system.level(there)) <= levels[-1]:
                break
            if promised > _SETTLED * levels[-1]:
                return Fitted(trial, levels[-1])
            damping *= _RAISE
        else:
            break
        is_settled = damping <= WARM and (
            level > _SETTLED * levels[-1] or not trial.rank and abs(level - promised) < (1 - _SETTLED) * level
        )
        trial, damping = there, max(damping / _LOWER, _LEAST_DAMPING)
        levels.append(level)
        if (
            is_settled
            or level <= goal
            or len(levels) > _WINDOW
            and level > _LEAST_GAIN * levels[-1 - _WINDOW]
        ):
            break
    return Fitted(trial, levels[-1])
