"""This module gives a mesh its quadrature on cut cells: on each material, on its surface, and on the faces.

The boundary of the region and the interfaces between materials divide a cell into parts. Each part has an integer
label, which is `VOID` outside the region. A mesh asks two things about a cell or a face. A coarse survey tells it
which labels occur, and gives a tight bounding box for each. Gauss nodes of any order then integrate over one of
them. Both come from the algorithm of `dimension_reduction.py`.

Axis-aligned surfaces are not looked for, because the cells of a mesh are made to end at them.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.dimension_reduction import cut_lines
from rfpinn.geometry.line_sweep import LineSweep
from rfpinn.geometry.region import Region
from rfpinn.geometry.shapes import Seam
from rfpinn.geometry.surfaces import LocalSurfaces, Surfaces
from rfpinn.numerics.quadrature import Nodes, QuadratureRule, gauss_rule

VOID = -1
"""This is the label of everything outside the region."""

LabelPair: TypeAlias = tuple[int, int]
"""A part of a face is identified by the labels below and above it, along the face's normal axis."""

_SURVEY_RULE = QuadratureRule(np.array([0.005, 0.15, 0.48, 0.85, 0.995]), np.full(5, 0.2))
"""The survey uses this rule, whose nodes reach almost to the ends of every segment, to find how far a material
extends. Its weights serve only to compare segments."""

_BOUNDS_MARGIN = 0.04
"""The bounding box of the survey's points is widened by this fraction of its extent at each end. A circle bulges
between those points by less than that."""

_FACE_PROBE_FRACTION = 0.382
"""The labels beside a segment of a face are probed at this fraction of its length. The midpoint would be a poor
choice, since a sphere that touches a face is likely to do so exactly there."""

_LEVEL_SET_OVERSHOOT = 1e-9
"""Lines extend past the box by this fraction if it holds a general level set. Such a surface can touch a side of
the box so flatly that its crossings would otherwise be lost there."""

_CURVED_NODE_FACTOR = 1.3
"""Around curved surfaces, the base axes get this many times as many nodes. The sine substitution turns a polynomial
integrand into a trigonometric one there."""


class Materials(Protocol):
    """Materials are the parts into which curved or slanted interfaces divide a region."""

    surfaces: Surfaces
    """These are the interfaces, in the spatial coordinates."""
    seams: list[Seam]
    """Cells should end at these seams, which lie around the interfaces."""

    def labels(self, points: Array) -> Array:
        """Return the label of the material at each point, which is a non-negative integer; shape (points,)."""


@dataclass(frozen=True)
class MaterialBounds:
    """MaterialBounds are a tight bounding box around one part of a cell or of a face."""

    lo: Array
    """The lowest corner has shape (dim,), and is in the user's units."""
    hi: Array
    """The highest corner has the same shape and units."""
    is_whole: bool
    """This is true if the part is the whole cell or face, so that a tensor-product rule integrates over it."""
    witness: Array
    """The witness is a point well inside the part, from which its label can be recovered; shape (dim,)."""


class CutCellQuadrature:
    """A CutCellQuadrature computes quadrature on the cut cells of a region, and on their faces.

    Boxes have the first `dim` coordinates of the region, so their corners `lo` and `hi` have shape (dim,). A face is
    a box that is flat along one axis. All results are cached, since most cells outlive a refinement of the mesh.
    """

    def __init__(self, region: Region, dim: int, materials: Materials | None = None) -> None:
        self.region = region
        self.dim = dim
        self.materials = materials
        interfaces = [materials.surfaces] if materials else []
        spatial_surfaces = Surfaces.join(region.shape_dim, [region.surfaces, *interfaces])
        other_axes = slice(region.shape_dim, dim)
        self.surfaces = spatial_surfaces.extruded(region.lo[other_axes], region.hi[other_axes])
        """These are all surfaces that can cut a cell: the curved and slanted boundaries, and the interfaces."""

        self._cell_surveys: dict[Hashable, dict[int, MaterialBounds]] = {}
        self._face_surveys: dict[Hashable, dict[LabelPair, MaterialBounds]] = {}
        self._element_nodes: dict[Hashable, tuple[Nodes, Nodes]] = {}
        self._face_nodes: dict[Hashable, Nodes] = {}

    def labels(self, points: Array) -> Array:
        """Return the label at each point, which depends only on its spatial coordinates; shape (points,).

        Without `materials`, the whole region has the label 0.
        """
        material_labels = 0 if self.materials is None else self.materials.labels(points)
        return np.where(self.region.is_in_material(points), material_labels, VOID)

    def survey_cell(self, lo: Array, hi: Array) -> dict[int, MaterialBounds]:
        """Return the bounds of each material in a cell, by its label. The void is left out."""
        key = (lo.tobytes(), hi.tobytes())
        if key not in self._cell_surveys:
            self._cell_surveys[key] = self._survey_cell(lo, hi)
        return self._cell_surveys[key]

    def element_nodes(self, lo: Array, hi: Array, label: int, counts: Sequence[int]) -> tuple[Nodes, Nodes]:
        """Return the quadrature on one material in a box, and that on the material's curved and slanted boundary.

        Each segment along axis i gets at least `counts[i]` nodes. The nodes on the boundary have outward normals, and
        their owners are the labels of what lies on the other side.
        """
        key = (lo.tobytes(), hi.tobytes(), label, *counts)
        if key not in self._element_nodes:
            self._element_nodes[key] = self._integrate_element(lo, hi, label, counts)
        return self._element_nodes[key]

    def survey_face(self, lo: Array, hi: Array, is_periodic: bool) -> dict[LabelPair, MaterialBounds]:
        """Return the bounds of each part of a face, by the labels on its two sides, unless both are void.

        A periodic face lies at the upper end of a periodic axis. What is above it lies at the lower end of that axis.
        """
        key = (lo.tobytes(), hi.tobytes(), is_periodic)
        if key not in self._face_surveys:
            surfaces = self._surfaces_on_face(lo, hi, is_periodic)
            nodes, labels = self._sweep_face(lo, hi, is_periodic, surfaces, [_SURVEY_RULE] * (self.dim - 1))
            pairs = sorted(set(map(tuple, labels.tolist())))
            self._face_surveys[key] = {
                pair: _bounds_around(nodes[(labels == pair).all(axis=1)], lo, hi, is_whole=len(pairs) == 1)
                for pair in pairs
                if pair != (VOID, VOID)
            }
        return self._face_surveys[key]

    def face_nodes(
        self, lo: Array, hi: Array, is_periodic: bool, pair: LabelPair, counts: Sequence[int]
    ) -> Nodes:
        """Return the quadrature on one part of a face, without normals. The count along its normal axis is ignored."""
        key = (lo.tobytes(), hi.tobytes(), is_periodic, *pair, *counts)
        if key not in self._face_nodes:
            surfaces = self._surfaces_on_face(lo, hi, is_periodic)
            face_counts = [count for count, is_free in zip(counts, lo < hi, strict=True) if is_free]
            rules = _gauss_rules(surfaces, face_counts, height_axis=len(face_counts) - 1)
            nodes, labels = self._sweep_face(lo, hi, is_periodic, surfaces, rules)
            self._face_nodes[key] = nodes[(labels == pair).all(axis=1)]
        return self._face_nodes[key]

    def _survey_cell(self, lo: Array, hi: Array) -> dict[int, MaterialBounds]:
        surfaces = self.surfaces.in_reference_box(lo, hi)
        if not len(surfaces):
            center = (lo + hi) / 2
            label = int(self.labels(center[None])[0])
            return {} if label == VOID else {label: MaterialBounds(lo, hi, is_whole=True, witness=center)}
        height_axis, _ = surfaces.choose_height_axes()
        sweep = LineSweep(
            lo, hi, surfaces, height_axis, rules=[_SURVEY_RULE] * self.dim, labels_at=self.labels
        )
        labels = sorted(set(sweep.labels.tolist()))
        return {
            label: _bounds_around(sweep.volume_nodes(label), lo, hi, is_whole=len(labels) == 1)
            for label in labels
            if label != VOID
        }

    def _integrate_element(
        self, lo: Array, hi: Array, label: int, counts: Sequence[int]
    ) -> tuple[Nodes, Nodes]:
        surfaces = self.surfaces.in_reference_box(lo, hi)
        volume_axis, surface_axes = surfaces.choose_height_axes()
        overshoot = _LEVEL_SET_OVERSHOOT if surfaces.level_sets else 0.0
        sweeps = {}
        for axis in sorted({volume_axis, *surface_axes.tolist()}):
            rules = _gauss_rules(surfaces, counts, height_axis=axis)
            sweeps[axis] = LineSweep(
                lo, hi, surfaces, axis, rules, labels_at=self.labels, overshoot=overshoot
            )
        surface_parts = [sweep.surface_nodes(label, surface_axes == axis) for axis, sweep in sweeps.items()]
        return sweeps[volume_axis].volume_nodes(label), Nodes.join(surface_parts)

    def _surfaces_on_face(self, lo: Array, hi: Array, is_periodic: bool) -> LocalSurfaces:
        """Return the surfaces that cut a face. A periodic face is also cut by those at the other end of its axis."""
        surfaces = self.surfaces.in_reference_box(lo, hi)
        if not is_periodic:
            return surfaces
        is_free = lo < hi
        image_lo = self._periodic_images(lo, is_free)
        image_hi = self._periodic_images(hi, is_free)
        return surfaces + self.surfaces.in_reference_box(image_lo, image_hi)

    def _sweep_face(
        self,
        lo: Array,
        hi: Array,
        is_periodic: bool,
        surfaces: LocalSurfaces,
        rules: Sequence[QuadratureRule],
    ) -> tuple[Nodes, Array]:
        """Return nodes on a whole face, and the labels below and above each node; the latter have shape (points, 2)."""
        is_free = lo < hi
        half_widths = (hi - lo) / 2

        def to_user_units(reference_points: Array) -> Array:
            points = np.tile(lo + half_widths, (len(reference_points), 1))
            points[:, is_free] += reference_points * half_widths[is_free]
            return points

        segments = cut_lines(surfaces, rules[:-1])
        probe_heights = segments.start + _FACE_PROBE_FRACTION * (segments.stop - segments.start)
        lower_probes = to_user_units(segments.points_at(probe_heights))
        upper_probes = self._periodic_images(lower_probes, is_free) if is_periodic else lower_probes
        step = ~is_free * np.pad(self.region.probe_step, (0, self.dim - self.region.shape_dim))
        segment_labels = self.labels(np.vstack([lower_probes - step, upper_probes + step])).reshape(2, -1).T
        if not is_periodic:
            # `labels` reads only the spatial coordinates, so it does not know that the region ends in time.
            is_lower_end = (~is_free & (lo == self.region.lo[: self.dim])).any()
            is_upper_end = (~is_free & (hi == self.region.hi[: self.dim])).any()
            segment_labels[:, [is_lower_end, is_upper_end]] = VOID

        reference_points, weights = segments.quadrature(rules[-1])
        nodes = Nodes(
            points=to_user_units(reference_points),
            owners=np.zeros(len(weights), dtype=int),
            weights=weights * half_widths[is_free].prod(),
        )
        return nodes, np.repeat(segment_labels, len(rules[-1].nodes), axis=0)

    def _periodic_images(self, points: Array, is_free: Array) -> Array:
        """Move points of a face to the region's lower end along the face's normal axis, which is the one not free."""
        return np.where(is_free, points, self.region.lo[: self.dim])


def _gauss_rules(surfaces: LocalSurfaces, counts: Sequence[int], height_axis: int) -> list[QuadratureRule]:
    """Return a Gauss rule for each axis, with extra nodes on the base axes along which the surfaces vary."""
    factor = _CURVED_NODE_FACTOR if surfaces.is_curved else 1.0
    depends_on_axis = surfaces.depends_on_axis
    rules = []
    for axis, count in enumerate(counts):
        needs_extra_nodes = depends_on_axis[axis] and axis != height_axis
        rules.append(gauss_rule(int(factor * count) + 1 if needs_extra_nodes else count))
    return rules


def _bounds_around(nodes: Nodes, lo: Array, hi: Array, is_whole: bool) -> MaterialBounds:
    """Return the bounds of one part of the box from `lo` to `hi`, given the survey's nodes in that part."""
    # The nodes of a segment have equal weights, so this is the middle node of the segment with the largest weight.
    witness = nodes.points[nodes.weights.argmax() + len(_SURVEY_RULE.nodes) // 2]
    if is_whole:
        return MaterialBounds(lo, hi, is_whole=True, witness=witness)
    nodes_lo = nodes.points.min(axis=0)
    nodes_hi = nodes.points.max(axis=0)
    margin = _BOUNDS_MARGIN * (nodes_hi - nodes_lo)
    return MaterialBounds(
        lo=np.maximum(lo, nodes_lo - margin),
        hi=np.minimum(hi, nodes_hi + margin),
        is_whole=False,
        witness=witness,
    )
