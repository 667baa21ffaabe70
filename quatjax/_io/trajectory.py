"""Several files as one run of frames, and the reading of chosen atoms from it."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from quatjax._backends.native.threads import thread_count
from quatjax._io import boxes, selection
from quatjax._io.errors import Refusal, listed, notify
from quatjax._io.index_groups import IndexGroups
from quatjax._io.joining import Joiner
from quatjax._io.molecules import Frame
from quatjax._io.readers import Frames, Reader
from quatjax._io.topology import Topology

_CHUNK_BYTES = 1 << 22
# A chunk may grow to this size to give each thread a frame.
_LARGEST_CHUNK_BYTES = 1 << 25
# Of whole frames, so that Ctrl-C is heard soon even where few atoms are wanted.
_MOST_BYTES_PASSED = 1 << 30
# Beyond this a square leaves the range of float32.
_HUGE = 1e15


class Wording(NamedTuple):
    """How the user gives a topology, and switches the box off."""

    top: str = "--top"
    no_whole: str = "--no-whole"


class Files:
    def __init__(
        self, readers: Sequence[Reader], topology: Topology | None, origin: Path, wording: Wording
    ) -> None:
        """`origin` is the file that `topology` came from."""
        self.readers, self.topology, self.origin, self.wording = readers, topology, origin, wording
        self.atom_count = readers[0].atom_count if topology is None else len(topology)
        for reader in readers:
            if reader.atom_count != self.atom_count:
                other = origin if topology is None else f"the topology {origin}"
                raise Refusal(
                    f"{reader.path} has {reader.atom_count} atoms, but {other} has "
                    f"{self.atom_count}{self._advice_on_subset(reader.atom_count)}"
                )
        self._starts = np.cumsum([0, *map(len, readers)])
        self.times = np.concatenate([reader.times for reader in readers])
        self._notice_repeats()

    def __len__(self) -> int:
        return len(self.times)

    def _advice_on_subset(self, count: int) -> str:
        if self.topology is None or count > self.atom_count:
            return ""
        kind = self.topology.kind
        parts = {
            "the protein": kind == "protein",
            "everything but water": kind != "water",
            "everything but water and ions": (kind != "water") & (kind != "ion"),
        }
        perhaps = next((f", perhaps {x}" for x, atoms in parts.items() if atoms.sum() == count), "")
        return (
            f"; it looks like a saved subset{perhaps}. Give {self.wording.top} a topology of just "
            "those atoms, as `gmx convert-tpr`, `gmx trjconv` or cpptraj's `parmstrip` write"
        )

    def _notice_repeats(self) -> None:
        atoms, repeating = np.arange(min(self.atom_count, 100)), []
        for before, after in zip(self.readers, self.readers[1:]):
            last = before.read(np.array([len(before) - 1]), atoms).xyz
            # XTC rounds to 0.01 Å, and the other part may be in another format.
            is_same = np.allclose(last, after.read(np.array([0]), atoms).xyz, rtol=0, atol=0.006)
            if is_same or before.times[0] < after.times[0] <= before.times[-1]:
                repeating.append(str(after.path))
        if repeating:
            notify(
                f"the start of {listed(repeating)} repeats the last frame or time of the part "
                "before it; repeated frames count twice"
            )

    def need_topology(self, purpose: str) -> Topology:
        if self.topology is None:
            raise Refusal(
                f"{purpose} needs a topology, and {self.origin} has none; give {self.wording.top}"
            )
        return self.topology

    def select(
        self, option: str, text: str, groups: IndexGroups | None = None, warn: bool = True
    ) -> np.ndarray:
        if groups and text.strip() in groups.names:
            atoms = groups.atoms(text.strip(), self.atom_count)
        elif text.strip() == "all":
            atoms = np.arange(self.atom_count)
        else:
            try:
                atoms = selection.select(self.need_topology(option), text, option, warn)
            except Refusal as error:
                if groups is None:
                    raise
                known = listed(groups.names, 30)
                raise Refusal(f"{error}; the groups in {groups.path} are {known}") from error
        if not len(atoms):
            raise Refusal(f"{option} {text!r} selects no atoms in {self.origin}")
        return atoms

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        """`frames` are counted through all the files, and `atoms` ascend."""
        file = np.searchsorted(self._starts, frames, "right") - 1
        parts = []
        for own in np.split(np.arange(len(frames)), np.flatnonzero(np.diff(file)) + 1):
            reader, local = self.readers[file[own[0]]], frames[own] - self._starts[file[own[0]]]
            parts.append(reader.read(local, atoms))
            for name, values in zip(("coordinate", "box"), parts[-1]):
                if not -_HUGE < values.min() <= values.max() < _HUGE:
                    frame = local[(np.abs(values) < _HUGE).all((1, 2)).argmin()]
                    raise Refusal(f"frame {frame} of {reader.path} has a non-finite or huge {name}")
        return parts[0] if len(parts) == 1 else Frames(*map(np.concatenate, zip(*parts)))


class ChosenAtoms:
    """Reads `atoms`, in any order. If `whole`, molecules are made whole around the `fitted`."""

    def __init__(self, files: Files, atoms: np.ndarray, fitted: np.ndarray, whole: bool) -> None:
        self.files, self.atoms, self._fitted, self._whole = files, atoms, fitted, whole
        self.joiner: Joiner | None = None
        self._plan(np.unique(atoms))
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
