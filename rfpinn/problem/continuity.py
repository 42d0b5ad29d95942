"""This module decides whether piecewise data really jump, and refuses jumps that no mesh can follow.

Data f can jump only where a *switch* changes sign, which is the difference of the two sides of a comparison. There f is
evaluated at three distances on either side: a rounding tolerance ε, a wider distance w, and a fraction of the way to
the next breakpoint. It jumps if

    |f(+ε) - f(-ε)| > |f(±w) - f(±ε)|,

which no steep slope and no root such as sqrt(x) satisfies, and if that difference is more than the rounding of the
six values. So a jump is judged against the data beside it, however large the data are elsewhere.

A plane is tested in every cell into which the other coordinates' breakpoints divide it, so no inclusion is too small.
"""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import expand_fluxes, jump_predicates
from rfpinn.formula.expression import Expr, find_nodes, substitute, topological_order
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.operations import PREDICATE_OPS
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import DIFFERENCE_STEP, Region
from rfpinn.problem.breakpoints import (
    aligned_axis,
    bisect_roots,
    comparison_switches,
    find_breakpoints,
    is_curved_interface,
)
from rfpinn.problem.level_sets import cover_with_cells, is_shape_distance
from rfpinn.tables.interpolation import is_scattered_table

_WIDE_STEP = 1000
"""The distance w is this many rounding tolerances, unless the next breakpoint is nearer."""

_NEIGHBOURHOOD = 0.01
"""The data beside a jump are those within this fraction of the range, unless the next breakpoint is nearer."""

_VARIATION_TOLERANCE = 1e-7
"""A jump below this fraction of the data's variation beside it is put down to the rounding of typed constants."""

_SIZE_TOLERANCE = 1e-10
"""A jump below this fraction of the data's size beside it is put down to rounding in float64."""

_POINTS_PER_CELL = 4
"""A jump is analytic within a cell, so it vanishes everywhere or almost nowhere, and a few points tell which."""

_MAX_CELLS = 2**16
"""Data with more cells than this on their planes are not tested, and are taken to jump."""

_SEARCH_ROUNDS = 40
"""The search for a narrow peak of a jump halves its boxes this many times, along each axis in turn."""

_SEARCH_BOXES = 128
"""That search keeps this many boxes, which are those with the largest bound on the jump."""

_MAX_COVERED_DIMENSION = 4
"""A curved switch is covered with cells in at most this many coordinates. In more, the data are taken to jump."""


def expand_continuous_fluxes(equation: Expr, region: Region, periodic_axes: Container[int] = ()) -> Expr:
    """Expand the `flux` nodes of known data that are defined piecewise, but do not in fact jump."""
    while True:
        for flux_node in find_nodes([equation], "flux"):
            axis = flux_node.value
            if not flux_node.has_state and not may_jump(flux_node.args[0], axis, region, periodic_axes):
                equation = substitute(equation, {flux_node: expand_fluxes(flux_node)})
                break  # The substitution changes the nodes around this one, so the search starts again.
        else:
            return equation


def may_jump(formula: Expr, axis: int, region: Region, periodic_axes: Container[int] = ()) -> bool:
    """Return False only if the formula is continuous along the axis, whatever smooth fields it is given."""
    if any(flux_node.value == axis for flux_node in find_nodes([formula], "flux")):
        return True
    positions = jump_positions(formula, axis, region, periodic_axes)
    if positions is None:
        return any(_may_jump_on_surface(part, axis, region) for part in _piecewise_parts(formula))
    return bool(positions)


def jump_positions(
    formula: Expr, axis: int, region: Region, periodic_axes: Container[int] = ()
) -> list[float] | None:
    """Return the sorted positions of the planes, normal to the axis, on which the formula's data jump.

    The seam of a periodic axis is given as the lower end. The result is None if the formula may jump elsewhere
    than on such planes.
    """
    positions: set[float] = set()
    for part in _piecewise_parts(formula):
        if not _switches_on_planes(part, axis):
            return None
        positions.update(_jumping_planes(part, axis, region, is_periodic=axis in periodic_axes))
    return sorted(positions)


def crossed_switches(formula: Expr, axis: int) -> list[Expr]:
    """Return the distinct switches of the formula's jumps that may change along the axis."""
    predicates = [formula] if formula.op in PREDICATE_OPS else jump_predicates(formula)
    switches = dict.fromkeys(comparison_switches(predicates))
    return [switch for switch in switches if switch.has_field or switch.axes >> axis & 1]


def _piecewise_parts(formula: Expr) -> list[Expr]:
    """Return subformulas such that the formula is continuous if they all are.

    They are its largest piecewise formulas of the coordinates alone, and the jumps whose place depends on the solution.
    """

    def is_split(part: Expr) -> bool:
        """A formula of the solution is continuous if its arguments are, unless it compares them."""
        return part.has_state and part.op not in ("lt", "le")

    parts = []
    for part in topological_order([expand_fluxes(formula)], is_split):
        if is_split(part):
            is_piecewise = part.op == "floor" or (part.op == "given" and part.value.jumps)
        else:
            is_piecewise = part.has_jump or part.op in PREDICATE_OPS
        if is_piecewise:
            parts.append(part)
    return parts


def _switches_on_planes(part: Expr, axis: int) -> bool:
    """Return whether the part can jump along the axis only on fixed planes that are normal to it."""
    switches = crossed_switches(part, axis)
    if switches and (part.has_state or find_nodes([part], "normal")):
        return False
    return all(aligned_axis(switch) == axis and not is_scattered_table(switch) for switch in switches)


def _jumping_planes(data: Expr, axis: int, region: Region, is_periodic: bool) -> list[float]:
    """Return the breakpoints along the axis at which the data jump somewhere."""
    if not crossed_switches(data, axis):
        return []
    breakpoints = find_breakpoints([data], region)
    lower_end = float(region.lo[axis])
    edges = np.array([lower_end, *breakpoints.pop(axis, []), region.hi[axis]])
    widths = np.diff(edges)
    # The gap of a plane is the distance to its nearer neighbour.
    gaps = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    tested = slice(None) if is_periodic else slice(1, -1)
    planes = edges[tested]
    gaps = gaps[tested]

    cell_count = len(planes) * math.prod(len(positions) + 1 for positions in breakpoints.values())
    jumps = np.full(len(planes), cell_count > _MAX_CELLS)
    if 0 < cell_count <= _MAX_CELLS:
        lo, hi = _cells_on_planes(planes, axis, breakpoints, region)
        unit_points = np.random.default_rng(0).random((_POINTS_PER_CELL, *lo.shape))
        points = (lo + unit_points * (hi - lo)).reshape(-1, region.dim)
        if data.axes != 1 << axis:
            points = np.vstack([points, _peaks_of_jump(data, axis, lo, hi, region)])
        plane_of_point = np.searchsorted(planes, points[:, axis])
        jumps[plane_of_point[_jumps_at(data, axis, points, gaps[plane_of_point], region)]] = True
        if is_periodic and (jumps.any() or axis == region.space_dim):
            # Data that jump are continued periodically, as a square wave is, and so are all piecewise data in time.
            # Their two ends then meet on the seam.
            on_seam = points[plane_of_point == 0]
            jumps[0] |= _jumps_at(data, axis, on_seam, gaps[[0, -1]].min(), region, is_seam=True).any()
    return np.where(planes == region.hi[axis], lower_end, planes)[jumps].tolist()


def _cells_on_planes(
    planes: Array, axis: int, breakpoints: Mapping[int, Sequence[float]], region: Region
) -> tuple[Array, Array]:
    """Return the corners of the flat cells into which the other axes' breakpoints cut the planes; shape (cells, dim)."""
    lo = np.tile(region.lo, (len(planes), 1))
    hi = np.tile(region.hi, (len(planes), 1))
    lo[:, axis] = hi[:, axis] = planes
    for other_axis, positions in breakpoints.items():
        edges = [region.lo[other_axis], *positions, region.hi[other_axis]]
        count = len(lo)
        lo = np.repeat(lo, len(edges) - 1, axis=0)
        hi = np.repeat(hi, len(edges) - 1, axis=0)
        lo[:, other_axis] = np.tile(edges[:-1], count)
        hi[:, other_axis] = np.tile(edges[1:], count)
    return lo, hi


def _peaks_of_jump(data: Expr, axis: int, lo: Array, hi: Array, region: Region) -> Array:
    """Return the points of the flat cells at which interval bounds allow the largest jump; shape (points, dim).

    This finds a jump that is confined to a small curved patch, or that is a narrow peak along the plane.
    """
    bounds = FormulaBounds(data)
    step = region.boundary_tolerance * (np.arange(region.dim) == axis)
    other_axes = [other for other in range(region.dim) if other != axis and data.axes >> other & 1]
    for halved_axis in np.resize(other_axes, _SEARCH_ROUNDS):
        upper_half_lo = lo.copy()
        lower_half_hi = hi.copy()
        upper_half_lo[:, halved_axis] = lower_half_hi[:, halved_axis] = (lo + hi)[:, halved_axis] / 2
        lo = np.vstack([lo, upper_half_lo])
        hi = np.vstack([lower_half_hi, hi])
        below_low, below_high = bounds.enclose(lo - step, hi - step)
        above_low, above_high = bounds.enclose(lo + step, hi + step)
        with np.errstate(invalid="ignore"):
            largest_jump = np.fmax(above_high - below_low, below_high - above_low)
        kept = np.argsort(-largest_jump, kind="stable")[:_SEARCH_BOXES]
        lo = lo[kept]
        hi = hi[kept]
    return (lo + hi) / 2


def _jumps_at(
    data: Expr, axis: int, points: Array, gaps: Array | float, region: Region, is_seam: bool = False
) -> Array:
    """Return whether the data jump along the axis at each point. No other breakpoint is nearer to it than its gap.

    With `is_seam`, the points lie at the lower end of a periodic axis, and below them lies the upper end.
    """
    near = np.full(len(points), region.boundary_tolerance[axis])
    far = np.minimum(_NEIGHBOURHOOD * (region.hi - region.lo)[axis], np.divide(gaps, 2))
    wide = np.minimum(_WIDE_STEP * near, far)
    distances = np.broadcast_arrays(near, wide, far)
    values = values_beside(data, axis, points, distances)
    if is_seam:
        at_upper_end = np.where(np.arange(region.dim) == axis, region.hi, points)
        values[0] = values_beside(data, axis, at_upper_end, distances)[0]
    jump, drift = jump_and_drift(values)
    with np.errstate(invalid="ignore"):
        variation = np.fmax.reduce(values, axis=(0, 1)) - np.fmin.reduce(values, axis=(0, 1))
        size = np.fmax.reduce(np.abs(values), axis=(0, 1))
        rounding = _VARIATION_TOLERANCE * variation + _SIZE_TOLERANCE * size
        return np.asarray((jump > drift) & (jump > rounding))


def jump_and_drift(values: Array) -> tuple[Array, Array]:
    """Return |f(+ε) - f(-ε)| and the larger |f(±w) - f(±ε)|, each of shape (points,).

    The values are those of `values_beside`, and ε and w are its first two distances.
    """
    with np.errstate(invalid="ignore"):
        jump = np.abs(values[1, 0] - values[0, 0])
        drift = np.abs(values[:, 1] - values[:, 0]).max(axis=0)
    return jump, drift


def values_beside(data: Expr, axis: int, points: Array, distances: Sequence[Array | float]) -> Array:
    """Return the data below and above the points along the axis, with shape (2, distances, points)."""
    shifted = np.tile(points, (2, len(distances), 1, 1))
    for index, distance in enumerate(distances):
        shifted[0, index, :, axis] -= distance
        shifted[1, index, :, axis] += distance
    return evaluate(data, shifted.reshape(-1, points.shape[1])).astype(float).reshape(shifted.shape[:-1])


def _may_jump_on_surface(part: Expr, axis: int, region: Region) -> bool:
    """Return False only if the part is known data, and agrees on both sides of each of its switches.

    A switch along the other axes alone could confine a jump to a strip between the tested points, so it counts as one.
    """
    switches = crossed_switches(part, axis)
    if not switches:
        return False
    if part.has_state or find_nodes([part], "normal"):
        return True
    if not set(comparison_switches(jump_predicates(part))) <= set(switches):
        return True
    for switch in switches:
        points = crossings(switch, axis, region)
        if points is None or _jumps_at(part, axis, points, np.inf, region).any():
            return True
    return False


def crossings(switch: Expr, axis: int, region: Region) -> Array | None:
    """Return points spread over the surface on which the switch changes sign along the axis; shape (points, dim).

    Only points with the region on both sides count. The result is None if interval bounds cannot locate the surface.
    """
    has_bounds = all(map(is_shape_distance, find_nodes([switch], "given")))
    if not has_bounds or region.dim > _MAX_COVERED_DIMENSION:
        return None
    bounds = FormulaBounds(switch)

    def may_vanish(lo: Array, hi: Array) -> Array:
        low, high = bounds.enclose(lo, hi)
        return (low <= 0) & (high >= 0)

    cells = cover_with_cells(region.lo, region.hi, may_vanish)
    points = (cells.lo + cells.hi) / 2

    def switch_at(positions: Array) -> Array:
        points[:, axis] = positions
        return evaluate(switch, points).copy()

    changes_sign = (switch_at(cells.lo[:, axis]) < 0) != (switch_at(cells.hi[:, axis]) < 0)
    points[:, axis] = bisect_roots(switch_at, cells.lo[:, axis], cells.hi[:, axis])
    return points[changes_sign & is_interior_along(points, axis, region)]


def is_interior_along(points: Array, axis: int, region: Region) -> Array:
    """Return whether the region lies on both sides of each point along the axis; shape (points,)."""
    step = DIFFERENCE_STEP * region.boundary_tolerance * (np.arange(region.dim) == axis)
    return region.contains(points - step) & region.contains(points + step)


def require_stationary_jumps(equation: Expr, region: Region) -> None:
    """Refuse a derivative across a jump that element faces or cut cells cannot follow."""
    for flux_node in find_nodes([equation], "flux"):
        for switch in crossed_switches(flux_node.args[0], flux_node.value):
            is_on_planes = aligned_axis(switch) is not None and not is_scattered_table(switch)
            if not is_on_planes and not is_curved_interface(switch, region):
                raise InputError(
                    "a derivative is taken across a jump that moves, with time, a parameter or the solution, or that "
                    "follows no smooth formula of two or three coordinates; smooth this one, for instance with tanh"
                )
