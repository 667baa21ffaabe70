"""Reads the chosen atoms of a run, a chunk at a time, whole across the box."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quatjax._molecules.files.trajectory import Files
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.periodic.joining import Joiner
from quatjax._molecules.structure.periodic.molecules import Frame
from quatjax._system.concurrency import cached_property
from quatjax._system.threads import thread_count

_CHUNK_BYTES = 1 << 22
# A chunk may grow to this size to give each thread a frame.
_LARGEST_CHUNK_BYTES = 1 << 25
# Of whole frames, so that Ctrl-C is heard soon even where few atoms are wanted.
_MOST_BYTES_PASSED = 1 << 30


class Plan(NamedTuple):
    """Says what is read to get some atoms. It changes as a whole, since threads may share it."""

    atoms: np.ndarray
    to_read: np.ndarray
    places: np.ndarray | None  # of the atoms among those, unless they are the same
    joiner: Joiner | None


def _plan(atoms: np.ndarray, to_read: np.ndarray, joiner: Joiner | None = None) -> Plan:
    is_all = np.array_equal(to_read, atoms)
    return Plan(atoms, to_read, None if is_all else np.searchsorted(to_read, atoms), joiner)


class ChosenAtoms:
    """Reads `atoms`, in any order. If `whole`, molecules are made whole around the `fitted`."""

    def __init__(
        self,
        files: Files,
        atoms: np.ndarray,
        fitted: np.ndarray,
        whole: bool,
        plan: Plan | None = None,
    ) -> None:
        """A `plan` is one that was made for the same files before."""
        self.files, self.atoms, self._fitted, self.whole = files, atoms, fitted, whole
        # np.unique would import numpy.ma, which is a noticeable part of a small job.
        self.plan = plan or _plan(atoms, np.flatnonzero(np.bincount(atoms)))
        if plan is None:
            files.require(self.plan.to_read)
            self.read(np.zeros(1, np.int64))

    def _plan_joining(self, frame: int) -> None:
        purpose = f"making molecules whole (skip it with {self.files.wording.no_whole})"
        topology = self.files.need_topology(purpose)
        xyz, cells = self.files.read(np.array([frame]), np.arange(len(topology)))
        wanted = np.flatnonzero(np.bincount(self.atoms))
        joiner = Joiner(topology, Frame(xyz[0], cells[0]), wanted, self._fitted)
        self.plan = _plan(self.atoms, joiner.atoms, joiner)

    def plan_for_every_file(self) -> None:
        """A later file may be the first with a box."""
        for frame in self.files.starts[1:-1, None]:
            if self.whole and not self.plan.joiner:
                self.read(frame)

    def read(self, frames: np.ndarray) -> np.ndarray:
        plan = self.plan
        xyz, cells = self.files.read(frames, plan.to_read)
        if plan.joiner:
            plan.joiner.join(xyz, cells)
        elif self.whole and cells.any() and (periodic := boxes.are_periodic(cells)).any():
            self._plan_joining(frames[periodic.argmax()])
            return self.read(frames)
        return xyz if plan.places is None else xyz.take(plan.places, 1)

    @cached_property
    def chunk_size(self) -> int:
        frame_bytes = 12 * max(len(self.plan.to_read), len(self.atoms))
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
