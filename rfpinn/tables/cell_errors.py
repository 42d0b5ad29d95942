"""This module finds the cells of a spreadsheet that hold an error value, or a formula that was never calculated.

The library that reads the values reports both as empty or as zero, and an empty cell means "not measured". So each
of the four formats is scanned here for just those cells. Rows and columns are counted from zero.

Programs that write formulas cannot calculate them. Some leave the value out, and others store the same placeholder for
every formula: zero in an `.xlsx` file that asks to be calculated when it is opened, and an empty text in an `.xls` file.
"""

from __future__ import annotations

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import TypeAlias
from xml.etree.ElementTree import Element, fromstring, iterparse

from rfpinn.tables.cells import SPREADSHEET_ERROR, UNCALCULATED, column_index
from rfpinn.tables.compound_file import read_stream

CellErrors: TypeAlias = dict[tuple[int, int], str]
"""Each (row, column) maps to an error value such as #DIV/0!, or to `UNCALCULATED`."""

_ERROR_OF_CODE = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
"""The two binary formats store an error value as one of these codes."""

_OTHER_ERROR = "#ERROR!"
"""This stands for an error value that `SPREADSHEET_ERROR` does not list."""

_XLSX_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|[<:]f[\s>/]""")
"""A sheet in which this is not found need not be parsed."""

_ODS_ERROR_TEXT = re.compile(r"#\S+[!?]|#N/A|Err:\d+")
"""Older files mark an error only by showing such a text for a formula."""

_MAX_REPEATS = 1024
"""An `.ods` file can repeat a cell any number of times. Only this many repeats are listed along each direction."""

# These are the types of the records that are read from the binary formats; see [MS-XLS] and [MS-XLSB].
_XLS_FORMULA = 0x0006
_XLS_END = 0x000A
_XLS_SHEET = 0x0085
_XLS_BOOLEAN_OR_ERROR = 0x0205
_XLS_BEGIN = 0x0809
_XLSB_ROW = 0
_XLSB_ERRORS = (3, 11)
_XLSB_SHEET = 156

# An .xls formula whose result is no number stores one of these kinds, and ends the result with two bytes of 0xFF.
_XLS_ERROR_RESULT = 2
_XLS_EMPTY_RESULT = 3


def find_cell_errors(path: Path, sheet_names: Sequence[str], wanted: Sequence[str]) -> dict[str, CellErrors]:
    """Return the errors of each wanted sheet. `sheet_names` lists all the sheets in their order."""
    data = path.read_bytes()
    if not data.startswith(b"PK"):
        workbook = read_stream(data, ("workbook", "book"))
        return dict(zip(sheet_names, _xls_sheets(workbook), strict=False))
    with zipfile.ZipFile(path) as archive:
        members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        if "content.xml" in members:
            return _ods_sheets(archive, members["content.xml"])
        return _excel_sheets(archive, members, wanted)


def _error_text(text: str) -> str:
    return text if SPREADSHEET_ERROR.fullmatch(text) else _OTHER_ERROR


def _local(name: str) -> str:
    """Return the name of an XML tag or attribute without its namespace, of which each format has several versions."""
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def _excel_sheets(
    archive: zipfile.ZipFile, members: dict[str, str], wanted: Sequence[str]
) -> dict[str, CellErrors]:
    """Scan an `.xlsx` or an `.xlsb` file. `members` maps the names of its parts in lower case to their true names."""

    def related_parts(part: str) -> list[tuple[dict[str, str], str]]:
        folder, name = posixpath.split(part)
        links = fromstring(archive.read(members[posixpath.join(folder, "_rels", f"{name}.rels")]))
        targets = [posixpath.normpath(posixpath.join(folder, link.get("Target", ""))) for link in links]
        return [
            (link.attrib, target.lstrip("/").lower()) for link, target in zip(links, targets, strict=True)
        ]

    part: str | None = next(
        (name for name in ("xl/workbook.xml", "xl/workbook.bin") if name in members), None
    )
    if part is None:
        part = next(target for link, target in related_parts("") if link["Type"].endswith("/officeDocument"))
    workbook = archive.read(members[part])
    sheet_parts = {link["Id"]: target for link, target in related_parts(part)}

    if part.endswith(".bin"):
        links = _xlsb_sheet_links(workbook)
        return {name: _xlsb_errors(archive.read(members[sheet_parts[links[name]]])) for name in wanted}
    entries = [_attributes(element) for element in fromstring(workbook).iter()]
    links = {entry["name"]: entry["id"] for entry in entries if {"name", "id"} <= entry.keys()}
    asks_to_calculate = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in entries)
    return {
        name: _xlsx_errors(archive.read(members[sheet_parts[links[name]]]), asks_to_calculate)
        for name in wanted
        if name in links
    }


def _xlsx_errors(sheet: bytes, asks_to_calculate: bool) -> CellErrors:
    if not _XLSX_ERROR_OR_FORMULA.search(sheet):
        return {}
    errors = {}
    formula_values = {}
    for position, cell in _xlsx_cells(sheet):
        texts = {_local(child.tag): child.text or "" for child in cell}
        if cell.get("t") == "e":
            errors[position] = _error_text(texts.get("v", ""))
        elif "f" in texts:
            is_text = "is" in texts or (cell.get("t") == "str" and "v" in texts)  # The text may be empty.
            if is_text or texts.get("v"):
                formula_values[position] = texts.get("v")
            else:
                errors[position] = UNCALCULATED
    if asks_to_calculate and set(formula_values.values()) == {"0"}:
        errors |= dict.fromkeys(formula_values, UNCALCULATED)
    return errors


def _xlsx_cells(sheet: bytes) -> Iterator[tuple[tuple[int, int], Element]]:
    """Yield each cell after its row and column. A row or a cell without an address follows the one before it."""
    row = -1
    for _, element in iterparse(io.BytesIO(sheet)):
        if _local(element.tag) != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            address = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", "").upper())
            column = column_index(address[1]) if address else column + 1
            yield (int(address[2]) - 1 if address else row, column), cell
        element.clear()


def _xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each record's type and contents. Its type and length are written with seven bits to a byte."""
    position = 0
    while position < len(data):
        numbers = []
        for _ in range(2):
            number = shift = 0
            has_more = True
            while has_more:
                has_more = data[position] >= 0x80
                number |= (data[position] & 0x7F) << shift
                shift += 7
                position += 1
            numbers.append(number)
        kind, length = numbers
        yield kind, data[position : position + length]
        position += length


def _xlsb_sheet_links(workbook: bytes) -> dict[str, str]:
    """Map the name of each sheet to the identifier of its part. Both are stored in UTF-16, after their lengths."""
    links = {}
    for kind, record in _xlsb_records(workbook):
        if kind == _XLSB_SHEET:
            link_end = 12 + 2 * max(struct.unpack_from("<i", record, 8)[0], 0)
            links[record[link_end + 4 :].decode("utf-16-le")] = record[12:link_end].decode("utf-16-le")
    return links


def _xlsb_errors(sheet: bytes) -> CellErrors:
    errors = {}
    row = 0
    for kind, record in _xlsb_records(sheet):
        if kind == _XLSB_ROW:
            (row,) = struct.unpack_from("<I", record)
        elif kind in _XLSB_ERRORS:
            column, code = struct.unpack_from("<I4xB", record)
            errors[row, column] = _ERROR_OF_CODE.get(code, _OTHER_ERROR)
    return errors


def _xls_records(workbook: bytes, position: int) -> Iterator[tuple[int, bytes]]:
    """Yield the type and contents of each record of the section at `position`, without any chart that it embeds."""
    depth = 0
    while position + 4 <= len(workbook):
        kind, length = struct.unpack_from("<HH", workbook, position)
        depth += (kind == _XLS_BEGIN) - (kind == _XLS_END)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, workbook[position + 4 : position + 4 + length]
        position += 4 + length


def _xls_sheets(workbook: bytes) -> list[CellErrors]:
    """Return the errors of every sheet, in their order."""
    sheet_records = [record for kind, record in _xls_records(workbook, 0) if kind == _XLS_SHEET]
    sheets = []
    empty_results = []
    has_results = False
    for sheet_record in sheet_records:
        errors: CellErrors = {}
        for kind, record in _xls_records(workbook, *struct.unpack_from("<I", sheet_record)):
            if kind == _XLS_BOOLEAN_OR_ERROR:
                row, column, code, is_error = struct.unpack_from("<HH2xBB", record)
                if is_error:
                    errors[row, column] = _ERROR_OF_CODE.get(code, _OTHER_ERROR)
            elif kind == _XLS_FORMULA:
                row, column, result_kind, code, ending = struct.unpack_from("<HH2xBxB3xH", record)
                if (result_kind, ending) == (_XLS_EMPTY_RESULT, 0xFFFF):
                    empty_results.append((errors, (row, column)))
                    continue
                has_results = True
                if (result_kind, ending) == (_XLS_ERROR_RESULT, 0xFFFF):
                    errors[row, column] = _ERROR_OF_CODE.get(code, _OTHER_ERROR)
        sheets.append(errors)
    if not has_results:
        for errors, position in empty_results:
            errors[position] = UNCALCULATED
    return sheets


def _ods_sheets(archive: zipfile.ZipFile, member: str) -> dict[str, CellErrors]:
    sheets = {}
    errors: CellErrors = {}
    row = 0
    with archive.open(member) as content:
        for _, element in iterparse(content):
            if _local(element.tag) == "table":
                sheets[_attributes(element).get("name", "")] = errors
                errors = {}
                row = 0
            elif _local(element.tag) == "table-row":
                height = int(_attributes(element).get("number-rows-repeated", 1))
                column = 0
                for cell in element:
                    width = int(_attributes(cell).get("number-columns-repeated", 1))
                    if error := _ods_error(cell):
                        rows = range(row, row + height)[:_MAX_REPEATS]
                        columns = range(column, column + width)[:_MAX_REPEATS]
                        errors |= dict.fromkeys(product(rows, columns), error)
                    column += width
                row += height
                element.clear()
    return sheets


def _ods_error(cell: Element) -> str | None:
    value_types = [value for name, value in cell.items() if _local(name) == "value-type"]
    has_formula = "formula" in _attributes(cell)
    paragraphs = ["".join(child.itertext()) for child in cell if _local(child.tag) == "p"]
    text = "".join(paragraphs)
    if "error" in value_types or (has_formula and _ODS_ERROR_TEXT.fullmatch(text)):
        return _error_text(text)
    return UNCALCULATED if has_formula and not value_types and not paragraphs else None
