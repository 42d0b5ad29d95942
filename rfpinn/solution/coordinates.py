"""The points at which a user asks for values, from one array or from an array for each coordinate."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.geometry.region import Region

_ROUNDINGS = 2
"""A coordinate in single precision may be off by so many of its own roundings."""


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def _numbers(what: str, value: Any) -> Any:
    """Floats keep their precision, so that their rounding is known."""
    if is_tensor(value):
        return value
    try:
        array = np.asarray(value)
        return array if array.dtype.kind == "f" else np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers") from None


def by_name(names: Sequence[str], points: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """`points` has, along its last axis, the coordinates that are not given by name."""
    columns = {}
    for name, value in given.items():
        values = _numbers(f"the coordinate '{name}'", value)
        parts = [each for each in names if each.startswith(name) and each[len(name) :].isdigit()]
        if name in names:
            columns[name] = values
        elif not parts:
            raise InputError(f"'{name}' is not a coordinate of this problem{suggestion(name, names)}")
        else:
            columns |= _split(f"'{name}'", values, parts)
    if points is not None:
        values, rest = _numbers("the points", points), [each for each in names if each not in columns]
        is_plain = len(rest) == 1 and (values.ndim < 2 or values.shape[-1] != 1)
        columns |= {rest[0]: values} if is_plain else _split("the array of points", values, rest)
    shapes = [tuple(each.shape) for each in columns.values()]
    try:
        np.broadcast_shapes(*set(shapes))
    except ValueError:
        raise InputError(f"the coordinates' shapes do not broadcast: {', '.join(map(str, shapes))}") from None
    return columns


def _split(what: str, values: Any, names: Sequence[str]) -> dict[str, Any]:
    if tuple(values.shape[-1:]) != (len(names),):
        listed = ", ".join(names[:6]) + (", ..." if names[6:] else "")
        raise InputError(
            f"{what} needs {len(names)} components along its last axis ({listed}), but has shape {tuple(values.shape)}"
        )
    return {name: values[..., index] for index, name in enumerate(names)}


def rounding_of(column: Any) -> float:
    """Relative; zero for double precision and for whole numbers."""
    if is_tensor(column):
        epsilon = sys.modules["torch"].finfo(column.dtype).eps if column.is_floating_point() else 0.0
    else:
        epsilon = np.finfo(column.dtype).eps
    return float(epsilon) if epsilon > np.finfo(float).eps else 0.0


def rounded_inward(region: Region, points: Array, roundings: Array) -> Array:
    """Those that only their own rounding has put outside are moved onto the boundary."""
    reach = _ROUNDINGS * roundings * np.maximum(np.abs(region.lo), np.abs(region.hi))
    outside, points = np.flatnonzero(~region.contains(points)), points.copy()
    moved = np.clip(points[outside], region.lo, region.hi)
    if not region.is_box:
        is_off = ~region.contains(moved)
        moved[is_off] = region.onto_boundary(moved[is_off])
    reach[: region.shape_dim] = reach[: region.shape_dim].max(initial=0)
    is_near = (np.abs(moved - points[outside]) <= reach).all(axis=1)
    points[outside[is_near]] = moved[is_near]
    return points
