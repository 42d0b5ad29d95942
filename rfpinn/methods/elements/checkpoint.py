"""This module writes and reads the part of a checkpoint that belongs to the element method.

The keys belong to format 2, which is released. They must not change, even where the attributes have other names.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.base import Saved
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.saturation import RoundSummary
from rfpinn.methods.elements.eigen.refinement import EigenRefinement
from rfpinn.methods.elements.steady.refinement import SteadyRefinement
from rfpinn.methods.elements.transient.marching import Marching
from rfpinn.methods.elements.transient.pace import Pace
from rfpinn.methods.elements.transient.stepper_pair import StatePair
from rfpinn.methods.elements.transient.tolerance import LocalTolerance
from rfpinn.methods.elements.transient.workspace import TimeLevel
from rfpinn.methods.records import dump_function, dump_scales, load_function, load_scales
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.problem import Problem
from rfpinn.verify.estimate import Moments

ElementState: TypeAlias = SteadyRefinement | EigenRefinement | Marching

_STEADY = "patches"
_EIGEN = "modes"
_TRANSIENT = "steps"
KINDS = (_STEADY, _EIGEN, _TRANSIENT)
"""One of these is stored under the key "kind", and says which kind of state the other keys describe."""


def dump(state: ElementState, problem: Problem) -> dict[str, Any]:
    """Return `state` as plain containers, numbers and arrays."""
    if isinstance(state, SteadyRefinement):
        return _dump_steady(state)
    if isinstance(state, EigenRefinement):
        return _dump_eigen(state)
    return _dump_transient(state, has_outputs=bool(problem.outputs))


def load(saved: Saved, problem: Problem, scales: Scales, first_mesh: Mesh) -> ElementState:
    """Return the state that `dump` wrote. The problem's `scales` and `first_mesh` supply what is not stored."""
    layout = _load_layout(saved["layout"], first_mesh)
    if saved["kind"] == _EIGEN:
        return _load_eigen(saved, layout)
    scales = load_scales(saved["scales"], scales)
    if saved["kind"] == _STEADY:
        return _load_steady(saved, problem, scales, layout)
    return _load_transient(saved, problem, scales, layout)


def _dump_steady(state: SteadyRefinement) -> dict[str, Any]:
    return {
        "kind": _STEADY,
        "scales": dump_scales(state.scales),
        "layout": _dump_layout(state.layout),
        "start": dump_function(state.start),
        "separate": state.is_separate,
        "errors": state.estimates,
        "reached": state.folds,
        "before": None if state.previous_summary is None else _dump_summary(state.previous_summary),
    }


def _load_steady(saved: Saved, problem: Problem, scales: Scales, layout: Layout) -> SteadyRefinement:
    return SteadyRefinement(
        scales=scales,
        layout=layout,
        start=load_function(saved["start"], problem),
        is_separate=saved["separate"],
        estimates=tuple(saved["errors"]),
        folds=tuple(saved["reached"]),
        previous_summary=None if saved["before"] is None else _load_summary(saved["before"]),
    )


def _dump_eigen(state: EigenRefinement) -> dict[str, Any]:
    return {
        "kind": _EIGEN,
        "layout": _dump_layout(state.layout),
        "errors": state.estimates,
        "failures": state.failures,
    }


def _load_eigen(saved: Saved, layout: Layout) -> EigenRefinement:
    return EigenRefinement(layout=layout, estimates=tuple(saved["errors"]), failures=saved["failures"])


def _dump_transient(state: Marching, has_outputs: bool) -> dict[str, Any]:
    tolerance = state.tolerance
    return {
        "kind": _TRANSIENT,
        "scales": dump_scales(tolerance.scales),
        "target": tolerance.target,
        "follows_decay": tolerance.follows_decay,
        "pointwise": tolerance.pointwise,
        "layout": _dump_layout(state.layout),
        "now": None if state.level is None else _dump_level(state.level),
        "so_far": dump_function(state.as_function(state.base_slabs)),
        "moments": None if state.moments is None else _dump_moments(state.moments),
        "estimates": state.earlier_estimates,
        "pace": state.pace.samples,
        "worst": state.worst,
        "earlier": state.earlier_values,
        "checks": dump_function(state.as_function(state.enriched_slabs if has_outputs else ())),
    }


def _load_transient(saved: Saved, problem: Problem, scales: Scales, layout: Layout) -> Marching:
    """Return the state of a transient solve. Files of early releases lack the keys "checks" and "earlier"."""
    tolerance = LocalTolerance(
        scales=scales,
        target=saved["target"],
        follows_decay=saved["follows_decay"],
        pointwise=saved["pointwise"],
    )
    return Marching(
        tolerance=tolerance,
        layout=layout,
        level=None if saved["now"] is None else _load_level(saved["now"]),
        base_slabs=load_function(saved["so_far"], problem).slabs,
        enriched_slabs=load_function(saved["checks"], problem).slabs if "checks" in saved else (),
        moments=None if saved["moments"] is None else _load_moments(saved["moments"]),
        pace=Pace(tuple((seconds, time) for seconds, time in saved["pace"])),
        worst=saved["worst"],
        earlier_estimates=tuple(saved["estimates"]),
        earlier_values=saved.get("earlier"),
    )


def _dump_layout(layout: Layout) -> dict[str, Any]:
    return {"lo": layout.mesh.cells_lo, "hi": layout.mesh.cells_hi, "degrees": layout.degrees}


def _load_layout(saved: Saved, first_mesh: Mesh) -> Layout:
    return Layout(mesh=first_mesh.with_cells(saved["lo"], saved["hi"]), degrees=saved["degrees"])


def _dump_summary(summary: RoundSummary) -> dict[str, Any]:
    return {
        "correction": summary.correction,
        "energy": summary.energy,
        "margin": summary.saturation_factor,
    }


def _load_summary(saved: Saved) -> RoundSummary:
    return RoundSummary(
        correction=saved["correction"], energy=saved["energy"], saturation_factor=saved["margin"]
    )


def _dump_level(level: TimeLevel) -> dict[str, Any]:
    return {
        "time": level.time,
        "length": level.next_length,
        "pasts": (level.states.base, level.states.enriched),
        "reach": level.magnitudes,
        "spare": level.rough_budget,
        "hidden": level.missed_load_error,
        "disturbed": level.is_perturbed,
        "smoothed_at": level.smoothed_at,
    }


def _load_level(saved: Saved) -> TimeLevel:
    base, enriched = saved["pasts"]
    return TimeLevel(
        time=saved["time"],
        next_length=saved["length"],
        states=StatePair(base, enriched),
        magnitudes=saved["reach"],
        rough_budget=saved["spare"],
        missed_load_error=saved["hidden"],
        is_perturbed=saved["disturbed"],
        smoothed_at=saved["smoothed_at"],
    )


def _dump_moments(moments: Moments) -> dict[str, Any]:
    return {
        "weight": moments.weight,
        "first": moments.first,
        "second": moments.second,
        "error": moments.squared_error,
    }


def _load_moments(saved: Saved) -> Moments:
    return Moments(
        weight=saved["weight"], first=saved["first"], second=saved["second"], squared_error=saved["error"]
    )
