"""Finds which of the reference's atoms go with the trajectory's, and where they are."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quatjax._for_molecules import Mismatch
from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.index_groups import IndexGroups
from quatjax._molecules.files.trajectory import Files
from quatjax._molecules.structure.bond_graphs import BondGraph
from quatjax._molecules.structure.matching.listed import (
    Side,
    first_other_element,
    pair_by_element,
    pair_by_name,
)
from quatjax._molecules.structure.matching.polymers import Positions
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.selection.syntax import uses_positions
from quatjax._molecules.structure.topology import Detail, Topology
from quatjax._system.concurrency import cached_property

if TYPE_CHECKING:
    from quatjax._molecules.structure.matching.reference import SharedAtoms


class Selection(NamedTuple):
    """Holds the atoms to fit and those to measure.

    Frames are read with their atoms in that order.
    """

    fitted: np.ndarray
    measured: np.ndarray

    @property
    def same(self) -> bool:
        return np.array_equal(self.fitted, self.measured)

    @property
    def atoms(self) -> np.ndarray:
        return self.fitted if self.same else np.concatenate(self)


class Choices(NamedTuple):
    """Holds the options --match and --symmetry, and whether molecules are made whole."""

    match: str | None
    symmetry: bool
    whole: bool
    # How residues are paired, if that is forced.
    method: str | None = None


def positions_in(files: Files, whole: bool, frame: int = 0) -> Positions:
    def positions(chosen: np.ndarray) -> np.ndarray:
        return ChosenAtoms(files, chosen, chosen, whole).read(np.array([frame % len(files)]))[0]

    return positions


def bond_graph(
    files: Files, atoms: np.ndarray, whole: bool, whole_chains: bool = False
) -> BondGraph:
    topology = files.need_topology("--symmetry")
    return BondGraph(topology, atoms, positions_in(files, whole), whole_chains)


def _is_not_sdf(topology: Topology) -> bool:
    return topology.chemistry is None or topology.chemistry.has_names


def _in_order_of_chains(ours: Side, theirs: Side) -> np.ndarray:
    """Lists the reference's atoms, with the chains in our order if both sides have
    the same labels.
    """
    our_chains, other = (side.topology.chain[side.atoms].tolist() for side in (ours, theirs))
    if sorted(our_chains) != sorted(other):
        return theirs.atoms
    order = np.empty(len(our_chains), np.int64)
    order[np.argsort(our_chains, kind="stable")] = np.argsort(other, kind="stable")
    return theirs.atoms[order]


class Matching:
    """Pairs atoms with those of a reference that has a topology of its own."""

    def __init__(
        self, ours: Files, theirs: Files, choices: Choices, groups: IndexGroups | None
    ) -> None:
        self._ours, self._theirs, self._choices, self._groups = ours, theirs, choices, groups
        self._our_topology, self._other = (
            ours.need_topology("matching"),
            theirs.need_topology("matching"),
        )
        self._match = choices.match
        self._have_names = _is_not_sdf(self._our_topology) and _is_not_sdf(self._other)
        are_named = self._our_topology.has_names and self._other.has_names
        self._can_match = self._have_names and are_named and self._match != "order"
        self.method = {None: "by name", "order": "in order", "common": "by sequence"}[self._match]
        # The most that the two agree in, where they were paired by their bonds.
        self.detail = Detail.CHARGES
        if self._match == "common" and not self._have_names:
            raise Refusal("--match common pairs atoms by their names, which an SDF file lacks")

    @cached_property
    def shared(self) -> "SharedAtoms":
        # Its import would be a noticeable part of a small job.
        from quatjax._molecules.structure.matching.reference import SharedAtoms

        ours, theirs = (positions_in(x, self._choices.whole) for x in (self._ours, self._theirs))
        _, symmetry, _, method = self._choices
        return SharedAtoms(self._our_topology, self._other, (ours, theirs), symmetry, method)

    def _in_reference(self, option: str, text: str) -> np.ndarray:
        """Selects in the reference. That gives no atoms if the text is meant for the run alone."""
        is_group = self._groups is not None and text.strip() in self._groups.names
        if uses_positions(text) or (is_group and self._ours.atom_count != self._theirs.atom_count):
            # A group's numbers mean nothing in another system, and other atoms are near there.
            return np.empty(0, np.int64)
        try:
            return self._theirs.select(option, text, self._groups, warn=False)
        except Refusal:
            if not self._can_match:
                raise
            return np.empty(0, np.int64)

    def _common(
        self, option: str, atoms: np.ndarray, there: np.ndarray, only_there: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        partners = self.shared.partners(option, atoms, there, only_there)
        if (partners < 0).all():
            raise Refusal(
                f"none of the {len(atoms)} atoms of {option} is in the reference "
                f"{self._theirs.origin}: their sequences or names have too little in common; "
                "--match order pairs equally many atoms as they are listed"
            )
        self.method = "by sequence"
        return atoms[partners >= 0], partners[partners >= 0]

    def pocket(self, text: str) -> tuple[np.ndarray, np.ndarray] | None:
        """Gives our atoms and theirs, for a selection of atoms that lie near others.

        Where the frames are separate models, that selection is made in the reference.
        """
        are_models = all(reader.has_topology() for reader in self._ours.readers)
        if not (uses_positions(text) and are_models and self._can_match):
            return None
        try:
            there = self._theirs.select("--select", text, whole=self._choices.whole)
        except Refusal:
            notify(
                "--select finds nothing in the reference, so its atoms are those near in frame 0"
            )
            return None
        self.method = "by sequence"
        return self.shared.pocket(there)

    def _by_bonds(self, option: str, atoms: np.ndarray, partners: np.ndarray) -> np.ndarray | None:
        """Pairs a ligand by its bonds, since its atoms' names are often no more than
        their numbers.
        """
        ours, theirs, choices = self._ours, self._theirs, self._choices
        poses = [topology.chemistry is not None for topology in (self._our_topology, self._other)]
        is_ligand = not self._our_topology.is_polymer[atoms].any() and len(partners) > 0
        if self._have_names and not (is_ligand and (choices.symmetry or any(poses))):
            return None
        graphs = bond_graph(ours, atoms, choices.whole), bond_graph(theirs, partners, choices.whole)
        try:
            order, self.detail = graphs[0].partners_in(graphs[1])
        except Mismatch as error:
            if self._have_names and not (choices.symmetry and any(poses)):
                return None
            raise Refusal(
                f"the atoms of {option} in {ours.origin} and in the reference {theirs.origin} are "
                f"not one molecule: {error}"
            ) from None
        self.method = "by bonds"
        if self.detail == Detail.SKELETON < min(graph.detail for graph in graphs):
            notify(f"{theirs.origin} has other bond orders, so only elements and bonds count")
        if not choices.symmetry and (np.diff(order) < 0).any():
            notify(
                f"{theirs.origin} lists its atoms in another order, so they are paired by their "
                "bonds, and equivalent atoms in any one way; --symmetry finds the best"
            )
        return partners[order]

    def _refuse_other_elements(self, atoms: np.ndarray, partners: np.ndarray) -> None:
        our_topology, other = self._our_topology, self._other
        if (
            atom := first_other_element(Side(our_topology, atoms), Side(other, partners))
        ) is not None:
            raise Refusal(
                f"the reference {self._theirs.origin} lists its atoms in another order than "
                f"{self._ours.origin}: {other.describe_atom(partners[atom])} stands for "
                f"{our_topology.describe_atom(atoms[atom])}; --symmetry pairs them by their bonds"
                ", and --reorder by their elements"
            )

    def by_element(
        self, option: str, text: str, atoms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Works as `pair`, for atoms whose order within each element is still to be searched."""
        there = self._theirs.select(option, text, self._groups, False, self._choices.whole)
        sides = Side(self._our_topology, atoms), Side(self._other, there)
        self.method = "by element"
        return atoms, pair_by_element(*sides, (self._ours.origin, self._theirs.origin))

    def pair(self, option: str, text: str, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives our atoms that have a partner, and their partners."""
        ours, other = self._our_topology, self._other
        if _is_not_sdf(ours) and not _is_not_sdf(other):
            # An SDF file has nothing to select by, and holds just the one molecule.
            partners = np.flatnonzero((other.element != "H") | (ours.element[atoms] == "H").any())
        else:
            partners = self._in_reference(option, text)
        if not len(partners) and not self._have_names:
            partners = self._theirs.select(option, text, self._groups, warn=False)
        return self.pair_with(option, atoms, partners)

    def pair_with(
        self, option: str, atoms: np.ndarray, partners: np.ndarray, only_those: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """`partners` are the reference's own choice. Others may serve too, unless `only_those`."""
        ours, other, first = self._our_topology, self._other, None
        if self._match == "common" or not len(partners):
            return self._common(option, atoms, partners, only_those)
        is_alike = len(partners) == len(atoms)
        if self._match is None:
            if ours.has_names and other.has_names and is_alike:
                partners = _in_order_of_chains(Side(ours, atoms), Side(other, partners))
                partners, first = pair_by_name(Side(ours, atoms), Side(other, partners))
            if (bonded := self._by_bonds(option, atoms, partners)) is not None:
                return atoms, bonded
            if self._can_match:
                if not is_alike or (
                    first is not None and self.shared.contradict(atoms, partners, only_those)
                ):
                    return self._common(option, atoms, np.sort(partners), only_those)
                named, partners = (
                    partners,
                    self.shared.ligands_by_bonds(atoms, partners, only_those),
                )
                if first is not None and partners[first] != named[first]:
                    first = None
        if not is_alike:
            raise Refusal(
                f"{option} gives {len(atoms)} atoms in {self._ours.origin}, but {len(partners)} in "
                f"the reference {self._theirs.origin}; --match common uses those that both have"
            )
        if self._match is None and not (ours.has_names and other.has_names):
            self._refuse_other_elements(atoms, partners)
        if first is not None:
            notify(
                f"the atoms of {option} differ, first at {ours.describe_atom(atoms[first])}, which "
                f"is {other.describe_atom(partners[first])} in the reference "
                f"{self._theirs.origin}; those are paired in order (--match order silences this)"
            )
        return atoms, partners


def paired_places(
    ours: ChosenAtoms, theirs: ChosenAtoms, method: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs two runs, and gives places among each side's chosen atoms.

    `method` is "common", or a way of pairing residues.
    """
    are_named = all(x.files.topology and x.files.topology.has_names for x in (ours, theirs))
    if method == "order" and not are_named and len(ours.atoms) == len(theirs.atoms):
        return np.arange(len(ours.atoms)), np.arange(len(ours.atoms))
    forced = None if method == "common" else method
    choices = Choices(method and "common", False, ours.whole and theirs.whole, forced)
    matching = Matching(ours.files, theirs.files, choices, None)
    atoms, partners = matching.pair_with("mobile", ours.atoms, theirs.atoms, only_those=True)
    atoms, partners = atoms[partners >= 0], partners[partners >= 0]
    return np.searchsorted(ours.atoms, atoms), np.searchsorted(theirs.atoms, partners)


def frame_of(reader: ChosenAtoms, chosen: Selection, index: int) -> Selection:
    count = len(reader.files)
    if not -count <= index < count:
        raise Refusal(f"--ref-frame is {index}, but the frames run from 0 to {count - 1}")
    xyz = reader.read(np.array([index % count]))[0]
    return Selection(xyz[: len(chosen.fitted)], xyz[-len(chosen.measured) :])
