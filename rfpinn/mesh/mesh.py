"""This module defines `Mesh`: the cells that tile a region, their elements and faces, and quadrature on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cut_cells import VOID, CutCellQuadrature, MaterialBounds
from rfpinn.geometry.locator import Locator, MaterialLocator
from rfpinn.mesh.faces import NO_ELEMENT, Faces, coplanar_pairs, side_overlaps, with_outside_cells
from rfpinn.numerics.quadrature import Nodes, gauss_nodes_in_boxes
from rfpinn.problem.places import Clause

_CORNER_TOLERANCE = 0.2
"""A vertex counts as at an end of an element if its distance from that end is less than this fraction of the
element's width. The bounding box of a cut element is not tight enough to ask for less."""

_INTERFACE_SEARCH_NODES = 2
"""This many nodes along each axis are used to find out which materials border on an element."""


class Mesh:
    """A Mesh tiles the bounding box of a region with axis-aligned cells, and has an element for each material in each.

    A cell outside the region has no element, and one that an interface crosses has several. An element that does not
    fill its cell is cut: its `lo` and `hi` are a tight bounding box, and it needs cut-cell quadrature.

    Elements meet on axis-aligned faces between cells, and on curved interfaces within a cell. The boundary consists
    of axis-aligned boundary faces and of curved surfaces within cut cells. A slit is a flat cut of zero thickness:
    elements that touch across it are not joined, and each has a boundary face there.

    A mesh has the first `dim` coordinates of its region, in the user's units. It never changes, so refining it
    returns a new mesh. An argument `counts` gives the number of Gauss nodes along each axis, with shape
    (elements, dim).
    """

    def __init__(
        self,
        cut_quadrature: CutCellQuadrature,
        cells_lo: Array,
        cells_hi: Array,
        periodic: Sequence[int],
        slits: Sequence[Clause] = (),
    ) -> None:
        """The corners of the cells have shape (cells, dim), and `periodic` lists the periodic axes."""
        self.cut_quadrature = cut_quadrature
        self.region = cut_quadrature.region
        self.dim = cut_quadrature.dim
        self.cells_lo = cells_lo
        self.cells_hi = cells_hi
        self.periodic_axes = tuple(periodic)
        self.slits = slits

        elements = self._find_elements()
        self._element_index = {cell_and_label: index for index, cell_and_label in enumerate(elements)}
        self.cell_of_element = np.array([cell for cell, _ in elements], dtype=np.int64)
        """Each element lies in the cell with this index; shape (elements,)."""
        self.labels = np.array([label for _, label in elements], dtype=np.int64)
        """Each element consists of the material with this label; shape (elements,)."""

        shape = (len(elements), self.dim)
        self.lo = np.reshape([bounds.lo for bounds in elements.values()], shape)
        """The lowest corners of the elements' bounding boxes have shape (elements, dim)."""
        self.hi = np.reshape([bounds.hi for bounds in elements.values()], shape)
        """The highest corners of the elements' bounding boxes have shape (elements, dim)."""
        self.widths = self.hi - self.lo
        self.witnesses = np.reshape([bounds.witness for bounds in elements.values()], shape)
        """The witness of an element is a point well inside its material; shape (elements, dim)."""
        self.is_cut = np.array([not bounds.is_whole for bounds in elements.values()], dtype=bool)
        """This marks the cut elements; shape (elements,)."""

    def __len__(self) -> int:
        """Return the number of elements."""
        return len(self.lo)

    def _find_elements(self) -> dict[tuple[int, int], MaterialBounds]:
        """Return the bounds of every element by its cell and its label, in the order of the cells."""
        centers = (self.cells_lo + self.cells_hi) / 2
        center_labels = self.cut_quadrature.labels(centers).tolist()
        may_be_cut = self.cut_quadrature.surfaces.may_cut(self.cells_lo, self.cells_hi)
        elements = {}
        for cell, (lo, hi) in enumerate(zip(self.cells_lo, self.cells_hi, strict=True)):
            if may_be_cut[cell]:
                for label, bounds in self.cut_quadrature.survey_cell(lo, hi).items():
                    elements[cell, label] = bounds
            elif center_labels[cell] != VOID:
                elements[cell, center_labels[cell]] = MaterialBounds(
                    lo, hi, is_whole=True, witness=centers[cell]
                )
        return elements

    # Geometry of the elements

    @cached_property
    def relative_widths(self) -> Array:
        """These are the elements' widths as fractions of the region's `reference_lengths`; shape (elements, dim)."""
        return self.widths / self.region.reference_lengths[: self.dim]

    @cached_property
    def has_boundary_face(self) -> Array:
        """This marks the lower and upper ends of elements that have a boundary face; shape (elements, dim, 2)."""
        faces = self.boundary_faces
        elements = np.maximum(faces.below, faces.above)
        is_upper_end = faces.above == NO_ELEMENT
        is_on_boundary = np.zeros((len(self), self.dim, 2), dtype=bool)
        is_on_boundary[elements, faces.axes, is_upper_end.astype(int)] = True
        return is_on_boundary

    def direction_to_vertex(self, element: int) -> Array:
        """Return at which end of an element, along each axis, a sharp vertex of the region lies; shape (dim,).

        An entry is -1 for the lower end, 1 for the upper end and 0 for neither. All entries are 0 unless exactly one
        such vertex is near the element.
        """
        lo = self.lo[element, :2]
        hi = self.hi[element, :2]
        tolerance = _CORNER_TOLERANCE * self.widths[element, :2]
        vertices = self.region.sharp_vertices
        nearby = vertices[((lo - tolerance < vertices) & (vertices < hi + tolerance)).all(axis=1)]
        direction = np.zeros(self.dim)
        if len(nearby) == 1:
            is_at_upper_end = nearby[0] > hi - tolerance
            is_at_lower_end = nearby[0] < lo + tolerance
            direction[:2] = is_at_upper_end.astype(float) - is_at_lower_end
        return direction

    def locate(self, points: Array) -> Array:
        """Return the index of the element that contains each point, or else of the nearest one; shape (points,)."""
        materials = self.cut_quadrature.materials
        if materials is None:
            return Locator(self.lo, self.hi).locate(points)
        return MaterialLocator(self.lo, self.hi, materials.labels(self.witnesses), materials.labels).locate(
            points
        )

    def on_slits(self, points: Array) -> Array:
        """Return whether each point, of shape (points, dim), lies on a slit."""
        # A slit lasts for the whole span of time, so the midpoint stands in for any coordinate that the mesh lacks.
        midpoint = (self.region.lo + self.region.hi)[self.dim :] / 2
        other_coordinates = np.tile(midpoint, (len(points), 1))
        is_on_slit = np.zeros(len(points), dtype=bool)
        for slit in self.slits:
            is_on_slit |= slit.matches(self.region, np.column_stack([points, other_coordinates]))
        return is_on_slit

    # Faces and interfaces

    @cached_property
    def faces(self) -> Faces:
        """These are the axis-aligned faces between two elements, including periodic ones."""
        return self._all_faces[self._all_faces.is_interior]

    @cached_property
    def boundary_faces(self) -> Faces:
        """These are the axis-aligned boundary faces, which have an element on one side only."""
        return self._all_faces[~self._all_faces.is_interior]

    @cached_property
    def interfaces(self) -> Array:
        """These are the pairs of elements that meet within a cell, with the lower index first; shape (pairs, 2)."""
        counts = np.full(self.dim, _INTERFACE_SEARCH_NODES)
        shares_cell = np.bincount(self.cell_of_element)[self.cell_of_element] > 1
        pairs = []
        for element in np.flatnonzero(shares_cell).tolist():
            _, surface_nodes = self._cut_element_nodes(element, counts)
            for label in np.unique(surface_nodes.owners).tolist():
                neighbour = self._element_index.get((int(self.cell_of_element[element]), label), NO_ELEMENT)
                if element < neighbour:
                    pairs.append((element, neighbour))
        return np.array(pairs, dtype=int).reshape(-1, 2)

    @cached_property
    def _all_faces(self) -> Faces:
        # Nothing joins or bounds the elements along a varied parameter.
        parameter_axes = range(self.region.shape_dim, self.region.space_dim)
        by_axis = [self._contacts(axis) for axis in range(self.dim) if axis not in parameter_axes]
        contacts = Faces.join([Faces.none(self.dim), *by_axis])

        is_cut = np.append(self.is_cut, False)  # The appended entry is the one that NO_ELEMENT indexes.
        touches_cut_cell = is_cut[contacts.below] | is_cut[contacts.above]
        parts = [contacts[~touches_cut_cell]]
        for index in np.flatnonzero(touches_cut_cell):
            parts += self._split_by_material(contacts[np.array([index])])
        return self._opened_at_slits(Faces.join(parts))

    def _contacts(self, axis: int) -> Faces:
        """Return the contacts across an axis: the overlaps of touching cells that the material of either reaches.

        Each cell is represented by one of its elements. A contact between uncut cells is already a face.
        """
        region_lo = self.region.lo[: self.dim]
        region_hi = self.region.hi[: self.dim]
        lo, hi = with_outside_cells(self.cells_lo, self.cells_hi, region_lo, region_hi, axis)
        below, above = coplanar_pairs(lo[:, axis], hi[:, axis], is_periodic=axis in self.periodic_axes)
        face_lo, face_hi, has_area = side_overlaps(lo, hi, below, above, axis)

        # The material of a cell extends as far as the bounding boxes of its elements do.
        material_start = np.full(len(lo), np.inf)
        material_stop = np.full(len(lo), -np.inf)
        np.minimum.at(material_start, self.cell_of_element, self.lo[:, axis])
        np.maximum.at(material_stop, self.cell_of_element, self.hi[:, axis])
        levels = hi[below, axis]
        is_reached = (material_stop[below] == levels) | (material_start[above] <= levels)

        element_of_cell = np.full(len(lo), NO_ELEMENT)
        element_of_cell[self.cell_of_element] = np.arange(len(self))
        contacts = Faces.uncut(element_of_cell[below], element_of_cell[above], axis, face_lo, face_hi)
        return contacts[has_area & is_reached]

    def _split_by_material(self, contact: Faces) -> list[Faces]:
        """Split a single contact of a cut cell into one face for each pair of labels that meet on it.

        A part is dropped if one of its sides has the label of a material, but no element of that material.
        So is a part without area, which rounding leaves where a surface passes through a corner of the cells.
        """
        cell_of_element = np.append(self.cell_of_element, NO_ELEMENT)
        cell_below = int(cell_of_element[contact.below[0]])
        cell_above = int(cell_of_element[contact.above[0]])
        parts = self.cut_quadrature.survey_face(contact.lo[0], contact.hi[0], self._is_periodic(contact)[0])
        faces = []
        for (label_below, label_above), bounds in parts.items():
            below = self._element_index.get((cell_below, label_below), NO_ELEMENT)
            above = self._element_index.get((cell_above, label_above), NO_ELEMENT)
            lacks_element_below = label_below != VOID and below == NO_ELEMENT
            lacks_element_above = label_above != VOID and above == NO_ELEMENT
            has_area = (bounds.lo < bounds.hi).sum() == self.dim - 1
            if lacks_element_below or lacks_element_above or not has_area:
                continue
            face = Faces(
                below=np.array([below]),
                above=np.array([above]),
                axes=contact.axes,
                lo=bounds.lo[None],
                hi=bounds.hi[None],
                is_whole=np.array([bounds.is_whole]),
                label_pairs=np.array([[label_below, label_above]]),
            )
            faces.append(face)
        return faces

    def _opened_at_slits(self, faces: Faces) -> Faces:
        """Replace every interior face on a slit by two boundary faces, one for each of its elements."""
        is_on_slit = self.on_slits((faces.lo + faces.hi) / 2) & faces.is_interior
        opened = faces[is_on_slit]
        no_elements = np.full(len(opened), NO_ELEMENT)
        return Faces.join(
            [faces[~is_on_slit], replace(opened, below=no_elements), replace(opened, above=no_elements)]
        )

    def _is_periodic(self, faces: Faces) -> Array:
        levels = faces.lo[np.arange(len(faces)), faces.axes]
        return (levels == self.region.hi[faces.axes]) & np.isin(faces.axes, self.periodic_axes)

    # Quadrature

    def cut_volume_nodes(self, counts: Array) -> dict[int, Nodes]:
        """Return the volume quadrature of each cut element, by the element's index. All owners are 0."""
        return {
            element: self._cut_element_nodes(element, counts[element])[0]
            for element in np.flatnonzero(self.is_cut).tolist()
        }

    def face_nodes(self, faces: Faces, counts: Array) -> Nodes:
        """Return the quadrature on some faces. Here `counts` has shape (faces, dim).

        The owners are indices into the given faces, and the normals point from below to above.
        """
        whole = np.flatnonzero(faces.is_whole)
        parts = [gauss_nodes_in_boxes(faces.lo[whole], faces.hi[whole], counts[whole], owners=whole)]
        is_periodic = self._is_periodic(faces)
        for face in np.flatnonzero(~faces.is_whole):
            nodes = self.cut_quadrature.face_nodes(
                lo=faces.lo[face],
                hi=faces.hi[face],
                is_periodic=is_periodic[face],
                pair=tuple(faces.label_pairs[face].tolist()),
                counts=counts[face].tolist(),
            )
            parts.append(replace(nodes, owners=np.full(len(nodes), face)))
        nodes = Nodes.join(parts)
        return replace(nodes, normals=np.eye(self.dim)[faces.axes[nodes.owners]])

    def interface_nodes(self, counts: Array) -> list[Nodes]:
        """Return the quadrature on each of the `interfaces`. The first element owns it, and the normals leave that."""
        return [
            self._surface_nodes(element, self.labels[neighbour], counts[element])
            for element, neighbour in self.interfaces.tolist()
        ]

    def boundary_nodes(self, counts: Array) -> Nodes:
        """Return the quadrature on the whole boundary, flat and curved, with elements as owners and outward normals."""
        faces = self.boundary_faces
        elements = np.maximum(faces.below, faces.above)
        nodes = self.face_nodes(faces, counts[elements])
        assert nodes.normals is not None
        outward_signs = np.where(faces.above == NO_ELEMENT, 1.0, -1.0)[nodes.owners, None]
        on_faces = replace(nodes, owners=elements[nodes.owners], normals=nodes.normals * outward_signs)
        on_surfaces = [
            self._surface_nodes(element, VOID, counts[element])
            for element in np.flatnonzero(self.is_cut).tolist()
        ]
        return Nodes.join([on_faces, *on_surfaces])

    def _cut_element_nodes(self, element: int, counts: Array) -> tuple[Nodes, Nodes]:
        label = int(self.labels[element])
        return self.cut_quadrature.element_nodes(self.lo[element], self.hi[element], label, counts.tolist())

    def _surface_nodes(self, element: int, other_label: int, counts: Array) -> Nodes:
        """Return the quadrature on the surface, within its cell, on which an element borders on the other label."""
        _, nodes = self._cut_element_nodes(element, counts)
        nodes = nodes[nodes.owners == other_label]
        return replace(nodes, owners=np.full(len(nodes), element))

    # Refinement

    def with_cells(self, lo: Array, hi: Array) -> Mesh:
        """Return a mesh of the same region with other cells. It shares this mesh's cache of cut-cell quadrature."""
        return Mesh(self.cut_quadrature, lo, hi, self.periodic_axes, self.slits)

    def halved(self, marked: Array) -> Mesh:
        """Bisect each cell along every axis that is marked for one of its elements.

        `marked` is a boolean array of shape (elements, dim).
        """
        cell_marks = np.zeros(self.cells_lo.shape, dtype=bool)
        np.logical_or.at(cell_marks, self.cell_of_element, marked)
        lo = self.cells_lo
        hi = self.cells_hi
        for axis in range(self.dim):
            # The lower half of a cell takes its place, and the upper half is appended.
            split = np.flatnonzero(cell_marks[:, axis])
            midpoints = (lo[split, axis] + hi[split, axis]) / 2
            cell_count = len(lo)
            lo = np.vstack([lo, lo[split]])
            hi = np.vstack([hi, hi[split]])
            cell_marks = np.vstack([cell_marks, cell_marks[split]])
            hi[split, axis] = midpoints
            lo[cell_count:, axis] = midpoints
        return self.with_cells(lo, hi)

    def with_replaced_cells(self, elements: Array, lo: Array, hi: Array) -> tuple[Mesh, Array]:
        """Replace the cells of some elements by new cells, whose corners have shape (new cells, dim).

        Return the new mesh and the origin of each of its elements. In a kept cell, the origin is the index of an old
        element of that cell. In the new cell j, it is len(self) + j.
        """
        is_kept = np.ones(len(self.cells_lo), dtype=bool)
        is_kept[self.cell_of_element[elements]] = False
        mesh = self.with_cells(
            np.vstack([self.cells_lo[is_kept], lo]), np.vstack([self.cells_hi[is_kept], hi])
        )

        element_of_cell = np.full(len(self.cells_lo), NO_ELEMENT)
        element_of_cell[self.cell_of_element] = np.arange(len(self))
        cell_origins = np.append(element_of_cell[is_kept], len(self) + np.arange(len(lo)))
        return mesh, cell_origins[mesh.cell_of_element]
