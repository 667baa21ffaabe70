"""A command's input: the opened files, and the chosen atoms in the chosen frames."""

import argparse
from collections.abc import Iterator

import numpy as np

from quatjax._cli import messages
from quatjax._cli.atoms import Atoms
from quatjax._cli.span import chosen_frames
from quatjax._core.progress import progress
from quatjax._io.errors import counted
from quatjax._io.opening import open_files
from quatjax._io.staging import Scratch
from quatjax._io.trajectory import ChosenAtoms, Wording


class Job:
    def __init__(self, arguments: argparse.Namespace, scratch: Scratch) -> None:
        self.arguments, self.scratch = arguments, scratch
        self.files, reference = open_files(
            arguments.files, arguments.top, scratch, Wording(), arguments.ref
        )
        self.frames = chosen_frames(self.files, arguments)
        self.atoms = Atoms(self.files, reference, arguments, scratch)
        self.selection = self.atoms.selection

    @property
    def times(self) -> np.ndarray:
        frames = self.frames
        return (
            self.files.times[:: frames.step]
            if isinstance(frames, range)
            else self.files.times[frames]
        )

    @property
    def title(self) -> str:
        select, measure = self.atoms.select, self.arguments.measure
        if self.arguments.no_fit:
            return f"{measure or select}, in place"
        return select if measure in (None, select) else f"{measure}, after fitting {select}"

    def all_atoms(self, frames: np.ndarray) -> Iterator[np.ndarray]:
        atoms, whole = np.arange(self.files.atom_count), not self.arguments.no_whole
        return ChosenAtoms(self.files, atoms, self.selection.fitted, whole).chunks(frames, 1)

    def _summary(self) -> str:
        files, (fitted, measured), joiner = self.files, self.selection, self.atoms.reader.joiner
        used = f"{len(self.frames):,} of " if len(self.frames) < len(files) else ""
        facts = [
            f"read {used}{counted(len(files), 'frame')} of {counted(files.atom_count, 'atom')}",
            f"selected {counted(len(fitted), 'atom')}",
        ]
        if files.topology is not None:
            facts[-1] += f" in {counted(len(np.unique(files.topology.residue[fitted])), 'residue')}"
        if not self.selection.same and self.arguments.command != "superpose":
            facts[-1] += f", measuring {len(measured):,}"
        if self.atoms.matching is not None:
            facts.append(f"matched with {self.arguments.ref.name} {self.atoms.matching.method}")
        if joiner is not None:
            facts.append(f"made {counted(joiner.molecule_count, 'molecule')} whole")
        else:
            facts.append("ignored any box" if self.arguments.no_whole else "no periodic box")
        return "; ".join(facts)

    def __len__(self) -> int:
        return len(self.frames)

    def chunks(self) -> Iterator[np.ndarray]:
        """The chosen atoms in the chosen frames."""
        messages.begin_work(self._summary)
        return self.atoms.reader.chunks(self.frames)

    def chunks_with_progress(self) -> Iterator[np.ndarray]:
        return progress(self.chunks(), len(self), "frames", len)
