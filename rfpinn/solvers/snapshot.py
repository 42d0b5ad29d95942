"""A solver's state as dictionaries, lists, numbers and arrays, so that loading it runs no code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from rfpinn.geometry.region import Region
from rfpinn.models.expansion import Constant, Expansion
from rfpinn.models.patches import Modes, Patches
from rfpinn.models.ridge import RidgeBasis
from rfpinn.physics.mesh import Mesh
from rfpinn.physics.scaling import Scales
from rfpinn.solvers.estimate import Moments
from rfpinn.solvers.work import Candidate

_ARGUMENTS: dict[type, tuple[str, ...]] = {
    RidgeBasis: ("lo", "hi", "weights", "phases", "activation", "space_dim"),
    Patches: ("lo", "hi", "modes", "space_dim"),
    Modes: ("series",),
    Mesh: ("lo", "hi"),
}


def pack(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    if is_dataclass(value) or type(value) in _ARGUMENTS:
        names = _ARGUMENTS.get(type(value)) or [
            each.name for each in fields(value) if each.metadata.get("saved", True)
        ]
        return {"type": type(value).__name__, "parts": {name: pack(getattr(value, name)) for name in names}}
    return value.item() if isinstance(value, np.generic) else value


def unpack(value: Any, region: Region, more_types: Sequence[type] = ()) -> Any:
    if isinstance(value, list):
        return [unpack(item, region, more_types) for item in value]
    if not isinstance(value, dict):
        return value
    if set(value) != {"type", "parts"}:
        return {key: unpack(item, region, more_types) for key, item in value.items()}
    kind = {
        each.__name__: each
        for each in (*_ARGUMENTS, Constant, Expansion, Scales, Moments, Candidate, *more_types)
    }[value["type"]]
    parts = unpack(value["parts"], region, more_types)
    return Mesh(region, **parts) if kind is Mesh else kind(**parts)
