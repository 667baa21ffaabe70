"""The atoms to fit and to measure, and their partners and positions in the reference."""

import argparse

import numpy as np

from quatjax._cli.reference import Matching, Selection, frame_of, notice_several_models
from quatjax._io.chosen_atoms import ChosenAtoms
from quatjax._io.index_groups import IndexGroups
from quatjax._io.opening import by_itself, holds_poses, notice_reordered
from quatjax._io.readers import Reader
from quatjax._io.staging import Scratch
from quatjax._io.trajectory import Files, Wording
from quatjax._structure.notices import Refusal, counted, notify


def _as_files(reference: Reader, run: Files, arguments: argparse.Namespace) -> Files:
    if reference.topology is None:
        return Files([reference], run.topology, run.origin, Wording())
    notice_several_models(reference, arguments)
    return by_itself(reference, arguments.symmetry)


class Atoms:
    def __init__(
        self,
        files: Files,
        reference: Reader | None,
        arguments: argparse.Namespace,
        scratch: Scratch,
    ) -> None:
        self._arguments, self._whole, self._files = arguments, not arguments.no_whole, files
        groups = arguments.index and IndexGroups(arguments.index, scratch)
        default = "not element H" if all(map(holds_poses, files.readers)) else "all"
        is_given = arguments.select is not None
        self.select: str = arguments.select if is_given else default
        if not arguments.symmetry:
            notice_reordered(files.topology, "--symmetry")
        fitted = measured = files.select(
            "--select", self.select, groups, is_given or default == "all", self._whole
        )
        if arguments.command == "superpose":
            measured = self.written()
        elif arguments.measure not in (None, self.select):
            measured = files.select("--measure", arguments.measure, groups, True, self._whole)
        self.selection = self._in_reference = Selection(fitted, measured)

        self._reference = None if reference is None else _as_files(reference, files, arguments)
        self.matching = None
        if self._reference is not None and self._reference.topology is not files.topology:
            self.matching = Matching(files, self._reference, arguments, groups)
            self._match(self.matching)
        self.reader = ChosenAtoms(files, self.selection.atoms, self.selection.fitted, self._whole)

    def _match(self, matching: Matching) -> None:
        arguments, (fitted, measured) = self._arguments, self.selection
        same = self.selection.same
        fitted, their_fitted = matching.pair("--select", self.select, fitted)
        # Only an RMSD compares the measured atoms with the reference's.
        if arguments.command != "rmsd":
            their_measured = their_fitted
        elif same:
            measured, their_measured = fitted, their_fitted
        else:
            measured, their_measured = matching.pair("--measure", arguments.measure, measured)
        self.selection = Selection(fitted, measured)
        self._in_reference = Selection(their_fitted, their_measured)

    def written(self) -> np.ndarray:
        """The atoms for a file of frames."""
        atoms = self._files.in_every_frame()
        if absent := self._files.atom_count - len(atoms):
            notify(f"the written frames leave out the {counted(absent, 'atom')} that some lack")
        return atoms

    def references(self) -> list[Selection]:
        """The positions in each frame of the reference that counts. Only `rmsd` measures there."""
        reader, chosen, frame = self.reader, self._in_reference, self._arguments.ref_frame
        if self._reference is not None:
            reader = ChosenAtoms(self._reference, chosen.atoms, chosen.fitted, self._whole)
        if frame != "best":
            return [frame_of(reader, chosen, frame or 0)]
        if self._reference is None:
            raise Refusal("--ref-frame best chooses among the frames of a reference; give --ref")
        return [frame_of(reader, chosen, index) for index in range(len(reader.files))]

    def reference(self) -> Selection:
        return self.references()[0]
