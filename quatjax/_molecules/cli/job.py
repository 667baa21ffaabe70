"""Holds a command's input: the opened files, and the chosen atoms in the chosen frames."""

import argparse
from collections.abc import Iterator

import numpy as np

from quatjax._for_molecules import Array
from quatjax._molecules.cli import axes, messages, titles
from quatjax._molecules.cli.atoms import Atoms, means_of
from quatjax._molecules.cli.span import chosen_frames
from quatjax._molecules.cli.swapped_chains import Watch
from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.opening import open_files
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Wording
from quatjax._molecules.structure.measures import Fit
from quatjax._molecules.structure.notices import counted
from quatjax._system.progress import progress


class Job:
    def __init__(self, arguments: argparse.Namespace, scratch: Scratch) -> None:
        self.arguments, self.scratch = arguments, scratch
        self.files, reference = open_files(
            arguments.files, arguments.top, scratch, Wording(), arguments.ref, means_of(arguments)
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
    def fit(self) -> Fit:
        return None if self.arguments.no_fit else "core" if self.arguments.core else "all"

    def title(self, quantity: str) -> str:
        fitted, measured = (titles.in_words(self.files.topology, x) for x in self.selection)
        subject = quantity if len(self.atoms.parts) > 1 else f"{quantity} of {measured}"
        if self.fit is None:
            return f"{subject}, without a fit"
        if self.fit == "core":
            return f"{subject}, after a fit on the rigid core of {fitted}"
        return subject if self.atoms.measures_the_fit else f"{subject}, after a fit on {fitted}"

    def time_axis(self) -> axes.Axis:
        return axes.of_time(self.files, self.frames)

    def columns(self, **values: Array) -> dict[str, Array]:
        """Gives the columns of a table with a row for each frame."""
        columns = {"frame": self.frames, "time_ps": self.times, **values}
        if self.arguments.file_names:
            columns["file"] = self.files.paths_of(np.asarray(self.frames))
        return columns

    def read(
        self, atoms: np.ndarray, frames: range | np.ndarray, size: int | None = 1
    ) -> Iterator[np.ndarray]:
        whole = not self.arguments.no_whole
        return ChosenAtoms(self.files, atoms, self.selection.fitted, whole).chunks(frames, size)

    def _summary(self) -> str:
        files, (fitted, measured), joiner = (
            self.files,
            self.selection,
            self.atoms.reader.plan.joiner,
        )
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
        """Yields the chosen atoms in the chosen frames."""
        messages.begin_work(self._summary)
        arguments, topology = self.arguments, self.files.topology
        chunks = self.atoms.reader.chunks(self.frames)
        # Only where two files, or two models, label their chains can the labels disagree.
        has_labels = arguments.ref or any(reader.has_topology() for reader in self.files.readers)
        if (
            topology is None
            or not has_labels
            or means_of(arguments)
            or arguments.ref_frame == "best"
        ):
            return chunks
        chains = topology.chain_index
        if chains[0] == chains[-1] or len(set(chains[topology.is_polymer].tolist())) < 2:
            return chunks
        remedy = ", and --symmetry uses the best" * (arguments.command != "rmsf")
        return Watch(self.atoms, self.fit, remedy).passing(chunks, self.frames)

    def chunks_with_progress(self) -> Iterator[np.ndarray]:
        return progress(self.chunks(), len(self), "frames", len)
