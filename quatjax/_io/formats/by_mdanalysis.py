"""What the formats that MDAnalysis reads have in common."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quatjax._core.arrays import Array
from quatjax._core.extras import require
from quatjax._io.errors import refusing
from quatjax._io.readers import Frames, Reader, frames_of, no_times
from quatjax._io.topology import Topology, runs

if TYPE_CHECKING:
    from MDAnalysis.coordinates.base import ReaderBase


def parsed_topology(path: str | Path, parser: str, **facts: Array) -> Topology:
    """With only what the file says: the parsers themselves guess nothing."""
    with getattr(require(f"MDAnalysis.topology.{parser}"), parser)(str(path)) as file:
        parsed = file.parse()
    # A whole Universe would make an object of every bond and angle.
    residue = parsed.tt.atoms2residues(np.arange(parsed.n_atoms))
    segment = parsed.tt.residues2segments(residue)

    def column(name: str, index: Array = slice(None)) -> Array:
        return getattr(parsed, name).values[index] if hasattr(parsed, name) else None

    chain = segment
    if (molecule := column("molnums")) is not None:
        # One block of a TPR file holds all copies of a molecule. Each polymer is a chain.
        is_polymer = np.bincount(molecule)[molecule] > 1
        chain = runs(segment, np.where(is_polymer, molecule, -1)[residue])
    segments = column("segids", segment)
    return Topology(
        column("names"),
        column("resnames", residue),
        column("resids", residue),
        residue_key=residue,
        chain_key=chain,
        segment=None if segments is None else np.where(segments == "SYSTEM", "", segments),
        mass=column("masses"),
        bonds=parsed.bonds.values if hasattr(parsed, "bonds") else None,
        **{"element": column("elements"), **facts},
    )


class FrameByFrame(Reader):
    """For text files, which record no time. `file` is one of MDAnalysis's readers."""

    def __init__(
        self,
        path: Path,
        file: "ReaderBase",
        count: int,
        topology: Topology | None,
        boxes: np.ndarray | None = None,
    ) -> None:
        self.path, self.topology, self._boxes = path, topology, boxes
        # Finding the frames takes a pass over the file, so the reader is kept.
        self._file = file
        self.times, self.atom_count = no_times(count), file.n_atoms
        # Counting the frames also finds where they start.
        if file.n_frames < count:
            raise EOFError("it ends early")
        self._file.close()

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        xyz = []
        self._file._reopen()
        try:
            for frame in frames.tolist():
                with refusing(f"frame {frame} of {self.path} is damaged"):
                    xyz.append(self._file[frame].positions[atoms])
        finally:
            self._file.close()
        return frames_of(np.array(xyz), None if self._boxes is None else self._boxes[frames])
