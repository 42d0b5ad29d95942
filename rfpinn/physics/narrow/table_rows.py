"""This module puts a cell around each row of a table of scattered points, since any row could be a narrow peak.

Such a table has no interval bounds that shrink with a cell, so bisection cannot search it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.geometry.search_boxes import SearchBoxes
from rfpinn.physics.narrow.bisection import initial_cells
from rfpinn.problem.places import Clause
from rfpinn.tables.interpolation import is_scattered_table

_REACH = 3.0
"""A row shapes the interpolant on a side or a surface that passes within this many half-widths of its box."""


def cells_around_table_rows(
    region: Region, place: Sequence[Clause], formulas: Sequence[Expr]
) -> Iterator[tuple[Expr, SearchBoxes]]:
    """Yield each scattered table in the formulas, with the cells around those of its rows that are near the place."""
    for table in find_nodes(formulas, "given"):
        # A table's derivatives need no cells of their own.
        if not is_scattered_table(table) or any(table.value.orders):
            continue
        boxes = _row_boxes(region, table)
        if boxes is None:
            continue
        for pieces in initial_cells(region, place, table):
            cells = SearchBoxes.join([_restricted(*boxes, pieces[k : k + 1]) for k in range(len(pieces))])
            if len(cells):
                yield table, cells


def _row_boxes(region: Region, table: Expr) -> tuple[Array, Array] | None:
    """Return the corners of a box around each row, each of shape (rows, coordinates).

    The result is None unless each argument is a coordinate, possibly in another unit and from another origin.
    """
    row_lo, row_hi = table.value.neighbourhoods()
    lo = np.tile(region.lo, (len(row_lo), 1))
    hi = np.tile(region.hi, (len(row_hi), 1))
    for column, argument in enumerate(table.args):
        if argument.has_state or argument.axes.bit_count() != 1:
            return None
        axis = argument.axes.bit_length() - 1
        slope = smooth_derivative(argument, axis)
        if slope.op != "const" or not slope.value:
            return None
        at_corner = evaluate(argument, region.lo[None])[0]
        ends = region.lo[axis] + (np.array([row_lo[:, column], row_hi[:, column]]) - at_corner) / slope.value
        lo[:, axis], hi[:, axis] = np.sort(ends, axis=0)
    return lo, hi


def _restricted(lo: Array, hi: Array, piece: SearchBoxes) -> SearchBoxes:
    """Return the parts of the rows' boxes that lie in one piece of a place. A box near a flat piece is moved onto it."""
    centres = (lo + hi) / 2
    reaches = _REACH * (hi - lo) / 2
    is_flat = piece.lo == piece.hi
    cells = replace(piece, lo=np.clip(lo, piece.lo, piece.hi), hi=np.clip(hi, piece.lo, piece.hi))
    is_near = np.where(is_flat, np.abs(centres - piece.lo) <= reaches, cells.lo < cells.hi).all(axis=1)
    if piece.surface is not None:
        dim = len(piece.surface.lo)
        distances = np.abs(piece.surface.distance(centres[:, :dim]))
        is_near &= distances <= np.linalg.norm(reaches[:, :dim], axis=1)
    return cells[np.flatnonzero(is_near)]
