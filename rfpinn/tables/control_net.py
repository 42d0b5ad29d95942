"""This module bounds a piecewise polynomial on a grid over boxes, by its Bernstein coefficients.

Between two neighbouring grid lines, a polynomial of degree q in s ∈ [0, 1] is

    p(s) = Σ_j b_j B_j(s),    with B_j(s) = C(q, j) s^j (1 - s)^(q - j).

The B_j are not negative and sum to one, so min b <= p <= max b. The same holds for their tensor products in several
arguments. De Casteljau's algorithm gives the coefficients on the part of a cell that lies in a box. The bounds are
the exact range up to degree one. Otherwise their excess falls with the square of the box's width.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from rfpinn.arrays import Array

_MAX_COEFFICIENTS_PER_BATCH = 2**20
"""Boxes are treated in batches of about this many coefficients, which trades memory against Python's overhead."""


def bernstein_coefficients(function: Callable[[Array], Array], lines: Array, degree: int) -> Array:
    """Return the coefficients along one argument, in the layout of a `ControlNet`.

    The function maps positions of shape (n,) to values of shape (n, ...), and is a polynomial of this degree
    between the grid lines. The result has the same trailing axes.
    """
    if degree <= 1:
        return function(lines)
    fractions = np.arange(degree) / degree
    positions = np.append(lines[:-1, None] + fractions * np.diff(lines)[:, None], lines[-1])
    values = function(positions)
    s = np.linspace(0, 1, degree + 1)
    basis = np.column_stack(
        [math.comb(degree, j) * s**j * (1 - s) ** (degree - j) for j in range(degree + 1)]
    )
    from_values = np.linalg.inv(basis)
    # The coefficients on the grid lines are the values there. Taking differences keeps a constant exact.
    at_start = values[:-1:degree]
    coefficients = values.copy()
    for j in range(1, degree):
        changes = (from_values[j, k] * (values[k::degree] - at_start) for k in range(1, degree + 1))
        coefficients[j::degree] = at_start + sum(changes)
    return coefficients


class ControlNet:
    """A ControlNet holds the Bernstein coefficients of all cells of a grid, with one array axis for each argument.

    Along an argument of degree q >= 1 the function is continuous, so neighbouring cells share a coefficient, and
    cell i has the indices q i, ..., q (i + 1). At degree 0, index i holds the value from grid line i up to the next.
    """

    def __init__(self, grid_lines: Sequence[Array], degrees: Sequence[int], coefficients: Array) -> None:
        self._grid_lines = grid_lines
        self._degrees = degrees
        self._coefficients = coefficients

    def bounds(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds, each of shape (boxes,).

        The corners `lo` and `hi` have shape (boxes, arguments), and lie within the grid.
        """
        first_cells = self._cells_of(lo)
        last_cells = self._cells_of(hi)
        starts = first_cells * np.maximum(self._degrees, 1)
        stops = last_cells * np.maximum(self._degrees, 1) + self._degrees + 1
        low, high = np.empty((2, len(lo)))
        # Boxes that span equally many cells have blocks of coefficients of one shape, and are treated together.
        shapes, shape_of_box = np.unique(stops - starts, axis=0, return_inverse=True)
        for group, shape in enumerate(shapes):
            boxes = np.flatnonzero(shape_of_box.ravel() == group)
            batch_size = max(_MAX_COEFFICIENTS_PER_BATCH // shape.prod(), 1)
            for batch in np.split(boxes, range(batch_size, len(boxes), batch_size)):
                windows = np.lib.stride_tricks.sliding_window_view(self._coefficients, tuple(shape))
                blocks = windows[tuple(starts[batch].T)]  # This is a copy, of shape (boxes, *shape).
                self._trim(blocks, lo[batch], hi[batch], first_cells[batch], last_cells[batch])
                low[batch] = blocks.reshape(len(batch), -1).min(axis=1)
                high[batch] = blocks.reshape(len(batch), -1).max(axis=1)
        return low, high

    def _cells_of(self, points: Array) -> Array:
        """Return each point's cell along each argument. At degree 0, the last grid line is a cell of its own."""
        cells = []
        for lines, degree, positions in zip(self._grid_lines, self._degrees, points.T, strict=True):
            cell_starts = lines[:-1] if degree else lines
            cells.append(np.searchsorted(cell_starts, positions, "right") - 1)
        return np.column_stack(cells)

    def _trim(self, blocks: Array, lo: Array, hi: Array, first_cells: Array, last_cells: Array) -> None:
        """Restrict the first and the last cell along each argument to its part within the box, in place."""
        for axis, (lines, degree) in enumerate(zip(self._grid_lines, self._degrees, strict=True)):
            if degree == 0:
                continue
            along_axis = np.swapaxes(np.moveaxis(blocks, 0, -1), 0, axis)  # The boxes come last in this view.
            first = first_cells[:, axis]
            last = last_cells[:, axis]
            _keep_start(
                along_axis[-degree - 1 :], (hi[:, axis] - lines[last]) / (lines[last + 1] - lines[last])
            )
            # If the first cell is also the last, it ends at `hi` already. Its coefficients are passed in reverse.
            end = np.minimum(lines[first + 1], hi[:, axis])
            width = end - lines[first]
            fraction = np.divide(end - lo[:, axis], width, out=np.zeros(len(width)), where=width > 0)
            _keep_start(along_axis[degree::-1], fraction)


def _keep_start(coefficients: Array, fraction: Array) -> None:
    """Replace the coefficients on [0, 1] by those on [0, fraction], by de Casteljau's algorithm.

    They have shape (degree + 1, ..., boxes), and the fraction has shape (boxes,).
    """
    for level in range(1, len(coefficients)):
        previous = coefficients[level - 1 : -1]
        coefficients[level:] = previous + fraction * (coefficients[level:] - previous)
