"""The reference: which of its atoms go with the trajectory's, and where they are."""

import argparse
from typing import NamedTuple

import numpy as np

from quatjax._algorithms.symmetry.molecules import Mismatch
from quatjax._io.chosen_atoms import ChosenAtoms
from quatjax._io.index_groups import IndexGroups
from quatjax._io.readers import Reader
from quatjax._io.trajectory import Files
from quatjax._structure.bond_graphs import BondGraph
from quatjax._structure.matching.common_atoms import common_atoms
from quatjax._structure.matching.listed import Side, first_other_element, pair_by_name
from quatjax._structure.notices import Refusal, notify
from quatjax._structure.selection.syntax import uses_positions
from quatjax._structure.topology import Detail, Topology


class Selection(NamedTuple):
    """The atoms to fit and those to measure. Frames are read with their atoms in that order."""

    fitted: np.ndarray
    measured: np.ndarray

    @property
    def same(self) -> bool:
        return np.array_equal(self.fitted, self.measured)

    @property
    def atoms(self) -> np.ndarray:
        return self.fitted if self.same else np.concatenate(self)


def bond_graph(
    files: Files, atoms: np.ndarray, arguments: argparse.Namespace, whole_chains: bool = False
) -> BondGraph:
    def positions(chosen: np.ndarray) -> np.ndarray:
        return ChosenAtoms(files, chosen, chosen, not arguments.no_whole).read(
            np.zeros(1, np.int64)
        )[0]

    return BondGraph(files.need_topology("--symmetry"), atoms, positions, whole_chains)


def _is_not_sdf(topology: Topology) -> bool:
    return topology.chemistry is None or topology.chemistry.has_names


def _in_order_of_chains(ours: Side, theirs: Side) -> np.ndarray:
    """Their atoms, with the chains in our order if both sides have the same labels."""
    our_chains, other = (side.topology.chain[side.atoms].tolist() for side in (ours, theirs))
    if sorted(our_chains) != sorted(other):
        return theirs.atoms
    order = np.empty(len(our_chains), np.int64)
    order[np.argsort(our_chains, kind="stable")] = np.argsort(other, kind="stable")
    return theirs.atoms[order]


class Matching:
    """Pairs atoms with those of a reference that has a topology of its own."""

    def __init__(
        self, ours: Files, theirs: Files, arguments: argparse.Namespace, groups: IndexGroups | None
    ) -> None:
        self._ours, self._theirs, self._arguments, self._groups = ours, theirs, arguments, groups
        self._our_topology, self._other = (
            ours.need_topology("matching"),
            theirs.need_topology("matching"),
        )
        self._match = arguments.match
        self._have_names = _is_not_sdf(self._our_topology) and _is_not_sdf(self._other)
        self.method = {None: "by name", "order": "in order", "common": "by sequence"}[self._match]
        # The most that the two agree in, where they were paired by their bonds.
        self.detail = Detail.CHARGES
        if self._match == "common" and not self._have_names:
            raise Refusal("--match common pairs atoms by their names, which an SDF file lacks")

    def _shared(self, atoms: np.ndarray) -> np.ndarray:
        return common_atoms(Side(self._our_topology, atoms), self._other)

    def _common(self, option: str, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        partners = self._shared(atoms)
        shared = partners >= 0
        if not shared.any():
            raise Refusal(
                f"none of the {len(atoms)} atoms of {option} is in the reference "
                f"{self._theirs.origin}: their sequences or names have too little in common"
            )
        notify(f"--match common uses {shared.sum()} of the {len(atoms)} atoms of {option}")
        return atoms[shared], partners[shared]

    def _by_bonds(self, option: str, atoms: np.ndarray, partners: np.ndarray) -> np.ndarray | None:
        """For ligands, whose atoms' names are often no more than their numbers."""
        ours, theirs, arguments = self._ours, self._theirs, self._arguments
        poses = [topology.chemistry is not None for topology in (self._our_topology, self._other)]
        is_ligand = not self._our_topology.is_polymer[atoms].any()
        if self._have_names and not (is_ligand and (arguments.symmetry or any(poses))):
            return None
        graphs = bond_graph(ours, atoms, arguments), bond_graph(theirs, partners, arguments)
        try:
            order, self.detail = graphs[0].partners_in(graphs[1])
        except Mismatch as error:
            if self._have_names and not (arguments.symmetry and any(poses)):
                return None
            raise Refusal(
                f"the atoms of {option} in {ours.origin} and in the reference {theirs.origin} are "
                f"not one molecule: {error}"
            ) from None
        self.method = "by bonds"
        if self.detail == Detail.SKELETON < min(graph.detail for graph in graphs):
            notify(f"{theirs.origin} has other bond orders, so only elements and bonds count")
        if not arguments.symmetry and (np.diff(order) < 0).any():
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
            )

    def pair(self, option: str, text: str, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Our atoms that have a partner, and their partners."""
        ours, theirs, our_topology, other = (
            self._ours,
            self._theirs,
            self._our_topology,
            self._other,
        )
        if self._match == "common":
            return self._common(option, atoms)
        is_group = self._groups is not None and text.strip() in self._groups.names
        if _is_not_sdf(our_topology) and not _is_not_sdf(other):
            # An SDF file has nothing to select by, and holds just the one molecule.
            partners = np.flatnonzero(
                (other.element != "H") | (our_topology.element[atoms] == "H").any()
            )
        elif (is_group and ours.atom_count != theirs.atom_count) or uses_positions(text):
            # A group's numbers mean nothing in another system, and other atoms are near there.
            partners = self._shared(atoms)
            if (partners >= 0).all():
                return atoms, partners
            partners = partners[partners >= 0]
        else:
            partners = theirs.select(option, text, self._groups, warn=False)
        first = None
        if self._match is None:
            if our_topology.has_names and other.has_names and len(partners) == len(atoms):
                partners = _in_order_of_chains(Side(our_topology, atoms), Side(other, partners))
                partners, first = pair_by_name(Side(our_topology, atoms), Side(other, partners))
            if (bonded := self._by_bonds(option, atoms, partners)) is not None:
                return atoms, bonded
        if len(partners) != len(atoms):
            raise Refusal(
                f"{option} gives {len(atoms)} atoms in {ours.origin}, but {len(partners)} in the "
                f"reference {theirs.origin}; --match common uses those that both have"
            )
        if self._match is None and not (our_topology.has_names and other.has_names):
            self._refuse_other_elements(atoms, partners)
        if first is not None:
            notify(
                f"the atoms of {option} differ, first at "
                f"{our_topology.describe_atom(atoms[first])}, which "
                f"is {other.describe_atom(partners[first])} in the reference {theirs.origin}; "
                "those are paired in order (--match order silences this; see also --match common)"
            )
        return atoms, partners


def notice_several_models(reference: Reader, arguments: argparse.Namespace) -> None:
    if len(reference) > 1 and arguments.ref_frame is None:
        best = ", or --ref-frame best the nearest" * (arguments.command == "rmsd")
        notify(
            f"the reference {reference.path} has {len(reference)} models, and the first is used; "
            f"--ref-frame K chooses one{best}"
        )


def frame_of(reader: ChosenAtoms, chosen: Selection, index: int) -> Selection:
    count = len(reader.files)
    if not -count <= index < count:
        raise Refusal(f"--ref-frame is {index}, but the frames run from 0 to {count - 1}")
    xyz = reader.read(np.array([index % count]))[0]
    return Selection(xyz[: len(chosen.fitted)], xyz[-len(chosen.measured) :])
