"""The atoms to fit and to measure, and their partners and positions in the reference."""

import argparse

from quatjax._cli.reference import Matching, Selection, frame_of
from quatjax._io.index_groups import IndexGroups
from quatjax._io.opening import holds_poses, notice_reordered
from quatjax._io.readers import Reader
from quatjax._io.staging import Scratch
from quatjax._io.trajectory import ChosenAtoms, Files, Wording


def _as_files(reference: Reader, run: Files) -> Files:
    if reference.topology is None:
        return Files([reference], run.topology, run.origin, Wording())
    return Files([reference], reference.topology, reference.path, Wording())


class Atoms:
    def __init__(
        self,
        files: Files,
        reference: Reader | None,
        arguments: argparse.Namespace,
        scratch: Scratch,
    ) -> None:
        self._arguments, self._whole = arguments, not arguments.no_whole
        groups = arguments.index and IndexGroups(arguments.index, scratch)
        default = "not element H" if all(map(holds_poses, files.readers)) else "all"
        is_given = arguments.select is not None
        self.select: str = arguments.select if is_given else default
        if not arguments.symmetry:
            notice_reordered(files.topology, "--symmetry")
        fitted = measured = files.select("--select", self.select, groups, warn=is_given)
        if arguments.measure not in (None, self.select):
            measured = files.select("--measure", arguments.measure, groups)
        self.selection = self._in_reference = Selection(fitted, measured)

        self._reference = None if reference is None else _as_files(reference, files)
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

    def reference(self) -> Selection:
        """The reference's positions. Those to measure hold for `rmsd` alone."""
        reader, chosen = self.reader, self._in_reference
        if self._reference is not None:
            reader = ChosenAtoms(self._reference, chosen.atoms, chosen.fitted, self._whole)
        return frame_of(reader, chosen, self._arguments.ref_frame or 0)
