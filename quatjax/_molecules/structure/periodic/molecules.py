"""Finds which atoms hang together: by the file's bonds, or where it lacks them from one frame."""

from typing import TYPE_CHECKING

import numpy as np

from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

if TYPE_CHECKING:
    from rustworkx import PyGraph

# All lengths are in ångström. CONECT records go wrong once serial numbers repeat.
_LONGEST_LISTED_BOND = 6.0
_LONGEST_COVALENT_BOND = 2.0
# Between the first atoms of two residues that follow each other in a chain.
_LONGEST_RESIDUE_STEP, _LONGEST_NUCLEOTIDE_STEP = 6.0, 9.0
# An atom farther than this from the one before it looks for a nearer one, so far back.
_SHORT_STEP, _LOOK_BACK = 4.0, 256


def graph_of(links: np.ndarray, size: int) -> "PyGraph":
    graph = require("rustworkx").PyGraph()
    graph.add_nodes_from(range(size))
    graph.extend_from_edge_list(list(zip(*links.T.tolist())))
    return graph


def components(links: np.ndarray, size: int) -> np.ndarray:
    """Gives each atom the lowest index among those that `links` join it to."""
    labels = np.arange(size)
    linked, compact = np.unique(links, return_inverse=True)
    graph = graph_of(compact.reshape(-1, 2), len(linked))
    lowest = [0] * len(linked)
    for component in require("rustworkx").connected_components(graph):
        first = min(component)
        for member in component:
            lowest[member] = first
    labels[linked] = linked[lowest]
    return labels


class Frame:
    """Distances across the box in one frame."""

    def __init__(self, xyz: np.ndarray, box: np.ndarray) -> None:
        self.xyz, self.box = xyz, box

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        vectors = self.xyz[first] - self.xyz[second]
        shortest = boxes.shortest_images(vectors.reshape(1, -1, 3), self.box[None])
        return np.linalg.norm(shortest, axis=-1).reshape(vectors.shape[:-1])


def _within_residues(
    topology: Topology, frame: Frame, bonded: np.ndarray, atoms: np.ndarray
) -> np.ndarray:
    """Links each part of a residue that its bonds leave loose to a near atom before it."""
    place = atoms - topology.residue_starts[topology.residue[atoms]]
    loose = (place > 0) & (bonded[atoms] != bonded[atoms - 1])
    atoms, place = atoms[loose], place[loose]
    parents = atoms - 1
    lengths = frame.distances(atoms, parents)
    far = np.flatnonzero(lengths > _SHORT_STEP)
    for back in range(2, _LOOK_BACK):
        far = far[(place[far] >= back) & (lengths[far] > _LONGEST_COVALENT_BOND)]
        if not len(far):
            break
        later, other = atoms[far], atoms[far] - back
        length = frame.distances(later, other)
        nearer = (length < lengths[far]) & (bonded[later] != bonded[other])
        parents[far[nearer]], lengths[far[nearer]] = other[nearer], length[nearer]
    return np.stack([atoms, parents], 1)


def _covalent_bond(topology: Topology, frame: Frame, residue: int) -> list[tuple[int, int]]:
    """Between a residue and the next. Hydrogens do not count, since their contacts are as short."""
    first, middle, stop = topology.residue_starts[residue : residue + 3]
    atoms = np.arange(max(first, middle - _LOOK_BACK), min(stop, middle + _LOOK_BACK))
    heavy = atoms[~np.strings.startswith(np.strings.lstrip(topology.name[atoms], "123"), "H")]
    leading, following = heavy[heavy < middle], heavy[heavy >= middle]
    lengths = frame.distances(leading[:, None], following)
    if not lengths.size or lengths.min() > _LONGEST_COVALENT_BOND:
        return []
    row, column = np.unravel_index(lengths.argmin(), lengths.shape)
    return [(leading[row], following[column])]


def _between_residues(topology: Topology, frame: Frame) -> np.ndarray:
    """Links the residues of a chain. To be neighbours in the file is not enough."""
    starts, sizes = topology.residue_starts[:-1], np.diff(topology.residue_starts)
    kind = topology.kind[starts]
    may_bind = (kind != "water") & (kind != "ion")
    linked = np.flatnonzero(
        may_bind[:-1] & may_bind[1:] & (np.diff(topology.chain_index[starts]) == 0)
    )
    steps = np.stack([starts[linked], starts[linked + 1]], 1)
    is_polymer = topology.is_polymer[steps].all(1)
    are_beads = (sizes[linked] == 1) & (sizes[linked + 1] == 1)
    is_end = np.isin(linked, topology.residue[topology.standard_name == "OXT"])
    limit = np.where(kind[linked] == "nucleic", _LONGEST_NUCLEOTIDE_STEP, _LONGEST_RESIDUE_STEP)
    joined = (is_polymer | are_beads) & ~is_end & (frame.distances(*steps.T) <= limit)
    bonds = [
        bond
        for residue in linked[~joined & ~are_beads]
        for bond in _covalent_bond(topology, frame, residue)
    ]
    return np.concatenate([steps[joined], np.array(bonds, np.int64).reshape(-1, 2)])


def links_within_molecules(topology: Topology, frame: Frame, wanted: np.ndarray) -> np.ndarray:
    """Pairs of near atoms that connect each molecule. Water that is not `wanted` is left out."""
    counts = (topology.kind != "water") | np.isin(topology.residue, topology.residue[wanted])
    bonds = topology.bonds[counts[topology.bonds].all(1)]
    if not topology.has_all_bonds:
        bonds = bonds[frame.distances(*bonds.T) <= _LONGEST_LISTED_BOND]
    bonded = components(bonds, len(topology))
    links = [bonds, _within_residues(topology, frame, bonded, np.flatnonzero(counts))]
    if not topology.has_all_bonds:
        links.append(_between_residues(topology, frame))
    return np.concatenate(links)
