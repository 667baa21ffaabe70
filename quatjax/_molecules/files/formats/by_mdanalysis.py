"""Holds what the formats that MDAnalysis reads have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quatjax._for_molecules import Array
from quatjax._molecules.files.errors import refusing
from quatjax._molecules.files.readers import Frames, Reader, frames_of, no_times
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import Topology, runs
from quatjax._system.concurrency import ONE_AT_A_TIME
from quatjax._system.extras import require

if TYPE_CHECKING:
    from MDAnalysis.coordinates.base import ReaderBase


def parsed_topology(
    path: str | Path, parser: str, options: dict[str, str] | None = None, **facts: Array
) -> Topology:
    """With only what the file says: the parsers themselves guess nothing.

    `parser` is a module of MDAnalysis.topology, and then its class if that has another name.
    """
    module, _, name = parser.partition(".")
    with getattr(require(f"MDAnalysis.topology.{module}"), name or module)(str(path)) as file:
        parsed = file.parse(**options or {})
    # A whole Universe would make an object of every bond and angle.
    residue = parsed.tt.atoms2residues(np.arange(parsed.n_atoms))
    segment = parsed.tt.residues2segments(residue)

    def column(name: str, index: Array = slice(None)) -> Array:
        return getattr(parsed, name).values[index] if hasattr(parsed, name) else None

    chain, labels = segment, column("chainIDs")
    if (molecule := column("molnums")) is not None:
        # One block of a TPR file holds all copies of a molecule. Each polymer is a chain.
        is_polymer = np.bincount(molecule)[molecule] > 1
        chain, labels = runs(segment, np.where(is_polymer, molecule, -1)[residue]), None
    elif labels is not None:
        chain = runs(segment, labels)
    segments = column("segids", segment)
    read = {
        "insertion": column("icodes", residue),
        "chain": labels,
        "segment": None if segments is None else np.where(segments == "SYSTEM", "", segments),
        "mass": column("masses"),
        "bonds": list(parsed.bonds.values) if hasattr(parsed, "bonds") else None,
        "element": column("elements"),
    }
    return Topology(
        column("names" if hasattr(parsed, "names") else "types"),
        column("resnames", residue),
        column("resids", residue),
        residue_key=residue,
        chain_key=chain,
        **read | facts,
    )


def box_of(dimensions: np.ndarray) -> np.ndarray:
    return boxes.from_lengths_and_angles(dimensions[None, :3], dimensions[None, 3:])[0]


class FrameByFrame(Reader):
    """`file` is one of MDAnalysis's readers. `box` converts its boxes, unless `cells` has them."""

    def __init__(
        self,
        path: Path,
        file: "ReaderBase",
        count: int,
        topology: Topology | None,
        cells: np.ndarray | None = None,
        box: Callable[[np.ndarray], np.ndarray] | None = box_of,
    ) -> None:
        self.path, self.topology, self._cells, self._box = path, topology, cells, box
        # Finding the frames takes a pass over the file, so the reader is kept.
        self._file = file
        self.times, self.atom_count = no_times(count), int(file.n_atoms)
        # Counting the frames also finds where they start.
        if file.n_frames < count:
            raise EOFError("it ends early")
        self._file.close()

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        with ONE_AT_A_TIME:
            return self._read(frames, atoms)

    def _read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        xyz, cells = [], np.zeros((len(frames), 3, 3))
        with refusing(f"cannot open {self.path} again"):
            self._file._reopen()
        try:
            for row, frame in enumerate(frames.tolist()):
                where = f"frame {self.first_frame + frame} of {self.path}"
                with refusing(f"{where} is damaged, or of a kind that MDAnalysis does not read"):
                    step = self._file[frame]
                    xyz.append(step.positions[atoms])
                    if self._box and step.dimensions is not None:
                        cells[row] = self._box(step.dimensions)
        finally:
            self._file.close()
        return frames_of(np.array(xyz), cells if self._cells is None else self._cells[frames])
