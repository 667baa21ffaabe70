"""The atoms to fit and to measure, and their partners and positions in the reference."""

import argparse

import numpy as np

from quatjax._molecules.files.atom_order import Means
from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.index_groups import IndexGroups
from quatjax._molecules.files.opening import (
    by_itself,
    holds_poses,
    notice_reordered,
    notice_several_models,
)
from quatjax._molecules.files.readers import Reader
from quatjax._molecules.files.reference_atoms import Choices, Matching, Selection, frame_of
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Files, Wording
from quatjax._molecules.structure.measures import leaves_a_turn_open
from quatjax._molecules.structure.notices import Refusal, counted, notify


def means_of(arguments: argparse.Namespace) -> Means:
    return "bonds" if arguments.symmetry else "elements" if arguments.reorder else None


def _as_files(reference: Reader, run: Files, arguments: argparse.Namespace) -> Files:
    if reference.topology is None:
        return Files([reference], run.topology, run.origin, Wording())
    if arguments.ref_frame is None:
        best = ", or --ref-frame best the nearest" * (arguments.command == "rmsd")
        notice_several_models(reference, Wording().ref_frame, best)
    return by_itself(reference, means_of(arguments))


class Atoms:
    def __init__(
        self,
        files: Files,
        reference: Reader | None,
        arguments: argparse.Namespace,
        scratch: Scratch,
    ) -> None:
        self._arguments, self._whole, self._files = arguments, not arguments.no_whole, files
        self._groups = groups = arguments.index and IndexGroups(arguments.index, scratch)
        default = "not element H" if all(map(holds_poses, files.readers)) else "all"
        is_given = arguments.select is not None
        self.select: str = arguments.select if is_given else default
        if not means_of(arguments):
            notice_reordered(files.topology, "--symmetry")
        self._reference = None if reference is None else _as_files(reference, files, arguments)
        self.matching, self._pockets = None, None
        # Where a pocket's chains can be paired in several ways, the atoms to fit hold them all.
        self.pocket_sizes: list[int] = []
        if self._reference is not None and self._reference.topology is not files.topology:
            choices = Choices(arguments.match, arguments.symmetry, self._whole)
            self.matching = Matching(files, self._reference, choices, groups)
            self._pockets = None if arguments.reorder else self.matching.pocket(self.select)
        if self._pockets:
            fitted = measured = self._pockets[0][0]
        else:
            warns = is_given or default == "all"
            fitted = measured = files.select("--select", self.select, groups, warns, self._whole)
        if arguments.command == "superpose":
            measured = self.written()
        elif arguments.measure not in (None, self.select):
            measured = files.select("--measure", arguments.measure, groups, True, self._whole)
        self.selection = self.in_reference = Selection(fitted, measured)
        if self.matching is not None:
            self._match(self.matching)
        self.reader = ChosenAtoms(files, self.selection.atoms, self.selection.fitted, self._whole)
        if arguments.measure and not (self.selection.same or arguments.no_fit):
            xyz = frame_of(self.reader, self.selection, 0).fitted
            if leaves_a_turn_open(xyz):
                notify(
                    f"--select gives {counted(len(xyz), 'atom')} on one line, about which the fit "
                    "can turn freely, so the values for --measure are arbitrary; select more atoms"
                )

    def _match(self, matching: Matching) -> None:
        arguments, (fitted, measured) = self._arguments, self.selection
        same = self.selection.same
        pair_measured = matching.by_element if arguments.reorder else matching.pair
        pair_fitted = pair_measured if same or arguments.command == "superpose" else matching.pair
        pockets = self._pockets or [pair_fitted("--select", self.select, fitted)]
        if same or arguments.command != "rmsd":
            pockets = pockets[:1]
        fitted, their_fitted = (np.concatenate(side) for side in zip(*pockets))
        self.pocket_sizes = [len(atoms) for atoms, _ in pockets]
        # Only an RMSD compares the measured atoms with the reference's.
        if arguments.command != "rmsd":
            their_measured = their_fitted
        elif same:
            measured, their_measured = fitted, their_fitted
        else:
            measured, their_measured = pair_measured("--measure", arguments.measure, measured)
        self.selection = Selection(fitted, measured)
        self.in_reference = Selection(their_fitted, their_measured)

    def written(self) -> np.ndarray:
        """The atoms for a file of frames."""
        files, write = self._files, self._arguments.write
        wanted = files.select(
            "--write",
            "all" if write is None else write,
            self._groups,
            write is not None,
            self._whole,
        )
        atoms = wanted[np.isin(wanted, files.in_every_frame())]
        if not len(atoms):
            raise Refusal(f"none of the atoms of --write {write!r} is in every frame")
        if absent := len(wanted) - len(atoms):
            notify(f"the written frames leave out the {counted(absent, 'atom')} that some lack")
        return atoms

    def references(self) -> list[Selection]:
        """The positions in each frame of the reference that counts. Only `rmsd` measures there."""
        reader, chosen, frame = self.reader, self.in_reference, self._arguments.ref_frame
        if self._reference is not None:
            reader = ChosenAtoms(self._reference, chosen.atoms, chosen.fitted, self._whole)
        if frame != "best":
            return [frame_of(reader, chosen, frame or 0)]
        if self._reference is None:
            raise Refusal("--ref-frame best chooses among the frames of a reference; give --ref")
        return [frame_of(reader, chosen, index) for index in range(len(reader.files))]

    def reference(self) -> Selection:
        return self.references()[0]
