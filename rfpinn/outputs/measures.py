"""A problem's outputs for some trial functions: their values, and what their errors are relative to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.complex_parts import real_parts
from rfpinn.formula.expression import Expr, leaves
from rfpinn.numerics.sobol import sobol_points
from rfpinn.outputs.integrand import Reduced
from rfpinn.outputs.reducer import Reducer
from rfpinn.problem.problem import Problem

_SHARE_OF_TOL, _TIGHTEST = 0.02, 1e-13
"""What quadrature may take of an output's error."""
_STATIONS = {1: 101, 2: 21}
"""Along each coordinate of a curve, or of a surface. More coordinates get scattered stations."""
_SCATTERED_DOUBLINGS = 8
_NUDGE = 1e-6
"""Of a reduction's magnitude, to see how an output depends on it."""


def quadrature_accuracy(tol: float | None) -> float:
    return max(_SHARE_OF_TOL * (tol or _NUDGE), _TIGHTEST)


@dataclass(frozen=True)
class Measure:
    axes: list[int]
    """The coordinates that the output depends on."""
    points: Array
    values: Array
    """By trial function and point."""
    magnitudes: Array
    """What it would be if nothing in it cancelled."""
    quadrature: Array
    parts: list[tuple[float, Reduced]]
    """Each reduction, and how far a unit of it moves the output."""
    is_held: Array
    """By point. At the first instant, a flux can be infinite."""

    def _mean(self, values: Array) -> float:
        return float(np.sqrt(np.mean(np.abs(values[self.is_held]) ** 2)))

    def relative(self, errors: Array) -> float:
        """To its size; or, if even with its error it is nothing beside its magnitude, how little it is."""
        error, size, tiny = self._mean(errors), self._mean(self.values[0]), np.finfo(float).tiny
        found = min(error / (size + tiny), (size + error) / (self._mean(self.magnitudes) + tiny))
        return found if np.isfinite(found) else np.inf


def stations_of(problem: Problem, formula: Expr, until: float | None = None) -> tuple[list[int], Array]:
    region = problem.region
    fields = [problem.components[each.value[0]] for each in leaves([formula], "field")]
    is_along = [
        formula.axes >> axis & 1 or any(each.varies(axis) for each in fields) for axis in range(region.dim)
    ]
    axes = [axis for axis in range(region.shape_dim, region.dim) if is_along[axis]]
    if len(axes) > max(_STATIONS):
        unit = sobol_points(_SCATTERED_DOUBLINGS, len(axes))
    else:
        count = _STATIONS.get(len(axes), 1)
        unit = np.indices((count,) * len(axes)).reshape(len(axes), count ** len(axes)).T / max(count - 1, 1)
    points, ends = np.tile(region.lo, (len(unit), 1)), region.hi.copy()
    ends[-1] = ends[-1] if until is None else until
    points[:, axes] = (1 - unit) * region.lo[axes] + unit * ends[axes]
    return axes, points


def output_values(
    reducer: Reducer, formula: Expr, points: Array, shifts: dict[Expr, Array] | None = None
) -> Array:
    found = [
        reducer.values(each, points, None, 1 if shifts else None, shifts) for each in real_parts(formula)
    ]
    return found[0] if len(found) == 1 else found[0] + 1j * found[1]


def measure(reducer: Reducer, formula: Expr) -> Measure:
    region = reducer.region
    axes, points = stations_of(reducer.problem, formula)
    values, parts = output_values(reducer, formula, points), []
    magnitudes, quadrature = np.zeros((2, len(points)))
    for leaf in leaves([formula], "reduction"):
        stations, which = reducer.stations_of(leaf.value, points)
        reduced = reducer.reduced(leaf.value, stations)
        sizes = np.fmax(reducer.magnitudes(leaf.value, stations), np.abs(reduced.values[0]))[which]
        moved = np.nan_to_num(
            np.abs(output_values(reducer, formula, points, {leaf: _NUDGE * sizes})[0] - values[0])
        )
        slopes = moved / np.where(sizes > 0, _NUDGE * sizes, 1)
        magnitudes += slopes * sizes
        quadrature += slopes * reduced.errors[which]
        parts.append((float(slopes.mean()), reduced))
    is_first = (points[:, -1] == region.lo[-1]) & (region.span is not None and region.space_dim in axes)
    return Measure(axes, points, values, magnitudes, quadrature, parts, ~is_first)
