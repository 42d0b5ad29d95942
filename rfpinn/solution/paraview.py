"""This module writes files for ParaView: one instant as a .vtu file, and a time series as a .pvd collection."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import import_extra
from rfpinn.files import atomic_write, require_writable
from rfpinn.geometry.cut_grid import CutGrid

_BOX_TYPES = {1: "line", 2: "quad", 3: "hexahedron"}
"""These are meshio's names for a whole cell of the grid, by dimension."""

_VTK_CORNER_ORDER = {1: [0, 1], 2: [0, 2, 3, 1], 3: [0, 4, 6, 2, 1, 5, 7, 3]}
"""These permutations, by dimension, take a box's corners from the order of `np.ndindex` to the order of VTK."""

_SIMPLEX_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
"""These are meshio's names for the simplices that fill a cut cell, by dimension."""


@dataclass(frozen=True)
class Snapshot:
    """A Snapshot is the content of one .vtu file."""

    positions: Array
    """The positions have shape (points, d), where d is 1, 2 or 3."""
    point_data: Mapping[str, Array]
    """Each array is real, and has shape (points,), (points, m) or (points, m, n)."""
    grid: CutGrid | None
    """The grid joins the points into cells. Without one, each point is a cell of its own."""


def write_vtu(path: Path, snapshot: Snapshot) -> None:
    meshio = import_extra("meshio", "vtk")
    point_data = {_xml_attribute(name): _pad_to_3d(array) for name, array in snapshot.point_data.items()}
    mesh = meshio.Mesh(_pad_to_3d(snapshot.positions), _cell_blocks(snapshot), point_data=point_data)
    with atomic_write(path) as temporary:
        meshio.write(temporary, mesh, file_format="vtu")


def write_pvd(path: Path, snapshots: Iterable[tuple[float, Snapshot]]) -> None:
    """Write each pair of a time and a snapshot into a folder that is named like `path`, and list them in `path`.

    The .pvd file is written last, so that it never lists a file that is missing.
    """
    folder = path.with_suffix("")
    require_writable(folder)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, (time, snapshot) in enumerate(snapshots):
        name = f"{folder.name}_{index:04}.vtu"
        write_vtu(folder / name, snapshot)
        ElementTree.SubElement(
            collection, "DataSet", timestep=repr(float(time)), file=f"{folder.name}/{name}"
        )
    ElementTree.indent(root)
    with atomic_write(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _cell_blocks(snapshot: Snapshot) -> list[tuple[str, Array]]:
    """Return each type of cell that occurs, with the indices of its corners; these have shape (cells, corners)."""
    point_count, dim = snapshot.positions.shape
    grid = snapshot.grid
    blocks = []
    if grid is not None and len(grid.whole_cells):
        blocks.append((_BOX_TYPES[dim], grid.whole_cells[:, _VTK_CORNER_ORDER[dim]]))
    if grid is not None and len(grid.simplices):
        blocks.append((_SIMPLEX_TYPES[dim], grid.simplices))
    return blocks or [("vertex", np.arange(point_count)[:, None])]


def _pad_to_3d(array: Array) -> Array:
    """Pad with zeros to the three components that ParaView takes for a vector, or the nine for a tensor."""
    if array.ndim == 1:
        return array
    padding = [(0, 0), *((0, max(3 - length, 0)) for length in array.shape[1:])]
    return np.pad(array, padding).reshape(len(array), -1)


def _xml_attribute(name: str) -> str:
    """Escape a name into pure ASCII, because meshio writes names into its XML as they are, in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
