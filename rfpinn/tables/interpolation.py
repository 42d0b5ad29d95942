"""A table as a function of its arguments. Outside its range it holds the value at the end."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array, runs
from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.expression import Expr, Function, given

LINEAR, CUBIC, STEP = "linear", "cubic", "step"
_DEGREES = {STEP: 0, LINEAR: 1, CUBIC: 3}
_NEARLY_FULL = 0.8
"""Rows that fill this share of the grid which their arguments span were meant to fill it."""
_DIFFERENCE_STEP = 1e-4
"""Of the range, for the slopes of a cubic through scattered points."""
_Interpolant = Callable[[Array, tuple[int, ...]], Array]
"""From points, and the order of the derivative along each argument, to values."""


@dataclass(frozen=True)
class Lookup(Function):
    """One table, or one of its derivatives."""

    name: str
    interpolant: _Interpolant
    orders: tuple[int, ...]
    jumps: bool = field()
    points: Array = field(compare=False)
    knots: Sequence[Knots] = field(compare=False)
    """By argument, for a grid."""

    def __call__(self, *args: Any) -> Any:
        points = np.stack(np.broadcast_arrays(*args), axis=-1)
        flat = points.reshape(-1, len(args))
        held = np.clip(np.nan_to_num(flat), self.points.min(axis=0), self.points.max(axis=0))
        values = self.interpolant(held, self.orders)
        values[(held != flat)[:, np.flatnonzero(self.orders)].any(axis=1)] = 0
        values[np.isnan(flat).any(axis=1)] = np.nan
        return values.reshape(points.shape[:-1])

    def slope(self, index: int) -> Lookup | None:
        if self.jumps:
            return None
        orders = tuple(each + (axis == index) for axis, each in enumerate(self.orders))
        return replace(self, name=f"{self.name}'", orders=orders)

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        """Of a grid, roughly: from the ends of the arguments, and the rows that lie between those along each."""
        if not self.knots:
            return -np.inf, np.inf
        lo, hi = np.array(np.broadcast_arrays(*(each[end] for end in (0, 1) for each in args))).reshape(
            2, len(args), -1
        )
        ends = self(*lo), self(*hi)
        least, most = np.minimum(*ends), np.maximum(*ends)
        for axis, knots in enumerate(self.knots):
            first, last = np.searchsorted(knots.levels, [lo[axis], hi[axis]], "right")
            counts = np.maximum(last - first, 0)
            owners = np.repeat(np.arange(len(counts)), counts)
            points = lo[:, owners]
            points[axis] = knots.levels[runs(first, counts)]
            values = self(*points)
            np.minimum.at(least, owners, values)
            np.maximum.at(most, owners, values)
        return least, most

    def neighbourhoods(self) -> tuple[Array, Array]:
        """A box around each row, which reaches halfway to the nearest other."""
        from scipy.spatial import KDTree

        widths = np.ptp(self.points, axis=0)
        reaches = KDTree(self.points / widths).query(self.points / widths, 2)[0][:, 1:] * widths / 2
        return self.points - reaches, self.points + reaches

    def switches(self, *args: Expr) -> list[Expr]:
        if not self.knots:  # the edges between scattered points follow no formula
            return [given(replace(self, jumps=False), *args)] if self.jumps else []
        return [given(knots, arg) for knots, arg in zip(self.knots, args, strict=True) if arg.op != "const"]


class Knots(Function):
    """Changes sign at each of its levels."""

    name = "knots"

    def __init__(self, levels: Array) -> None:
        self.levels = levels

    def __call__(self, *args: Any) -> Any:
        return 1.0 - 2 * (np.searchsorted(self.levels, args[0], "right") % 2)


def interpolate(name: str, rows: Array, kind: str) -> Lookup:
    """The last column is the value."""
    rows = np.unique(rows, axis=0)
    points, values = rows[:, :-1], rows[:, -1]
    repeated = np.flatnonzero((points[1:] == points[:-1]).all(axis=1))
    if len(repeated):
        first = repeated[0]
        raise InputError(
            f"two rows have the {_arguments(points[first])}, with the values {values[first]:g} and "
            f"{values[first + 1]:g}; for a jump, use 'interpolation: step' or move one a little"
        )
    levels = [np.unique(column) for column in points.T]
    if min(map(len, levels)) < 2:
        raise InputError("each argument needs at least two different values")
    size, orders = math.prod(map(len, levels)), (0,) * len(levels)
    if len(rows) == size:
        spline = _spline(levels, values.reshape([len(each) for each in levels]), _DEGREES[kind])
        return Lookup(name, spline, orders, kind == STEP, points, [Knots(each) for each in levels])
    if len(rows) >= _NEARLY_FULL * size:
        grid = np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1).reshape(size, -1)
        gap = np.append((grid[: len(points)] != points).any(axis=1), True).argmax()
        raise InputError(f"the rows form a grid, but the one for the {_arguments(grid[gap])} is missing")
    return Lookup(name, _Scattered(points, values, kind), orders, kind == STEP, points, [])


def _arguments(point: Array) -> str:
    return f"argument{'s' * (len(point) > 1)} {', '.join(f'{each:g}' for each in point)}"


def _spline(levels: Sequence[Array], values: Array, degree: int) -> _Interpolant:
    """A step holds each value up to the next row."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    splines = []
    for along in levels:  # each turn fits the first axis, and moves it to the end
        splines.append(make_interp_spline(along, values, min(degree, len(along) - 1)))
        values = np.moveaxis(splines[-1].c, 0, -1)
    spline = NdBSpline(tuple(each.t for each in splines), values, tuple(each.k for each in splines))

    def at(points: Array, orders: tuple[int, ...]) -> Array:
        if not degree:
            return values[
                *(np.searchsorted(each, x, "right") - 1 for each, x in zip(levels, points.T, strict=True))
            ]
        if any(order > each.k for order, each in zip(orders, splines, strict=True)):
            return np.zeros(len(points))
        return np.asarray(spline(points, nu=orders))

    return at


class _Scattered:
    """Planes on Delaunay's simplices, a polyharmonic spline, or the nearest value; all on the unit cube."""

    def __init__(self, points: Array, values: Array, kind: str) -> None:
        from scipy.interpolate import RBFInterpolator
        from scipy.spatial import Delaunay, KDTree, QhullError

        if kind == CUBIC and len(points) > limits.SCATTERED_CUBIC_ROWS:
            raise InputError(
                f"a cubic through scattered points is limited to {limits.SCATTERED_CUBIC_ROWS} rows"
            )
        self.lo, self.widths, self.values, self.kind = (
            points.min(axis=0),
            np.ptp(points, axis=0),
            values,
            kind,
        )
        unit = (points - self.lo) / self.widths
        try:
            self.simplices = Delaunay(unit)
        except QhullError:
            raise InputError("the points lie on one line or plane, so one argument is too many") from None
        self.nearest = KDTree(unit)
        self.spline = RBFInterpolator(unit, values, kernel="cubic") if kind == CUBIC else None

    def __call__(self, points: Array, orders: tuple[int, ...]) -> Array:
        return self._at((points - self.lo) / self.widths, orders) / np.prod(self.widths**orders)

    def _at(self, unit: Array, orders: tuple[int, ...]) -> Array:
        if self.kind == STEP:
            return self.values[self.nearest.query(unit)[1]]
        if self.spline is None:
            return self._on_planes(unit, orders)
        if not any(orders):
            return np.asarray(self.spline(unit))
        along = np.arange(len(orders)) == np.argmax(orders)
        lower, step = tuple(np.subtract(orders, along)), _DIFFERENCE_STEP * along
        return (self._at(unit + step, lower) - self._at(unit - step, lower)) / (2 * _DIFFERENCE_STEP)

    def _on_planes(self, unit: Array, orders: tuple[int, ...]) -> Array:
        """Beyond the points' hull, the nearest one's value."""
        if sum(orders) > 1:
            return np.zeros(len(unit))
        found = self.simplices.find_simplex(unit)
        transforms, corners = self.simplices.transform[found], self.values[self.simplices.simplices[found]]
        slopes = np.einsum("pij,pi->pj", transforms[:, :-1], corners[:, :-1] - corners[:, -1:])
        if any(orders):
            return np.where(found < 0, 0.0, slopes[:, np.argmax(orders)])
        inside = corners[:, -1] + (slopes * (unit - transforms[:, -1])).sum(axis=1)
        return np.where(found < 0, self.values[self.nearest.query(unit)[1]], inside)
