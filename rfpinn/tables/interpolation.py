"""This module turns the rows of a table into a function that formulas can call and differentiate.

Each argument is clamped to the range of its column, so the function is constant along it beyond that range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.expression import Expr, NumericFunction, apply_function
from rfpinn.tables.interpolants import LINEAR, STEP, GridInterpolant, Interpolant, ScatteredInterpolant

_MIN_GRID_FILL = 0.8
"""Rows that fill at least this fraction of the grid spanned by their arguments were meant to fill all of it.

A missing row is then reported as a mistake. Sparser rows are interpolated as scattered points.
"""

_JUMP_TOLERANCE = 1e-10
"""A derivative jumps at a row only if its two limits differ by more than this fraction of their size. Any less is
the rounding of rows that lie on one line."""


def interpolate(name: str, rows: Array, kind: str) -> TableFunction:
    """Return the function through the rows, which is of the kind `STEP`, `LINEAR` or `CUBIC`.

    The rows have shape (rows, arguments + 1), with the value last. They may come in any order, and may
    repeat.
    """
    rows = np.unique(rows, axis=0)  # This also sorts them, so the rows of a full grid are in C order.
    points = rows[:, :-1]
    values = rows[:, -1]
    _check_single_valued(points, values)
    grid_lines = [np.unique(column) for column in points.T]
    grid_shape = [len(lines) for lines in grid_lines]
    if min(grid_shape) < 2:
        raise InputError("each argument needs at least two different values")
    interpolant: Interpolant
    if len(rows) == math.prod(grid_shape):
        interpolant = GridInterpolant(grid_lines, values.reshape(grid_shape), kind)
        knots = [KnotSwitch(lines) for lines in grid_lines]
    elif len(rows) >= _MIN_GRID_FILL * math.prod(grid_shape):
        missing = _first_missing_grid_point(points, grid_lines)
        raise InputError(
            f"the rows form a grid, but the one for the {_describe_arguments(missing)} is missing"
        )
    else:
        interpolant = ScatteredInterpolant(points, values, kind)
        knots = []
    return TableFunction(
        name=name,
        interpolant=interpolant,
        orders=(0,) * len(grid_lines),
        kind=kind,
        jumps=kind == STEP,
        points=points,
        knots=knots,
    )


def _check_single_valued(sorted_points: Array, values: Array) -> None:
    repeated = np.flatnonzero((sorted_points[1:] == sorted_points[:-1]).all(axis=1))
    if len(repeated):
        row = repeated[0]
        raise InputError(
            f"two rows have the {_describe_arguments(sorted_points[row])}, with the values {values[row]:g} and "
            f"{values[row + 1]:g}; for a jump, use 'interpolation: step' or move one a little"
        )


def _first_missing_grid_point(sorted_points: Array, grid_lines: Sequence[Array]) -> Array:
    grid = np.stack(np.meshgrid(*grid_lines, indexing="ij"), axis=-1).reshape(-1, len(grid_lines))
    differs = (grid[: len(sorted_points)] != sorted_points).any(axis=1)
    return grid[differs.argmax() if differs.any() else len(sorted_points)]


def _describe_arguments(point: Array) -> str:
    noun = "arguments" if len(point) > 1 else "argument"
    return f"{noun} {', '.join(f'{coordinate:g}' for coordinate in point)}"


@dataclass(frozen=True)
class TableFunction(NumericFunction):
    """A `TableFunction` is the function that interpolates one table, or a partial derivative of that function."""

    name: str
    """This is the table's name, followed by a prime for each derivative."""
    interpolant: Interpolant
    orders: tuple[int, ...]
    """The function is differentiated this many times along each argument."""
    kind: str
    """The kind of interpolation is `STEP`, `LINEAR` or `CUBIC`."""
    jumps: bool = field()  # The bare `field()` stops the base class's value from becoming a default.
    """A step has this flag. A derivative gets it from a problem whose region holds one of its `jump_positions`."""
    points: Array = field(compare=False)
    """The arguments of the table's rows have shape (rows, arguments)."""
    knots: Sequence[KnotSwitch] = field(compare=False)
    """A table on a grid has the grid lines of each argument here. A scattered table has an empty list."""
    curved_rows: tuple[tuple[float, ...], ...] = ()
    """A derivative that jumps may list, for each argument, the values at which cut cells are to follow it."""

    def __call__(self, *args: Any) -> Any:
        stacked = np.stack(np.broadcast_arrays(*args), axis=-1)
        points = stacked.reshape(-1, len(args))
        clamped = np.clip(np.nan_to_num(points), self.points.min(axis=0), self.points.max(axis=0))
        values = self.interpolant(clamped, self.orders)
        # Beyond the range of an argument, the function is constant along that argument.
        differentiated_axes = np.flatnonzero(self.orders)
        values[(clamped != points)[:, differentiated_axes].any(axis=1)] = 0
        values[np.isnan(points).any(axis=1)] = np.nan
        return values.reshape(stacked.shape[:-1])

    def derivative(self, index: int) -> TableFunction | None:
        if self.kind == STEP:  # A step is constant between its jumps.
            return None
        orders = list(self.orders)
        orders[index] += 1
        return replace(self, name=f"{self.name}'", orders=tuple(orders))

    def jump_positions(self, index: int) -> Array | None:
        """Return the values of one argument across which this derivative jumps, or None if it jumps off any grid.

        A spline of degree p has p - 1 continuous derivatives at its inner rows. Where the rows end, the constant
        extension makes every derivative jump that is not zero there.
        """
        if not self.knots and self.kind == LINEAR:
            return None if sum(self.orders) == 1 else np.zeros(0)
        if not self.orders[index]:
            return np.zeros(0)
        column = self.points[:, index]
        if not isinstance(self.interpolant, GridInterpolant):
            return np.array([column.min(), column.max()])

        # Between the grid lines of the other arguments, a jump is interpolated from the jumps on them.
        orders = tuple(order if other == index else 0 for other, order in enumerate(self.orders))
        along_index = replace(self, orders=orders)
        points = self.points
        if self.orders[index] < self.interpolant.degrees[index]:
            points = points[(column == column.min()) | (column == column.max())]

        def limit_toward(side: float) -> Array:
            arguments = list(points.T)
            arguments[index] = np.nextafter(arguments[index], side)
            return np.asarray(along_index(*arguments))

        below = limit_toward(-np.inf)
        above = limit_toward(np.inf)
        jumps = np.abs(above - below) > _JUMP_TOLERANCE * np.maximum(np.abs(below), np.abs(above))
        return np.unique(points[jumps, index])

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        """Return bounds of shape (boxes,) that enclose the function over each box of arguments.

        They close in on its values as the box shrinks, and are its exact range for a step or a linear table.
        A scattered table has no finite bounds.
        """
        if not isinstance(self.interpolant, GridInterpolant):
            return -np.inf, np.inf
        ends = np.broadcast_arrays(*(low for low, _ in args), *(high for _, high in args))
        lo, hi = np.array(ends).reshape(2, len(args), -1).swapaxes(1, 2)  # Each has shape (boxes, arguments).
        grid_lo = np.array([knots.positions[0] for knots in self.knots])
        grid_hi = np.array([knots.positions[-1] for knots in self.knots])
        # An end that is NaN is not known, so `fmax` and `fmin` move it to the end of the grid.
        clamped_lo = np.minimum(np.fmax(lo, grid_lo), grid_hi)
        clamped_hi = np.maximum(np.fmin(hi, grid_hi), clamped_lo)
        low, high = self.interpolant.bounds(clamped_lo, clamped_hi, self.orders)

        # Beyond the range of an argument, a derivative along that argument is zero.
        differentiated_axes = np.flatnonzero(self.orders)
        is_within = ((grid_lo <= lo) & (hi <= grid_hi))[:, differentiated_axes].all(axis=1)
        is_beyond = ((hi < grid_lo) | (grid_hi < lo))[:, differentiated_axes].any(axis=1)
        low[~is_within] = np.minimum(low[~is_within], 0)
        high[~is_within] = np.maximum(high[~is_within], 0)
        low[is_beyond] = high[is_beyond] = 0
        return low, high

    def switches(self, *args: Expr) -> list[Expr]:
        if self.knots:
            switches = []
            for knots, rows, arg in zip_longest(self.knots, self.curved_rows, args):
                if rows:
                    switches += [arg - row for row in rows]
                elif arg.op != "const":
                    switches.append(apply_function(knots, arg))
            return switches
        # No formula describes the edges between scattered points. A function that jumps returns a copy of itself that is
        # marked as continuous. That locates no jump, but shows on which coordinates the jumps depend.
        if self.jumps:
            return [apply_function(replace(self, jumps=False), *args)]
        return []

    def neighbourhoods(self) -> tuple[Array, Array]:
        """Return the corners `lo` and `hi` of a box around each row, each of shape (rows, arguments).

        With every argument scaled by its range, a box's half-width is half the distance to the nearest other
        row.
        """
        from scipy.spatial import KDTree

        widths = np.ptp(self.points, axis=0)
        scaled_points = self.points / widths
        distances, _ = KDTree(scaled_points).query(scaled_points, k=2)  # Each point is its own nearest.
        half_widths = distances[:, 1:] * widths / 2
        return self.points - half_widths, self.points + half_widths


def is_scattered_table(formula: Expr) -> bool:
    """Return whether the formula is a call of a table of scattered points, or of a derivative of one."""
    return formula.op == "given" and isinstance(formula.value, TableFunction) and not formula.value.knots


class KnotSwitch(NumericFunction):
    """A `KnotSwitch` function is +1 or -1, and changes sign at each grid line of one argument of a table.

    It thereby marks the places where the table's interpolant can have a jump or a kink.
    """

    name = "knots"

    def __init__(self, positions: Array) -> None:
        self.positions = positions
        """The positions of the grid lines are in increasing order."""

    def __call__(self, *args: Any) -> Any:
        lines_passed = np.searchsorted(self.positions, args[0], "right")
        return 1.0 - 2 * (lines_passed % 2)
