"""Pairs the chains of a model with those of the true structure, by their sequences alone."""

import collections
from typing import NamedTuple

import numpy as np

from quatjax._structure.matching.listed import all_of
from quatjax._structure.matching.sequences import Chain, chains_of, correspondence
from quatjax._structure.notices import Refusal
from quatjax._structure.topology import Topology

# Two chains of the true structure are copies from this share of equal residues on.
_COPIES = 0.95


def default_atoms(topology: Topology) -> np.ndarray:
    """One for each residue of a chain: C-alpha, or C3' in a nucleic acid."""
    residues = np.concatenate([[-1], *(chain.residues for chain in chains_of(topology))])
    wanted = np.where(topology.kind == "nucleic", "C3'", "CA")
    atoms = np.flatnonzero(
        (all_of(topology).atom_names() == wanted) & np.isin(topology.residue, residues)
    )
    return atoms[np.unique(topology.residue[atoms], return_index=True)[1]]


class Structure:
    def __init__(self, topology: Topology) -> None:
        self.topology, self.chains = topology, chains_of(topology)
        self.keys = list(zip(topology.residue.tolist(), all_of(topology).atom_names().tolist()))
        self.atom_at = {key: atom for atom, key in reversed(list(enumerate(self.keys)))}

    def label(self, chain: int) -> str:
        first = self.topology.residue_starts[self.chains[chain].residues[0]]
        return self.chains[chain].label or self.topology.segment[first] or str(chain)


class Molecule(NamedTuple):
    """The chains on each side that are copies of it. The first native one is the most complete."""

    model: list[int]
    native: list[int]


class ReferenceStructure(Structure):
    def __init__(self, topology: Topology, atoms: np.ndarray) -> None:
        """`atoms` are those to score."""
        super().__init__(topology)
        self.atoms, residue = atoms, topology.residue[atoms]
        # For each chain, the places of its atoms among `atoms`.
        self.places = [np.flatnonzero(np.isin(residue, chain.residues)) for chain in self.chains]
        if len(loose := np.setdiff1d(np.arange(len(atoms)), np.concatenate([[-1], *self.places]))):
            raise Refusal(
                f"only the atoms of proteins and nucleic acids can be paired by sequence, and "
                f"--select takes in {topology.describe_atom(atoms[loose[0]])}"
            )
        self.molecules: list[list[int]] = []
        for index in sorted(range(len(self.chains)), key=lambda i: -len(self.places[i])):
            chain = self.chains[index]
            for copies in self.molecules:
                if (match := correspondence(chain, self.chains[copies[0]])) and match[1] >= _COPIES:
                    copies.append(index)
                    break
            else:
                self.molecules.append([index])

    def partners(self, our_chain: int, other: Structure, theirs: int) -> np.ndarray:
        """For each scored atom of our chain, its partner in their chain, or -1."""
        ours, their = self.chains[our_chain], other.chains[theirs]
        match = correspondence(ours, their)
        places = match[0] if match else np.empty((2, 0), np.int64)
        partner = dict(zip(ours.residues[places[0]].tolist(), their.residues[places[1]].tolist()))
        keys = map(self.keys.__getitem__, self.atoms[self.places[our_chain]].tolist())
        found = [other.atom_at.get((partner.get(residue, -1), name), -1) for residue, name in keys]
        return np.array(found, np.int64)

    def _molecule_of(self, chain: Chain) -> tuple[int, float] | None:
        """That with which it has most equal residues, and their share."""
        matches = enumerate(correspondence(chain, self.chains[x[0]]) for x in self.molecules)
        found = [(match[0].shape[1] * match[1], -i, match[1]) for i, match in matches if match]
        return (-max(found)[1], max(found)[2]) if found else None

    def molecules_in(self, model: Structure) -> tuple[list[Molecule], float]:
        """Those with atoms to score, and the least share of equal residues in their chains."""
        chains, least = collections.defaultdict(list), 1.0
        for index, chain in enumerate(model.chains):
            found = self._molecule_of(chain)
            if found and len(self.places[self.molecules[found[0]][0]]):
                chains[found[0]].append(index)
                least = min(least, found[1])
        scored = [[i for i in copies if len(self.places[i])] for copies in self.molecules]
        return [Molecule(members, scored[molecule]) for molecule, members in chains.items()], least
