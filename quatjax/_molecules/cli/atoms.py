"""Finds the atoms to fit and to measure, and their partners and positions in the reference."""

import argparse
from typing import TYPE_CHECKING, NamedTuple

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
from quatjax._molecules.files.reference_atoms import (
    Choices,
    Matching,
    Selection,
    frame_of,
    positions_in,
)
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Files, Wording
from quatjax._molecules.structure.measures import Target, leaves_a_turn_open
from quatjax._molecules.structure.notices import Refusal, counted, notify
from quatjax._molecules.structure.selection import named

if TYPE_CHECKING:
    from quatjax._molecules.structure.matching.chain_maps import ChainMaps

# These commands compare the measured atoms with those of a reference or of another frame.
_COMPARING = ("rmsd", "pairwise", "cluster")


def _option(name: str) -> str:
    return f"--measure {name}".strip()


class Part(NamedTuple):
    """Describes one --measure."""

    name: str
    places: slice | np.ndarray  # among all measured atoms

    @property
    def option(self) -> str:
        return _option(self.name)


def _joined(parts: dict[str, np.ndarray]) -> tuple[np.ndarray, list[Part]]:
    """Lists each `(2, atoms)` pair of ours and theirs once, however many parts have it."""
    if len(parts) == 1:
        ((name, pairs),) = parts.items()
        return pairs, [Part(name, slice(None))]
    place: dict[tuple[int, int], int] = {}
    found = []
    for name, pairs in parts.items():
        places = np.array([place.setdefault(x, len(place)) for x in zip(*pairs.tolist())])
        is_a_run = (np.diff(places) == 1).all()
        found.append(Part(name, slice(places[0], places[-1] + 1) if is_a_run else places))
    return np.array(list(place)).T, found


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
        self.matching = None
        if self._reference is not None and self._reference.topology is not files.topology:
            choices = Choices(arguments.match, arguments.symmetry, self._whole)
            self.matching = Matching(files, self._reference, choices, groups)
        self._texts = self._measures()
        fitted = self._fitted(warns=is_given or default == "all")
        measured, self.parts = _joined({name: self._measured(name, fitted) for name in self._texts})
        self.selection = Selection(fitted[0], measured[0])
        is_in_reference = self.matching is None or arguments.command == "rmsd"
        self.in_reference = Selection(fitted[1], (measured if is_in_reference else fitted)[1])
        self.measures_the_fit = len(self.parts) == 1 and self.selection.same
        self.compares_measured, self.maps = arguments.command in _COMPARING, None
        if arguments.symmetry and self.compares_measured and not self.measures_the_fit:
            self.maps = self.chain_maps()
        self.reader = self.reader_for(self.maps)
        self._notice_open_turns()

    def _measures(self) -> dict[str, str]:
        arguments, groups = self._arguments, self._groups
        texts = named.by_name(
            "--measure",
            arguments.measure or [self.select],
            lambda text: not arguments.measure or bool(groups and text in groups.names),
        )
        if len(texts) > 1 and arguments.command != "rmsd":
            notify(f"{arguments.command} takes one --measure, so only the last is used")
            return dict([texts.popitem()])
        return texts

    def _fitted(self, warns: bool) -> np.ndarray:
        """Gives our atoms and the reference's, as `(2, atoms)`."""
        arguments, matching = self._arguments, self.matching
        if matching and not arguments.reorder and (pocket := matching.pocket(self.select)):
            return np.array(pocket)
        atoms = self._files.select("--select", self.select, self._groups, warns, self._whole)
        if matching is None:
            return np.array([atoms, atoms])
        is_reordered = arguments.reorder and all(
            np.array_equal(self._selected(name), atoms) for name in self._texts
        )
        pair = matching.by_element if is_reordered else matching.pair
        return np.array(pair("--select", self.select, atoms))

    def _selected(self, name: str, warns: bool = False) -> np.ndarray:
        return self._files.select(
            _option(name), self._texts[name], self._groups, warns, self._whole
        )

    def _measured(self, name: str, fitted: np.ndarray) -> np.ndarray:
        arguments, matching, text = self._arguments, self.matching, self._texts[name]
        if arguments.command == "superpose":
            return np.tile(self.written(), (2, 1))
        if text == self.select:
            return fitted
        atoms = self._selected(name, warns=True)
        if np.array_equal(atoms, fitted[0]):
            return fitted
        if matching is None or arguments.command != "rmsd":
            return np.array([atoms, atoms])
        pair = matching.by_element if arguments.reorder else matching.pair
        return np.array(pair(_option(name), text, atoms))

    def _notice_open_turns(self) -> None:
        arguments = self._arguments
        fits_for_others = arguments.measure and not (self.measures_the_fit or arguments.no_fit)
        has_angles = arguments.command == "rmsd" and arguments.angles
        if not (fits_for_others or has_angles):
            return
        fitted, measured = frame_of(self.reader, self.selection, 0)
        if fits_for_others and leaves_a_turn_open(fitted):
            notify(
                f"--select gives {counted(len(fitted), 'atom')} on one line, about which the fit "
                "can turn freely, so the values for --measure are arbitrary; select more atoms"
            )
        for part in self.parts if has_angles else ():
            if leaves_a_turn_open(measured[part.places]):
                notify(f"the atoms of {part.option} lie on one line, so their angle is arbitrary")

    @property
    def compared(self) -> tuple[Selection, Selection]:
        """Gives the run's atoms that are compared with the reference, and their partners there.

        `rmsf` and `superpose` compare only the fitted atoms.
        """
        if self.compares_measured:
            return self.selection, self.in_reference
        ours, theirs = self.selection.fitted, self.in_reference.fitted
        return Selection(ours, ours), Selection(theirs, theirs)

    def chain_maps(self) -> "ChainMaps | None":
        """Gives the other ways to pair identical chains with the reference's, if there are any."""
        files, reference = self._files, self._reference or self._files
        ours, theirs = files.topology, reference.topology
        if ours is None or theirs is None or self._arguments.match == "order":
            return None
        if not (ours.has_names and theirs.has_names):
            return None
        # Their imports would be a noticeable part of a small job.
        from quatjax._molecules.structure.matching.chain_maps import ChainMaps
        from quatjax._molecules.structure.matching.correspondence import Correspondence, Structure
        from quatjax._molecules.structure.matching.polymers import Polymers

        chosen, there = map(np.concatenate, self.compared)
        # With one set of atoms, --symmetry exchanges the selected chains and no others.
        is_confined = self.measures_the_fit or not self.compares_measured
        frame = self._arguments.ref_frame
        positions = positions_in(reference, self._whole, frame if isinstance(frame, int) else 0)
        found = Correspondence(
            Structure(
                Polymers(ours), positions_in(files, self._whole), chosen if is_confined else None
            ),
            Structure(Polymers(theirs), positions, there),
        )
        if all(len(molecule.ours) == 1 for molecule in found.molecules):
            return None
        return ChainMaps(found, chosen, there, len(self.selection.fitted), files.in_every_frame())

    def reader_for(self, maps: "ChainMaps | None") -> ChosenAtoms:
        atoms = self.selection.atoms
        if maps:
            fitted, measured = self.compared[0]
            atoms = np.concatenate([fitted, maps.further, measured])
        return ChosenAtoms(self._files, atoms, self.selection.fitted, self._whole)

    def written(self) -> np.ndarray:
        """Gives the atoms for a file of frames."""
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

    def references(self) -> list[Target]:
        """Gives the positions in each frame of the reference that counts."""
        reader, chosen, frame = self.reader, self.in_reference, self._arguments.ref_frame
        if self._reference is not None:
            reader = ChosenAtoms(self._reference, chosen.atoms, chosen.fitted, self._whole)
        elif frame == "best":
            raise Refusal("--ref-frame best chooses among the frames of a reference; give --ref")
        frames = range(len(reader.files)) if frame == "best" else [frame or 0]
        return [Target(*frame_of(reader, chosen, index)) for index in frames]

    def reference(self) -> Target:
        return self.references()[0]
