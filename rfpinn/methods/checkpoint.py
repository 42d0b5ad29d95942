"""The state of a solve as dictionaries, lists, numbers and arrays, so that loading it runs no code.

The keys written here are the format, version 2. They are spelled out, so that renaming a variable changes nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rfpinn.methods.base import Setup
from rfpinn.methods.driver import Progress, Strategy
from rfpinn.methods.elements.adaptivity.marking import Layout
from rfpinn.methods.elements.adaptivity.saturation import Round
from rfpinn.methods.elements.eigen.refinement import ModeRefinement
from rfpinn.methods.elements.steady.refinement import Refinement
from rfpinn.methods.elements.transient.local_error import Aim
from rfpinn.methods.elements.transient.marching import Marching
from rfpinn.methods.elements.transient.time_steps import Instant
from rfpinn.methods.features.adaptive import MoreFeatures
from rfpinn.methods.features.fitting import Learned
from rfpinn.methods.features.fixed_budget import Budget
from rfpinn.methods.features.sizing import Sizing
from rfpinn.methods.lowrank.fixed_budget import StructureBudget
from rfpinn.methods.lowrank.greedy import Lane
from rfpinn.methods.lowrank.search import StructureSearch
from rfpinn.models.archive import from_arrays, to_arrays
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Evolution
from rfpinn.models.structured.settings import Limits
from rfpinn.physics.scaling import Scales
from rfpinn.verify.causes import Cause, Verdict
from rfpinn.verify.estimate import Candidate, Moments

Saved = Mapping[str, Any]


def write(progress: Progress, setup: Setup) -> dict[str, Any]:
    best, verdict = progress.best, progress.verdict
    return _plain(
        {
            "strategy": _write_strategy(progress.strategy, setup),
            "best": {
                "trial": _write_trial(best.trial),
                "estimate": best.estimate,
                "settings": best.settings,
                "worst": best.worst,
                "stderr": best.stderr,
                "warnings": best.warnings,
                "output_errors": best.output_errors,
                "objection": write_verdict(best.objection),
            },
            "steps": progress.steps,
            "verdict": write_verdict(verdict),
            "cut_short": progress.cut_short,
        }
    )


def read(saved: Saved, setup: Setup) -> Progress:
    best = saved["best"]
    return Progress(
        _read_strategy(saved["strategy"], setup),
        Candidate(
            _read_trial(best["trial"], setup),
            best["estimate"],
            best["settings"],
            best["worst"],
            best["stderr"],
            best["warnings"],
            None,
            best.get("output_errors", {}),
            objection=read_verdict(best.get("objection")),
        ),
        saved["steps"],
        read_verdict(saved["verdict"]),
        saved["cut_short"],
    )


def write_verdict(verdict: Verdict | None) -> dict[str, Any] | None:
    if verdict is None:
        return None
    return {
        "status": verdict.status,
        "reason": verdict.reason,
        "cause": verdict.cause and verdict.cause.value,
    }


def read_verdict(saved: Saved | None) -> Verdict | None:
    if saved is None:
        return None
    return Verdict(saved["status"], saved["reason"], saved["cause"] and Cause(saved["cause"]))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _write_trial(trial: DiscreteFunction | None) -> dict[str, Any] | None:
    return None if trial is None else dict(zip(("kind", "arrays"), to_arrays(trial), strict=True))


def _read_trial(saved: Saved | None, setup: Setup) -> Any:
    return saved and from_arrays(saved["kind"], saved["arrays"], setup.problem)


def _write_scales(scales: Scales) -> dict[str, Any]:
    """The rest of them is never changed, and follows from the problem."""
    return {"offsets": scales.offsets, "sizes": scales.sizes, "unknowns": scales.unknowns}


def _read_scales(saved: Saved, setup: Setup) -> Scales:
    return replace(setup.scales, offsets=saved["offsets"], sizes=saved["sizes"], unknowns=saved["unknowns"])


def _write_learned(learned: Learned) -> dict[str, Any]:
    return {
        "scales": _write_scales(learned.scales),
        "separate": learned.is_separate,
        "rescues": learned.rescues,
    }


def _read_learned(saved: Saved, setup: Setup) -> Learned:
    return Learned(_read_scales(saved["scales"], setup), saved["separate"], saved["rescues"])


def _write_layout(layout: Layout) -> dict[str, Any]:
    return {"lo": layout.mesh.cells_lo, "hi": layout.mesh.cells_hi, "degrees": layout.degrees}


def _read_layout(saved: Saved, setup: Setup) -> Layout:
    return Layout(setup.first_mesh.with_cells(saved["lo"], saved["hi"]), saved["degrees"])


def _write_lane(lane: Lane) -> dict[str, Any]:
    limits = lane.limits
    return {
        "limits": [limits.rank, limits.axes, limits.degree, limits.bubble, limits.radial],
        "trial": _write_trial(lane.trial),
        "sizes": lane.sizes,
        "counts": lane.counts,
        "gains": lane.gains,
        "level": lane.level,
        "work": lane.work,
        "oversampling": lane.oversampling,
    }


def _read_lane(saved: Saved, setup: Setup) -> Lane:
    return Lane(
        Limits(*saved["limits"]),
        _read_trial(saved["trial"], setup),
        saved["sizes"],
        tuple(saved["counts"]),
        tuple(saved["gains"]),
        saved["level"],
        saved["work"],
        saved["oversampling"],
    )


def _write_strategy(state: Strategy, setup: Setup) -> dict[str, Any]:
    if isinstance(state, StructureBudget):
        return {"kind": "structure budget", "finished": state.finished}
    if isinstance(state, StructureSearch):
        features = state.features and _write_strategy(state.features, setup)
        return {
            "kind": "structure",
            "lanes": list(map(_write_lane, state.lanes)),
            "features": features,
            "joined": state.joined,
        }
    if isinstance(state, Budget):
        return {
            "kind": "budget",
            "learned": _write_learned(state.learned),
            "solution": _write_trial(state.solution),
            "finished": state.finished,
        }
    if isinstance(state, MoreFeatures):
        sizing = state.sizing
        return {
            "kind": "features",
            "learned": _write_learned(state.learned),
            "next_count": sizing.count,
            "most": sizing.most,
            "expected": sizing.expected,
            "residuals": sizing.levels,
            "counts": sizing.counts,
            "amplification": sizing.amplification,
            "stalls": sizing.stalls,
            "exhausted": sizing.exhausted,
            "band": state.needed,
            "bandwidth": state.bandwidth,
            "latest": _write_trial(state.latest),
            "unchecked": _write_trial(state.unchecked),
            "start": _write_trial(state.start),
            "free_checks": state.free_checks,
        }
    if isinstance(state, ModeRefinement):
        return {
            "kind": "modes",
            "layout": _write_layout(state.layout),
            "errors": state.errors,
            "failures": state.failures,
        }
    if isinstance(state, Refinement):
        before = state.before
        return {
            "kind": "patches",
            "scales": _write_scales(state.scales),
            "layout": _write_layout(state.layout),
            "start": _write_trial(state.start),
            "separate": state.is_separate,
            "errors": state.errors,
            "reached": state.reached,
            "before": before
            and {"correction": before.correction, "energy": before.energy, "margin": before.margin},
        }
    now, moments, scales = state.now, state.moments, state.aim.scales
    return {
        "kind": "steps",
        "scales": _write_scales(scales),
        "target": state.aim.target,
        "follows_decay": state.aim.follows_decay,
        "pointwise": state.aim.pointwise,
        "layout": _write_layout(state.layout),
        "now": now
        and {
            "time": now.time,
            "length": now.length,
            "pasts": now.pasts,
            "reach": now.reach,
            "spare": now.spare,
            "hidden": now.hidden,
            "disturbed": now.is_disturbed,
            "smoothed_at": now.smoothed_at,
        },
        "so_far": _write_trial(Evolution(state.epochs, scales.offsets, scales.unknowns)),
        "moments": moments
        and {
            "weight": moments.weight,
            "first": moments.first,
            "second": moments.second,
            "error": moments.error,
        },
        "estimates": state.estimates,
        "pace": state.pace,
        "worst": state.worst,
        "earlier": state.earlier,
        "checks": _write_trial(
            Evolution(state.checks if setup.problem.outputs else (), scales.offsets, scales.unknowns)
        ),
    }


def _read_strategy(saved: Saved, setup: Setup) -> Strategy:
    if saved["kind"] == "structure budget":
        return StructureBudget(saved["finished"])
    if saved["kind"] == "structure":
        features = saved["features"] and _read_strategy(saved["features"], setup)
        assert isinstance(features, MoreFeatures | None)
        return StructureSearch(
            tuple(_read_lane(each, setup) for each in saved["lanes"]), features, tuple(saved["joined"])
        )
    if saved["kind"] == "budget":
        return Budget(
            _read_learned(saved["learned"], setup), _read_trial(saved["solution"], setup), saved["finished"]
        )
    if saved["kind"] == "features":
        sizing = Sizing(
            saved["next_count"],
            saved["most"],
            saved["expected"],
            tuple(saved["residuals"]),
            tuple(saved["counts"]),
            saved["amplification"],
            saved["stalls"],
            saved["exhausted"],
        )
        unchecked, latest, start = (
            _read_trial(saved[name], setup) for name in ("unchecked", "latest", "start")
        )
        learned = _read_learned(saved["learned"], setup)
        return MoreFeatures(
            learned, sizing, saved["band"], saved["bandwidth"], unchecked, latest, start, saved["free_checks"]
        )
    if saved["kind"] == "modes":
        return ModeRefinement(_read_layout(saved["layout"], setup), tuple(saved["errors"]), saved["failures"])
    scales, layout = _read_scales(saved["scales"], setup), _read_layout(saved["layout"], setup)
    if saved["kind"] == "patches":
        before = saved["before"]
        return Refinement(
            scales,
            layout,
            _read_trial(saved["start"], setup),
            saved["separate"],
            tuple(saved["errors"]),
            tuple(saved["reached"]),
            before and Round(before["correction"], before["energy"], before["margin"]),
        )
    now, moments = saved["now"], saved["moments"]
    return Marching(
        Aim(scales, saved["target"], saved["follows_decay"], saved["pointwise"]),
        layout,
        now
        and Instant(
            now["time"],
            now["length"],
            tuple(now["pasts"]),
            now["reach"],
            now["spare"],
            now["hidden"],
            now["disturbed"],
            now["smoothed_at"],
        ),
        _read_trial(saved["so_far"], setup).epochs,
        moments and Moments(moments["weight"], moments["first"], moments["second"], moments["error"]),
        tuple(saved["estimates"]),
        tuple(map(tuple, saved["pace"])),
        saved["worst"],
        _read_trial(saved["checks"], setup).epochs if "checks" in saved else (),
        earlier=saved.get("earlier"),
    )
