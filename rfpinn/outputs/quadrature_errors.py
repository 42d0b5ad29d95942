"""Error estimates for what every Gauss rule can miss: narrow data, and the exact position of a front.

`integrand.py` explains both of those words. Each estimate also says along which axes it would help to halve a cell.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import ONE, ZERO, Expr, substitute
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import FINE_EXTRA_POINTS, Integrand, repeat_at_stations
from rfpinn.problem.reductions import dimension_in_space

_MIN_CROSSING_FRACTION = 0.3
"""An axis crosses a front if the level function changes along it by at least this fraction of its largest
change along any axis. The front runs along the other axes, so halving those would gain little."""


class CellErrors(NamedTuple):
    """CellErrors say where a mesh needs refining for an integral, and in which directions."""

    errors: Array
    """The absolute errors have shape (stations, cells)."""
    axes_to_halve: Array
    """This mask has shape (cells, spatial axes). A cell with no axis marked has no preferred direction."""


def sum_by_cell(terms: Array, nodes: Nodes, cell_count: int) -> Array:
    """Sum terms of shape (rows, nodes) over the nodes of each cell, which gives shape (rows, cells)."""
    return np.array([np.bincount(nodes.owners, row, cell_count) for row in terms])


def range_by_owner(values: Array, owners: Array, owner_count: int) -> tuple[Array, Array]:
    """Return the minima and maxima of values (rows, nodes), each of shape (rows, owners).

    NaN values are ignored, and an owner with no other values gets NaN.
    """
    minima = np.full((len(values), owner_count), np.nan)
    maxima = np.full((len(values), owner_count), np.nan)
    for index, row in enumerate(values):
        np.fmin.at(minima[index], owners, row)
        np.fmax.at(maxima[index], owners, row)
    return minima, maxima


def narrow_data_errors(integrand: Integrand, mesh: Mesh, stations: Array) -> CellErrors:
    """Bound what narrow data may add to the integral between the Gauss points.

    A box B around a feature is unresolved in a cell K if it is narrower, along some axis, than the spacing of the
    coarse rule. It then adds (max f - min f) |B ∩ K| to the error of K, with f sampled at a few points of B.
    Along an axis that was not searched, B spans the region, so those points are taken within K.
    """
    errors = np.zeros((len(stations), len(mesh)))
    axes_to_halve = np.zeros(mesh.lo.shape, dtype=bool)
    place = integrand.reduction.place
    for boxes in integrand.narrow_features:
        spatial_boxes = boxes.projected(mesh.dim)
        box_of_pair, cell_of_pair = spatial_boxes.overlapping_pairs(mesh.lo, mesh.hi)
        is_unresolved = (
            spatial_boxes.feature_widths[box_of_pair] < integrand.coarse_spacings(mesh)[cell_of_pair]
        )
        if not is_unresolved.any():
            continue
        overlap_lo = np.maximum(spatial_boxes.lo[box_of_pair], mesh.lo[cell_of_pair])
        overlap_hi = np.minimum(spatial_boxes.hi[box_of_pair], mesh.hi[cell_of_pair])
        pieces = boxes[box_of_pair]
        if boxes.surface is None:
            unsearched = np.flatnonzero(~spatial_boxes.axes)
            pieces.lo[:, unsearched] = overlap_lo[:, unsearched]
            pieces.hi[:, unsearched] = overlap_hi[:, unsearched]
        probed_pairs = np.flatnonzero(is_unresolved.any(axis=1))
        probes = integrand.probe_nodes(pieces[probed_pairs], place)
        if not len(probes):
            continue
        terms, _ = integrand.quadrature_terms(probes, stations, 1)
        minima, maxima = range_by_owner(terms[0], probed_pairs[probes.owners], len(pieces))

        # On a place of dimension d, an overlap is measured by its d largest extents.
        codimension = mesh.dim - dimension_in_space(place[0], integrand.region)
        measures = np.sort(overlap_hi - overlap_lo, axis=1)[:, codimension:].prod(axis=1)

        bounds = np.nan_to_num(maxima - minima, posinf=0) * measures
        np.add.at(errors.T, cell_of_pair, bounds.T)
        np.logical_or.at(axes_to_halve, cell_of_pair, is_unresolved)
    return CellErrors(errors, axes_to_halve)


def gauss_rule_errors(
    integrand: Integrand,
    mesh: Mesh,
    fine_nodes: Nodes,
    stations: Array,
    differences: Array,
    middle_differences: Array,
    is_followed: dict[Expr, Array],
) -> CellErrors:
    """Estimate the error of the fine rule from its differences d from the coarse rule and m from the middle one.

    Both have shape (stations, cells). In a cell that no front cuts, the error is max(|d|, |m|). At a front all the
    rules can agree by luck, so the error is modelled instead. A rule with n points along an axis places a jump only
    to within half its spacing, so a cut cell has the error

        e² = d² + Σ_fronts (J / 2n)²,

    where J is the integral over the cell of the size of the jump. Along a front these errors have either sign,
    so the cut cells together have the error √(Σ e²) + |Σ d|. It is shared among them in proportion to e².
    A front does not count as cutting the cells that `is_followed` marks for it.
    """
    squared_errors = np.zeros(differences.shape)
    is_on_any_front = np.zeros(differences.shape, dtype=bool)
    axes_to_halve = np.zeros(mesh.lo.shape, dtype=bool)
    for front in integrand.fronts:
        points_per_axis = integrand.degrees(mesh).min(axis=1) + FINE_EXTRA_POINTS
        levels = _level_function(integrand, front, fine_nodes, stations)
        minima, maxima = range_by_owner(levels, fine_nodes.owners, len(mesh))
        margin = (maxima - minima) / points_per_axis  # The front may pass outside the outermost points.
        is_cut = (minima <= margin) & (-margin <= maxima)
        if front in is_followed:
            is_cut &= ~is_followed[front]
        is_ever_cut = is_cut.any(axis=0)
        cut_nodes = fine_nodes[is_ever_cut[fine_nodes.owners]]
        if len(cut_nodes):
            jumps = sum_by_cell(_weighted_jumps(integrand, front, cut_nodes, stations), cut_nodes, len(mesh))
            squared_errors += (is_cut * jumps / (2 * points_per_axis)) ** 2
            is_on_any_front |= is_cut
            axes_to_halve |= is_ever_cut[:, None] & _axes_across_front(mesh, fine_nodes, levels)

    front_differences = differences * is_on_any_front
    squared_errors += front_differences**2
    sum_of_squares = squared_errors.sum(axis=1, keepdims=True)
    total_error = np.sqrt(sum_of_squares) + np.abs(front_differences.sum(axis=1, keepdims=True))
    front_errors = squared_errors / np.where(sum_of_squares > 0, sum_of_squares, 1) * total_error
    smooth_errors = np.maximum(np.abs(differences), np.abs(middle_differences))
    return CellErrors(np.where(is_on_any_front, front_errors, smooth_errors), axes_to_halve)


def _level_function(integrand: Integrand, front: Expr, nodes: Nodes, stations: Array) -> Array:
    """Return a - b for the comparison a < b, which is zero on the front; shape (stations, nodes)."""
    repeated = repeat_at_stations(nodes, stations)
    levels = integrand.evaluate(front.args[0] - front.args[1], repeated.points, repeated.normals, 1)
    return levels.reshape(len(stations), -1)


def _weighted_jumps(integrand: Integrand, front: Expr, nodes: Nodes, stations: Array) -> Array:
    """Return how much each quadrature term would change if the comparison flipped; shape (stations, nodes).

    The change counts as zero where either branch is undefined.
    """
    if_true = substitute(integrand.reduction.integrand, {front: ONE})
    if_false = substitute(integrand.reduction.integrand, {front: ZERO})
    jump = replace(integrand, reduction=replace(integrand.reduction, integrand=if_true - if_false))
    terms, _ = jump.quadrature_terms(nodes, stations, 1)
    return np.abs(np.nan_to_num(terms[0], posinf=0, neginf=0))


def _axes_across_front(mesh: Mesh, nodes: Nodes, levels: Array) -> Array:
    """Mark the axes along which the level function changes most; shape (cells, spatial axes).

    The change along an axis is the difference between the function's means over the two halves of the cell.
    That between the outer and the inner half is added, since a function may be symmetric about the centre.
    """
    levels = np.nan_to_num(levels)

    def mean_over(is_in_half: Array) -> Array:
        integrals = sum_by_cell(levels * nodes.weights * is_in_half, nodes, len(mesh))
        return integrals / sum_by_cell((nodes.weights * is_in_half)[None], nodes, len(mesh))

    fractions = (nodes.points - mesh.lo[nodes.owners]) / mesh.widths[nodes.owners]
    changes = np.zeros(mesh.lo.shape)
    for axis, fraction in enumerate(fractions.T):
        for is_in_half in (fraction > 1 / 2, np.abs(fraction - 1 / 2) > 1 / 4):
            differences = np.abs(mean_over(is_in_half) - mean_over(~is_in_half))
            changes[:, axis] += np.nan_to_num(differences).max(axis=0)
    return changes >= _MIN_CROSSING_FRACTION * changes.max(axis=1, keepdims=True)
