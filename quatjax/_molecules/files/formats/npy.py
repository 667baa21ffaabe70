"""NumPy's own files, of shape (frames, atoms, 3) or (atoms, 3), in ångström."""

import numpy as np

from quatjax._molecules.files.binary import BinaryReader
from quatjax._molecules.files.readers import Frames, Reader, frames_of, no_times
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal


class _Npy(BinaryReader):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        # Mapping reads the header and checks the size, and touches no data.
        array = np.lib.format.open_memmap(self._unpacked, "r")
        shape = (1, *array.shape) if array.shape[1:] == (3,) else array.shape
        if len(shape) != 3 or shape[2] != 3 or array.dtype.kind not in "fiu":
            came = f"{array.dtype} of shape {array.shape}"
            raise Refusal(f"{self.path} holds {came}; expected real numbers, (frames, atoms, 3)")
        self.times, self.atom_count = no_times(shape[0]), shape[1]
        self._type, self._start = array.dtype, array.offset
        self._in_words = array.flags.c_contiguous and array.itemsize % 4 == 0

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        atom_bytes = 3 * self._type.itemsize
        if self._in_words:
            places = (atom_bytes * atoms[:, None] + np.arange(0, atom_bytes, 4)).ravel()
            offsets = self._start + frames * (atom_bytes * self.atom_count)
            xyz = self.gather(frames, offsets, places).view(self._type)
            return frames_of(xyz.reshape(len(frames), -1, 3))
        if self._unpacked.stat().st_size < self.size:
            self.refuse_frame(frames[-1])
        # Mapped anew for each chunk, so that the pages already read leave the process's memory.
        mapped = np.lib.format.open_memmap(self._unpacked, "r")
        array = mapped[None] if mapped.ndim == 2 else mapped
        return frames_of(np.ascontiguousarray(array[frames[:, None], atoms]))


def read_frames(source: Source) -> Reader:
    return _Npy(source)
