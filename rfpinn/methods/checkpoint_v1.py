"""Checkpoints of format version 1. They give their best solution and their count of steps, and the search starts anew."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rfpinn.methods.base import Setup
from rfpinn.methods.driver import Progress, first_strategy, on_patches
from rfpinn.methods.features.adaptive import MoreFeatures
from rfpinn.methods.features.fitting import Learned
from rfpinn.methods.features.fixed_budget import Budget
from rfpinn.methods.lowrank.search import StructureSearch
from rfpinn.models.archive import from_arrays
from rfpinn.models.expansion import DiscreteFunction, Expansion
from rfpinn.verify import causes
from rfpinn.verify.estimate import ROUGHLY_RIGHT, Candidate

_ENDINGS = {causes.CONVERGED: causes.WITHIN_TOL, causes.FINISHED: causes.BUDGET_RUN}
"""A solve that fell short is tried again, since it may not with today's methods."""


def read(saved: Mapping[str, Any], setup: Setup) -> Progress:
    """Every object there is its type's name and its parts."""
    progress = saved["progress"]["parts"]
    parts, phase = progress["best"]["parts"], progress["phase"]
    trial = _trial(parts["trial"], setup)
    best = Candidate(
        trial, parts["estimate"], parts["settings"], parts["worst"], parts["stderr"], parts["warnings"]
    )
    learned, strategy = Learned(setup.scales, saved["separate"]), first_strategy(setup)
    start = trial if best.estimate is not None and best.estimate < ROUGHLY_RIGHT else None
    if isinstance(strategy, Budget):
        strategy = Budget(
            learned, trial if isinstance(trial, Expansion) else None, phase["parts"]["finished"]
        )
    elif isinstance(strategy, StructureSearch):
        if strategy.features is not None and isinstance(start, Expansion):
            strategy = replace(strategy, features=replace(strategy.features, start=start, latest=start))
    elif phase["type"] != "Ladder" or not isinstance(strategy, MoreFeatures):
        strategy = on_patches(setup, learned, start)
    elif isinstance(start, Expansion):
        strategy = replace(strategy, learned=learned, start=start, latest=start)
    return Progress(strategy, best, progress["steps"], _ENDINGS.get(progress["status"]))


def _trial(saved: Mapping[str, Any], setup: Setup) -> DiscreteFunction:
    arrays, kind = dict(saved["parts"]), "constant"
    if saved["type"] == "Expansion":
        space = arrays.pop("space")
        arrays |= space["parts"]
        if space["type"] == "Patches":
            kind, arrays["modes"] = "patches", arrays["modes"]["parts"]["series"]
        else:
            kind = arrays["activation"]
    return from_arrays(kind, arrays, setup.problem)
