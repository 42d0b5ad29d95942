"""This module does the work of `rfpinn predict`: it evaluates a solution on a grid or at given points, into a file.

The file's suffix selects its format. A table (.csv, .npz) has a row for each point. A .vtu file holds one instant,
except that time becomes an axis of the picture if there are fewer than two other coordinates. A .pvd file lists a
.vtu file for each instant.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, import_extra
from rfpinn.files import require_writable
from rfpinn.geometry.cut_grid import CutGrid, cut_grid, grid_points
from rfpinn.memory import require_memory
from rfpinn.solution.export import as_columns, write_csv, write_npz
from rfpinn.solution.paraview import Snapshot, write_pvd, write_vtu
from rfpinn.solution.solution import Solution
from rfpinn.tables.reading import read_table
from rfpinn.tables.table import TableFile

_TABLE_WRITERS = {".csv": write_csv, ".npz": write_npz}
"""This maps the suffix of each tabular format to the function that writes it."""

_PARAVIEW_SUFFIXES = (".vtu", ".pvd")
"""These formats hold a mesh, and need the optional package meshio."""

_DEFAULT_INSTANTS = 11
"""A grid has this many instants if `--grid` gives a count for each spatial coordinate but none for time."""

_MESH_FLOATS_PER_POINT = 40
"""The check of memory allows this many numbers per grid point for the cells of a mesh."""

_MAX_COUNTED_POINTS = 10**300
"""The check of memory caps the number of points here, so that it can be converted to a float."""

_MAX_LISTED_COORDINATES = 8
"""A message lists at most this many coordinates, since a problem may have very many."""


class Prediction:
    """A Prediction writes a solution's fields, and any further formulas, to one file.

    `times` are the instants of `--time`. If they are given, they replace those of the grid or of the table of points.
    """

    def __init__(
        self, solution: Solution, formulas: Sequence[str], path: Path, times: Sequence[float] | None
    ) -> None:
        self._problem = solution.problem
        self._region = solution.problem.region
        self._result = solution.result
        self._path = path
        self._suffix = path.suffix.lower()
        self._times = times
        self._notes: list[str] = []
        self._check_arguments()
        # The coordinates are always written, so a formula that merely names one is dropped.
        further = [formula for formula in formulas if formula not in self._problem.coordinates]
        self._formulas = list(dict.fromkeys([*self._problem.default_quantities, *further]))
        self._evaluator = solution._evaluator(self._formulas)

    def _check_arguments(self) -> None:
        region = self._region
        suffixes = [*_TABLE_WRITERS, *_PARAVIEW_SUFFIXES]
        if self._suffix not in suffixes:
            raise InputError(
                f"cannot tell the format of {self._path}: the extension must be one of {', '.join(suffixes)}"
            )
        if region.time_span is not None:
            start, end = region.time_span
            for time in self._times or ():
                if not start - region.boundary_tolerance[-1] <= time <= end + region.boundary_tolerance[-1]:
                    raise InputError(f"--time {time:g} lies outside the span from {start:g} to {end:g}")
        elif self._times is not None or self._suffix == ".pvd":
            raise InputError("--time and .pvd files are for problems in time, and this one has no t")
        if self._suffix in _PARAVIEW_SUFFIXES:
            import_extra("meshio", "vtk")
            if region.space_dim > 3 or (self._suffix == ".pvd" and region.space_dim == 0):
                raise InputError(
                    f"a {self._suffix} file holds one to three spatial coordinates; use .csv or .npz"
                )

    def notes(self) -> list[str]:
        """Return the warnings for the user about what has been written."""
        notes = list(self._notes)
        if self._evaluator.outside_count:
            notes.append(self._evaluator.outside_warning())
        if self._result.status in ("not_converged", "interrupted"):
            notes.append(f"this solution's status is {self._result.status}: {self._result.reason}")
        return notes

    def write_on_grid(self, requested_counts: Sequence[float]) -> int:
        """Write the values on an even grid over the bounding box, and return the number of points written."""
        region = self._region
        counts = self._grid_counts(requested_counts)
        grid_dim = self._grid_dim()
        self._require_grid_memory(counts, grid_dim)
        lines = [
            np.linspace(lo, hi, count) for lo, hi, count in zip(region.lo, region.hi, counts, strict=True)
        ]
        if self._times is not None:
            lines[-1] = np.array(self._times)

        if self._suffix in _TABLE_WRITERS:
            points = grid_points(lines)
            return self._write_table(self._coordinate_columns(points), points)
        if grid_dim == region.dim:
            grid = cut_grid(lines, region.contains)
            count = self._write_vtu(grid.points, grid_dim, grid)
        else:
            count = self._write_spatial_grid(lines[:-1], times=lines[-1])
        # No cell uses the grid points that lie outside, so they need no warning.
        self._evaluator.outside_count = 0
        return count

    def _grid_counts(self, requested: Sequence[float]) -> list[int]:
        """Return the number of grid points along each coordinate, from the numbers of `--grid`."""
        region = self._region
        if any(count != int(count) or count < 2 for count in requested):
            raise InputError("--grid takes whole numbers of at least 2")
        counts = [int(count) for count in requested]
        if len(counts) == 1:
            counts *= region.dim
        if len(counts) == region.space_dim < region.dim:
            counts.append(_DEFAULT_INSTANTS)
        if len(counts) != region.dim:
            listed = ", ".join(self._problem.coordinates[:_MAX_LISTED_COORDINATES])
            raise InputError(f"--grid takes one number, or one for each of {listed}")
        if self._times is not None:
            counts[-1] = len(self._times)
        return counts

    def _grid_dim(self) -> int:
        """Return how many coordinates span the grid that is held in memory: either all, or all but time."""
        region = self._region
        if self._suffix in _TABLE_WRITERS:
            return region.dim
        is_space_time_plane = region.space_dim == 1 and self._times is None
        if self._suffix == ".vtu" and (region.space_dim == 0 or is_space_time_plane):
            return region.dim
        return region.space_dim

    def _require_grid_memory(self, counts: Sequence[int], grid_dim: int) -> None:
        overhead = 1 if self._suffix in _TABLE_WRITERS else _MESH_FLOATS_PER_POINT
        floats_per_point = self._region.dim + len(self._evaluator.real_formulas) + overhead
        point_count = math.prod(counts[:grid_dim]) + counts[-1]  # The last term covers the list of instants.
        require_memory(
            float(min(point_count, _MAX_COUNTED_POINTS)) * floats_per_point, "--grid, or give --points"
        )

    def _write_spatial_grid(self, lines: Sequence[Array], times: Array) -> int:
        """Write one mesh of space at every instant of a .pvd series, or at the last instant as a .vtu file."""
        region = self._region
        grid = cut_grid(lines, lambda positions: region.contains(_at_time(positions, region.lo[-1])))
        if self._suffix == ".pvd":
            return self._write_pvd([(time, grid.points) for time in times], grid)
        if len(times) > 1:
            self._notes.append(
                f"a .vtu file holds one instant, here t = {times[-1]:g}; choose it with --time, or write a .pvd series"
            )
        return self._write_vtu(_at_time(grid.points, times[-1]), region.space_dim, grid)

    def write_at_points(self, file: TableFile) -> int:
        """Write the values at the points of a table, and return the number of points written."""
        region = self._region
        columns = self._read_columns(file)
        points = np.column_stack([columns[name] for name in self._problem.coordinates])
        if self._suffix in _TABLE_WRITERS:
            return self._write_table(columns, points)
        if self._suffix == ".pvd":
            times = points[:, -1]
            return self._write_pvd(
                [(time, points[times == time, :-1]) for time in np.unique(times)], grid=None
            )
        if region.space_dim < 2:
            return self._write_vtu(points, region.dim, grid=None)
        if region.time_span is not None and np.ptp(points[:, -1]) != 0:
            self._notes.append(
                "all instants lie on top of one another in a .vtu file; write a .pvd file to step through them"
            )
        return self._write_vtu(points, region.space_dim, grid=None)

    def _read_columns(self, file: TableFile) -> Mapping[str, Array]:
        """Return a column for each coordinate. With `--time`, the table's rows are repeated at each instant."""
        names = self._problem.coordinates
        if file.path.resolve() == self._path.resolve():
            raise InputError(f"--out would overwrite the points in {file.path}; choose another name")
        if self._times is not None and (not self._region.space_dim or names[-1] in file.headings):
            raise InputError("--time takes the place of the column t; give one or the other")
        table = read_table(file, names if self._times is None else names[:-1], reserved=self._problem.fields)
        self._notes += table.notes(file.path)
        if self._times is None:
            return table.columns
        columns = {name: np.tile(column, len(self._times)) for name, column in table.columns.items()}
        columns[names[-1]] = np.repeat(self._times, len(table.columns[names[0]]))
        return columns

    def _write_table(self, coordinates: Mapping[str, Array], points: Array) -> int:
        arrays = self._evaluator.real_arrays(self._formulas, points)
        values = as_columns(arrays, self._problem.scope.coordinate_system.directions)
        require_writable(self._path.parent)
        _TABLE_WRITERS[self._suffix](self._path, {**coordinates, **values})
        return len(points)

    def _write_vtu(self, points: Array, position_dim: int, grid: CutGrid | None) -> int:
        require_writable(self._path.parent)
        write_vtu(self._path, self._snapshot(points, position_dim, grid))
        return len(points)

    def _write_pvd(self, instants: Sequence[tuple[float, Array]], grid: CutGrid | None) -> int:
        """Write a series from pairs of a time and positions of shape (points, space_dim), one instant at a time."""
        require_writable(self._path.parent)
        snapshots = (
            (time, self._snapshot(_at_time(positions, time), self._region.space_dim, grid))
            for time, positions in instants
        )
        write_pvd(self._path, snapshots)
        return sum(len(positions) for _, positions in instants)

    def _snapshot(self, points: Array, position_dim: int, grid: CutGrid | None) -> Snapshot:
        """Evaluate at points of shape (points, dim), whose first `position_dim` coordinates place them in ParaView."""
        point_data = self._coordinate_columns(points) | self._evaluator.real_arrays(self._formulas, points)
        return Snapshot(positions=points[:, :position_dim], point_data=point_data, grid=grid)

    def _coordinate_columns(self, points: Array) -> dict[str, Array]:
        return dict(zip(self._problem.coordinates, points.T, strict=True))


def _at_time(positions: Array, time: float) -> Array:
    return np.column_stack([positions, np.full(len(positions), time)])
