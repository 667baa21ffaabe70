"""Defines what every file of frames offers, whatever its format."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import counted, notify
from quatjax._molecules.structure.topology import Topology

_TIME = re.compile(r"\bt= *([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)")


class Frames(NamedTuple):
    xyz: np.ndarray  # (frames, atoms, 3), float32, in ångström
    boxes: np.ndarray  # (frames, 3, 3), a vector in each row; zero where the file has none


class OwnColumns(NamedTuple):
    """Holds what may differ between the models of one run, beside their positions."""

    residue_name: np.ndarray
    occupancy: np.ndarray | None = None
    b_factor: np.ndarray | None = None


def frames_of(xyz: np.ndarray, boxes: np.ndarray | None = None) -> Frames:
    boxes = np.zeros((len(xyz), 3, 3), np.float32) if boxes is None else boxes
    with np.errstate(over="ignore", invalid="ignore"):
        return Frames(np.asarray(xyz, np.float32), np.ascontiguousarray(boxes, np.float32))


class Reader:
    """`topology` is None unless the file has one of its own. No reader holds its file open."""

    path: Path
    source: Source
    atom_count: int
    times: np.ndarray  # of each frame, in picoseconds; NaN where the file has none
    topology: Topology | None = None
    # Where it is given and equal for two readers, so are their atoms, and no topology need be made.
    labels: bytes | None = None
    first_frame = 0  # its number in the file
    # Whether it only knows where the frames lie in the file, and so can go to another process.
    is_an_index = False
    # Each pose's title and data fields, as they stand in an SDF file.
    annotations: Sequence[tuple[str, str]] | None = None

    def __len__(self) -> int:
        return len(self.times)

    def has_topology(self) -> bool:
        return self.topology is not None

    def parts(self) -> Sequence["Reader"]:
        """Gives a reader for each run of frames that list the same atoms in the same order."""
        return [self]

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        """Returns new arrays, with each frame contiguous. `atoms` ascend."""
        raise NotImplementedError

    def shifts_to_locations(self, frame: int) -> list[np.ndarray]:
        """Gives the `(atoms, 3)` shifts from the first location to each alternate one."""
        return []

    def own_columns(self, frame: int, atoms: np.ndarray) -> OwnColumns | None:
        """Gives a frame's own columns, or None unless the file names the atoms."""
        if self.topology is None or not self.topology.has_names:
            return None
        return OwnColumns(self.topology.residue_name[atoms])


class InMemory(Reader):
    def __init__(
        self,
        path: Path,
        frames: Frames,
        times: np.ndarray | None = None,
        topology: Topology | None = None,
        annotations: Sequence[tuple[str, str]] | None = None,
    ) -> None:
        self.path, self.topology, self._frames = path, topology, frames
        self.annotations = annotations
        self.times = no_times(len(frames.xyz)) if times is None else times
        self.atom_count = frames.xyz.shape[1]

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        return Frames(self._frames.xyz[frames].take(atoms, 1), self._frames.boxes[frames])


class _Parts(Reader):
    """It cannot be read as a whole, since an index means another atom in each part."""

    def __init__(self, parts: Sequence[Reader]) -> None:
        self._parts, self.path, self.topology = parts, parts[0].path, parts[0].topology
        self.times, self.atom_count = np.concatenate([x.times for x in parts]), parts[0].atom_count
        for before, part in itertools.pairwise(parts):
            part.first_frame = before.first_frame + len(before)

    def parts(self) -> Sequence[Reader]:
        return self._parts


def in_parts(parts: Sequence[Reader]) -> Reader:
    return parts[0] if len(parts) == 1 else _Parts(parts)


def time_in(title: str) -> float:
    """GROMACS writes it into the titles of GRO and PDB files."""
    found = _TIME.findall(title)
    return float(found[-1]) if found else np.nan


def no_times(count: int) -> np.ndarray:
    return np.full(count, np.nan)


def accept_unfinished(path: Path, whole_frames: int) -> None:
    if not whole_frames:
        raise EOFError("it ends inside its first frame")
    notify(
        f"{path} ends inside a frame, as an unfinished or truncated run does; "
        f"using its {counted(whole_frames, 'whole frame')}"
    )
