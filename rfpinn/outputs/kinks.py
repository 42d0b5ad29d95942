"""An error estimate for the kinks of an integrand that the solution sets, and that no Gauss point lies beyond.

The mesh cannot follow a kink such as that of `abs(u - c)`. If the kink parts the Gauss points of a cell, the rules
disagree, and the cell is refined. But it may lie between the outermost points and the cell's side, or enclose only
the top of a peak of u. All the rules then integrate the same smooth function, and agree on a wrong value.

So in a cell whose points all lie on one side, those nearest to the kink look for the other side by Newton's method.
Let a point n of weight w find a point p there, and let the kink cut off the fraction ρ of the way, at r. This adds

    w √ρ (|f(p) - f(r)| + ρ |f(r) - f(n)|)

to the cell's error. The bracket bounds how far f has bent at p, and √ρ the share of w that lies beyond the kink.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import FINE_EXTRA_POINTS, Integrand, repeat_at_stations
from rfpinn.outputs.level_set import LevelSet
from rfpinn.outputs.peak_search import project_onto_clause
from rfpinn.outputs.quadrature_errors import range_by_owner
from rfpinn.problem.breakpoints import comparison_switches
from rfpinn.problem.places import Clause, is_on_place

_NEWTON_STEPS = 24
"""A point takes at most this many steps. Only the top of a long and narrow peak needs more than a few."""

_OVERSHOOT = 1.5
"""Each step is this many times as long as Newton's, so that it crosses the kink and does not just approach it."""


def hidden_kink_errors(integrand: Integrand, mesh: Mesh, fine_nodes: Nodes, stations: Array) -> Array:
    """Return the module's estimate; shape (stations, cells)."""
    errors = np.zeros((len(stations), len(mesh)))
    if not integrand.kinks:
        return errors
    nodes = repeat_at_stations(fine_nodes, stations)
    station_of_node = np.repeat(np.arange(len(stations)), len(fine_nodes))
    points_per_axis = integrand.degrees(mesh).min(axis=1) + FINE_EXTRA_POINTS
    pieces = _pieces(fine_nodes)
    for switch in integrand.kinks:
        levels = integrand.evaluate(switch, nodes.points, nodes.normals, 1).reshape(len(stations), -1)
        minima, maxima = range_by_owner(levels, pieces, pieces.max(initial=0) + 1)
        is_one_sided = np.sign(minima) == np.sign(maxima)
        # A node is near the kink if the switch there is within its mean change from one node to the next.
        reach = np.where(is_one_sided, maxima - minima, 0.0)[:, pieces] / points_per_axis[fine_nodes.owners]
        near = np.flatnonzero(np.abs(levels) < reach)
        for clause in integrand.reduction.place:
            chosen = near[is_on_place(integrand.region, [clause], nodes.points[near])]
            if len(chosen):
                misses = _missed_parts(integrand, switch, clause, mesh, nodes[chosen], levels.ravel()[chosen])
                np.add.at(errors, (station_of_node[chosen], nodes.owners[chosen]), misses)
    return errors


def _pieces(nodes: Nodes) -> Array:
    """Number the nodes' cells, with each wall of a cell apart, since a kink on one is not seen from another."""
    if nodes.normals is None:
        return nodes.owners
    walls = np.column_stack([nodes.owners, np.round(np.nan_to_num(nodes.normals))])
    return np.unique(walls, axis=0, return_inverse=True)[1].ravel()


def _missed_parts(
    integrand: Integrand, switch: Expr, clause: Clause, mesh: Mesh, nodes: Nodes, levels: Array
) -> Array:
    """Return what each node adds to the error, given the switch's `levels` there; shape (nodes,)."""
    region = integrand.region

    def values_at(formula: Expr, points: Array) -> Array:
        """Evaluate on the clause. The points hold one or several copies of the nodes, each of them moved."""
        normals = None if nodes.normals is None else np.tile(nodes.normals, (len(points) // len(nodes), 1))
        projected = project_onto_clause(region, clause, Nodes.scattered(points, normals))
        return integrand.evaluate(formula, projected.points, projected.normals, 1)[0]

    def heights(points: Array) -> Array:
        """Return the switch, with the sign that makes it positive beyond the kink."""
        return -values_at(switch, points) * np.resize(np.sign(levels), len(points))

    axes = [axis for axis in range(mesh.dim) if axis not in clause.fixed]
    level_set = LevelSet(region, heights, axes)
    # A point keeps clear of the cell's sides, beyond which the solution is another polynomial.
    lo = (mesh.lo[nodes.owners] + region.boundary_tolerance[: mesh.dim])[:, axes]
    hi = (mesh.hi[nodes.owners] - region.boundary_tolerance[: mesh.dim])[:, axes]
    probes = nodes.points.copy()
    depths = -np.abs(levels)
    for _ in range(_NEWTON_STEPS):
        steps = np.nan_to_num(level_set.newton_steps(probes), posinf=0, neginf=0) * (depths <= 0)[:, None]
        moved = np.clip(probes[:, axes] + _OVERSHOOT * steps, lo, hi)
        if (moved == probes[:, axes]).all():
            break
        probes[:, axes] = moved
        depths = heights(probes)
    if not (depths > 0).any():
        return np.zeros(len(nodes))

    fractions = np.where(depths > 0, depths / (depths + np.abs(levels)), 0.0)
    roots = probes + fractions[:, None] * (nodes.points - probes)
    formula = integrand.reduction.integrand * integrand.reduction.weight
    at_node, at_root, at_probe = values_at(formula, np.vstack([nodes.points, roots, probes])).reshape(3, -1)
    bends = np.abs(at_probe - at_root) + fractions * np.abs(at_root - at_node)
    if switch in comparison_switches(integrand.fronts):  # The point r may lie on either side of a jump.
        bends = np.maximum(bends, np.abs(at_probe - at_node))
    return np.nan_to_num(nodes.weights * np.sqrt(fractions) * bends, posinf=0)
