"""Joins several files into one run of frames."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from quatjax._molecules.files.atom_order import Reordered
from quatjax._molecules.files.index_groups import IndexGroups
from quatjax._molecules.files.readers import Frames, OwnColumns, Reader
from quatjax._molecules.structure import selection
from quatjax._molecules.structure.notices import Refusal, counted, listed, notify
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import cached_property

# Beyond this a square leaves the range of float32.
_HUGE = 1e15
# A file that starts within this share of the time so far starts again. A later start is a restart.
_AGAIN = 0.1


class Wording(NamedTuple):
    """Says how the user gives a topology, ignores the box, pairs by bonds, and chooses a model."""

    top: str = "--top"
    no_whole: str = "--no-whole"
    by_bonds: str = "--symmetry"
    ref_frame: str = "--ref-frame K"

    def option(self, name: str) -> str:
        """Names an option that is spelt alike on the command line and in Python."""
        return f"--{name}" if self.top.startswith("--") else name


IN_PYTHON = Wording("top=", "whole=False", "the command line's --symmetry", "ref_frame=")


class Files:
    def __init__(
        self,
        readers: Sequence[Reader],
        topology: Topology | None,
        origin: Path,
        wording: Wording,
        is_one_run: bool = True,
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
        self.starts = np.cumsum([0, *map(len, readers)])
        self.times = np.concatenate([reader.times for reader in readers])
        if is_one_run:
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

    @cached_property
    def first_of_each_replica(self) -> list[int]:
        """Holds the places, among the readers, at which the clock starts again."""
        first = [0]
        for index, (before, reader) in enumerate(itertools.pairwise(self.readers), 1):
            start = self.readers[first[-1]].times[0]
            elapsed = before.times[-1] - start
            starts_again = elapsed > 0 and reader.times[0] - start <= _AGAIN * elapsed
            if starts_again and not reader.first_frame:
                first.append(index)
        return first

    def _notice_repeats(self) -> None:
        atoms, repeating = np.arange(min(self.atom_count, 100)), []
        for index, (before, after) in enumerate(itertools.pairwise(self.readers), 1):
            # Separate models may well be equal. Only the parts of a run overlap by accident.
            if after.first_frame or (after.has_topology() and np.isnan(after.times[0])):
                continue
            last = before.read(np.array([len(before) - 1]), atoms).xyz
            # XTC rounds to 0.01 Å, and the other part may be in another format.
            is_same = np.allclose(last, after.read(np.array([0]), atoms).xyz, rtol=0, atol=0.006)
            overlaps = before.times[0] < after.times[0] <= before.times[-1]
            if is_same or (overlaps and index not in self.first_of_each_replica):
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
        self,
        option: str,
        text: str,
        groups: IndexGroups | None = None,
        warn: bool = True,
        whole: bool = True,
    ) -> np.ndarray:
        if groups and text.strip() in groups.names:
            atoms = groups.atoms(text.strip(), self.atom_count)
        elif text.strip() == "all":
            atoms = np.arange(self.atom_count)
        else:
            first_frame = functools.cache(lambda: self._first_frame(whole))
            try:
                atoms = selection.select(
                    self.need_topology(option), text, option, warn, first_frame
                )
            except Refusal as error:
                if groups is None:
                    raise
                known = listed(groups.names, 30)
                raise Refusal(f"{error}; the groups in {groups.path} are {known}") from error
        if not len(atoms):
            raise Refusal(f"{option} {text!r} selects no atoms in {self.origin}")
        if warn:
            self._notice_further_atoms(option, text)
        return atoms

    def _first_frame(self, with_box: bool) -> Frames:
        xyz, cells = self.read(np.zeros(1, np.int64), np.arange(self.atom_count))
        return Frames(xyz, cells * with_box)

    def has_box(self) -> bool:
        first = np.zeros(1, np.int64)
        return bool(boxes.are_periodic(self.read(first, first).boxes)[0])

    @cached_property
    def _reordered(self) -> list[Reordered]:
        """Holds the first reader of each kind that lists other atoms, or in another order."""
        reordered = (x for x in reversed(self.readers) if isinstance(x, Reordered))
        return list({id(reader.partners): reader for reader in reordered}.values())[::-1]

    def _notice_further_atoms(self, option: str, text: str) -> None:
        for reader in self._reordered:
            given = reader.given_topology
            further = np.setdiff1d(np.arange(len(given)), reader.partners.atoms)
            try:
                further = np.intersect1d(further, selection.select(given, text, option, False))
            except Refusal:
                continue
            if len(further):
                return notify(
                    f"frame {reader.first_frame} of {reader.path} has "
                    f"{counted(len(further), 'atom')} of {option} that {self.origin} lacks, first "
                    f"{given.describe_atom(further[0])}; those are left out"
                )

    def in_every_frame(self) -> np.ndarray:
        present = np.ones(self.atom_count, bool)
        for reader in self._reordered:
            present &= reader.partners.atoms >= 0
        return np.flatnonzero(present)

    def require(self, atoms: np.ndarray) -> None:
        """Refuses if a frame lacks any of them."""
        for reader in self._reordered:
            assert self.topology is not None
            where, (partners, guessed) = (
                f"frame {reader.first_frame} of {reader.path}",
                reader.partners,
            )
            if len(absent := atoms[partners[atoms] < 0]):
                raise Refusal(
                    f"{where} has no {self.topology.describe_atom(absent[0])}, and lacks "
                    f"{len(absent):,} of the {len(atoms):,} chosen atoms of {self.origin}; choose "
                    "atoms that all frames have"
                )
            if len(doubtful := atoms[guessed[atoms]]):
                notify(
                    f"{where} has other names than {self.origin}: first, its "
                    f"{reader.given_topology.describe_atom(partners[doubtful[0]])} is taken for "
                    f"{self.topology.describe_atom(doubtful[0])}"
                )

    def _places(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finds each frame's reader, and its number there."""
        part = np.searchsorted(self.starts, frames, "right") - 1
        return part, frames - self.starts[part]

    def paths_of(self, frames: np.ndarray) -> list[Path]:
        return [self.readers[part].path for part in self._places(frames)[0].tolist()]

    def distinct_paths(self, frames: range | np.ndarray) -> set[Path]:
        parts = np.bincount(self._places(np.asarray(frames, np.int64))[0])
        return {self.readers[part].path for part in np.flatnonzero(parts).tolist()}

    def annotations(self, frames: np.ndarray) -> Iterator[tuple[str, str]]:
        for part, frame in zip(*self._places(frames)):
            notes = self.readers[part].annotations
            yield notes[frame] if notes else ("", "")

    def shifts_to_locations(self, frame: int) -> list[np.ndarray]:
        (part,), (local,) = self._places(np.array([frame % len(self)]))
        return self.readers[part].shifts_to_locations(local)

    def own_columns(self, frames: np.ndarray, atoms: np.ndarray) -> Iterator[OwnColumns | None]:
        for part, frame in zip(*self._places(frames)):
            yield self.readers[part].own_columns(frame, atoms)

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        """`frames` are counted through all the files, and `atoms` ascend."""
        part, local = self._places(frames)
        starts = [0, *(np.flatnonzero(np.diff(part)) + 1).tolist(), len(frames)]
        parts = [
            self.readers[part[a]].read(local[a:b], atoms) for a, b in itertools.pairwise(starts)
        ]
        read = parts[0] if len(parts) == 1 else Frames(*map(np.concatenate, zip(*parts)))
        for name, values in zip(("coordinate", "box"), read):
            if not -_HUGE < values.min() <= values.max() < _HUGE:
                row = (np.abs(values) < _HUGE).all((1, 2)).argmin()
                reader = self.readers[part[row]]
                frame = reader.first_frame + local[row]
                raise Refusal(f"frame {frame} of {reader.path} has a non-finite or huge {name}")
        return read
