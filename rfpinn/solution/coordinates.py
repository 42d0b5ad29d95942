"""This module reads the points at which a user evaluates a solution.

Points come as one array, as an array for each coordinate, or as a mixture, and each array may be NumPy's or torch's.
Points in single precision need care, because rounding can put a point of the boundary just outside the domain.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.geometry.region import Region
from rfpinn.numerics.precision import MACHINE_EPSILON

_SNAP_EPSILONS = 2
"""A coordinate in low precision may be off by this many of its type's epsilons, relative to its largest magnitude."""

_MAX_LISTED_COORDINATES = 6
"""A message lists at most this many coordinates, since a problem may have very many."""


def is_tensor(value: object) -> bool:
    """Return whether the value is a torch tensor, without importing torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def coordinate_columns(names: Sequence[str], points: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return an array or a tensor for each coordinate that the user supplied. Their shapes broadcast together.

    `names` are the problem's coordinates. `given` holds the user's keywords, among which `x` may stand for all of
    `x1, x2, ...` along its last axis. `points` is None, or has the remaining coordinates along its last axis; if only
    one remains, that axis may be left out.
    """
    columns = {}
    for keyword, value in given.items():
        values = _as_array(f"the coordinate '{keyword}'", value)
        if keyword in names:
            columns[keyword] = values
            continue
        numbered = [name for name in names if name.startswith(keyword) and name[len(keyword) :].isdigit()]
        if not numbered:
            raise InputError(f"'{keyword}' is not a coordinate of this problem{suggestion(keyword, names)}")
        columns |= _split_last_axis(f"'{keyword}'", values, numbered)

    if points is not None:
        values = _as_array("the points", points)
        remaining = [name for name in names if name not in columns]
        is_column = values.ndim >= 2 and values.shape[-1] == 1
        if len(remaining) == 1 and not is_column:
            columns[remaining[0]] = values
        else:
            columns |= _split_last_axis("the array of points", values, remaining)

    shapes = [tuple(column.shape) for column in columns.values()]
    try:
        np.broadcast_shapes(*set(shapes))
    except ValueError:
        raise InputError(f"the coordinates' shapes do not broadcast: {', '.join(map(str, shapes))}") from None
    return columns


def _as_array(description: str, value: Any) -> Any:
    """Return a tensor as it is, and anything else as an array of floats. Floats keep their precision."""
    if is_tensor(value):
        return value
    try:
        array = np.asarray(value)
        return array if array.dtype.kind == "f" else np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{description} must be numbers") from None


def _split_last_axis(description: str, values: Any, names: Sequence[str]) -> dict[str, Any]:
    shape = tuple(values.shape)
    if shape[-1:] != (len(names),):
        listed = ", ".join(names[:_MAX_LISTED_COORDINATES])
        if len(names) > _MAX_LISTED_COORDINATES:
            listed += ", ..."
        raise InputError(
            f"{description} needs {len(names)} components along its last axis ({listed}), but has shape {shape}"
        )
    return {name: values[..., index] for index, name in enumerate(names)}


def coarse_epsilon(column: Any) -> float:
    """Return the machine epsilon of an array's or a tensor's type if that is coarser than float64, and else zero."""
    if not is_tensor(column):
        epsilon = np.finfo(column.dtype).eps
    elif column.is_floating_point():
        epsilon = sys.modules["torch"].finfo(column.dtype).eps
    else:
        return 0.0
    return float(epsilon) if float(epsilon) > MACHINE_EPSILON else 0.0


def snap_to_boundary(region: Region, points: Array, epsilons: Array) -> Array:
    """Return a copy of the points, in which those that only rounding has put outside lie on the boundary.

    `points` has shape (points, dim). `epsilons` has shape (dim,), and holds each coordinate's `coarse_epsilon`.
    """
    tolerances = _SNAP_EPSILONS * epsilons * np.maximum(np.abs(region.lo), np.abs(region.hi))
    # A projection onto a curved boundary moves all spatial coordinates, so they share the largest tolerance.
    tolerances[: region.shape_dim] = tolerances[: region.shape_dim].max(initial=0)

    outside = np.flatnonzero(~region.contains(points))
    projected = np.clip(points[outside], region.lo, region.hi)
    if not region.is_box:
        is_still_outside = ~region.contains(projected)
        projected[is_still_outside] = region.project_onto_boundary(projected[is_still_outside])
    is_near = (np.abs(projected - points[outside]) <= tolerances).all(axis=1)

    snapped = points.copy()
    snapped[outside[is_near]] = projected[is_near]
    return snapped
