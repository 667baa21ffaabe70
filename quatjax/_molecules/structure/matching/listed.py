"""Pairs two lists of equally many atoms: their comparable names, and where those differ."""

import collections
from typing import NamedTuple

import numpy as np

from quatjax._molecules.structure import names
from quatjax._molecules.structure.notices import Refusal, listed
from quatjax._molecules.structure.topology import Topology, for_each_row, runs


class Side(NamedTuple):
    """Holds some atoms of one topology, with those of each residue together."""

    topology: Topology
    atoms: np.ndarray

    def atom_names(self) -> np.ndarray:
        columns = self.topology.meant_residue_name[self.atoms], self.topology.name[self.atoms]
        return for_each_row(names.comparable_atom, *columns)

    def residue_names(self) -> np.ndarray:
        topology, atoms = self
        by_name = for_each_row(names.comparable_residue, topology.meant_residue_name[atoms])
        return np.where(self.are_ions(), topology.element[atoms], by_name)

    def are_ions(self) -> np.ndarray:
        return self.topology.kind[self.atoms] == "ion"

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """Gives the names of each atom's residue and of the atom, alike under any convention."""
        return self.residue_names(), np.where(self.are_ions(), "", self.atom_names())

    def residues(self) -> list[tuple[int, int]]:
        """Finds where each residue starts and stops among `atoms`."""
        starts = np.flatnonzero(np.diff(runs(self.topology.residue[self.atoms]), prepend=-1))
        return list(zip(starts.tolist(), [*starts[1:].tolist(), len(self.atoms)]))


def pair_by_name(ours: Side, theirs: Side) -> tuple[np.ndarray, int | None]:
    """Their atoms in our order, for equal counts, and the first place where the two differ.

    A residue is reordered only if it has the same atoms on both sides.
    """
    (residue, name), (their_residue, their_name) = ours.labels(), theirs.labels()
    order, differs = np.arange(len(name)), name != their_name
    if differs.any():
        for start, stop in set(ours.residues()) & set(theirs.residues()):
            if differs[start:stop].any() and residue[start] == their_residue[start]:
                our_names, other = name[start:stop].tolist(), their_name[start:stop].tolist()
                place = dict(zip(other, range(start, stop)))
                if len(place) == len(our_names) and place.keys() == set(our_names):
                    order[start:stop] = [place[atom] for atom in our_names]
    different = np.flatnonzero((name != their_name[order]) | (residue != their_residue))
    return theirs.atoms[order], int(different[0]) if len(different) else None


def all_of(topology: Topology) -> Side:
    return Side(topology, np.arange(len(topology)))


def pair_by_element(ours: Side, theirs: Side, names: tuple[object, object]) -> np.ndarray:
    """Lists their atoms in any order in which the elements are ours.

    `names` are for the refusal.
    """
    species = [side.topology.species[side.atoms] for side in (ours, theirs)]
    if not np.array_equal(np.sort(species[0]), np.sort(species[1])):
        counts = (sorted(collections.Counter(x.tolist()).items()) for x in species)
        formulas = [listed([f"{count} {x}" for x, count in side], 12) for side in counts]
        raise Refusal(
            f"--reorder needs equally many atoms of each element, but {names[0]} has "
            f"{formulas[0]}, and {names[1]} has {formulas[1]}"
        )
    order = np.empty(len(ours.atoms), np.int64)
    order[np.argsort(species[0], kind="stable")] = np.argsort(species[1], kind="stable")
    return theirs.atoms[order]


def first_other_element(ours: Side, theirs: Side) -> int | None:
    """For equal counts. A file with one symbol for all atoms says nothing about them."""
    our_labels, other = (side.topology.name[side.atoms] for side in (ours, theirs))
    if (
        (our_labels == our_labels[0]).all()
        or (other == other[0]).all()
        or (our_labels == other).all()
    ):
        return None
    are_types = not ours.topology.has_names and not theirs.topology.has_names
    differs = our_labels != other
    our_labels, other = (side.topology.element[side.atoms] for side in (ours, theirs))
    differs &= np.where((our_labels == "") | (other == ""), are_types, our_labels != other)
    return int(differs.argmax()) if differs.any() else None
