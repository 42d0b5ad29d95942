"""A solution's values on a grid or at the points of a table, written to a file."""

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
from rfpinn.solution.paraview import Frame, write_series, write_vtu
from rfpinn.solution.solution import Solution
from rfpinn.tables.reading import read_table
from rfpinn.tables.table import TableFile

_TABLES, _MESHES = {".csv": write_csv, ".npz": write_npz}, (".vtu", ".pvd")
_INSTANTS = 11
"""Where the grid gives each spatial coordinate a number, and time none."""
_FLOATS_PER_CELL = 40


class Prediction:
    def __init__(
        self, solution: Solution, formulas: Sequence[str], path: Path, times: Sequence[float] | None
    ) -> None:
        self.problem, self.result, self.region = solution.problem, solution.result, solution.problem.region
        self.path, self.kind, self.times, self._notes = path, path.suffix.lower(), times, list[str]()
        self._check()
        self.names = list(
            dict.fromkeys(
                [*self.problem.shown, *(each for each in formulas if each not in self.problem.coordinates)]
            )
        )
        self.evaluator = solution._evaluator(self.names)

    def _check(self) -> None:
        span, kinds = self.region.span, [*_TABLES, *_MESHES]
        if self.kind not in kinds:
            raise InputError(
                f"cannot tell the format of {self.path}: the extension must be one of {', '.join(kinds)}"
            )
        if span is None and (self.times is not None or self.kind == ".pvd"):
            raise InputError("--time and .pvd files are for problems in time, and this one has no t")
        for time in self.times or ():
            if span and not span[0] - self.region.slack[-1] <= time <= span[1] + self.region.slack[-1]:
                raise InputError(f"--time {time:g} lies outside the span from {span[0]:g} to {span[1]:g}")
        if self.kind in _MESHES:
            import_extra("meshio", "vtk")
            if self.region.space_dim > 3 or self.kind == ".pvd" and not self.region.space_dim:
                raise InputError(
                    f"a {self.kind} file holds one to three spatial coordinates; use .csv or .npz"
                )

    def notes(self) -> list[str]:
        found = list(self._notes)
        if self.evaluator.outside:
            found.append(self.evaluator.complaint())
        if self.result.status in ("not_converged", "interrupted"):
            found.append(f"this solution's status is {self.result.status}: {self.result.reason}")
        return found

    def _counts(self, given: Sequence[float]) -> list[int]:
        """Along each coordinate."""
        region, names = self.region, self.problem.coordinates
        if any(each != int(each) or each < 2 for each in given):
            raise InputError("--grid takes whole numbers of at least 2")
        counts = [int(each) for each in given] * (region.dim if len(given) == 1 else 1)
        if len(counts) == region.space_dim < region.dim:
            counts.append(_INSTANTS)
        if len(counts) != region.dim:
            raise InputError(f"--grid takes one number, or one for each of {', '.join(names[:8])}")
        return counts if self.times is None else [*counts[:-1], len(self.times)]

    def on_grid(self, given: Sequence[float]) -> int:
        """Returns the number of points."""
        region, counts = self.region, self._counts(given)
        # On a line, time makes the second axis of one picture.
        is_plane = self.kind == ".vtu" and region.dim <= 2 and (self.times is None or not region.space_dim)
        axes = region.dim if is_plane or self.kind in _TABLES else region.space_dim
        each_point = (
            region.dim + len(self.evaluator.formulas) + (1 if self.kind in _TABLES else _FLOATS_PER_CELL)
        )
        require_memory(
            float(min(math.prod(counts[:axes]) + counts[-1], 10**300)) * each_point,
            "--grid, or give --points",
        )
        lines = list(map(np.linspace, region.lo, region.hi, counts))
        if self.times is not None:
            lines[-1] = np.array(self.times)
        if self.kind in _TABLES:
            points = grid_points(lines)
            return self._write_table(dict(zip(self.problem.coordinates, points.T, strict=True)), points)
        grid = cut_grid(lines[:axes], lambda some: region.contains(_at_time(some, region.lo[axes:])))
        instants = lines[-1][:, None] if axes < region.dim else np.zeros((1, 0))
        count = self._write_frames([(grid.points, each) for each in instants], grid)
        self.evaluator.outside = 0  # no cell uses those points
        return count

    def at_points(self, file: TableFile) -> int:
        """Returns the number of points."""
        names, space = self.problem.coordinates, self.region.space_dim
        if file.path.resolve() == self.path.resolve():
            raise InputError(f"--out would overwrite the points in {file.path}; choose another name")
        if self.times is not None and (not space or names[-1] in file.headings):
            raise InputError("--time takes the place of the column t; give one or the other")
        table = read_table(file, names if self.times is None else names[:-1], known=self.problem.fields)
        self._notes += table.notes(file.path)
        columns = table.columns
        if self.times is not None:
            columns = {name: np.tile(each, len(self.times)) for name, each in columns.items()}
            columns[names[-1]] = np.repeat(self.times, len(table.columns[names[0]]))
        points = np.column_stack([columns[name] for name in names])
        if self.kind in _TABLES:
            return self._write_table(columns, points)
        if self.kind == ".vtu":
            if space > 1 and np.ptp(points[:, space:], axis=0).any():
                self._notes.append(
                    "all instants lie on top of one another in a .vtu file; write a .pvd file to step through them"
                )
            require_writable(self.path.parent)
            write_vtu(self.path, self._frame(points, self.region.dim if space < 2 else space, None))
            return len(points)
        return self._write_frames(
            [(points[points[:, -1] == each, :-1], np.array([each])) for each in np.unique(points[:, -1])],
            None,
        )

    def _write_table(self, coordinates: Mapping[str, Array], points: Array) -> int:
        values = as_columns(
            self.evaluator.real_arrays(self.names, points), self.problem.scope.frame.directions
        )
        require_writable(self.path.parent)
        _TABLES[self.kind](self.path, {**coordinates, **values})
        return len(points)

    def _frame(self, points: Array, axes: int, grid: CutGrid | None) -> Frame:
        coordinates = dict(zip(self.problem.coordinates, points.T, strict=True))
        return Frame(points[:, :axes], coordinates | self.evaluator.real_arrays(self.names, points), grid)

    def _write_frames(self, instants: Sequence[tuple[Array, Array]], grid: CutGrid | None) -> int:
        """Each is some positions, and their time if they have one."""
        require_writable(self.path.parent)
        if self.kind == ".pvd":
            write_series(
                self.path,
                (
                    (time[0], self._frame(_at_time(some, time), some.shape[1], grid))
                    for some, time in instants
                ),
            )
            return sum(len(some) for some, _ in instants)
        positions, time = instants[-1]
        if len(instants) > 1:
            self._notes.append(
                f"a .vtu file holds one instant, here t = {time[0]:g}; choose it with --time, or write a .pvd series"
            )
        write_vtu(self.path, self._frame(_at_time(positions, time), positions.shape[1], grid))
        return len(positions)


def _at_time(positions: Array, time: Array) -> Array:
    return np.column_stack([positions, np.tile(time, (len(positions), 1))])
