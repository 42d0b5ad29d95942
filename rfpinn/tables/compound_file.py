"""This module reads a stream from a compound file, the container of an `.xls` workbook ([MS-CFB]).

Such a file is a small file system. It is divided into sectors, and a file allocation table (FAT) links the sectors of
each stream into a chain. Short streams lie in the smaller sectors of one common stream, which has a FAT of its own.
A number beyond the last sector marks the end of a chain.
"""

from __future__ import annotations

import struct
from collections.abc import Container, Iterator, Sequence

_HEADER = struct.Struct("<30xHH14xI4xII4xI4x109I")
"""The header gives the binary logarithms of the two sector sizes, the start of the directory, the length below which
a stream is short, the starts of the short streams' FAT and of the list of FAT sectors, and the first of those sectors."""

_DIRECTORY_ENTRY = struct.Struct("<64sH50xII4x")
"""An entry gives a name, the name's length in bytes, and the first sector and the length of its stream."""


def read_stream(data: bytes, names: Container[str]) -> bytes:
    """Return the first stream whose name, in lower case, is one of `names`. A damaged file raises a `ValueError`."""
    shift, short_shift, directory_start, cutoff, short_fat_start, list_start, *fat_sectors = (
        _HEADER.unpack_from(data)
    )
    sectors = _split(data, 1 << shift)[1:]  # The header fills the first sector.

    for _ in sectors:
        if list_start >= len(sectors):
            break
        *more_sectors, list_start = _integers(sectors[list_start])
        fat_sectors += more_sectors
    fat = _integers(b"".join(sectors[index] for index in fat_sectors if index < len(sectors)))

    directory = b"".join(_chain(sectors, fat, directory_start))
    entries = list(
        _DIRECTORY_ENTRY.iter_unpack(directory[: len(directory) - len(directory) % _DIRECTORY_ENTRY.size])
    )
    for name, name_length, start, length in entries:
        if name[:name_length].decode("utf-16-le", "replace").rstrip("\0").lower() not in names:
            continue
        if length < cutoff:
            _, _, common_start, _ = entries[0]
            short_fat = _integers(b"".join(_chain(sectors, fat, short_fat_start)))
            short_sectors = _split(b"".join(_chain(sectors, fat, common_start)), 1 << short_shift)
            return b"".join(_chain(short_sectors, short_fat, start))[:length]
        return b"".join(_chain(sectors, fat, start))[:length]
    raise ValueError("it holds no workbook")


def _split(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def _integers(data: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(data) // 4}I", data)


def _chain(sectors: Sequence[bytes], fat: Sequence[int], index: int) -> Iterator[bytes]:
    """Yield the sectors of the chain that starts at `index`. No chain is longer than the file, so a loop ends too."""
    for _ in sectors:
        if index >= min(len(sectors), len(fat)):
            return
        yield sectors[index]
        index = fat[index]
