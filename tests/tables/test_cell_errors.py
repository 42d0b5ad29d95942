"""A spreadsheet's error values are refused as those of a CSV file are. Each writer here makes a minimal file."""

import struct
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from rfpinn.errors import InputError
from rfpinn.tables.cells import column_index, column_letters
from rfpinn.tables.outlines import read_outline
from rfpinn.tables.reading import read_all_columns, read_table
from rfpinn.tables.table import TableFile

FORMULA = "=1+1"
CODES = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}
RELATIONSHIPS = "http://schemas.openxmlformats.org/package/2006/relationships"


def write_archive(name, parts):
    with zipfile.ZipFile(name, "w") as archive:
        for part, contents in parts.items():
            archive.writestr(part, contents)
    return TableFile(Path(name))


def xlsx(rows):
    book = openpyxl.Workbook()
    book.active.title = "Run"
    for row in rows:
        book.active.append(row)
    book.save("table.xlsx")
    return TableFile(Path("table.xlsx"))


def ods(rows):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        if value == FORMULA:
            return '<table:table-cell table:formula="of:=1+1"/>'
        if value in CODES:
            attributes = 'table:formula="of:=1/0" office:value-type="float" office:value="0"'
        elif isinstance(value, str):
            attributes = 'office:value-type="string"'
        else:
            attributes = f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {attributes}><text:p>{value}</text:p></table:table-cell>"

    names = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    lines = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    table = f'<office:spreadsheet><table:table table:name="Run">{lines}</table:table></office:spreadsheet>'
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {names}><office:body>{table}</office:body></office:document-content>",
    }
    return write_archive("table.ods", parts)


def filled_cells(row):
    return [(column, value) for column, value in enumerate(row) if value is not None]


def xls(rows):
    def record(kind, contents=b""):
        return struct.pack("<HH", kind, len(contents)) + contents

    def section(kind, records):
        return record(0x809, struct.pack("<HH12x", 0x600, kind)) + records + record(0x0A)

    def cell(row, column, value):
        address = struct.pack("<HH2x", row, column)
        if value == FORMULA:
            return record(0x06, address + struct.pack("<B5xH6xHBH", 3, 0xFFFF, 3, 0x1E, 2))
        if value in CODES:
            return record(0x205, address + bytes([CODES[value], 1]))
        if isinstance(value, str):
            return record(0x204, address + struct.pack("<HB", len(value), 1) + value.encode("utf-16-le"))
        return record(0x203, address + struct.pack("<d", value))

    def directory(offset):
        return section(5, record(0x85, struct.pack("<I2xBB", offset, 3, 1) + "Run".encode("utf-16-le")))

    def entry(name, kind, child, start, length):
        encoded = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiI4x", encoded, len(encoded), kind, 1, -1, -1, child, start, length)

    cells = b"".join(cell(index, *filled) for index, row in enumerate(rows) for filled in filled_cells(row))
    stream = (directory(len(directory(0))) + section(0x10, cells)).ljust(4096, b"\0")
    # The FAT is in sector 0, the directory in sector 1, and the workbook in the next eight.
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<118i", 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0, *[-1] * 108)
    fat = struct.pack("<128i", -3, -2, *range(3, 10), -2, *[-1] * 118)
    entries = (entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)).ljust(512, b"\0")
    Path("table.xls").write_bytes(header + fat + entries + stream)
    return TableFile(Path("table.xls"))


def xlsb(rows):
    def record(kind, contents=b""):
        return (
            bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128])
            + bytes([len(contents)])
            + contents
        )

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        address = struct.pack("<I4x", column)
        if value in CODES:
            return record(3, address + bytes([CODES[value]]))
        if isinstance(value, str):
            return record(6, address + text(value))
        return record(5, address + struct.pack("<d", value))

    cells = b"".join(
        record(0, struct.pack("<I13x", index)) + b"".join(cell(*filled) for filled in filled_cells(row))
        for index, row in enumerate(rows)
    )
    extent = record(148, struct.pack("<4I", 0, len(rows) - 1, 0, max(map(len, rows)) - 1))
    link = '<Relationship Id="rId1" Target="worksheets/sheet1.bin"/>'
    parts = {
        "xl/workbook.bin": record(156, bytes(8) + text("rId1") + text("Run")) + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": f'<Relationships xmlns="{RELATIONSHIPS}">{link}</Relationships>',
        "xl/worksheets/sheet1.bin": extent + record(145) + cells + record(146),
    }
    return write_archive("table.xlsb", parts)


def read_readings(file):
    return read_table(file, ["x"], ["u"]).columns


@pytest.mark.parametrize("write", [xlsx, ods, xls, xlsb])
def test_an_error_value_is_refused_with_its_sheet_and_cell(write):
    with pytest.raises(InputError, match=r"sheet 'Run', line 4, column 'u' \(cell C4\): '#DIV/0!' is not"):
        read_readings(write([["Title"], [None, "x", "u"], [None, 1, 2], [None, 2, "#DIV/0!"], [None, 3, 4]]))


@pytest.mark.parametrize("write", [xlsx, ods, xls])
def test_a_formula_without_a_stored_value_is_refused(write):
    with pytest.raises(InputError, match=r"cell B3\): the formula has no stored value"):
        read_readings(write([["x", "u"], [1, 2], [2, FORMULA]]))


@pytest.mark.parametrize("write", [xlsx, ods, xls, xlsb])
def test_gaps_keep_their_meaning_and_unused_cells_do_not_matter(write):
    rows = [
        ["#REF!"],
        ["ratio", "x", "u"],
        ["#DIV/0!", 1, 5, "#REF!"],
        [1, 2, None],
        [1, 3, "#N/A"],
        ["#DIV/0!", None, "#DIV/0!"],
        ["Total", 6, "#DIV/0!"],
    ]
    columns = read_readings(write(rows))
    np.testing.assert_array_equal([columns["x"], columns["u"]], [[1, 2, 3], [5, np.nan, np.nan]])
    with pytest.raises(InputError, match=r"cell A3\): '#N/A'"):
        read_readings(write([["x", "u"], [1, 2], ["#N/A", 3]]))


def with_stored_formula(cell):
    """Return a file whose cell B2 is replaced by the given XML."""
    with zipfile.ZipFile(xlsx([["x", "u"], [1, 7], [2, 3]]).path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    start = parts[sheet].index('<c r="B2"')
    end = parts[sheet].index("</c>", start)
    parts[sheet] = parts[sheet][:start] + cell + parts[sheet][end:]
    return write_archive("stored.xlsx", parts)


def test_a_stored_result_is_read_and_a_placeholder_is_not():
    assert read_readings(with_stored_formula('<c r="B2"><f>1+1</f><v>2</v>'))["u"][0] == 2
    assert np.isnan(read_readings(with_stored_formula('<c r="B2" t="str"><f>""</f><v></v>'))["u"][0])
    with pytest.raises(InputError, match=r"cell B2\): the formula has no stored value"):
        read_readings(with_stored_formula('<c r="B2"><f>1+1</f><v>0</v>'))


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([["x", "y", "k"], [0, 0, FORMULA], [0, 1, FORMULA]], "C2"),
        ([["#REF!", "#REF!"], [1, 2], [2, 3]], "A1"),
        ([[0, 1], [1, 2], [FORMULA, FORMULA]], "A3"),
    ],
)
def test_a_table_loses_no_row_or_column_to_errors(rows, cell):
    with pytest.raises(InputError, match=f"cell {cell}"):
        read_all_columns(xlsx(rows))


@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize("vertex", [[None, 2, "#REF!"], [None, FORMULA, FORMULA]])
def test_an_outline_loses_no_vertex_to_errors(row, vertex):
    rows = [[None, 0, 0], [None, 1, 0], [None, 1, 1], [None, 0, 1]]
    rows.insert(row, vertex)
    with pytest.raises(InputError, match=f"cell [BC]{row + 1}"):
        read_outline(xlsx(rows), ["x", "y"])


def test_an_error_among_time_stamps_is_named():
    with pytest.raises(InputError, match=r"cell A3\): '#REF!'"):
        read_readings(xlsx([["x", "u"], [datetime(2024, 5, 1), 1], ["#REF!", 2]]))


@pytest.mark.parametrize(("index", "letters"), [(0, "A"), (25, "Z"), (26, "AA"), (701, "ZZ"), (16383, "XFD")])
def test_the_names_of_columns(index, letters):
    assert (column_letters(index), column_index(letters)) == (letters, index)
