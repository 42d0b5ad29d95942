"""What becomes of one box whose error is too large: higher degrees, or cuts, and where.

Along each axis, the last modes tell what is wrong. If they fall slowly and point to an end, something singular sits
there, and the box is cut toward it in a geometric series, at once as deep as their rate asks. If they fall fast, more
of them will do. Otherwise the box is too large, and is halved. The numbers here were set on the benchmarks.
They steer only the cost: whatever they choose is checked.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay
from rfpinn.methods.elements.degrees import EXTRA_DEGREES, Degrees

_LARGEST_RAISE = 4
"""The fall of the modes is not extrapolated further."""
_ACCELERATION = 3
"""Degrees by which that extrapolation may overshoot the highest: modes of a smooth function fall ever faster."""
_GRADING = 0.17
"""The best ratio for a geometric series of boxes (Gui and Babuska, Numer. Math. 49, 1986)."""
_GAIN_BESIDE = (1 + math.sqrt(_GRADING)) / (1 - math.sqrt(_GRADING))
"""What each degree then gains in a box of the series, by the Bernstein ellipse through the singularity."""
_OUTER_SHARE = 0.05
"""Of a singular box's error: what its outermost part keeps after the cut, at the same degree."""
_DEEPEST = {1: 6, 2: 5, 3: 2, 4: 1}
"""By dimension, the most cuts toward one point in one round."""
_DEEPEST_IN_TIME = 2
"""A layer that diffusion has spread is resolved sooner than its rate foretells, and cuts are seldom taken back."""
_SPREAD_SHARE = 0.35
"""Of the degrees that its rate asks for, likewise."""
_DEEPEST_ABOVE_SECOND_ORDER = 1
"""There each cut costs over two digits in rounding, so none is made on a forecast."""
_STRONGEST, _WEAKEST = 1.0, 3.5
"""Powers of the box's size at which the error beside a singularity falls: from a jump to a corner of a cube.
Modes that fall faster than the second would have it hide no singularity worth a cut."""
_SMOOTH_DECAY = 0.5
"""Modes that fall more slowly do not yet follow the solution."""
_CLEAR = 0.7
"""A correlation or a share above this is taken as a yes."""
_WORTH_A_CUT = 0.4
"""A cut further from its end than this share of the width would only halve the box."""
_ROOM, _ROOM_ON_A_LINE = 1e3, 3.0
"""The thinnest box, in units of the region's rounding. Its Gauss points must be told from its sides."""


@dataclass(frozen=True)
class Cell:
    lo: Array
    hi: Array
    degrees: Array


def plan(
    mesh: Mesh,
    box: int,
    degrees: Array,
    tails: ModalDecay,
    excess: Array,
    is_layer: Array,
    is_unseen: Array,
    limits: Degrees,
    in_time: bool,
) -> list[Cell]:
    """`excess` is each axis's error over its goal, and 1 where it is to be left alone.

    `in_time`, no degree is lowered, so that the new boxes hold the present state exactly.
    """
    decay, is_flat = tails.decay[box], is_layer | (tails.flatness[box] > _CLEAR)
    ends = _troubled_ends(tails, box, is_layer)
    is_spreading = in_time and mesh.dim > 1  # on a line, cuts are cheap enough to take as they come
    if is_spreading:
        # What sits at a face is passing through it, and only the boundary holds a layer in place
        ends &= mesh.walled[box]
        is_layer = is_layer & ends.any(axis=1)
    if mesh.cut[box]:  # its modes belong to no axis, except that of a varied parameter
        axes = np.arange(mesh.dim)
        mixed = (axes < mesh.region.shape_dim) | (axes >= mesh.region.space_dim)
        excess, is_unseen = (
            np.where(mixed, excess[mixed].max(), excess),
            np.where(mixed, is_unseen[mixed].any(), is_unseen),
        )
        mean = np.average(decay[mixed], weights=tails.errors[box, mixed] + np.finfo(float).tiny)
        decay = np.where(mixed, mean, decay)
        ends = np.where(mixed[:, None], mesh.toward_vertex(box)[:, None] == [-1, 1], ends)
        is_layer, is_flat = is_layer & ~mixed, ~mixed
    fall = -np.log(np.clip(decay, np.finfo(float).eps, 1 - _OUTER_SHARE))
    # Beside a singularity, doubling the degree gains as much as quartering the box.
    rates = np.where(is_layer, _STRONGEST, fall / (2 * np.log(1 + EXTRA_DEGREES / degrees)))
    is_singular = ends.any(axis=1) & (rates < _WEAKEST) & ~is_unseen
    highest = np.maximum(limits.highest + limits.extra(mesh.cut[box]), degrees)
    wanted, reach = EXTRA_DEGREES * np.log(excess) / fall, highest - degrees + _ACCELERATION
    if (
        is_spreading
    ):  # such a layer has a thickness, and polynomials resolve one that is 1 / degree^2 of their box
        wanted = np.where(is_singular, _SPREAD_SHARE * degrees * (np.sqrt(excess) - 1), wanted)
        is_followed = is_singular | ~is_layer & (decay < _SMOOTH_DECAY)
    else:
        wanted = np.where(is_singular, degrees * (excess ** (1 / np.maximum(2 * rates, 1)) - 1), wanted)
        reach = np.where(is_singular, np.minimum(highest - degrees, EXTRA_DEGREES), reach)
        is_followed = ~is_layer & (is_singular | (decay < _SMOOTH_DECAY))
    is_raised = is_followed & (wanted <= reach) & (degrees < highest) & ~is_unseen
    thinnest = mesh.region.slack[: mesh.dim] * (_ROOM if mesh.dim > 1 else _ROOM_ON_A_LINE)
    room = np.floor(np.log(mesh.widths[box] / thinnest) / -math.log(_GRADING))
    is_cut = (excess > 1) & ~is_raised & (room >= 1)
    raised = np.minimum(degrees + np.ceil(wanted).clip(0, _LARGEST_RAISE).astype(int), highest)

    cell = mesh.cells[box]
    cells = [Cell(mesh.cells_lo[cell], mesh.cells_hi[cell], np.where(is_cut, degrees, raised))]
    graded = is_cut & ends.any(axis=1) & (rates < 2 * _WEAKEST) & ~is_unseen
    groups = [graded & ~is_flat, *(np.eye(mesh.dim, dtype=bool)[graded & is_flat])]
    for axes in (each for each in groups if each.any()):
        rate, worst = float(np.maximum(rates[axes].min(), _STRONGEST)), float(excess[axes].max())
        depth = math.ceil(math.log(worst) / rate / -math.log(_GRADING))
        deepest = _DEEPEST_IN_TIME if in_time else _DEEPEST[mesh.dim]
        if limits.order > 2:
            deepest = _DEEPEST_ABOVE_SECOND_ORDER
        depth = int(np.clip(depth, 1, min(deepest, room[axes].min())))
        series = _Series(
            mesh,
            box,
            ends & axes[:, None],
            depth,
            rate,
            worst,
            degrees if in_time else limits.lowest,
            highest,
        )
        cells = [part for each in cells for part in series.cut(each, 1)]
    middle = (mesh.lo[box] + mesh.hi[box]) / 2
    levels = [[level] if is_halved else [] for level, is_halved in zip(middle, is_cut & ~graded, strict=True)]
    return [part for each in cells for part in _parts(each, levels)]


def _troubled_ends(tails: ModalDecay, box: int, is_layer: Array) -> Array:
    """By axis, whether the lower and the upper end hold the trouble."""
    lean, layers = tails.lean[box, :, None], tails.layers[box]
    by_modes = np.where(np.abs(lean) > _CLEAR, lean * [-1, 1] > 0, tails.at_ends[box, :, None] > _CLEAR)
    by_layers = layers >= (1 - _CLEAR) * layers.sum(axis=1, keepdims=True)
    return np.where(is_layer[:, None], by_layers, by_modes)


@dataclass(frozen=True)
class _Series:
    """Geometric cuts toward the corners, edges or sides where the marked `ends` of a box meet."""

    mesh: Mesh
    box: int
    ends: Array
    depth: int
    rate: float
    excess: float
    lowest: Array | int
    highest: Array

    def cut(self, cell: Cell, level: int) -> list[Cell]:
        mesh, axes = self.mesh, self.ends.any(axis=1)
        lo, hi, widths = mesh.lo[self.box], mesh.hi[self.box], mesh.relative_widths[self.box]
        shares = _GRADING**level * widths[axes].max() / widths  # a corner looks the same along every axis
        marks = np.column_stack([lo + shares * (hi - lo), hi - shares * (hi - lo)])
        is_cut = axes & (shares < _WORTH_A_CUT)
        inside = self.ends & is_cut[:, None] & (cell.lo[:, None] < marks) & (marks < cell.hi[:, None])
        cells = []
        for part in _parts(cell, [each[keep].tolist() for each, keep in zip(marks, inside, strict=True)]):
            within = np.column_stack([part.hi <= marks[:, 0], part.lo >= marks[:, 1]])
            is_near = np.any(self.ends & within, axis=1)
            is_innermost = bool(is_near[is_cut].all())
            if is_innermost and level < self.depth:
                cells += self.cut(part, level + 1)
            else:
                cells.append(Cell(part.lo, part.hi, self._degrees(part, level, is_innermost, is_near)))
        return cells

    def _degrees(self, part: Cell, level: int, is_innermost: bool, is_near: Array) -> Array:
        """Each box of the series holds less of the error than the one before, and needs a lower degree."""
        error = _OUTER_SHARE * self.excess * _GRADING ** (self.rate * (level - 1))
        change = min(round(math.log(error) / math.log(_GAIN_BESIDE)), _LARGEST_RAISE)
        if is_innermost:
            return part.degrees
        # The outermost part also holds all that is smooth in the box, and keeps its degree along its long axes.
        changes = np.where(is_near, change - 1, change if level > 1 else max(change, 0))
        graded = np.clip(part.degrees + changes, self.lowest, self.highest)
        return np.where(self.ends.any(axis=1), graded, part.degrees)


def _parts(cell: Cell, levels: list[list[float]]) -> list[Cell]:
    edges = [[lo, *cuts, hi] for lo, cuts, hi in zip(cell.lo, levels, cell.hi, strict=True)]
    return [
        Cell(each[:, 0], each[:, 1], cell.degrees) for each in map(np.array, product(*map(pairwise, edges)))
    ]
