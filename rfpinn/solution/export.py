"""Values at points as CSV, NPZ or VTU."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, import_extra
from rfpinn.files import csv_text, replacing
from rfpinn.geometry.region import Region

FORMATS = (".csv", ".npz", ".vtu")
_ROWS_AT_ONCE = 2**15
_CELLS = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}


def grid_points(region: Region, count: int) -> Array:
    """`count` points along each coordinate, ends included; the last coordinate runs fastest."""
    points = np.empty((count**region.dim, region.dim))
    for axis, (lo, hi) in enumerate(zip(region.lo, region.hi, strict=True)):
        points.reshape(count**axis, count, -1, region.dim)[..., axis] = np.linspace(lo, hi, count)[:, None]
    return points


def check_format(path: Path, region: Region) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(
            f"cannot tell the format of {path}: the extension must be one of {', '.join(FORMATS)}"
        )
    if path.suffix.lower() == ".vtu":
        import_extra("meshio", "vtk")
        if region.space_dim > 3:
            raise InputError("a .vtu file holds at most three spatial coordinates; use .csv or .npz")


def export(path: Path, columns: Mapping[str, Array], points: Array, region: Region, grid: int | None) -> None:
    with replacing(path) as partial:
        if path.suffix.lower() == ".csv":
            _write_csv(partial, columns)
        elif path.suffix.lower() == ".npz":
            with zipfile.ZipFile(
                partial, "w"
            ) as archive:  # np.savez reserves some names for its own arguments
                for name, column in columns.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                        np.lib.format.write_array(file, np.ascontiguousarray(column))
        else:
            _write_vtu(partial, columns, points, region, grid)


def _write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(csv_text, columns))
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            writer.writerows(
                zip(
                    *(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns.values()),
                    strict=True,
                )
            )


def _write_vtu(
    path: Path, columns: Mapping[str, Array], points: Array, region: Region, grid: int | None
) -> None:
    """A grid becomes cells, without those that leave the domain. Time is an axis if there is room for it."""
    from xml.sax.saxutils import escape

    meshio, axes = import_extra("meshio", "vtk"), min(region.dim, 3)
    cells = [("vertex", np.arange(len(points))[:, None])]
    if grid is not None:
        index = np.arange(len(points)).reshape((grid,) * region.dim)
        shifts = np.indices((2,) * axes).reshape(axes, -1).T[_CELLS[axes][1]]
        corners = np.column_stack(
            [index[tuple(slice(each, grid - 1 + each) for each in shift)].ravel() for shift in shifts]
        )
        whole = region.contains(points)[corners].all(axis=1)
        cells = [(_CELLS[axes][0], corners[whole])] if whole.any() else cells
    # meshio writes names into its XML as they are, in the locale's encoding.
    data = {
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): column
        for name, column in columns.items()
    }
    meshio.write(
        path,
        meshio.Mesh(np.pad(points[:, :axes], ((0, 0), (0, 3 - axes))), cells, point_data=data),
        file_format="vtu",
    )
