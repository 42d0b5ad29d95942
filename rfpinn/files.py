"""This module reads text files in any common encoding, and writes files atomically.

It also prepares values for the JSON and CSV files that other programs will open.
"""

from __future__ import annotations

import codecs
import errno
import json
import math
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rfpinn.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""Each mark identifies an encoding. UTF-32 comes first, because its little-endian mark begins with UTF-16's."""

_WESTERN_CODE_PAGE = "cp1252"
"""Text that is not Unicode is read in the Western European code page of Windows, unless another is detected."""

_CODE_PAGES = [_WESTERN_CODE_PAGE, "cp1253", "cp1251", "cp1250", "gb18030", "cp932"]
"""The detector chooses among Western, Greek, Cyrillic, Central European, Chinese and Japanese code pages."""

_SAMPLE_BYTES = 4096
"""This many leading bytes are examined to recognise UTF-16 that has no byte order mark."""

_UTF16_ZERO_FRACTION = 1 / 4
"""Text with a larger fraction of zero bytes is taken as UTF-16, in which half of ASCII text's bytes are zero."""

_DOS_END_OF_FILE = "\x1a"
"""Some DOS programs end a text file with this character, Ctrl-Z."""

_FULL_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""These error numbers say that a disk, a quota or a limit on the size of files leaves no room."""

_FORMULA_PREFIXES = ("=", "+", "-", "@")
"""A spreadsheet evaluates a cell that starts with one of these characters."""


def read_text(path: Path, max_bytes: int) -> str:
    """Return a file's text, with every kind of line ending turned into a newline.

    The encoding is detected. An InputError reports a file that is unreadable, too large or not text.
    """
    data = _read_bytes(path, max_bytes)
    try:
        text = _decode(data)
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file in a known encoding; save it as UTF-8 text")
    text = text.replace("\N{BYTE ORDER MARK}", "").rstrip(_DOS_END_OF_FILE)
    return re.sub(r"\r+\n|\r", "\n", text)


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file")
        with path.open("rb") as file:
            # One byte beyond the limit is enough to tell that the file exceeds it.
            data = file.read(min(path.stat().st_size, max_bytes) + 1)
    except InputError:  # An InputError is also a ValueError, which the next clause would reword.
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB")
    return data


def _decode(data: bytes) -> str:
    """Decode by the byte order mark if there is one, else as UTF-16, as UTF-8 or in a legacy code page."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)

    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) > _UTF16_ZERO_FRACTION * len(sample):
        # The zero is the high byte of an ASCII character, which comes second in little-endian order.
        is_little_endian = sample[1::2].count(0) > sample[::2].count(0)
        return data.decode("utf-16-le" if is_little_endian else "utf-16-be")

    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode(_guess_code_page(data), errors="replace")


def _guess_code_page(data: bytes) -> str:
    """Return the likeliest legacy encoding of text that is not valid UTF-8.

    Detectors are unreliable on isolated non-ASCII bytes, which are nearly always Western accents or unit
    symbols. The detector is therefore consulted only if three such bytes occur in a row.
    """
    if not re.search(rb"[\x80-\xff]{3}", data):
        return _WESTERN_CODE_PAGE
    from charset_normalizer import from_bytes

    match = from_bytes(data, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match else _WESTERN_CODE_PAGE


def read_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or an empty dict if the file is missing or holds anything else."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` when the `with` block succeeds.

    The temporary file is hidden, lies in the same folder, and is flushed to disk before it is renamed, so
    nobody ever sees a partly written file at `path`. On failure it is removed and `path` stays as it was.
    An OSError names `path`, since the temporary name would mean nothing to the user.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    """Write the text atomically, as UTF-8, and leave its line endings as they are on every platform."""
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def require_writable(folder: Path) -> None:
    """Create the folder if necessary, and raise an InputError unless a byte can really be written in it.

    A full disk is no mistake in the input, so it raises an OSError.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"?")
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and error.errno in _FULL_DISK_ERRORS:
            raise OSError(error.errno, error.strerror, str(folder)) from None
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot write to the folder {folder}: {reason}") from None


def strict_json(value: Any, indent: int | None = None) -> str:
    """Serialise a value as standard JSON, which any parser accepts.

    NaN and infinity become null, an array becomes a list, and a complex number becomes {"re": ..., "im": ...}.
    """
    return json.dumps(_to_json_types(value), indent=indent, allow_nan=False, ensure_ascii=False)


def _to_json_types(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(item) for item in value]
    if hasattr(value, "tolist"):
        return _to_json_types(value.tolist())
    if isinstance(value, complex):
        return _to_json_types({"re": value.real, "im": value.imag})
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def escape_csv_formula(cell: str) -> str:
    """Put an apostrophe before a text cell that a spreadsheet would otherwise evaluate as a formula."""
    if cell.lstrip().startswith(_FORMULA_PREFIXES):
        return f"'{cell}"
    return cell
