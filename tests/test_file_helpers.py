"""Text is read in any common encoding, and files are written atomically."""

import json

import numpy as np
import pytest

from rfpinn.errors import InputError
from rfpinn.files import atomic_write, escape_csv_formula, read_text, strict_json


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_decoded_and_its_line_endings_become_newlines(tmp_path, encoding):
    path = tmp_path / "table.csv"
    path.write_bytes("T [°C]\r\n1\r2\n\x1a".encode(encoding))
    assert read_text(path, 100) == "T [°C]\n1\n2\n"


@pytest.mark.parametrize(
    ("data", "message"), [(b"x" * 11, "larger than"), (b"abcd\0efgh", "not a text file")]
)
def test_a_large_or_binary_file_is_refused(tmp_path, data, message):
    path = tmp_path / "table.csv"
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(path, 10)


def test_a_failed_write_leaves_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "result.json"
    path.write_text("old")
    with pytest.raises(OSError, match="result.json"), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_json_has_no_nan_and_spells_out_complex_numbers():
    text = strict_json({"values": np.array([1.0, np.nan]), "pair": (complex(2, np.inf), "é")})
    assert json.loads(text) == {"values": [1.0, None], "pair": [{"re": 2.0, "im": None}, "é"]}


def test_only_cells_that_look_like_formulas_are_escaped():
    assert [escape_csv_formula(cell) for cell in [" =1+1", "-x", "x-1", ""]] == ["' =1+1", "'-x", "x-1", ""]
