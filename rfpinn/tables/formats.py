"""This module opens the three kinds of table file: text, spreadsheets and NumPy archives.

The sheets of a spreadsheet are written out as tab-separated lines, so they share every later rule with text
files.
"""

from __future__ import annotations

import struct
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.files import read_text
from rfpinn.formula import limits
from rfpinn.tables.cell_errors import CellErrors, find_cell_errors
from rfpinn.tables.headings import quoted_list
from rfpinn.tables.table import TableFile

_SPREADSHEET_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")

_SPREADSHEET_SIGNATURES = (b"PK", b"\xd0\xcf")
"""A real spreadsheet starts with these bytes, as a zip archive or as the compound file of the older Excel."""

_TEXT_DELIMITERS = ("\t", ";", ",", "|", " ")
"""The delimiters are tried in this order. The semicolon precedes the comma, which could be a decimal mark."""

_TYPOGRAPHY = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{ZERO WIDTH SPACE}": "",
    }
)
"""Numbers that were copied from typeset text hold these characters, which are replaced by plain ones."""


@dataclass(frozen=True)
class Page:
    """A Page holds the lines of a text file, or of one sheet of a spreadsheet."""

    source: str
    """Messages call the page by this name."""
    lines: list[str]
    is_sheet: bool = False
    """This flag is true for a sheet, whose lines are known to have tabs between cells and points in decimals."""

    @property
    def delimiters(self) -> Sequence[str]:
        """The page may use any of these delimiters, and an earlier one is preferred."""
        return ("\t",) if self.is_sheet else _TEXT_DELIMITERS


def is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def read_pages(file: TableFile) -> list[Page]:
    """Return the one page of a text file, or a page for each sheet that is wanted and not empty."""
    if _is_spreadsheet(file.path):
        return _read_sheets(file)
    _refuse_sheet_name(file)
    text = read_text(file.path, limits.MAX_TABLE_BYTES).translate(_TYPOGRAPHY)
    return [Page(source=str(file.path), lines=text.split("\n"))]


def _is_spreadsheet(path: Path) -> bool:
    """Check the first bytes as well as the suffix, because instruments often write text under a spreadsheet's name."""
    if path.suffix.lower() not in _SPREADSHEET_SUFFIXES:
        return False
    try:
        with path.open("rb") as stream:
            return path.is_file() and stream.read(4).startswith(_SPREADSHEET_SIGNATURES)
    except (OSError, ValueError):  # The reader of text will say why the file cannot be read.
        return False


def _refuse_sheet_name(file: TableFile) -> None:
    if file.sheet is not None:
        raise InputError(f"{file.path} is no spreadsheet, so it has no sheet '{file.sheet}'")


def _check_unpacked_size(path: Path) -> None:
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > limits.MAX_TABLE_BYTES:
        raise InputError(f"{path} holds more than the limit of {limits.MAX_TABLE_BYTES / 2**20:g} MiB")


def _read_sheets(file: TableFile) -> list[Page]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_unpacked_size(file.path)
        with CalamineWorkbook.from_path(str(file.path)) as workbook:
            names = workbook.sheet_names
            if file.sheet is not None and file.sheet not in names:
                raise InputError(
                    f"{file.path} has no sheet '{file.sheet}'. Its sheets are {quoted_list(names)}{suggestion(file.sheet, names)}"
                )
            rows_by_sheet = {
                # Empty rows at the top are kept, so that messages give the sheet's own row numbers.
                name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in names
                if file.sheet in (None, name)
            }
        errors_by_sheet = find_cell_errors(file.path, names, wanted=list(rows_by_sheet))
    except InputError:  # It is a ValueError too, but it has its message already.
        raise
    except (
        CalamineError,
        zipfile.BadZipFile,
        OSError,
        ParseError,
        struct.error,
        LookupError,
        ValueError,
    ) as error:
        raise InputError(
            f"{file.path} is damaged, locked by a password, or no spreadsheet ({error})"
        ) from None
    pages = []
    for name, rows in rows_by_sheet.items():
        lines = _sheet_lines(rows, errors_by_sheet.get(name, {}))
        if lines:
            pages.append(Page(source=f"{file.path}, sheet '{name}'", lines=lines, is_sheet=True))
    return pages or [Page(source=str(file.path), lines=[])]


def _sheet_lines(rows: Sequence[Sequence[object]], errors: CellErrors) -> list[str]:
    """Write out a sheet with its error values, as a spreadsheet exports it. They may lie beyond the given rows."""
    height = max([len(rows), *(row + 1 for row, _ in errors)])
    width = max([0, *map(len, rows), *(column + 1 for _, column in errors)])
    lines = []
    for row in range(height):
        cells = [_cell_text(cell) for cell in rows[row]] if row < len(rows) else []
        cells += [""] * (width - len(cells))
        lines.append("\t".join(errors.get((row, column), cell) for column, cell in enumerate(cells)))
    return [line.translate(_TYPOGRAPHY) for line in lines]


def _cell_text(cell: object) -> str:
    """Write a spreadsheet's cell without tabs, line breaks or double quotes. A duration becomes h:mm:ss."""
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).replace('"', "'").split())


def read_npz(file: TableFile) -> dict[str, Array]:
    """Return the arrays of an .npz file by name. Pickled objects are refused, since loading one could run code."""
    path = file.path
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    _refuse_sheet_name(file)
    try:
        _check_unpacked_size(path)
        with zipfile.ZipFile(path) as archive:
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
            }
    except InputError:  # It is a ValueError too, but it has its message already.
        raise
    except (zipfile.BadZipFile, OSError, ValueError, EOFError, MemoryError, NotImplementedError) as error:
        raise InputError(f"{path} is damaged, or holds more than plain arrays ({error})") from None
