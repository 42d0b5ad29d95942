"""This module writes and reads the part of a checkpoint that belongs to the element method. Its keys are format 2."""

from __future__ import annotations

from typing import Any

from rfpinn.methods.base import Saved
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import Layout
from rfpinn.methods.elements.adaptivity.saturation import Round
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.eigen.refinement import ModeRefinement
from rfpinn.methods.elements.steady.refinement import Refinement
from rfpinn.methods.elements.transient.local_error import Aim
from rfpinn.methods.elements.transient.marching import Marching
from rfpinn.methods.elements.transient.time_steps import Instant
from rfpinn.methods.records import dump_function, dump_scales, load_function, load_scales
from rfpinn.models.piecewise import Evolution
from rfpinn.verify.estimate import Moments

KINDS = ("patches", "modes", "steps")


def dump(state: Refinement | ModeRefinement | Marching, context: Context) -> dict[str, Any]:
    if isinstance(state, ModeRefinement):
        return {
            "kind": "modes",
            "layout": _dump_layout(state.layout),
            "errors": state.errors,
            "failures": state.failures,
        }
    if isinstance(state, Refinement):
        before = state.before
        return {
            "kind": "patches",
            "scales": dump_scales(state.scales),
            "layout": _dump_layout(state.layout),
            "start": dump_function(state.start),
            "separate": state.is_separate,
            "errors": state.errors,
            "reached": state.reached,
            "before": before
            and {"correction": before.correction, "energy": before.energy, "margin": before.margin},
        }
    now, moments, scales = state.now, state.moments, state.aim.scales
    return {
        "kind": "steps",
        "scales": dump_scales(scales),
        "target": state.aim.target,
        "follows_decay": state.aim.follows_decay,
        "pointwise": state.aim.pointwise,
        "layout": _dump_layout(state.layout),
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
        "so_far": dump_function(Evolution(state.epochs, scales.offsets, scales.unknowns)),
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
        "checks": dump_function(
            Evolution(state.checks if context.problem.outputs else (), scales.offsets, scales.unknowns)
        ),
    }


def load(
    saved: Saved, context: Context, discretisation: Discretisation
) -> Refinement | ModeRefinement | Marching:
    if saved["kind"] == "modes":
        return ModeRefinement(
            _load_layout(saved["layout"], context, discretisation), tuple(saved["errors"]), saved["failures"]
        )
    scales, layout = (
        load_scales(saved["scales"], context.scales),
        _load_layout(saved["layout"], context, discretisation),
    )
    if saved["kind"] == "patches":
        before = saved["before"]
        return Refinement(
            scales,
            layout,
            load_function(saved["start"], context.problem),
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
        load_function(saved["so_far"], context.problem).epochs,
        moments and Moments(moments["weight"], moments["first"], moments["second"], moments["error"]),
        tuple(saved["estimates"]),
        tuple(map(tuple, saved["pace"])),
        saved["worst"],
        load_function(saved["checks"], context.problem).epochs if "checks" in saved else (),
        earlier=saved.get("earlier"),
    )


def _dump_layout(layout: Layout) -> dict[str, Any]:
    return {"lo": layout.mesh.cells_lo, "hi": layout.mesh.cells_hi, "degrees": layout.degrees}


def _load_layout(saved: Saved, context: Context, discretisation: Discretisation) -> Layout:
    return Layout(discretisation.first_mesh.with_cells(saved["lo"], saved["hi"]), saved["degrees"])
