"""The kinds of file that hold a table. Spreadsheets become lines of text, and so share every rule with text files."""

from __future__ import annotations

import zipfile
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.files import read_text
from rfpinn.formula import limits
from rfpinn.tables.cells import TYPOGRAPHY
from rfpinn.tables.headings import listed
from rfpinn.tables.table import TableFile

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


@dataclass(frozen=True)
class Page:
    source: str
    """How messages name it."""
    lines: list[str]
    delimiter: str | None = None
    """If it is known."""


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def pages_of(file: TableFile) -> list[Page]:
    """A text file's only one, or the sheets that are not empty."""
    path = file.path
    if path.suffix.lower() in _SPREADSHEETS and not _is_text(path):
        return _sheets(file)
    if file.sheet is not None:
        raise InputError(f"{path} is no spreadsheet, so it has no sheet '{file.sheet}'")
    return [Page(str(path), read_text(path, limits.TABLE_BYTES).translate(TYPOGRAPHY).split("\n"))]


def _is_text(path: Path) -> bool:
    """Instruments often write text under a spreadsheet's name. A file that cannot be read gets its message as text does."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        return not file.read(4).startswith((b"PK", b"\xd0\xcf")) if path.is_file() else True
    return True


def _require_small(path: Path) -> None:
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(each.file_size for each in archive.infolist())
    if size > limits.TABLE_BYTES:
        raise InputError(f"{path} holds more than the limit of {limits.TABLE_BYTES / 2**20:g} MiB")


def _sheets(file: TableFile) -> list[Page]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _require_small(file.path)
        with CalamineWorkbook.from_path(str(file.path)) as book:
            names = book.sheet_names
            if file.sheet is not None and file.sheet not in names:
                raise InputError(
                    f"{file.path} has no sheet '{file.sheet}'. Its sheets are {listed(names)}{suggestion(file.sheet, names)}"
                )
            rows = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in names
                if file.sheet in (None, name)
            }
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(
            f"{file.path} is damaged, locked by a password, or no spreadsheet ({error})"
        ) from None
    pages = [
        Page(
            f"{file.path}, sheet '{name}'",
            ["\t".join(map(_as_text, row)).translate(TYPOGRAPHY) for row in each],
            "\t",
        )
        for name, each in rows.items()
        if each
    ]
    return pages or [Page(str(file.path), [])]


def _as_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).replace('"', "'").split())


def read_archive(file: TableFile) -> dict[str, Array]:
    """The arrays of an .npz file. No pickle in it is loaded."""
    path = file.path
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    if file.sheet is not None:
        raise InputError(f"{path} is no spreadsheet, so it has no sheet '{file.sheet}'")
    try:
        _require_small(path)
        with zipfile.ZipFile(path) as archive:
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
            }
    except InputError:
        raise
    except (zipfile.BadZipFile, OSError, ValueError, EOFError, MemoryError, NotImplementedError) as error:
        raise InputError(f"{path} is damaged, or holds more than plain arrays ({error})") from None
