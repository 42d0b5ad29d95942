"""This module interpolates values that are given on a grid or at scattered points.

kind      on a grid                                   at scattered points
step      the value of the grid point at or below     the value of the nearest point
linear    a multilinear function on each cell         a linear function on each Delaunay simplex
cubic     a tensor product of not-a-knot splines      a polyharmonic spline with the kernel r³
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.tables.control_net import ControlNet, bernstein_coefficients

STEP = "step"
LINEAR = "linear"
CUBIC = "cubic"

_SPLINE_DEGREES = {STEP: 0, LINEAR: 1, CUBIC: 3}

_MAX_WALKED_ROWS = 200
"""Up to this many rows, a walk along the knots for each point costs less than sorting the points."""

_DIFFERENCE_STEP = 1e-4
"""The polyharmonic spline is differentiated by central differences, with this fraction of the range as the step.

The value trades the truncation error of a long step against the rounding error of a short one.
"""


class Interpolant(Protocol):
    """An Interpolant evaluates a fitted function, or its derivatives, within the bounding box of its data."""

    def __call__(self, points: Array, orders: tuple[int, ...]) -> Array:
        """Return the derivative of order `orders[k]` along each argument k, in a new array of shape (points,).

        The points have shape (points, arguments), and are in the table's units. For a step, all orders must be 0.
        """
        ...


class GridInterpolant:
    """A GridInterpolant is a tensor-product B-spline through values on a rectilinear grid.

    Along an argument with too few grid lines for the degree, the degree is the highest that they determine.
    """

    def __init__(self, grid_lines: Sequence[Array], values: Array, kind: str) -> None:
        """Fit the values, which have one axis for each argument.

        `grid_lines[k]` holds the increasing positions of the values along axis k.
        """
        from scipy.interpolate import NdBSpline, make_interp_spline

        self._grid_lines = grid_lines
        self._is_step = kind == STEP
        self.degrees = tuple(min(_SPLINE_DEGREES[kind], len(lines) - 1) for lines in grid_lines)
        """The spline has this degree along each argument."""
        knots = []
        coefficients = values
        # The fit separates by axis. Each pass fits the first axis and moves it to the end.
        for lines, degree in zip(grid_lines, self.degrees, strict=True):
            spline = make_interp_spline(lines, coefficients, degree)
            knots.append(spline.t)
            coefficients = np.moveaxis(spline.c, 0, -1)
        self._coefficients = coefficients
        self._spline = NdBSpline(tuple(knots), coefficients, self.degrees)
        self._control_nets: dict[tuple[int, ...], ControlNet] = {}

    def __call__(self, points: Array, orders: tuple[int, ...]) -> Array:
        if self._is_step:  # At degree 0, the coefficients are the values themselves.
            indices = tuple(
                np.searchsorted(lines, coordinate, "right") - 1
                for lines, coordinate in zip(self._grid_lines, points.T, strict=True)
            )
            return self._coefficients[indices]
        if any(order > degree for order, degree in zip(orders, self.degrees, strict=True)):
            return np.zeros(len(points))
        if len(self.degrees) == 1 and len(self._grid_lines[0]) > _MAX_WALKED_ROWS:
            return self._along_single_argument(points[:, 0], *orders)
        return np.asarray(self._spline(points, nu=orders))

    def _along_single_argument(self, positions: Array, order: int) -> Array:
        """Evaluate a table of one argument, which may have very many rows, in a single pass over its knots.

        `NdBSpline` walks the knots anew for each point, whereas `BSpline` goes on from the previous one.
        """
        from scipy.interpolate import BSpline

        spline = BSpline.construct_fast(self._spline.t[0], self._spline.c, self.degrees[0])
        ascending = np.argsort(positions)
        values = np.empty(len(positions))
        values[ascending] = spline(positions[ascending], nu=order)
        return values

    def bounds(self, lo: Array, hi: Array, orders: tuple[int, ...]) -> tuple[Array, Array]:
        """Return lower and upper bounds of shape (boxes,) on the derivative of these orders.

        The corners `lo` and `hi` have shape (boxes, arguments), and lie within the grid.
        """
        if any(order > degree for order, degree in zip(orders, self.degrees, strict=True)):
            return np.zeros(len(lo)), np.zeros(len(lo))
        if orders not in self._control_nets:
            self._control_nets[orders] = self._build_control_net(orders)
        return self._control_nets[orders].bounds(lo, hi)

    def _build_control_net(self, orders: tuple[int, ...]) -> ControlNet:
        from scipy.interpolate import BSpline

        degrees = [degree - order for degree, order in zip(self.degrees, orders, strict=True)]
        coefficients = self._coefficients
        if not self._is_step:
            # As in the fit, each pass moves its axis to the end.
            for axis, lines in enumerate(self._grid_lines):
                spline = BSpline(self._spline.t[axis], coefficients, self.degrees[axis])
                converted = bernstein_coefficients(partial(spline, nu=orders[axis]), lines, degrees[axis])
                coefficients = np.moveaxis(converted, 0, -1)
        return ControlNet(self._grid_lines, degrees, coefficients)


class ScatteredInterpolant:
    """A ScatteredInterpolant passes through values at arbitrary points.

    It scales the points to the unit cube first, so that distances do not depend on the units of the
    arguments.
    """

    def __init__(self, points: Array, values: Array, kind: str) -> None:
        """Fit values of shape (rows,) at points of shape (rows, arguments)."""
        from scipy.interpolate import RBFInterpolator
        from scipy.spatial import Delaunay, KDTree, QhullError

        if kind == CUBIC and len(points) > limits.MAX_SCATTERED_CUBIC_ROWS:
            raise InputError(
                f"a cubic through scattered points is limited to {limits.MAX_SCATTERED_CUBIC_ROWS} rows"
            )
        self._lo = points.min(axis=0)
        self._widths = np.ptp(points, axis=0)
        self._values = values
        self._kind = kind
        unit_points = (points - self._lo) / self._widths
        try:
            self._triangulation = Delaunay(unit_points)
        except QhullError:
            raise InputError("the points lie on one line or plane, so one argument is too many") from None
        self._tree = KDTree(unit_points)
        if kind == CUBIC:
            self._spline = RBFInterpolator(unit_points, values, kernel="cubic")

    def __call__(self, points: Array, orders: tuple[int, ...]) -> Array:
        unit_points = (points - self._lo) / self._widths
        if self._kind == STEP:
            values = self._nearest_value(unit_points)
        elif self._kind == LINEAR:
            values = self._piecewise_linear(unit_points, orders)
        else:
            values = self._polyharmonic(unit_points, orders)
        return values / np.prod(self._widths**orders)  # The chain rule undoes the scaling.

    def _nearest_value(self, unit_points: Array) -> Array:
        _, nearest = self._tree.query(unit_points)
        return self._values[nearest]

    def _piecewise_linear(self, unit_points: Array, orders: tuple[int, ...]) -> Array:
        """Interpolate linearly on each simplex. Outside the convex hull, take the value of the nearest point.

        On a simplex with vertices v_0, ..., v_n and values f_0, ..., f_n, SciPy gives the matrix T that maps
        x - v_n to the first n barycentric coordinates. So

            f(x) = f_n + g·(x - v_n),    with g_j = Σ_i T_ij (f_i - f_n).
        """
        if sum(orders) > 1:
            return np.zeros(len(unit_points))
        simplex = self._triangulation.find_simplex(unit_points)
        is_outside = simplex < 0
        transforms = self._triangulation.transform[simplex]
        to_barycentric = transforms[:, :-1]
        last_vertex = transforms[:, -1]
        vertex_values = self._values[self._triangulation.simplices[simplex]]
        gradients = np.einsum("pij,pi->pj", to_barycentric, vertex_values[:, :-1] - vertex_values[:, -1:])
        if any(orders):
            return np.where(is_outside, 0.0, gradients[:, np.argmax(orders)])
        values = vertex_values[:, -1] + (gradients * (unit_points - last_vertex)).sum(axis=1)
        return np.where(is_outside, self._nearest_value(unit_points), values)

    def _polyharmonic(self, unit_points: Array, orders: tuple[int, ...]) -> Array:
        """Evaluate the spline. Each order of derivative is a central difference (f(x + h) - f(x - h)) / 2h."""
        if not any(orders):
            return np.asarray(self._spline(unit_points))
        direction = np.arange(len(orders)) == np.argmax(orders)
        lower_orders = tuple(np.subtract(orders, direction))
        step = _DIFFERENCE_STEP * direction
        ahead = self._polyharmonic(unit_points + step, lower_orders)
        behind = self._polyharmonic(unit_points - step, lower_orders)
        return (ahead - behind) / (2 * _DIFFERENCE_STEP)
