"""The coarsest boxes that respect a problem: they end at its flat surfaces, its corners and its breaks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise, product, zip_longest

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cutting import Cutter
from rfpinn.geometry.shapes import Seam
from rfpinn.mesh.mesh import Mesh
from rfpinn.problem.places import Clause
from rfpinn.problem.structure import Structure

_MOST_SURFACES = 16
"""In one box. Each brings a full set of Gauss lines, and is crossed with all of them."""
_LARGEST_AROUND_HOLE = 8.0
"""In clearances of a seam that only advises. Halving down to this keeps the boxes near a small hole square."""
_FINEST_SIMPLE = {2: 1 / 32, 3: 0.3}
"""By dimension, and of a surface's extent. A box in which it turns too far is halved down to this; at a kink it always does."""
_MOST_BREAK_CELLS = 4096
"""Data with more kinks than this, such as a fast square wave, are left to refinement."""
_STOCKY, _SHORTEST_PIECE = 2.01, 1 / 16
"""A box is stocky up to this ratio of its sides. None is cut shorter than the second share of the region for that."""


def first_mesh(
    structure: Structure, cutter: Cutter, slits: Sequence[Clause] = (), levels: Sequence[Sequence[float]] = ()
) -> Mesh:
    """`levels` are further places, by axis, at which boxes should end."""
    region, dim = structure.region, cutter.dim
    periodic = [
        axis for axis in range(dim) if any(each.periodic == axis for each in structure.problem.conditions)
    ]
    breaks = [[*own, *others] for own, others in zip_longest(structure.breaks, levels, fillvalue=())][:dim]
    while np.prod([len(each) + 1 for each in breaks]) > _MOST_BREAK_CELLS and not structure.has_interfaces:
        breaks = [each[1::2] for each in breaks]
    # No box may face itself; and one that is alone has no trace to hold a level that only an integral fixes.
    for axis in [*periodic, *([0] if structure.uniform else [])]:
        breaks[axis] = breaks[axis] or [(region.lo[axis] + region.hi[axis]) / 2]
    lo, hi = region.lo[:dim], region.hi[:dim]
    seams = [Seam.across(axis, level, lo, hi) for axis, own in enumerate(breaks) for level in own]
    return Mesh(cutter, *tiling(cutter, seams), periodic, slits)


def tiling(cutter: Cutter, more: Sequence[Seam]) -> tuple[Array, Array]:
    """The ends of cells that follow the shapes, the materials and some more seams."""
    region, dim = cutter.region, cutter.dim
    own = [each for name in region.used for each in region.shapes[name].seams()]
    own += cutter.materials.seams if cutter.materials else []
    lo, hi = region.lo[region.shape_dim : dim], region.hi[region.shape_dim : dim]
    extruded = [
        Seam(each.axis, np.append(each.lo, lo), np.append(each.hi, hi), each.clearance) for each in own
    ]
    seams = _Seams([*extruded, *more], dim)
    cells, pending = [], [(region.lo[:dim], region.hi[:dim], np.arange(len(seams.axes)))]
    while pending:
        lo, hi, near = pending.pop()
        near = seams.crossing(near, lo, hi, region.slack[:dim])
        cut = seams.best(near, lo, hi) if len(near) else _uncrowding(cutter, lo, hi)
        if cut is None:
            cells.append((lo, hi))
        else:
            on_axis = np.arange(dim) == cut[0]
            pending += [(np.where(on_axis, cut[1], lo), hi, near), (lo, np.where(on_axis, cut[1], hi), near)]
    return np.array([lo for lo, _ in cells]), np.array([hi for _, hi in cells])


def stocky(mesh: Mesh) -> Mesh:
    """With slender boxes cut across. Least squares balances each box as a whole, which is enough only for a stocky one."""
    shape_dim = mesh.region.shape_dim
    widths, counts = (mesh.cells_hi - mesh.cells_lo)[:, :shape_dim], np.ones(mesh.cells_lo.shape, dtype=int)
    shortest = _SHORTEST_PIECE * (mesh.region.hi - mesh.region.lo)[:shape_dim].max(initial=0)
    longest = np.maximum(_STOCKY * widths.min(axis=1, keepdims=True, initial=np.inf), shortest)
    counts[:, :shape_dim] = np.ceil(widths / longest)
    return evenly_cut(mesh, counts)


def evenly_cut(mesh: Mesh, counts: Array) -> Mesh:
    """Into so many parts, by cell and axis."""
    parts: list[tuple[tuple[float, float], ...]] = []
    for lo, hi, own in zip(mesh.cells_lo, mesh.cells_hi, counts, strict=True):
        levels = [np.linspace(start, stop, count + 1) for start, stop, count in zip(lo, hi, own, strict=True)]
        parts += product(*map(pairwise, levels))
    return mesh.with_cells(np.array(parts)[:, :, 0], np.array(parts)[:, :, 1])


class _Seams:
    def __init__(self, seams: list[Seam], dim: int) -> None:
        self.axes = np.array([each.axis for each in seams], dtype=int)
        self.lo, self.hi = (
            np.reshape([getattr(each, end) for each in seams], (len(seams), dim)) for end in ("lo", "hi")
        )
        self.clearances = np.array([each.clearance for each in seams])
        self.levels = self.lo[np.arange(len(seams)), self.axes]

    def crossing(self, near: Array, lo: Array, hi: Array, slack: Array) -> Array:
        """Those of the seams `near` that run through a box. One through a point need only touch it."""
        least, most, axes = self.lo[near], self.hi[near], self.axes[near]
        margins = np.where(least == most, -slack, slack)
        margins[np.arange(len(near)), axes] = np.maximum(slack[axes], self.clearances[near])
        return near[((lo + margins < most) & (least < hi - margins)).all(axis=1)]

    def best(self, near: Array, lo: Array, hi: Array) -> tuple[int, float]:
        """The seam that cuts the box most evenly. Those that must be followed come first."""
        required = near[self.clearances[near] == 0]
        if len(required):
            near = required
        elif (hi - lo)[self.axes[near]].max() > _LARGEST_AROUND_HOLE * 2 * self.clearances[near].max():
            axis = self.axes[near][(hi - lo)[self.axes[near]].argmax()]
            return int(axis), float(lo[axis] + hi[axis]) / 2
        axes, levels = self.axes[near], self.levels[near]
        best = np.minimum(levels - lo[axes], hi[axes] - levels).argmax()
        return int(axes[best]), float(levels[best])


def _uncrowding(cutter: Cutter, lo: Array, hi: Array) -> tuple[int, float] | None:
    for function in cutter.surfaces.functions_in(lo, hi):
        dim = len(function.lo)
        shares = (hi - lo)[:dim] / (function.hi - function.lo).max()
        if shares.max() > _FINEST_SIMPLE[dim] and not function.is_simple(lo[:dim], hi[:dim]):
            return int(shares.argmax()), float((lo + hi)[shares.argmax()] / 2)
    surfaces = cutter.surfaces.quadrics
    inside = ((surfaces.lo < hi) & (lo < surfaces.hi)).all(axis=1)
    if inside.sum() <= _MOST_SURFACES:
        return None
    centers = (np.maximum(surfaces.lo[inside], lo) + np.minimum(surfaces.hi[inside], hi)) / 2
    axis = int(np.ptp(centers, axis=0).argmax())
    if np.ptp(centers[:, axis]) < (hi - lo)[axis] / _MOST_SURFACES**2:  # no cut would separate them
        return None
    return axis, float(centers[:, axis].mean())
