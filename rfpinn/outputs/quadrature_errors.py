"""What two Gauss rules can both miss: a narrow feature between their points, and where exactly a jump lies.

Each function gives errors by station and box, and for each box the axes along which halving would help.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import ONE, ZERO, Expr, substitute
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import CHECKING, COUNTING, Integrand, spread
from rfpinn.problem.reductions import dimension_in_space

_ACROSS = 0.3
"""Of the most along any axis: a test that changes less along one has its front run along it."""


def by_box(terms: Array, nodes: Nodes, boxes: int) -> Array:
    return np.array([np.bincount(nodes.owners, each, boxes) for each in terms])


def _ends(values: Array, owners: Array, count: int) -> tuple[Array, Array]:
    """By row and owner, the least and the greatest. Both are NaN for an owner of nothing."""
    least, most = np.full((2, len(values), count), np.nan)
    for row, own in enumerate(values):
        np.fmin.at(least[row], owners, own)
        np.fmax.at(most[row], owners, own)
    return least, most


def between_points(integrand: Integrand, mesh: Mesh, stations: Array) -> tuple[Array, Array]:
    """A cell that is narrower than the points' spacing adds at most its range times its measure."""
    errors, across = np.zeros((len(stations), len(mesh))), np.zeros(mesh.lo.shape, dtype=bool)
    place = integrand.reduction.place
    for cells in integrand.narrow:
        own, spacings = cells.in_space(mesh.dim), mesh.widths / (integrand.degrees(mesh) + CHECKING)
        which, boxes = own.overlaps(mesh.lo, mesh.hi)
        is_between = own.feature_widths[which] < spacings[boxes]
        if not is_between.any() or not len(probes := integrand.probes(cells, place)):
            continue
        least, most = _ends(integrand.terms(probes, stations, 1)[0][0], probes.owners, len(cells))
        shared = np.minimum(own.hi[which], mesh.hi[boxes]) - np.maximum(own.lo[which], mesh.lo[boxes])
        measures = np.sort(shared, axis=1)[:, mesh.dim - dimension_in_space(place[0], integrand.region) :]
        bounds = np.nan_to_num(most - least, posinf=0)[:, which] * measures.prod(axis=1)
        np.add.at(errors.T, boxes, (bounds * is_between.any(axis=1)).T)
        np.logical_or.at(across, boxes, is_between)
    return errors, across


def with_fronts(
    integrand: Integrand, mesh: Mesh, nodes: Nodes, stations: Array, gaps: Array
) -> tuple[Array, Array]:
    """From the `gaps` between the two rules, which at a front can vanish by luck.

    A rule places a jump to half its spacing. Along a front those errors have either sign, and add in squares.
    """
    squares, across = np.zeros(gaps.shape), np.zeros(mesh.lo.shape, dtype=bool)
    on_front = np.zeros(gaps.shape, dtype=bool)
    for test in integrand.fronts:
        every, counts = spread(nodes, stations), integrand.degrees(mesh).min(axis=1) + COUNTING
        levels = integrand.values(test.args[0] - test.args[1], every.points, every.normals, 1)
        levels = levels.reshape(len(stations), -1)
        least, most = _ends(levels, nodes.owners, len(mesh))
        beyond = (most - least) / counts  # the front may pass outside the outermost points
        is_cut = (least <= beyond) & (-beyond <= most)
        near = is_cut.any(axis=0)[nodes.owners]
        if near.any():
            jumps = by_box(_jumps(integrand, test, nodes[near], stations), nodes[near], len(mesh))
            squares += (is_cut * jumps / (2 * counts)) ** 2
            on_front |= is_cut
            across |= is_cut.any(axis=0)[:, None] & _steep_axes(mesh, nodes, levels)
    squares += (gaps * on_front) ** 2
    total, common = squares.sum(axis=1, keepdims=True), np.abs((gaps * on_front).sum(axis=1, keepdims=True))
    shared_out = squares / np.where(total > 0, total, 1) * (np.sqrt(total) + common)
    return np.where(on_front, shared_out, np.abs(gaps)), across


def _jumps(integrand: Integrand, test: Expr, nodes: Nodes, stations: Array) -> Array:
    """By station and node, the weighted change if the test turned. Where a branch is undefined, nothing."""
    holds, fails = (substitute(integrand.reduction.integrand, {test: each}) for each in (ONE, ZERO))
    change = replace(integrand, reduction=replace(integrand.reduction, integrand=holds - fails))
    return np.abs(np.nan_to_num(change.terms(nodes, stations, 1)[0][0], posinf=0, neginf=0))


def _steep_axes(mesh: Mesh, nodes: Nodes, levels: Array) -> Array:
    """By box, from how far the test's sides differ between its two halves."""
    upper = nodes.points > (mesh.lo + mesh.hi)[nodes.owners] / 2
    weights, levels, changes = nodes.weights, np.nan_to_num(levels), np.zeros(mesh.lo.shape)
    for axis, is_upper in enumerate(upper.T):
        lower_mean, upper_mean = (
            by_box(levels * weights * half, nodes, len(mesh))
            / by_box((weights * half)[None], nodes, len(mesh))
            for half in (~is_upper, is_upper)
        )
        changes[:, axis] = np.nan_to_num(np.abs(upper_mean - lower_mean)).max(axis=0)
    return changes >= _ACROSS * changes.max(axis=1, keepdims=True)
