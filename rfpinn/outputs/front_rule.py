"""Gauss rules that follow the fronts of an integrand, in the uncut cells of a volume in one or two dimensions.

A front is the zero set of a switching function φ of the solution. In a cell whose corners lie on both sides of it,
lines are laid along the axis in which φ changes most, and each is split at its root. The positions of the lines are
split where the front leaves through the two ends of the lines. Every piece then has a smooth integrand. This is the
dimension reduction of `geometry/dimension_reduction.py`, for all cells at once and for a single crossing of each line.
The signs of φ at the nodes show whether a cell is that simple.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.precision import MACHINE_EPSILON
from rfpinn.numerics.quadrature import Nodes, QuadratureRule, gauss_rule
from rfpinn.outputs.integrand import Integrand

_MAX_ROOT_STEPS = 40
"""The search for a root stops after this many steps. It needs so many only where φ jumps or barely crosses zero."""

_ROOT_TOLERANCE = 1e-14
"""The search stops once no root moves by more than this fraction of its line."""

_INSET = 4 * MACHINE_EPSILON
"""A point counts as just inside a cell if it is this fraction of its coordinate from the side."""

Level = Callable[[Array], Array]
"""A level is φ, which maps spatial points of shape (points, dim) to values of shape (points,)."""


def follow_fronts(
    integrand: Integrand, mesh: Mesh, nodes: Nodes, count: int, station: Array, function: int = 0
) -> tuple[Nodes, dict[Expr, Array]]:
    """Replace Gauss nodes by ones that follow the fronts of one function, with `count` nodes on each piece of line.

    Return also a mask, of shape (cells,), for each front. It marks the cells whose nodes need no further allowance
    for that front. A cell follows only the first front that crosses it.
    """
    cells = np.intersect1d(nodes.owners, np.flatnonzero(~mesh.is_cut))
    is_split = np.zeros(len(mesh), dtype=bool)
    is_followed = {}
    for front in integrand.fronts:

        def level(points: Array, switch: Expr = front.args[0] - front.args[1]) -> Array:
            points = np.column_stack([points, np.tile(station, (len(points), 1))])
            return integrand.evaluate(switch, points, None, function + 1)[function]

        corner_levels = _corner_levels(level, mesh, cells)
        is_below = (corner_levels < 0).reshape(len(cells), 2**mesh.dim)
        is_crossed = is_below.any(axis=1) & ~is_below.all(axis=1)
        expects_below = np.zeros(len(mesh), dtype=bool)
        expects_below[cells] = is_below.all(axis=1)
        is_chosen = is_crossed & ~is_split[cells]
        chosen = cells[is_chosen]

        kept = nodes[~np.isin(nodes.owners, chosen)]
        added, sides = _split_rule(level, mesh, chosen, corner_levels[is_chosen], gauss_rule(count))
        # A node on the unexpected side shows that the front crosses its cell in a less simple way.
        is_node_below = level(np.vstack([kept.points, added.points])) < 0
        is_surprise = is_node_below != np.append(expects_below[kept.owners], sides)
        is_followed[front] = np.isin(np.arange(len(mesh)), cells[is_chosen | ~is_crossed])
        is_followed[front][np.append(kept.owners, added.owners)[is_surprise]] = False
        is_split[chosen] = True
        nodes = Nodes.join([kept, added])
    return nodes, is_followed


def _inner_box(mesh: Mesh, cells: Array) -> tuple[Array, Array]:
    """Return corners that lie just inside the cells, since beyond a side the solution is another polynomial."""
    inset = _INSET * np.maximum(np.abs(mesh.lo[cells]), np.abs(mesh.hi[cells]))
    inset = np.minimum(inset, mesh.widths[cells] / 4)
    return mesh.lo[cells] + inset, mesh.hi[cells] - inset


def _corner_levels(level: Level, mesh: Mesh, cells: Array) -> Array:
    """Return φ at the corners of the cells; shape (cells, 2) or (cells, 2, 2)."""
    lo, hi = _inner_box(mesh, cells)
    is_upper = np.indices((2,) * mesh.dim).reshape(mesh.dim, -1).T.astype(bool)
    corners = np.where(is_upper, hi[:, None], lo[:, None])
    return level(corners.reshape(-1, mesh.dim)).reshape(len(cells), *(2,) * mesh.dim)


def _split_rule(
    level: Level, mesh: Mesh, cells: Array, corner_levels: Array, rule: QuadratureRule
) -> tuple[Nodes, Array]:
    """Return the nodes of the cells, and whether φ should be negative at each."""
    lo, hi = _inner_box(mesh, cells)
    widths = hi - lo
    if mesh.dim == 1:
        lines = Nodes(lo, np.arange(len(cells)), np.ones(len(cells)))
        heights = widths
    else:
        changes = [np.abs(np.diff(corner_levels, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2)]
        heights = widths * np.eye(2)[np.argmax(changes, axis=0)]
        bases = widths - heights
        exits = [_roots(level, start, bases)[0] for start in (lo, lo + heights)]
        lines = _piecewise_rule(lo, bases, np.sort(exits, axis=0).T, rule)
        heights = heights[lines.owners]

    roots, starts_below = _roots(level, lines.points, heights)
    nodes = _piecewise_rule(lines.points, heights, roots[:, None], rule)
    line = nodes.owners
    is_past_root = (nodes.points - lines.points[line]).sum(axis=1) > (roots * heights.sum(axis=1))[line]
    owners = cells[lines.owners[line]]
    weights = nodes.weights * lines.weights[line] * mesh.widths[owners].prod(axis=1)
    return Nodes(nodes.points, owners, weights), starts_below[line] != is_past_root


def _piecewise_rule(starts: Array, spans: Array, breaks: Array, rule: QuadratureRule) -> Nodes:
    """Return the rule on each piece of the lines `starts + s spans`, 0 < s < 1, with the lines as owners.

    The `breaks` are ascending values of s, with shape (lines, breaks). The weights of each line sum to one.
    """
    ends = np.pad(breaks, ((0, 0), (1, 1)), constant_values=(0, 1))
    lengths = np.diff(ends, axis=1)
    line, piece = np.nonzero(lengths > 0)
    fractions = ends[line, piece, None] + lengths[line, piece, None] * rule.nodes
    owners = np.repeat(line, len(rule.nodes))
    points = starts[owners] + fractions.reshape(-1, 1) * spans[owners]
    return Nodes(points, owners, np.outer(lengths[line, piece], rule.weights).ravel())


def _roots(level: Level, starts: Array, spans: Array) -> tuple[Array, Array]:
    """Return the s at which φ(starts + s spans) changes sign, or 1 if it does not, and whether it starts negative.

    The roots are found by the Illinois variant of regula falsi.
    """
    at_start, at_end = level(np.vstack([starts, starts + spans])).reshape(2, -1)
    roots = np.ones(len(starts))
    active = np.flatnonzero(((at_start < 0) != (at_end < 0)) & np.isfinite(at_start + at_end))
    others = np.zeros(len(starts))
    at_others = at_start.copy()
    at_roots = at_end.copy()
    for _ in range(_MAX_ROOT_STEPS):
        if not len(active):
            break
        steps = (others - roots)[active] * at_roots[active] / (at_roots - at_others)[active]
        trials = roots[active] + np.nan_to_num(steps)
        at_trials = level(starts[active] + trials[:, None] * spans[active])
        has_crossed = (at_trials < 0) != (at_roots[active] < 0)
        others[active] = np.where(has_crossed, roots[active], others[active])
        at_others[active] = np.where(has_crossed, at_roots[active], at_others[active] / 2)
        roots[active] = trials
        at_roots[active] = at_trials
        active = active[np.abs(steps) > _ROOT_TOLERANCE]
    return roots, at_start < 0
