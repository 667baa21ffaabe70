"""mdtraj's own HDF5 files, which are in nanometres and picoseconds."""

import numpy as np

from quatjax._molecules.files.errors import damaged
from quatjax._molecules.files.readers import Frames, Reader, frames_of, no_times
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import ONE_AT_A_TIME
from quatjax._system.extras import require


class _Hdf5(Reader):
    is_an_index = True

    def __init__(self, source: Source) -> None:
        require("tables")
        self.path, self.source = source.path, source
        with require("mdtraj.formats").HDF5TrajectoryFile(source.ascii_name()) as file:
            count, self.atom_count, _ = map(int, file.root.coordinates.shape)
            self.times = file.root.time[:].astype(float) if "time" in file.root else no_times(count)
            theirs = file.topology
        if theirs is not None:
            atoms = list(theirs.atoms)
            self.topology = Topology(
                [atom.name for atom in atoms],
                [atom.residue.name for atom in atoms],
                [atom.residue.resSeq for atom in atoms],
                residue_key=[atom.residue.index for atom in atoms],
                chain_key=[atom.residue.chain.index for atom in atoms],
                chain=[(atom.residue.chain.chain_id or "").strip() for atom in atoms],
                segment=[atom.segment_id for atom in atoms],
                element=[atom.element.symbol if atom.element else "" for atom in atoms],
                bonds=[(first.index, second.index) for first, second in theirs.bonds],
            )

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        open_file, parts = require("mdtraj.formats").HDF5TrajectoryFile, []
        with ONE_AT_A_TIME, damaged(self.path, "h5"), open_file(self.source.ascii_name()) as file:
            for frame in frames.tolist():
                file.seek(frame)
                read = file.read(1)
                cell = np.zeros((1, 3, 3))
                if read.cell_lengths is not None and read.cell_angles is not None:
                    cell = boxes.from_lengths_and_angles(read.cell_lengths, read.cell_angles)
                parts.append((read.coordinates[:, atoms], cell))
        return frames_of(*(10 * np.concatenate(part) for part in zip(*parts)))


def read_frames(source: Source) -> Reader:
    return _Hdf5(source)
