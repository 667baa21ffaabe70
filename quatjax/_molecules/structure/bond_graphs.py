"""Chosen atoms as a graph of bonds: their symmetries, and their partners in another file."""

from collections.abc import Callable

import numpy as np

from quatjax._for_molecules import Independent, graphs, molecules
from quatjax._molecules.structure import elements
from quatjax._molecules.structure.notices import Refusal, listed, notify
from quatjax._molecules.structure.periodic.molecules import components
from quatjax._molecules.structure.topology import Detail, Topology
from quatjax._system.concurrency import cached_property
from quatjax._system.extras import require

# Two atoms are bonded within this share of the sum of their van der Waals radii, as in VMD.
_BOND_SHARE = 0.6
# From ascending atoms to their positions in one frame, with the molecules whole.
Positions = Callable[[np.ndarray], np.ndarray]


def bonds_by_distance(symbols: np.ndarray, xyz: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Infers the bonds of the `loose` atoms from their distances.

    A hydrogen has one, to the nearest heavy atom.
    """
    element = require("mdtraj.core.element").get_by_symbol
    reach = _BOND_SHARE * 10 * np.array([element(symbol).radius for symbol in symbols])
    pairs = require("scipy.spatial").KDTree(xyz).query_pairs(2 * reach.max(), output_type="ndarray")
    lengths = np.linalg.norm(xyz[pairs[:, 0]] - xyz[pairs[:, 1]], axis=1)
    is_light = np.isin(symbols, ("H", "D", elements.VIRTUAL))
    bonded = (lengths < reach[pairs].sum(1)) & loose[pairs].any(1) & ~is_light[pairs].all(1)
    pairs = pairs[bonded][np.argsort(lengths[bonded])]
    heavy, light = pairs[~is_light[pairs].any(1)], pairs[is_light[pairs].any(1)]
    hydrogens, nearest = np.unique(light[is_light[light]], return_index=True)
    return np.concatenate([heavy, light[nearest[loose[hydrogens]]]])


class BondGraph:
    """Holds the chosen `atoms`, in their order, and then the heavy atoms that hang together with
    them.
    """

    def __init__(
        self,
        topology: Topology,
        atoms: np.ndarray,
        positions: Positions,
        whole_chains: bool = False,
    ) -> None:
        """Without `whole_chains`, it looks no further than the residues of `atoms`."""
        self._topology, self._size, self._positions = topology, len(atoms), positions
        near = np.isin(topology.residue, topology.residue[atoms])
        if whole_chains:
            chains = topology.chain_index[atoms[topology.is_polymer[atoms]]]
            near |= topology.is_polymer & np.isin(topology.chain_index, chains)
            molecule = components(topology.bonds, len(topology))
            near |= np.isin(molecule, molecule[atoms])
        others = np.flatnonzero(near & ~np.isin(topology.element, ("H", "D", elements.VIRTUAL)))
        self._atoms = np.concatenate([atoms, np.setdiff1d(others, atoms)])

    @property
    def detail(self) -> Detail:
        """Says how much the file tells about its bonds and charges."""
        chemistry = self._topology.chemistry
        is_known = chemistry is not None and chemistry.molecule() is not None
        return chemistry.detail if chemistry and is_known else Detail.SKELETON

    @cached_property
    def _bonds(self) -> np.ndarray:
        topology, atoms = self._topology, self._atoms
        place = np.full(len(topology), -1)
        place[atoms] = np.arange(len(atoms))
        if topology.has_all_bonds or (topology.chemistry and len(topology.bonds)):
            known = place[topology.bonds]
            return known[(known >= 0).all(1)]
        known = place[topology.known_bonds]
        is_alone = np.diff(topology.residue_starts)[topology.residue[atoms]] == 1
        loose = ~np.isin(np.arange(len(atoms)), known) & ~is_alone
        known = np.concatenate([known[(known >= 0).all(1)], self._trace_links()])
        if not loose.any():
            return known
        residues = listed(topology.residue_name[atoms[loose]].tolist()) or "the atoms"
        if (topology.element[atoms] == "").any():
            raise Refusal(f"the bonds of {residues} are unknown; give --top a topology with bonds")
        notify(f"the bonds of {residues} are not in the file, and are inferred from distances")
        chosen = place[np.sort(atoms[~is_alone])]
        inferred = bonds_by_distance(
            topology.element[atoms[chosen]], self._positions(atoms[chosen]), loose[chosen]
        )
        return np.concatenate([known, chosen[inferred]])

    @cached_property
    def _in_trace(self) -> np.ndarray:
        """Marks the atoms that each stand for a whole residue of a chain, as in a file of C-alpha
        atoms.
        """
        topology = self._topology
        is_alone = np.diff(topology.residue_starts)[topology.residue[self._atoms]] == 1
        return is_alone & topology.is_polymer[self._atoms]

    def _trace_links(self) -> np.ndarray:
        trace = np.flatnonzero(self._in_trace)
        trace = trace[np.argsort(self._atoms[trace])]
        follows = np.diff(self._topology.chain_index[self._atoms[trace]]) == 0
        return np.stack([trace[:-1], trace[1:]], 1)[follows]

    def _symbols(self) -> list[str]:
        """An atom of a trace is known by its place in the chain, so that only whole chains swap."""
        topology, atoms = self._topology, self._atoms
        symbols = topology.species[atoms].tolist()
        for i, atom in zip(np.flatnonzero(self._in_trace), atoms[self._in_trace]):
            first = np.searchsorted(topology.chain_index, topology.chain_index[atom])
            place = topology.residue[atom] - topology.residue[first]
            symbols[i] = f"{topology.standard_residue_name[atom]} {place}"
        return symbols

    def graph(self, detail: Detail) -> graphs.Graph:
        topology, atoms = self._topology, self._atoms
        chemistry = None if detail == Detail.SKELETON else topology.chemistry
        if chemistry is None or (molecule := chemistry.molecule()) is None:
            bonds = ((i, j, 0) for i, j in self._bonds.tolist())
            graph = graphs.graph_of(zip(self._symbols()), bonds)
        else:
            part = molecules.part_of(molecules.perceived(molecule), atoms)
            graph = molecules.graph_of(
                molecules.with_resonance(part), True, detail == Detail.CHARGES
            )
        labels = ((*label, i < self._size) for i, label in enumerate(graph.labels))  # type: ignore[misc]
        return graph._replace(labels=tuple(labels))

    def symmetries(self, detail: Detail) -> Independent:
        graph = self.graph(min(detail, self.detail))
        return graphs.symmetries(graphs.as_seen_from_first(graph, self._size))

    def partners_in(self, other: "BondGraph") -> tuple[np.ndarray, Detail]:
        """Finds the other graph's atoms that go with ours, and in how much detail the two agree."""
        for detail in map(Detail, range(min(self.detail, other.detail), -1, -1)):
            ours, theirs = self.graph(detail), other.graph(detail)
            if self._size == other._size and (order := graphs.isomorphism(ours, theirs)):
                return np.array(order[: self._size]), detail
        raise molecules.Mismatch(molecules.difference(ours, theirs, ("the one", "the other")))
