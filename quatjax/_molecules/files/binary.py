"""Positioned reads for DCD, TRR and XTC. Unlike a memory map, they survive a file that shrinks."""

from collections.abc import Callable
from pathlib import Path
from typing import IO, NoReturn

import numpy as np

from quatjax._molecules import native
from quatjax._molecules.files.readers import Reader, accept_unfinished
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal
from quatjax._system.threads import thread_count

_BLOCK_BYTES = 1 << 20


class BinaryReader(Reader):
    is_an_index = True

    def __init__(self, source: Source) -> None:
        self.path, self.source = source.path, source
        self.size = self._unpacked.stat().st_size

    @property
    def _unpacked(self) -> Path:
        return self.source.unpacked()

    def open(self) -> IO[bytes]:
        return open(self._unpacked, "rb", buffering=0)

    def refuse_frame(self, frame: int) -> NoReturn:
        if self._unpacked.stat().st_size < self.size:
            raise Refusal(f"{self.path} shrank while it was read; frame {frame} is gone")
        raise Refusal(f"frame {frame} of {self.path} is damaged")

    def gather(self, frames: np.ndarray, offsets: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Reads the 4-byte words at `places` from each frame's offset on, as if they
        were float32.
        """
        words = np.empty((len(offsets), len(places)), np.float32)
        compiled = native.module()
        with self.open() as file:
            if compiled is None:
                failed = _gather_in_numpy(file, offsets, places, words)
            else:
                failed = compiled.gather(file.fileno(), offsets, places, words, thread_count())
        if failed >= 0:
            self.refuse_frame(frames[failed])
        return words

    def settle_rest(
        self, frames: int, last_start: int, end: int, find_header: Callable[[bytes], int]
    ) -> None:
        """Bytes after the last whole frame are an unfinished one, unless another frame follows."""
        if end == self.size:
            return
        with self.open() as file:
            for start, damaged in ((last_start + 1, frames - 1), (end + 1, frames)):
                stop = end if damaged < frames else self.size
                for offset in range(start, stop, _BLOCK_BYTES):
                    file.seek(offset)
                    found = find_header(file.read(_BLOCK_BYTES + 64))
                    if found >= 0 and offset + found < stop:
                        self.refuse_frame(damaged)
        accept_unfinished(self.path, frames)


def _gather_in_numpy(
    file: IO[bytes], offsets: np.ndarray, places: np.ndarray, words: np.ndarray
) -> int:
    first, size = places.min(), np.ptp(places) + 4
    for frame, offset in enumerate(offsets):
        file.seek(offset + first)
        data = file.read(size)
        if len(data) < size:
            return frame
        words[frame] = np.frombuffer(data, np.float32)[(places - first) // 4]
    return -1


def refuse_other_atoms(path: Path, frame: int, found: int, expected: int) -> NoReturn:
    raise Refusal(f"frame {frame} of {path} has {found} atoms, but those before have {expected}")
