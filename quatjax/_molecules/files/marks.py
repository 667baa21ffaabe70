"""Tells a file that has changed from one that has only grown, as a running simulation's does."""

import os
import zlib
from collections.abc import Iterable, Sequence

from quatjax._molecules.structure.notices import Refusal

_BLOCK = 4096
# A run's files are compared whole up to this size, and beyond it in evenly spread blocks.
_MOST_BYTES, _FEWEST_BLOCKS = 1 << 25, 16
# DCD and NetCDF files count their frames within so many first bytes.
_HEADER = 128
# A mark holds a file's path, its size, and a checksum of that many bytes.
Mark = tuple[str, int, int]


def stamp(path: str) -> tuple[int, int]:
    found = os.stat(path)
    return found.st_size, found.st_mtime_ns


def changed(path: str) -> Refusal:
    return Refusal(f"{path} has changed since the trajectory was opened; open it again")


def blocks_for_each(files: int) -> int:
    return max(_FEWEST_BLOCKS, _MOST_BYTES // _BLOCK // files)


def checksum(path: str, size: int, blocks: int) -> int:
    """Sums the end of the first `size` bytes, and before that so many further blocks."""
    with open(path, "rb") as file:
        head, end, total = file.read(8), max(0, size - _BLOCK), 0
        first = _HEADER if blocks and (head[:3] == b"CDF" or head[4:] == b"CORD") else 0
        # An HDF5 file also changes in its middle as it grows.
        if blocks and not head.startswith(b"\x89HDF"):
            for start in range(first, end, max(_BLOCK, end // blocks)):
                file.seek(start)
                total = zlib.crc32(file.read(_BLOCK), total)
        return zlib.crc32(file.read(max(0, size - file.seek(max(first, end)))), total)


class Watch:
    """Reads a file again only if its size or its time has changed."""

    def __init__(self, marks: Sequence[Mark], blocks: int) -> None:
        self._marks = {path: (size, total) for path, size, total in marks}
        self._blocks, self._sound = blocks, dict[str, tuple[int, int]]()

    def require_unchanged(self, paths: Iterable[str] | None = None) -> None:
        for path in self._marks if paths is None else paths:
            if path in self._marks and (now := stamp(path)) != self._sound.get(path):
                size, total = self._marks[path]
                if checksum(path, size, self._blocks) != total:
                    raise changed(path)
                self._sound[path] = now
