"""Values at points as CSV or NPZ."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rfpinn.arrays import Array
from rfpinn.files import csv_text, replacing

_ROWS_AT_ONCE = 2**15


def as_columns(arrays: Mapping[str, Array], directions: Sequence[str]) -> dict[str, Array]:
    """Each component of a vector or a matrix under its own name, such as `U[x]`."""
    columns = {}
    for name, array in arrays.items():
        for index in np.ndindex(array.shape[1:]):
            labels = (
                directions[each] if size <= len(directions) else str(each + 1)
                for each, size in zip(index, array.shape[1:], strict=True)
            )
            columns[f"{name}[{', '.join(labels)}]" if index else name] = array[:, *index]
    return columns


def write_npz(path: Path, columns: Mapping[str, Array]) -> None:
    # np.savez reserves some names for its own arguments.
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, column in columns.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.ascontiguousarray(column))


def write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(csv_text, columns))
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            parts = (column[start : start + _ROWS_AT_ONCE].tolist() for column in columns.values())
            writer.writerows(zip(*parts, strict=True))
