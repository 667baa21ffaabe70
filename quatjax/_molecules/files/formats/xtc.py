"""Reads GROMACS's XTC files. _native/formats/xtc.cc describes and decodes it."""

import re
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from quatjax._molecules import native
from quatjax._molecules.files.binary import BinaryReader, refuse_other_atoms
from quatjax._molecules.files.errors import refusing
from quatjax._molecules.files.readers import Frames, Reader, frames_of
from quatjax._molecules.files.staging import Source
from quatjax._system.concurrency import ONE_AT_A_TIME
from quatjax._system.extras import require
from quatjax._system.threads import thread_count

_MAGIC_NUMBERS = (struct.pack(">i", 1995), struct.pack(">i", 2023))
# Python gets to handle Ctrl-C after each such run of frames.
_LISTED_AT_ONCE = 1 << 14


def _atom_count(header: bytes) -> int | None:
    if len(header) < 56 or header[:4] not in _MAGIC_NUMBERS or header[4:8] != header[52:56]:
        return None
    return int.from_bytes(header[4:8], "big", signed=True)


class _Xtc(BinaryReader):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.atom_count = _atom_count(source.head) or 0
        if self.atom_count <= 0:
            raise ValueError("it does not start with a frame")
        with self.open() as file:
            ends, times = map(np.concatenate, zip(*self._list_frames(file)))
            self._offsets, self.times = np.append(0, ends), times.astype(np.float64)
            file.seek(self._offsets[-1])
            following = _atom_count(file.read(56))
        if following not in (None, self.atom_count):
            refuse_other_atoms(self.path, len(self), following or 0, self.atom_count)
        count = re.escape(source.head[4:8])
        header = re.compile(b"(%s|%s)%s.{44}%s" % (*_MAGIC_NUMBERS, count, count), re.DOTALL)

        def find_header(data: bytes) -> int:
            return found.start() if (found := header.search(data)) else -1

        last_start, end = self._offsets[[max(0, len(self) - 1), -1]].tolist()
        self.settle_rest(len(self), last_start, end, find_header)

    def _list_frames(self, file: IO[bytes]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of whole frames: where each ends, and its time."""
        compiled = native.module()
        assert compiled is not None
        start, count = 0, _LISTED_AT_ONCE
        while count == _LISTED_AT_ONCE:
            offsets, times = np.full(count + 1, start, np.int64), np.empty(count, np.float32)
            count = compiled.list_xtc(file.fileno(), self.size, self.atom_count, offsets, times)
            yield offsets[1 : count + 1], times[:count]
            start = offsets[count]

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        compiled = native.module()
        assert compiled is not None
        out = frames_of(np.empty((len(frames), len(atoms), 3), np.float32))
        with self.open() as file:
            whole = file.fileno(), self.size, self.atom_count
            wanted = self._offsets[frames], np.ascontiguousarray(atoms)
            failed = compiled.read_xtc(*whole, *wanted, *out, thread_count())
        if failed >= 0:
            self.refuse_frame(frames[failed])
        return out


class _XtcByMdtraj(_Xtc):
    """Where the native code is not built."""

    def _list_frames(self, file: IO[bytes]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        ends, times = [0], []
        while _atom_count(header := file.read(92)) == self.atom_count:
            packed = 92 + (int.from_bytes(header[88:], "big") + 3) // 4 * 4
            end = ends[-1] + (packed if self.atom_count > 9 else 56 + 12 * self.atom_count)
            if end > self.size:
                break
            ends.append(file.seek(end))
            times.append(struct.unpack_from(">f", header, 12)[0])
        yield np.array(ends[1:], np.int64), np.array(times)

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        open_xtc, parts = require("mdtraj.formats").XTCTrajectoryFile, []
        with ONE_AT_A_TIME, open_xtc(self.source.ascii_name()) as file:
            file.offsets = self._offsets[:-1]
            for frame in frames:
                with refusing(f"frame {frame} of {self.path} is damaged"):
                    file.seek(frame)
                    xyz, _, _, box = file.read(1)
                    parts.append((xyz[0, atoms], np.zeros((3, 3)) if box is None else box[0]))
        return frames_of(*(10 * np.array(part) for part in zip(*parts)))


def read_frames(source: Source) -> Reader:
    return (_XtcByMdtraj if native.module() is None else _Xtc)(source)
