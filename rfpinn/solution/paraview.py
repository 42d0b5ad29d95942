"""Files for ParaView: one instant as .vtu, and a series of them as .pvd."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import import_extra
from rfpinn.files import replacing, require_writable
from rfpinn.geometry.cut_grid import CutGrid

_BOXES = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


@dataclass(frozen=True)
class Frame:
    positions: Array
    arrays: Mapping[str, Array]
    grid: CutGrid | None
    """Without one, each point is a cell."""


def _in_three_dimensions(array: Array) -> Array:
    """ParaView takes three components for a vector, and nine for a tensor."""
    widths = [(0, 0), *((0, max(3 - each, 0)) for each in array.shape[1:])]
    return np.pad(array, widths).reshape(len(array), -1) if array.ndim > 1 else array


def write_vtu(path: Path, frame: Frame) -> None:
    meshio, grid, dim = import_extra("meshio", "vtk"), frame.grid, frame.positions.shape[1]
    cells = (
        []
        if grid is None
        else [(_BOXES[dim][0], grid.boxes[:, _BOXES[dim][1]]), (_SIMPLICES[dim], grid.simplices)]
    )
    cells = [each for each in cells if len(each[1])] or [("vertex", np.arange(len(frame.positions))[:, None])]
    # meshio writes names into its XML as they are, in the locale's encoding.
    data = {
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): _in_three_dimensions(
            array
        )
        for name, array in frame.arrays.items()
    }
    with replacing(path) as partial:
        meshio.write(
            partial,
            meshio.Mesh(_in_three_dimensions(frame.positions), cells, point_data=data),
            file_format="vtu",
        )


def write_series(path: Path, frames: Iterable[tuple[float, Frame]]) -> None:
    """The instants go into a folder of the same name. The .pvd file comes last, so that it never lists one that is missing."""
    folder, root = path.with_suffix(""), ElementTree.Element("VTKFile", type="Collection", version="0.1")
    require_writable(folder)
    collection = ElementTree.SubElement(root, "Collection")
    for index, (time, frame) in enumerate(frames):
        name = f"{folder.name}_{index:04}.vtu"
        write_vtu(folder / name, frame)
        ElementTree.SubElement(
            collection, "DataSet", timestep=repr(float(time)), file=f"{folder.name}/{name}"
        )
    ElementTree.indent(root)
    with replacing(path) as partial:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)
