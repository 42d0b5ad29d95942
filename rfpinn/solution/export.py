"""This module writes named columns of values as a CSV or an NPZ file. Each file is replaced atomically."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rfpinn.arrays import Array
from rfpinn.files import atomic_write, escape_csv_formula

_CSV_CHUNK_ROWS = 2**15
"""This many rows are converted to Python floats at a time, which bounds the memory in use."""


def as_columns(arrays: Mapping[str, Array], directions: Sequence[str]) -> dict[str, Array]:
    """Split arrays of shape (points, *shape) into columns of shape (points,), with names such as `U[x]`.

    An index is written as a direction, or is counted from 1 if its axis is longer than the list of directions.
    """
    columns = {}
    for name, array in arrays.items():
        shape = array.shape[1:]
        for index in np.ndindex(shape):
            labels = [
                directions[position] if length <= len(directions) else str(position + 1)
                for position, length in zip(index, shape, strict=True)
            ]
            heading = f"{name}[{', '.join(labels)}]" if labels else name
            columns[heading] = array[:, *index]
    return columns


def write_npz(path: Path, columns: Mapping[str, Array]) -> None:
    # `np.savez` cannot be used, because it takes a column with a name such as `file` for its own argument.
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, column in columns.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.ascontiguousarray(column))


def write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    row_count = len(next(iter(columns.values())))
    with atomic_write(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_csv_formula, columns))
        for start in range(0, row_count, _CSV_CHUNK_ROWS):
            chunks = [column[start : start + _CSV_CHUNK_ROWS].tolist() for column in columns.values()]
            writer.writerows(zip(*chunks, strict=True))
