"""Finds the copies of a ligand in a structure, by the elements and bonds of its heavy atoms.

The bonds come from the distances on both sides, since one file may list them and the other not.
Those to metals are left out, because their lengths tell little.
"""

import collections
import functools
import itertools
from typing import NamedTuple

import numpy as np

from quatjax._for_molecules import graphs
from quatjax._molecules.structure.bond_graphs import bonds_by_distance
from quatjax._molecules.structure.elements import VIRTUAL
from quatjax._molecules.structure.matching.ligands import LIGHT
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.periodic.molecules import components
from quatjax._molecules.structure.topology import Topology, for_each_row
from quatjax._system.extras import require

# Programs give these names to any ligand.
_GENERIC_NAMES = ("LIG", "UNL", "UNK", "MOL")
_MOST_PARTS, _LONGEST_BOND = 256, 2.3


def heavy_atoms(topology: Topology, atoms: np.ndarray) -> np.ndarray:
    """Without water."""
    is_heavy = ~np.isin(topology.element[atoms], (*LIGHT, VIRTUAL))
    return atoms[is_heavy & (topology.kind[atoms] != "water")]


def _are_bonded_by_distance(symbols: np.ndarray) -> np.ndarray:
    element = require("gemmi").Element
    return for_each_row(lambda symbol: bool(symbol) and not element(symbol).is_metal, symbols)


def _bonds(symbols: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    usable = np.flatnonzero(_are_bonded_by_distance(symbols))
    if len(usable) < 2:
        return np.empty((0, 2), np.int64)
    return usable[bonds_by_distance(symbols[usable], xyz[usable], np.ones(len(usable), bool))]


def _groups(atoms: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(atoms[order], np.flatnonzero(np.diff(labels[order])) + 1) if len(atoms) else []


def molecules_among(topology: Topology, atoms: np.ndarray, xyz: np.ndarray) -> list[np.ndarray]:
    """The residues of these atoms, joined where they are bonded or lie in one polymer chain."""
    residue, chain = topology.residue[atoms], topology.chain_index[atoms]
    follows = (
        (np.diff(chain) == 0) & topology.is_polymer[atoms[1:]] & topology.is_polymer[atoms[:-1]]
    )
    links = np.stack([residue[:-1], residue[1:]], 1)[follows]
    bonded = residue[_bonds(topology.element[atoms], xyz)]
    molecule = components(np.concatenate([links, bonded]), len(topology.residue_starts))
    return _groups(atoms, molecule[residue])


def formula(topology: Topology, atoms: np.ndarray) -> collections.Counter[str]:
    return collections.Counter(topology.element[atoms].tolist())


class Ligand(NamedTuple):
    """One copy."""

    topology: Topology
    atoms: np.ndarray
    graph: graphs.Graph

    @property
    def name(self) -> str:
        return self.topology.describe_residue(self.atoms[0])


def ligand_at(topology: Topology, atoms: np.ndarray, xyz: np.ndarray) -> Ligand:
    symbols = topology.element[atoms]
    # A file may list a bond that is too long to be found, as where an atom has two locations.
    listed = topology.bonds_among(atoms)
    is_short = np.linalg.norm(xyz[listed[:, 0]] - xyz[listed[:, 1]], axis=1) < _LONGEST_BOND
    listed = listed[is_short & _are_bonded_by_distance(symbols)[listed].all(1)]
    bonds = ((i, j, 0) for i, j in [*_bonds(symbols, xyz).tolist(), *listed.tolist()])
    return Ligand(topology, atoms, graphs.graph_of(symbols.tolist(), bonds))


def may_be_part_of(part: Ligand, topology: Topology, atoms: np.ndarray) -> bool:
    """A crystal may resolve only part of a ligand. Only its name tells that from a smaller one."""
    name = part.topology.residue_name[part.atoms[0]]
    is_named_so = topology.residue_name[atoms[0]] == name and name[:3] not in _GENERIC_NAMES
    return is_named_so and formula(part.topology, part.atoms) < formula(topology, atoms)


@functools.lru_cache(256)
def _orders(target: graphs.Graph, mobile: graphs.Graph) -> list[list[int]]:
    """One pairing for each part of `mobile` that `target` may be."""
    if len(target.labels) == len(mobile.labels):
        return list(filter(None, [graphs.isomorphism(target, mobile)]))
    parts = {frozenset(x): x for x in itertools.islice(graphs.embeddings(target, mobile), 100_000)}
    return list(parts.values())[:_MOST_PARTS]


def by_bonds(target: Ligand, mobile: Ligand) -> list[np.ndarray]:
    """The atoms of `mobile` that go with those of `target`, apart from the latter's symmetry."""
    return [mobile.atoms[order] for order in _orders(target.graph, mobile.graph)]


def by_names(target: Ligand, mobile: Ligand) -> list[np.ndarray]:
    """For a pose that is too distorted to show its bonds."""
    theirs, ours = (
        list(zip(x.topology.name[x.atoms].tolist(), x.graph.labels)) for x in (target, mobile)
    )
    if len(set(theirs)) < len(theirs) or sorted(ours) != sorted(theirs):
        return []
    order = list(map(ours.index, theirs))
    bonds = (set(enumerate(x.neighbours)) for x in (target.graph, mobile.graph.of(order)))
    # Names such as C1, C2 and C3 may agree by chance, but then few atoms have the same neighbours.
    return [mobile.atoms[order]] if 2 * len(set.intersection(*bonds)) >= len(order) else []


def candidates(polymers: Polymers, positions: Positions, wanted: list[Ligand]) -> list[np.ndarray]:
    """The residues, molecules and chains of a structure that have the atoms for a `wanted` one."""
    topology = polymers.topology
    heavy = heavy_atoms(topology, np.arange(len(topology)))
    in_chains = np.isin(topology.residue[heavy], polymers.residues)
    loose = heavy[~in_chains]
    formulas = [formula(x.topology, x.atoms) for x in wanted]

    def suitable(groups: list[np.ndarray]) -> list[np.ndarray]:
        return [
            atoms
            for atoms in groups
            if formula(topology, atoms) in formulas
            or any(may_be_part_of(x, topology, atoms) for x in wanted)
        ]

    found = suitable(_groups(loose, topology.residue[loose]))
    found += suitable(_groups(heavy[in_chains], topology.chain_index[heavy[in_chains]]))
    is_one_residue = all(np.ptp(x.topology.residue[x.atoms]) == 0 for x in wanted)
    if len(loose) and not (found and is_one_residue):
        found += suitable(molecules_among(topology, loose, positions(loose)))
    return list({atoms.tobytes(): atoms for atoms in found}.values())
