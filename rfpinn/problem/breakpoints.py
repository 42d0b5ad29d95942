"""This module finds where formulas are not smooth.

A formula can jump or have a kink only where one of its *switching functions*, or switches, changes sign.
The switch of `a < b`, `min(a, b)` and `max(a, b)` is a - b, that of `abs(a)` is a, and that of `floor(a)` is
sin(πa). A switch of a single coordinate changes sign at *breakpoints*, where element faces can be put.
A switch of several coordinates gives a curved or slanted interface, which needs cut cells.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import integer_level_set, smooth_derivative
from rfpinn.formula.expression import Expr, find_nodes, topological_order
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.level_sets import MAX_CUT_CELL_DIMENSION, is_shape_distance
from rfpinn.tables.interpolation import KnotSwitch

_MERGE_DISTANCE = 10
"""Breakpoints count as one if they are no further apart than this many times the region's rounding tolerance."""

_SEARCH_POINTS = 4097
"""The search for sign changes starts on a uniform grid of this many points. More would miss fewer, at more cost."""

_ZOOM_ROUNDS = 3
"""The grid is refined this many times around the local minima of |switch|."""

_ZOOM_POINTS = 129
"""Each refinement puts this many points on the two intervals beside a minimum, which makes them 64 times finer."""

_MAX_ZOOMED_MINIMA = 200
"""Each round refines around at most this many minima, which bounds the cost for an oscillating switch."""

_BISECTION_STEPS = 64
"""This many bisections shrink a bracket below the region's rounding tolerance."""


def switching_functions(roots: Iterable[Expr]) -> list[Expr]:
    """Return the switching functions of every jump and kink in the formulas."""
    functions = []
    for part in topological_order(roots):
        if part.op in ("lt", "le", "min", "max"):
            functions.append(part.args[0] - part.args[1])
        elif part.op == "abs":
            functions.append(part.args[0])
        elif part.op == "floor":
            functions.append(integer_level_set(part.args[0]))
        elif part.op == "given":
            functions += part.value.switches(*part.args)
    return functions


def comparison_switches(predicates: Iterable[Expr]) -> list[Expr]:
    """Return a - b for each comparison `a < b` that the predicates combine. Kinks within a and b are left out."""
    operands = topological_order(predicates, lambda part: part.op in ("and", "or"))
    return [operand.args[0] - operand.args[1] for operand in operands if operand.op in ("lt", "le")]


def aligned_axis(switch: Expr) -> int | None:
    """Return the axis if the switch depends on one coordinate and nothing else, and otherwise None."""
    if switch.has_state or switch.axes.bit_count() != 1 or find_nodes([switch], "normal"):
        return None
    return switch.axes.bit_length() - 1


def is_curved_interface(switch: Expr, region: Region) -> bool:
    """Return whether the switch vanishes on a stationary curved or slanted surface that cut cells can follow."""
    moves = switch.has_state or switch.axes >> region.shape_dim
    if moves or switch.has_jump or switch.axes.bit_count() < 2:
        return False
    if region.shape_dim > MAX_CUT_CELL_DIMENSION or find_nodes([switch], "normal"):
        return False
    # Of the functions that are known only by their values, only a bare distance from a shape has a known surface.
    return all(
        function is switch and is_shape_distance(function) for function in find_nodes([switch], "given")
    )


def find_breakpoints(
    roots: Iterable[Expr], region: Region, skipped_axes: Container[int] = ()
) -> dict[int, list[float]]:
    """Return the formulas' breakpoints by axis, sorted and strictly inside the region's range."""
    breakpoints: dict[int, list[float]] = {}
    for switch in switching_functions(roots):
        axis = aligned_axis(switch)
        if axis is not None and axis not in skipped_axes:
            breakpoints.setdefault(axis, []).extend(sign_changes(switch, axis, region))
    return {
        axis: distinct_breakpoints(positions, region, axis)
        for axis, positions in breakpoints.items()
        if positions
    }


def distinct_breakpoints(values: Iterable[float], region: Region, axis: int) -> list[float]:
    """Sort positions along an axis. Drop those that are not strictly inside the region, or repeat up to rounding."""
    gap = _MERGE_DISTANCE * region.boundary_tolerance[axis]
    previous = float(region.lo[axis])
    kept = []
    for value in sorted(values):
        if previous + gap < value < region.hi[axis] - gap:
            kept.append(value)
            previous = value
    return kept


def sign_changes(switch: Expr, axis: int, region: Region) -> list[float]:
    """Return where a switch of one coordinate changes sign. A table's knots and `x - constant` need no search."""
    if switch.op == "given" and isinstance(switch.value, KnotSwitch) and not switch.args[0].has_jump:
        (argument,) = switch.args
        slope = smooth_derivative(argument, axis)
        if slope.op == "const" and slope.value:
            (intercept,) = evaluate(argument, np.zeros((1, region.dim)))
            return ((switch.value.positions - intercept) / slope.value).tolist()
    if switch.op == "sub" and switch.args[0].op == "coord" and switch.args[1].op == "const":
        return [switch.args[1].value]

    def switch_at(positions: Array) -> Array:
        return evaluate(switch, np.broadcast_to(positions[:, None], (len(positions), region.dim)))

    grid = _search_grid(switch_at, region.lo[axis], region.hi[axis])
    return _bisect_sign_changes(switch_at, grid)


def _search_grid(function: Callable[[Array], Array], lo: float, hi: float) -> Array:
    """Return a grid on [lo, hi] that is meant to separate the function's roots.

    Two roots between neighbouring points, as of a thin layer, show only as a local minimum of |function|.
    So the grid is refined around each such minimum.
    """
    grid = np.linspace(lo, hi, _SEARCH_POINTS)
    for _ in range(_ZOOM_ROUNDS):
        magnitudes = np.abs(function(grid))
        is_minimum = (magnitudes[1:-1] < magnitudes[:-2]) & (magnitudes[1:-1] <= magnitudes[2:])
        minima = np.flatnonzero(is_minimum)[:_MAX_ZOOMED_MINIMA] + 1
        grid = np.union1d(grid, np.linspace(grid[minima - 1], grid[minima + 1], _ZOOM_POINTS))
    return grid


def _bisect_sign_changes(function: Callable[[Array], Array], grid: Array) -> list[float]:
    """Locate each sign change between neighbouring points of the grid by bisection."""
    is_negative = function(grid) < 0
    brackets = np.flatnonzero(is_negative[1:] != is_negative[:-1])
    return bisect_roots(function, grid[brackets], grid[brackets + 1]).tolist()


def bisect_roots(function: Callable[[Array], Array], lo: Array, hi: Array) -> Array:
    """Return a position in each bracket [lo, hi] at which the function changes sign, if it does between the ends."""
    if not len(lo):
        return hi
    starts_negative = function(lo) < 0
    for _ in range(_BISECTION_STEPS):
        middle = (lo + hi) / 2
        has_sign_of_lo = (function(middle) < 0) == starts_negative
        lo = np.where(has_sign_of_lo, middle, lo)
        hi = np.where(has_sign_of_lo, hi, middle)
    return hi
