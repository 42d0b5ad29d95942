"""This module writes and reads the part of a checkpoint that belongs to the low-rank method. Its keys are format 2."""

from __future__ import annotations

from typing import Any

from rfpinn.methods.base import Saved
from rfpinn.methods.lowrank.fixed_budget import StructureBudget
from rfpinn.methods.lowrank.greedy import Lane
from rfpinn.methods.lowrank.request import Competitor
from rfpinn.methods.lowrank.search import StructureSearch
from rfpinn.methods.records import dump_function, load_function
from rfpinn.models.structured.settings import Limits
from rfpinn.problem.problem import Problem

KINDS = ("structure budget", "structure")


def dump(state: StructureSearch | StructureBudget, competitor: Competitor | None) -> dict[str, Any]:
    if isinstance(state, StructureBudget):
        return {"kind": "structure budget", "finished": state.finished}
    is_racing = competitor is not None and state.features is not None
    return {
        "kind": "structure",
        "lanes": [_dump_lane(lane) for lane in state.lanes],
        "features": competitor.dump(state.features) if competitor and is_racing else None,
        "joined": state.joined,
    }


def load(saved: Saved, problem: Problem, competitor: Competitor | None) -> StructureSearch | StructureBudget:
    if saved["kind"] == "structure budget":
        return StructureBudget(saved["finished"])
    features = None
    if competitor is not None and saved["features"] is not None:
        features = competitor.load(saved["features"])
    lanes = tuple(_load_lane(lane, problem) for lane in saved["lanes"])
    return StructureSearch(lanes, features, tuple(saved["joined"]))


def _dump_lane(lane: Lane) -> dict[str, Any]:
    limits = lane.limits
    return {
        "limits": [limits.rank, limits.axes, limits.degree, limits.bubble, limits.radial],
        "trial": dump_function(lane.trial),
        "sizes": lane.sizes,
        "counts": lane.counts,
        "gains": lane.gains,
        "level": lane.level,
        "work": lane.work,
        "oversampling": lane.oversampling,
    }


def _load_lane(saved: Saved, problem: Problem) -> Lane:
    return Lane(
        Limits(*saved["limits"]),
        load_function(saved["trial"], problem),
        saved["sizes"],
        tuple(saved["counts"]),
        tuple(saved["gains"]),
        saved["level"],
        saved["work"],
        saved["oversampling"],
    )
