"""This module builds the coarsest mesh that respects a problem, by recursive binary splitting of the bounding box.

Cells must end wherever the solution may be non-smooth along a coordinate plane: at the axis-aligned faces and the
corners of the shapes, and at the breaks, which are the coordinates at which the data jump or kink. Each of these is
given as a `Seam`, a part of a coordinate plane. Round shapes add advisory seams, which are ignored within a distance,
their clearance, of a cell's side.

A cell is split at one of the seams that pass through it, until none does. It is then split further only if its curved
surfaces are too many or too complicated for cut-cell quadrature.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress, pairwise, product, zip_longest
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Seam
from rfpinn.geometry.surfaces import Surfaces
from rfpinn.mesh.mesh import Mesh
from rfpinn.problem.places import Clause
from rfpinn.problem.structure import Structure

_MAX_CELLS_FROM_BREAKS = 4096
"""Breaks are thinned out until they give at most this many cells. Data with more kinks, such as a fast square wave,
are left to adaptive refinement."""

_MAX_WIDTH_IN_CLEARANCES = 16.0
"""A cell is split at an advisory seam only once it is at most this many of the seams' clearances wide, which for a
ball is this many radii. Until then it is bisected, which keeps the cells near a small hole square."""

_MAX_QUADRICS_PER_CELL = 16
"""A cell with more quadric pieces is split. Each piece brings a full set of quadrature lines, and is intersected
with the lines of all the others."""

_MIN_LEVEL_SET_CELL_WIDTH = {2: 1 / 32, 3: 0.3}
"""A cell in which a level-set function is monotonic along no axis is bisected, but only down to this fraction of the
surface's extent, by spatial dimension. The limit is needed because no cell around a kink ever passes the test."""

_MAX_ASPECT_RATIO = 2.01
"""A cell counts as having a bounded aspect ratio if its longest side is at most this many times its shortest."""

_MIN_DIVIDED_WIDTH = 1 / 16
"""A slender cell is divided only along sides that exceed this fraction of their reference length."""


class _Plane(NamedTuple):
    """A _Plane is the set x[axis] = level, at which a cell is split."""

    axis: int
    level: float


def build_initial_mesh(
    structure: Structure,
    cut_quadrature: CutCellQuadrature,
    slits: Sequence[Clause] = (),
    extra_breaks: Sequence[Sequence[float]] = (),
) -> Mesh:
    """Return the initial mesh of a problem.

    Elements are not joined across the `slits`, which are cuts of zero thickness. `extra_breaks` lists, for each axis,
    further coordinates at which cells end.
    """
    dim = cut_quadrature.dim
    lo = structure.region.lo[:dim]
    hi = structure.region.hi[:dim]
    conditions = structure.problem.conditions
    periodic_axes = [
        axis for axis in range(dim) if any(condition.periodic_axis == axis for condition in conditions)
    ]
    breaks = _breaks_by_axis(structure, extra_breaks, dim)

    # A periodic axis needs two cells, since no element may be its own neighbour. So does a problem with a spatially
    # uniform unknown. A constant that only an integral determines is held by the traces, the unknowns on the faces
    # between elements, and a lone element has none.
    axes_needing_two_cells = [*periodic_axes, 0] if structure.uniform_components else periodic_axes
    for axis in axes_needing_two_cells:
        if not breaks[axis]:
            breaks[axis] = [(lo[axis] + hi[axis]) / 2]

    seams = [Seam.across(axis, level, lo, hi) for axis in range(len(breaks)) for level in breaks[axis]]
    cells_lo, cells_hi = tile_region(cut_quadrature, seams)
    return Mesh(cut_quadrature, cells_lo, cells_hi, periodic_axes, slits)


def _breaks_by_axis(
    structure: Structure, extra_breaks: Sequence[Sequence[float]], dim: int
) -> list[list[float]]:
    """Return the problem's breaks and the extra ones, thinned out if they are too many and none is an interface."""
    pairs = zip_longest(structure.breakpoints, extra_breaks, fillvalue=())
    breaks = []
    for axis, (of_problem, extra) in enumerate(list(pairs)[:dim]):
        # A face must lie exactly on a jump, or both its sides see one material. An extra break is only approximate.
        tolerance = structure.region.boundary_tolerance[axis]
        is_new = (np.abs(np.subtract.outer(extra, of_problem)) > tolerance).all(axis=1)
        breaks.append([*of_problem, *compress(extra, is_new)])
    while np.prod([len(levels) + 1 for levels in breaks]) > _MAX_CELLS_FROM_BREAKS:
        if structure.has_interfaces:
            break
        breaks = [levels[1::2] for levels in breaks]
    return breaks


def tile_region(cut_quadrature: CutCellQuadrature, extra_seams: Sequence[Seam]) -> tuple[Array, Array]:
    """Return cells that follow the seams of the shapes and materials, and the given further seams.

    The lowest and the highest corners of the cells each have shape (cells, dim).
    """
    region = cut_quadrature.region
    dim = cut_quadrature.dim
    seams = _SeamTable(
        [*_geometry_seams(cut_quadrature), *extra_seams], dim, tolerances=region.boundary_tolerance[:dim]
    )
    cells_lo = []
    cells_hi = []
    pending = [(region.lo[:dim], region.hi[:dim], np.arange(len(seams.axes)))]
    while pending:
        lo, hi, candidates = pending.pop()
        crossing = seams.passing_through(candidates, lo, hi)
        if len(crossing):
            plane: _Plane | None = seams.choose_plane(crossing, lo, hi)
        else:
            plane = _plane_for_quadrature(cut_quadrature.surfaces, lo, hi)
        if plane is None:
            cells_lo.append(lo)
            cells_hi.append(hi)
        else:
            is_split_axis = np.arange(dim) == plane.axis
            pending.append((np.where(is_split_axis, plane.level, lo), hi, crossing))
            pending.append((lo, np.where(is_split_axis, plane.level, hi), crossing))
    return np.array(cells_lo), np.array(cells_hi)


def _geometry_seams(cut_quadrature: CutCellQuadrature) -> list[Seam]:
    """Return the seams of the shapes and materials, extruded along the mesh's non-spatial axes."""
    region = cut_quadrature.region
    seams = [seam for name in region.used_shapes for seam in region.shapes[name].seams()]
    if cut_quadrature.materials:
        seams += cut_quadrature.materials.seams
    other_lo = region.lo[region.shape_dim : cut_quadrature.dim]
    other_hi = region.hi[region.shape_dim : cut_quadrature.dim]
    return [
        Seam(seam.axis, np.append(seam.lo, other_lo), np.append(seam.hi, other_hi), seam.clearance)
        for seam in seams
    ]


class _SeamTable:
    """A _SeamTable holds seams as arrays, so that all of them can be tested against a cell at once."""

    def __init__(self, seams: list[Seam], dim: int, tolerances: Array) -> None:
        self.axes = np.array([seam.axis for seam in seams], dtype=int)
        self.lo = np.reshape([seam.lo for seam in seams], (len(seams), dim))
        self.hi = np.reshape([seam.hi for seam in seams], (len(seams), dim))
        self.clearances = np.array([seam.clearance for seam in seams])
        self.levels = self.lo[np.arange(len(seams)), self.axes]
        self.tolerances = tolerances

    def passing_through(self, candidates: Array, lo: Array, hi: Array) -> Array:
        """Return the indices of those candidate seams that pass through a cell.

        A seam's plane must be further from the cell's ends than its clearance. Along every other axis the seam must
        overlap the cell, but where it is flat, as a seam through a vertex is, it need only touch the cell.
        """
        seam_lo = self.lo[candidates]
        seam_hi = self.hi[candidates]
        axes = self.axes[candidates]
        margins = np.where(seam_lo == seam_hi, -self.tolerances, self.tolerances)
        margins[np.arange(len(candidates)), axes] = np.maximum(
            self.tolerances[axes], self.clearances[candidates]
        )
        return candidates[((lo + margins < seam_hi) & (seam_lo < hi - margins)).all(axis=1)]

    def choose_plane(self, crossing: Array, lo: Array, hi: Array) -> _Plane:
        """Return the plane at which to split a cell that the given seams pass through. Mandatory seams come first."""
        mandatory = crossing[self.clearances[crossing] == 0]
        if len(mandatory):
            return self._most_central(mandatory, lo, hi)
        axes = self.axes[crossing]
        widths = (hi - lo)[axes]
        if widths.max() > _MAX_WIDTH_IN_CLEARANCES * self.clearances[crossing].max():
            return _bisecting_plane(int(axes[widths.argmax()]), lo, hi)
        return self._most_central(crossing, lo, hi)

    def _most_central(self, seams: Array, lo: Array, hi: Array) -> _Plane:
        """Return the plane of the seam that leaves the thinner part of the cell widest."""
        axes = self.axes[seams]
        levels = self.levels[seams]
        best = np.minimum(levels - lo[axes], hi[axes] - levels).argmax()
        return _Plane(int(axes[best]), float(levels[best]))


def _plane_for_quadrature(surfaces: Surfaces, lo: Array, hi: Array) -> _Plane | None:
    """Return a plane that simplifies a cell for cut-cell quadrature, or None if the cell can stay whole."""
    for function in surfaces.functions_in(lo, hi):
        dim = len(function.lo)
        relative_widths = (hi - lo)[:dim] / (function.hi - function.lo).max()
        is_divisible = relative_widths.max() > _MIN_LEVEL_SET_CELL_WIDTH[dim]
        if is_divisible and not function.is_simple(lo[:dim], hi[:dim]):
            return _bisecting_plane(int(relative_widths.argmax()), lo, hi)
    return _plane_between_quadrics(surfaces.quadrics, lo, hi)


def _plane_between_quadrics(quadrics: Quadrics, lo: Array, hi: Array) -> _Plane | None:
    """If a cell holds too many pieces, return the plane through their mean along the axis of their widest scatter."""
    is_in_cell = ((quadrics.lo < hi) & (lo < quadrics.hi)).all(axis=1)
    if is_in_cell.sum() <= _MAX_QUADRICS_PER_CELL:
        return None
    centers = (np.maximum(quadrics.lo[is_in_cell], lo) + np.minimum(quadrics.hi[is_in_cell], hi)) / 2
    axis = int(np.ptp(centers, axis=0).argmax())
    are_inseparable = np.ptp(centers[:, axis]) < (hi - lo)[axis] / _MAX_QUADRICS_PER_CELL**2
    if are_inseparable:
        return None
    return _Plane(axis, float(centers[:, axis].mean()))


def _bisecting_plane(axis: int, lo: Array, hi: Array) -> _Plane:
    return _Plane(axis, float(lo[axis] + hi[axis]) / 2)


def with_bounded_aspect_ratio(mesh: Mesh) -> Mesh:
    """Divide slender cells along their long spatial axes, so that their aspect ratios are bounded.

    The least-squares method scales the equations of each element as a whole, which suffices only for such cells.
    """
    shape_dim = mesh.region.shape_dim
    lengths = mesh.region.reference_lengths[:shape_dim]
    widths = (mesh.cells_hi - mesh.cells_lo)[:, :shape_dim] / lengths
    shortest_widths = widths.min(axis=1, keepdims=True, initial=np.inf)
    max_widths = np.maximum(_MAX_ASPECT_RATIO * shortest_widths, _MIN_DIVIDED_WIDTH)
    counts = np.ones(mesh.cells_lo.shape, dtype=int)
    counts[:, :shape_dim] = np.ceil(widths / max_widths)
    return subdivide_evenly(mesh, counts)


def subdivide_evenly(mesh: Mesh, counts: Array) -> Mesh:
    """Divide each cell into equal parts. `counts` gives their number along each axis, with shape (cells, dim)."""
    parts: list[tuple[tuple[float, float], ...]] = []
    for lo, hi, cell_counts in zip(mesh.cells_lo, mesh.cells_hi, counts, strict=True):
        intervals_by_axis = [
            pairwise(np.linspace(start, stop, count + 1))
            for start, stop, count in zip(lo, hi, cell_counts, strict=True)
        ]
        parts += product(*intervals_by_axis)
    intervals = np.array(parts)  # The shape is (cells, dim, 2).
    return mesh.with_cells(intervals[:, :, 0], intervals[:, :, 1])
