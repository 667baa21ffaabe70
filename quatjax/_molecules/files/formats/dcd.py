"""DCD, from CHARMM, NAMD, OpenMM, LAMMPS, cpptraj and others.

Each frame holds Fortran records: perhaps a cell, then all x, all y and all z, and perhaps a fourth
axis. Where atoms are fixed, every frame but the first holds only the free ones.
"""

import numpy as np

from quatjax._molecules.files.binary import BinaryReader
from quatjax._molecules.files.formats import dcd_cell, dcd_header
from quatjax._molecules.files.readers import Frames, Reader, accept_unfinished, frames_of
from quatjax._molecules.files.staging import Source

_CELL_BYTES = 48
_SAMPLED_FRAMES = 5


class _Dcd(BinaryReader):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        with self.open() as file:
            self._header = header = dcd_header.read(file, self.size)
        self.atom_count = header.atoms
        self._first_bytes = self._frame_bytes(header.atoms)
        self._later_bytes = self._frame_bytes(self._stored(1))
        # The header's own count is wrong in unfinished and appended files.
        later, rest = divmod(self.size - header.size - self._first_bytes, self._later_bytes)
        count = max(0, later + 1)
        if self.size > header.size and (rest or not count):
            if count:
                # Bytes lost in the middle would also leave a rest.
                self._refuse_first_damaged(count)
            accept_unfinished(self.path, count)
        self.times = dcd_header.times(header, count, self.path)
        self._cell_reading = dcd_cell.NO_CELL
        if count and header.has_cell:
            sample = np.unique(np.linspace(0, count - 1, _SAMPLED_FRAMES).astype(np.int64))
            _, cells = self._read(sample[:1], np.zeros(1, np.int64))
            self._cell_reading = dcd_cell.reading(
                header, cells[0], self.path, lambda: self._read(sample, np.arange(header.atoms))
            )

    def _stored(self, frame: int) -> int:
        free = self._header.free
        return self._header.atoms if free is None or frame == 0 else len(free)

    def _records(self, atoms: int) -> list[int]:
        return [_CELL_BYTES] * self._header.has_cell + [4 * atoms] * self._header.axes

    def _frame_bytes(self, atoms: int) -> int:
        return sum(size + 2 * self._header.marker for size in self._records(atoms))

    def _refuse_first_damaged(self, count: int) -> None:
        atom = np.zeros(1, np.int64)
        try:
            self._read(np.array([count - 1]), atom)
        except ValueError:
            for start in range(0, count, 4096):
                self._read(np.arange(start, min(count, start + 4096)), atom)
            raise

    def _read_stored(
        self, frames: np.ndarray, stored: int, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reads the atoms at these places among the `stored` ones, and the six numbers of each
        cell.
        """
        header, sizes = self._header, np.array(self._records(stored))
        starts = np.cumsum(sizes + 2 * header.marker) - sizes - header.marker
        markers = np.stack([starts - header.marker, starts + sizes], 1).ravel()
        wanted = [
            (starts[header.has_cell :][:3] + 4 * places[:, None]).ravel(),
            starts[0] + np.arange(0, _CELL_BYTES * header.has_cell, 4),
            (markers[:, None] + np.arange(0, header.marker, 4)).ravel(),
        ]
        offsets = header.size + np.maximum(frames - 1, 0) * self._later_bytes
        offsets += (frames > 0) * self._first_bytes
        words = self.gather(frames, offsets, np.concatenate(wanted))
        xyz, cells, found = np.split(words, np.cumsum([len(part) for part in wanted[:2]]), 1)
        intact = (found.view(f"{header.order}u{header.marker}") == sizes.repeat(2)).all(1)
        if not intact.all():
            self.refuse_frame(frames[intact.argmin()])
        xyz = xyz.view(f"{header.order}f4").reshape(len(frames), len(places), 3)
        cells = cells.view(f"{header.order}f8") if header.has_cell else np.zeros((len(frames), 6))
        return xyz.astype(np.float32, copy=False), cells.astype(np.float64)

    def _read(self, frames: np.ndarray, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = self._header.free
        if free is None:
            return self._read_stored(frames, self.atom_count, atoms)
        first = self._read_stored(np.zeros(1, np.int64), self.atom_count, atoms)
        xyz, cells = (part.repeat(len(frames), 0) for part in first)
        later = np.flatnonzero(frames)
        if len(later):
            _, moving, places = np.intersect1d(atoms, free, return_indices=True)
            xyz[later[:, None], moving], cells[later] = self._read_stored(
                frames[later], len(free), places
            )
        return xyz, cells

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        xyz, cells = self._read(frames, atoms)
        return frames_of(xyz, self._cell_reading(cells))


def read_frames(source: Source) -> Reader:
    return _Dcd(source)
