"""This module writes and reads the records that the checkpoints of all methods have in common.

The keys here belong to the checkpoint format. They are spelled out, so that renaming an attribute cannot change a file.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rfpinn.methods.base import Saved
from rfpinn.models.archive import from_arrays, to_arrays
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.problem import Problem


def dump_function(function: DiscreteFunction | None) -> dict[str, Any] | None:
    if function is None:
        return None
    kind, arrays = to_arrays(function)
    return {"kind": kind, "arrays": arrays}


def load_function(saved: Saved | None, problem: Problem) -> Any:
    """Return the discrete function that `dump_function` wrote, or None. The caller knows its class."""
    if saved is None:
        return None
    return from_arrays(saved["kind"], saved["arrays"], problem)


def dump_scales(scales: Scales) -> dict[str, Any]:
    """Return the parts of the scales that a solve can change."""
    return {"offsets": scales.offsets, "sizes": scales.sizes, "unknowns": scales.unknowns}


def load_scales(saved: Saved, initial: Scales) -> Scales:
    """Return the problem's `initial` scales, with the parts that `dump_scales` wrote."""
    return replace(initial, offsets=saved["offsets"], sizes=saved["sizes"], unknowns=saved["unknowns"])
