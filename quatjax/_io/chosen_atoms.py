"""Reads the chosen atoms of a run, a chunk at a time, whole across the box."""

import functools
from collections.abc import Iterator

import numpy as np

from quatjax._backends.native.threads import thread_count
from quatjax._io.trajectory import Files
from quatjax._structure.periodic import boxes
from quatjax._structure.periodic.joining import Joiner
from quatjax._structure.periodic.molecules import Frame

_CHUNK_BYTES = 1 << 22
# A chunk may grow to this size to give each thread a frame.
_LARGEST_CHUNK_BYTES = 1 << 25
# Of whole frames, so that Ctrl-C is heard soon even where few atoms are wanted.
_MOST_BYTES_PASSED = 1 << 30


class ChosenAtoms:
    """Reads `atoms`, in any order. If `whole`, molecules are made whole around the `fitted`."""

    def __init__(self, files: Files, atoms: np.ndarray, fitted: np.ndarray, whole: bool) -> None:
        self.files, self.atoms, self._fitted, self._whole = files, atoms, fitted, whole
        self.joiner: Joiner | None = None
        # np.unique would import numpy.ma, which is a noticeable part of a small job.
        self._plan(np.flatnonzero(np.bincount(atoms)))
        files.require(self._to_read)
        self.read(np.zeros(1, np.int64))

    def _plan(self, to_read: np.ndarray) -> None:
        self._to_read = to_read
        is_all = np.array_equal(to_read, self.atoms)
        self._places = None if is_all else np.searchsorted(to_read, self.atoms)

    def _plan_joining(self, frame: int) -> None:
        purpose = f"making molecules whole (skip it with {self.files.wording.no_whole})"
        topology = self.files.need_topology(purpose)
        xyz, cells = self.files.read(np.array([frame]), np.arange(len(topology)))
        self.joiner = Joiner(topology, Frame(xyz[0], cells[0]), self._to_read, self._fitted)
        self._plan(self.joiner.atoms)

    def read(self, frames: np.ndarray) -> np.ndarray:
        xyz, cells = self.files.read(frames, self._to_read)
        if self.joiner:
            self.joiner.join(xyz, cells)
        elif self._whole and cells.any() and (periodic := boxes.are_periodic(cells)).any():
            self._plan_joining(frames[periodic.argmax()])
            return self.read(frames)
        return xyz if self._places is None else xyz.take(self._places, 1)

    @functools.cached_property
    def chunk_size(self) -> int:
        frame_bytes = 12 * max(len(self._to_read), len(self.atoms))
        for_threads = min(2 * thread_count(), _LARGEST_CHUNK_BYTES // frame_bytes)
        size = max(_CHUNK_BYTES // (frame_bytes + 200), for_threads)
        return max(1, min(size, _MOST_BYTES_PASSED // (12 * self.files.atom_count)))

    def chunks(self, frames: range | np.ndarray, size: int | None = None) -> Iterator[np.ndarray]:
        size = size or self.chunk_size
        for start in range(0, len(frames), size):
            part = frames[start : start + size]
            if isinstance(part, range):
                part = np.arange(part.start, part.stop, part.step)
            yield self.read(part)
