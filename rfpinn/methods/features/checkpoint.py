"""This module writes and reads the part of a checkpoint that belongs to random features. Its keys are format 2."""

from __future__ import annotations

from typing import Any

from rfpinn.methods.base import Saved
from rfpinn.methods.features.adaptive import MoreFeatures
from rfpinn.methods.features.fitting import Learned
from rfpinn.methods.features.fixed_budget import Budget
from rfpinn.methods.features.sizing import STALLED, Sizing
from rfpinn.methods.records import dump_function, dump_scales, load_function, load_scales
from rfpinn.physics.scaling import Scales
from rfpinn.problem.problem import Problem

KINDS = ("budget", "features")


def dump(state: Budget | MoreFeatures) -> dict[str, Any]:
    learned = {
        "scales": dump_scales(state.learned.scales),
        "separate": state.learned.is_separate,
        "rescues": state.learned.rescues,
    }
    if isinstance(state, Budget):
        return {
            "kind": "budget",
            "learned": learned,
            "solution": dump_function(state.solution),
            "finished": state.finished,
        }
    sizing = state.sizing
    return {
        "kind": "features",
        "learned": learned,
        "next_count": sizing.count,
        "most": sizing.most,
        "expected": sizing.expected,
        "residuals": sizing.levels,
        "counts": sizing.counts,
        "amplification": sizing.amplification,
        "stalls": sizing.stalls,
        "exhausted": sizing.exhausted is not None,
        "band": state.needed,
        "bandwidth": state.bandwidth,
        "latest": dump_function(state.latest),
        "unchecked": dump_function(state.unchecked),
        "start": dump_function(state.start),
        "free_checks": state.free_checks,
    }


def load(saved: Saved, problem: Problem, initial_scales: Scales) -> Budget | MoreFeatures:
    learned = Learned(
        scales=load_scales(saved["learned"]["scales"], initial_scales),
        is_separate=saved["learned"]["separate"],
        rescues=saved["learned"]["rescues"],
    )
    if saved["kind"] == "budget":
        return Budget(learned, load_function(saved["solution"], problem), saved["finished"])
    sizing = Sizing(
        count=saved["next_count"],
        most=saved["most"],
        expected=saved["expected"],
        levels=tuple(saved["residuals"]),
        counts=tuple(saved["counts"]),
        amplification=saved["amplification"],
        stalls=saved["stalls"],
        exhausted=STALLED if saved["exhausted"] else None,
    )
    return MoreFeatures(
        learned=learned,
        sizing=sizing,
        needed=saved["band"],
        bandwidth=saved["bandwidth"],
        unchecked=load_function(saved["unchecked"], problem),
        latest=load_function(saved["latest"], problem),
        start=load_function(saved["start"], problem),
        free_checks=saved["free_checks"],
    )
