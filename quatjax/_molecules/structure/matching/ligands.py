"""Pairs ligands by their bonds, whatever their residues and atoms are called."""

import contextlib

import numpy as np

import quatjax.numpy as qn
from quatjax._for_molecules import Mismatch
from quatjax._molecules.structure.bond_graphs import BondGraph
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.notices import Refusal, listed, notify, unnoticed
from quatjax._molecules.structure.topology import Topology

# More are lipids or solvent, whose names hold.
_MOST_LIGANDS = 40
LIGHT = ("H", "D")


def _atoms_of(topology: Topology, residue: int, with_hydrogens: bool = False) -> np.ndarray:
    atoms = np.arange(*topology.residue_starts[residue : residue + 2])
    return atoms if with_hydrogens else atoms[~np.isin(topology.element[atoms], LIGHT)]


def _formula(topology: Topology, residue: int, with_hydrogens: bool = False) -> list[str]:
    return sorted(topology.element[_atoms_of(topology, residue, with_hydrogens)].tolist())


def ligands_of(polymers: Polymers) -> np.ndarray:
    """Lists the residues outside the chains that have several atoms, and are neither water nor
    caps.
    """
    topology = polymers.topology
    size, first = np.diff(topology.residue_starts), topology.residue_starts[:-1]
    is_ligand = (size > 1) & (topology.kind[first] != "water")
    is_ligand &= ~(topology.is_polymer[first] & (topology.letter[first] == ""))
    is_ligand[polymers.residues] = False
    return np.flatnonzero(is_ligand)


class Ligands:
    def __init__(
        self,
        polymers: tuple[Polymers, Polymers],
        positions: tuple[Positions, Positions],
        allowed: np.ndarray | None = None,
    ) -> None:
        """`allowed` are the only atoms of theirs that may be partners, in a ligand or not."""
        self._polymers, self._positions = polymers, positions
        self._ours, self._theirs = (x.topology for x in polymers)
        self._allowed = np.arange(len(self._theirs)) if allowed is None else allowed

    def _if_allowed(self, partners: np.ndarray) -> np.ndarray:
        return np.where(np.isin(partners, self._allowed), partners, -1)

    def _by_bonds(
        self, residue: int, other: int, named: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Pairs two residues by their bonds, and gives our atoms and theirs.

        The pairing by `named` stands if it keeps the bonds.
        """
        whole = _formula(self._ours, residue, True) == _formula(self._theirs, other, True)
        ours, theirs = _atoms_of(self._ours, residue, whole), _atoms_of(self._theirs, other, whole)
        if np.array_equal(np.sort(named[ours]), theirs):
            theirs = named[ours]
        with contextlib.suppress(Mismatch, Refusal), unnoticed():
            graph = BondGraph(self._ours, ours, self._positions[0])
            order, _ = graph.partners_in(BondGraph(self._theirs, theirs, self._positions[1]))
            return ours, theirs[order]
        return None

    def _nearest(self, ours: list[int], theirs: list[int], places: np.ndarray) -> dict[int, int]:
        """Pairs the copies that lie nearest to each other after a fit of the chains."""
        centres = [
            np.array([at(_atoms_of(x.topology, residue)).mean(0) for residue in residues])
            for x, at, residues in zip(self._polymers, self._positions, (ours, theirs))
        ]
        mobile, target = (
            x.trace_at(at)[i] for x, at, i in zip(self._polymers, self._positions, places)
        )
        if (mask := np.isfinite(mobile + target).all(1)).any():
            centres[0] = qn.align(mobile, target, mask=mask).apply(centres[0])
        distances = np.linalg.norm(centres[0][:, None] - centres[1], axis=-1)
        pairs: dict[int, int] = {}
        for i, j in zip(*np.unravel_index(np.argsort(distances, None), distances.shape)):
            if ours[i] not in pairs and theirs[j] not in pairs.values():
                pairs[ours[i]] = theirs[j]
        return pairs

    def _residue_partners(
        self, chosen: list[int], named: np.ndarray, places: np.ndarray | None
    ) -> dict[int, int]:
        ours, theirs, pairs = self._ours, self._theirs, {}
        for residue in chosen:
            if (partner := named[_atoms_of(ours, residue, True)].max()) >= 0:
                pairs[residue] = int(theirs.residue[partner])
        left = [x for x in chosen if x not in pairs]
        while left and places is not None:
            formula = _formula(ours, left[0])
            copies = [x for x in left if _formula(ours, x) == formula]
            left = [x for x in left if x not in copies]
            allowed = np.intersect1d(ligands_of(self._polymers[1]), theirs.residue[self._allowed])
            free = (x for x in allowed.tolist() if x not in pairs.values())
            others = [x for x in free if _formula(theirs, x) == formula]
            others = (
                [x for x in others if self._by_bonds(copies[0], x, named)]
                if len(others) <= _MOST_LIGANDS
                else []
            )
            if others:
                pairs |= self._nearest(copies, others, places)
            if len(others) * len(copies) > 1:
                taken = [
                    theirs.describe_residue(theirs.residue_starts[pairs[x]])
                    for x in copies
                    if x in pairs
                ]
                notify(
                    "of the ligand's copies in the reference, the nearest in the first frame is "
                    f"taken: {listed(taken)}"
                )
        return pairs

    def paired(self, atoms: np.ndarray, named: np.ndarray, places: np.ndarray | None) -> np.ndarray:
        """`named` has each atom's partner by name, and `places` any pairs of the chains."""
        chosen = np.intersect1d(ligands_of(self._polymers[0]), self._ours.residue[atoms]).tolist()
        named = self._if_allowed(named)
        found = named.copy()
        if len(chosen) > _MOST_LIGANDS:
            return found
        for residue, other in self._residue_partners(chosen, named, places).items():
            if bonded := self._by_bonds(residue, other, named):
                found[_atoms_of(self._ours, residue, True)] = -1
                found[bonded[0]] = self._if_allowed(bonded[1])
        return found
