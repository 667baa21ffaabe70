"""Reads GROMACS's TRR files.

Each frame has a big-endian header, which gives the size in bytes of each block that follows: box,
virial, pressure, positions, velocities and forces. Any block may be absent from any frame.
"""

import array
import struct
from typing import NamedTuple

import numpy as np

from quatjax._molecules.files.binary import BinaryReader, refuse_other_atoms
from quatjax._molecules.files.readers import Frames, Reader, frames_of
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal

_SIGNATURE = struct.pack(">3i12s", 1993, 13, 12, b"GMX_trn_file")
# After the signature: two unused sizes, three matrices, two unused, three blocks of atoms, the
# number of atoms, the step and one unused. The time and lambda follow, as real numbers.
_SIZES = struct.Struct(">8x3i8x3ii8x")
_BEFORE_TIME = len(_SIGNATURE) + _SIZES.size


class _Header(NamedTuple):
    atoms: int
    real: int  # the size of a real number: 4 or 8
    time: float
    box: int  # offsets within the frame, or 0 where the block is absent
    positions: int
    size: int


def _header(data: bytes) -> _Header | None:
    if len(data) < _BEFORE_TIME + 8 or not data.startswith(_SIGNATURE):
        return None
    *blocks, atoms = _SIZES.unpack_from(data, len(_SIGNATURE))
    numbers = [9] * 3 + [3 * atoms] * 3
    for real, code in ((4, ">f"), (8, ">d")):
        if atoms > 0 and any(blocks) and all(b in (0, n * real) for b, n in zip(blocks, numbers)):
            start, time = _BEFORE_TIME + 2 * real, struct.unpack_from(code, data, _BEFORE_TIME)[0]
            positions = blocks[3] and start + sum(blocks[:3])
            return _Header(atoms, real, time, blocks[0] and start, positions, start + sum(blocks))
    return None


class _Trr(BinaryReader):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        first = _header(source.head)
        if first is None:
            raise ValueError("it does not start with a frame")
        self.atom_count = first.atoms
        # For each frame with positions: its start, and which of the `_layouts` it has.
        starts, layouts, times = array.array("q"), array.array("q"), array.array("d")
        known: dict[tuple[int, int, int], int] = {}
        start = end = 0
        with self.open() as file:
            while (header := _header(file.read(_BEFORE_TIME + 8))) is not None:
                if header.atoms != first.atoms:
                    refuse_other_atoms(self.path, len(times), header.atoms, first.atoms)
                if end + header.size > self.size:
                    break
                start, end = end, file.seek(end + header.size)
                if header.positions:
                    layout = header.real, header.box, header.positions
                    layouts.append(known.setdefault(layout, len(known)))
                    starts.append(start)
                    times.append(header.time)
        self._starts, self._layout, self.times = map(np.array, (starts, layouts, times))
        self._layouts = list(known)
        self.settle_rest(len(self), start, end, lambda data: data.find(_SIGNATURE))
        if not len(self):
            raise Refusal(f"{self.path} holds velocities or forces, but no positions")

    @np.errstate(all="ignore")
    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        out = frames_of(np.empty((len(frames), len(atoms), 3), np.float32))
        for layout in np.unique(self._layout[frames]):
            real, box, positions = self._layouts[layout]
            alike = self._layout[frames] == layout
            places = [
                (positions + 3 * real * atoms[:, None] + np.arange(0, 3 * real, 4)).ravel(),
                box + np.arange(0, 9 * real if box else 0, 4),
            ]
            words = self.gather(frames[alike], self._starts[frames[alike]], np.concatenate(places))
            vectors = 10 * words.view(f">f{real}").reshape(len(words), -1, 3)
            out.xyz[alike] = vectors[:, : len(atoms)]
            if box:
                out.boxes[alike] = vectors[:, len(atoms) :]
        return out


def read_frames(source: Source) -> Reader:
    return _Trr(source)
