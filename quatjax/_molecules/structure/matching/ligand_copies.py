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
_MOST_PARTS, _LEAST_PART, _LONGEST_BOND = 256, 4, 2.3


def heavy_atoms(topology: Topology, atoms: np.ndarray) -> np.ndarray:
    """Leaves out hydrogens, virtual sites and water."""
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
    """Joins the residues of these atoms where they are bonded or lie in one polymer chain."""
    residue, chain = topology.residue[atoms], topology.chain_index[atoms]
    follows = (
        (np.diff(chain) == 0) & topology.is_polymer[atoms[1:]] & topology.is_polymer[atoms[:-1]]
    )
    links = np.stack([residue[:-1], residue[1:]], 1)[follows]
    bonds = _bonds(topology.element[atoms], xyz)
    if topology.records and any(labels := [topology.records.alternate[x] for x in atoms]):
        # Two locations of a ligand may be listed as two residues, which overlap but are not bonded.
        first, second = np.array(labels)[bonds].T
        bonds = bonds[(first == second) | (first == "") | (second == "")]
    bonded = residue[bonds]
    molecule = components(np.concatenate([links, bonded]), len(topology.residue_starts))
    return _groups(atoms, molecule[residue])


def formula(topology: Topology, atoms: np.ndarray) -> collections.Counter[str]:
    return collections.Counter(topology.element[atoms].tolist())


class Ligand(NamedTuple):
    """Describes the heavy atoms of one copy."""

    topology: Topology
    atoms: np.ndarray
    xyz: np.ndarray
    graph: graphs.Graph
    name: str


def ligand_at(topology: Topology, atoms: np.ndarray, xyz: np.ndarray, name: str = "") -> Ligand:
    symbols = topology.element[atoms]
    # A file may list a bond that is too long to be found, as where an atom has two locations.
    listed = topology.bonds_among(atoms)
    is_short = np.linalg.norm(xyz[listed[:, 0]] - xyz[listed[:, 1]], axis=1) < _LONGEST_BOND
    listed = listed[is_short & _are_bonded_by_distance(symbols)[listed].all(1)]
    bonds = ((i, j, 0) for i, j in [*_bonds(symbols, xyz).tolist(), *listed.tolist()])
    graph = graphs.graph_of(symbols.tolist(), bonds)
    return Ligand(topology, atoms, xyz, graph, name or topology.describe_residue(atoms[0]))


def is_named_part_of(part: Ligand, topology: Topology, atoms: np.ndarray) -> bool:
    """Tells whether `part` has the name of these atoms and only some of them, as in a crystal."""
    name = part.topology.residue_name[part.atoms[0]]
    is_named_so = topology.residue_name[atoms[0]] == name and name[:3] not in _GENERIC_NAMES
    return is_named_so and formula(part.topology, part.atoms) < formula(topology, atoms)


def may_be_part_of(part: Ligand, topology: Topology, atoms: np.ndarray) -> bool:
    """Does the same under any name. A small molecule lies within many others by chance."""
    is_generic = topology.residue_name[atoms[0]][:3] in _GENERIC_NAMES
    is_enough = 2 * len(part.atoms) > len(atoms) or (
        is_generic and len(part.atoms) >= _LEAST_PART and not topology.is_polymer[atoms[0]]
    )
    return is_enough and formula(part.topology, part.atoms) < formula(topology, atoms)


@functools.lru_cache(256)
def _orders(target: graphs.Graph, mobile: graphs.Graph) -> list[list[int]]:
    """Gives one pairing for each part of `mobile` that `target` may be."""
    if len(target.labels) == len(mobile.labels):
        return list(filter(None, [graphs.isomorphism(target, mobile)]))
    parts = {frozenset(x): x for x in itertools.islice(graphs.embeddings(target, mobile), 100_000)}
    return list(parts.values())[:_MOST_PARTS]


def by_bonds(target: Ligand, mobile: Ligand) -> list[np.ndarray]:
    """Gives the positions in `mobile` of the atoms of `target`, up to the latter's symmetry."""
    return [mobile.xyz[order] for order in _orders(target.graph, mobile.graph)]


def by_names(target: Ligand, mobile: Ligand) -> list[np.ndarray]:
    """Does the same for a pose that is too distorted to show its bonds."""
    theirs, ours = (
        list(zip(x.topology.name[x.atoms].tolist(), x.graph.labels)) for x in (target, mobile)
    )
    if len(set(theirs)) < len(theirs) or sorted(ours) != sorted(theirs):
        return []
    order = list(map(ours.index, theirs))
    bonds = (set(enumerate(x.neighbours)) for x in (target.graph, mobile.graph.of(order)))
    # Names such as C1, C2 and C3 may agree by chance, but then few atoms have the same neighbours.
    return [mobile.xyz[order]] if 2 * len(set.intersection(*bonds)) >= len(order) else []


def candidates(polymers: Polymers, positions: Positions, wanted: list[Ligand]) -> list[np.ndarray]:
    """Lists the residues, molecules and chains that have the atoms for a `wanted` ligand."""
    topology = polymers.topology
    heavy = heavy_atoms(topology, np.arange(len(topology)))
    in_chains = np.isin(topology.residue[heavy], polymers.residues)
    loose = heavy[~in_chains]
    formulas = [formula(x.topology, x.atoms) for x in wanted]

    def is_sure(atoms: np.ndarray) -> bool:
        is_whole = formula(topology, atoms) in formulas
        return is_whole or any(is_named_part_of(x, topology, atoms) for x in wanted)

    groups = _groups(loose, topology.residue[loose])
    groups += _groups(heavy[in_chains], topology.chain_index[heavy[in_chains]])
    is_one_residue = all(np.ptp(x.topology.residue[x.atoms]) == 0 for x in wanted)
    if len(loose) and not (is_one_residue and any(map(is_sure, groups))):
        groups += molecules_among(topology, loose, positions(loose))
    return [
        atoms
        for atoms in {atoms.tobytes(): atoms for atoms in groups}.values()
        if is_sure(atoms) or any(may_be_part_of(x, topology, atoms) for x in wanted)
    ]
