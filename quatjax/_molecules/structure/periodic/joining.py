"""Undoes the periodic box for the wanted atoms.

One frame gives a tree of links: within molecules, and between chains that touch. In every frame
each atom then moves to the image nearest its parent. Last, `placement` finds the image for whatever
nothing holds to the fitted atoms.
"""

import numpy as np

from quatjax._molecules.structure.periodic import boxes, placement
from quatjax._molecules.structure.periodic.contacts import spanning_contacts
from quatjax._molecules.structure.periodic.molecules import (
    Frame,
    components,
    graph_of,
    links_within_molecules,
)
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

# A molecule is a chain, and may be part of an assembly, from so many residues or atoms on.
_CHAIN_RESIDUES, _CHAIN_ATOMS = 3, 300
# A contact that has grown by this many ångström has let go.
_SLACK = 6.0
# A link may span this share of the box's least height, which leaves room for it to stretch.
_REACH = 0.3


def _tree(links: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Pairs of an atom and its parent, parents first, for the molecules of these roots."""
    linked, compact = np.unique(np.append(roots, links), return_inverse=True)
    # A node above all roots makes it one walk.
    top = len(linked)
    above = np.stack([np.full(len(roots), top), compact[: len(roots)]], 1)
    graph = graph_of(np.concatenate([above, compact[len(roots) :].reshape(-1, 2)]), top + 1)
    edges = np.asarray(require("rustworkx").dfs_edges(graph, top), np.int64).reshape(-1, 2)
    return linked[edges[edges[:, 0] != top, ::-1]]


def _first_of_each(labels: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    return atoms[np.unique(labels[atoms], return_index=True)[1]]


def _contacts(
    frame: Frame, links: np.ndarray, molecule: np.ndarray, atoms: np.ndarray
) -> np.ndarray:
    """Between the chains that `atoms` make up."""
    xyz = frame.xyz[None].copy()
    boxes.follow_links(xyz, frame.box[None], _tree(links, _first_of_each(molecule, atoms)))
    return atoms[spanning_contacts(xyz[0, atoms], molecule[atoms], frame.box)]


def _thinned(
    tree: np.ndarray, frame: Frame, wanted: np.ndarray, contacts: np.ndarray
) -> np.ndarray:
    """Keeps only the links that lead to wanted atoms, leaping over others where the
    box is large.
    """
    size, pairs = len(frame.xyz), tree.tolist()
    kept = np.isin(np.arange(size), wanted).tolist()
    needed, ends = kept.copy(), set(map(frozenset, contacts.tolist()))
    for atom, parent in reversed(pairs):
        if needed[atom]:
            needed[parent] = True
            if ends and frozenset((atom, parent)) in ends:
                kept[atom] = kept[parent] = True
    lengths = frame.distances(*tree.T)
    limit = _REACH * boxes.heights(frame.box).min() - lengths.max(initial=0)
    # For an atom that is leapt over: the kept atom above it, and the length of the path to that.
    above: dict[int, tuple[int, float]] = {}
    links = []
    for (atom, parent), length in zip(pairs, lengths.tolist()):
        if needed[atom]:
            start, path = above.get(parent, (parent, 0.0))
            if kept[atom] or path + length > limit:
                links.append((atom, start))
            else:
                above[atom] = start, path + length
    return np.array(links, np.int64).reshape(-1, 2)


class Joiner:
    def __init__(
        self, topology: Topology, frame: Frame, wanted: np.ndarray, fitted: np.ndarray
    ) -> None:
        """`frame` has all atoms. `wanted` ascend, and include the `fitted`."""
        links = links_within_molecules(topology, frame, wanted)
        molecule = components(links, len(topology))
        sizes = np.bincount(molecule, minlength=len(topology))
        residues = np.bincount(molecule[topology.residue_starts[:-1]], minlength=len(topology))
        is_chain = ((residues >= _CHAIN_RESIDUES) | (sizes >= _CHAIN_ATOMS))[molecule]
        self.molecule_count = len(np.unique(molecule[wanted]))
        contacts = np.empty((0, 2), np.int64)
        if len(np.unique(molecule[wanted[is_chain[wanted]]])) > 1:
            contacts = _contacts(frame, links, molecule, np.flatnonzero(is_chain))
            links = np.concatenate([links, contacts])
        assembly = components(links, len(topology)) if len(contacts) else molecule

        # The assembly with most of the fitted atoms stays where it is.
        weights = np.where(topology.kind[fitted] == "water", 0.01, 1)
        members = fitted[assembly[fitted] == np.bincount(assembly[fitted], weights).argmax()]
        root = members[sizes[molecule[members]].argmax()]
        roots = _first_of_each(assembly, np.append(root, wanted))
        links = _thinned(_tree(links, roots), frame, wanted, contacts)

        # The atoms to read.
        self.atoms = np.union1d(wanted, links)
        self._links = np.searchsorted(self.atoms, links)
        labels, numbers = np.unique(molecule[self.atoms], return_inverse=True)
        self._placement = None
        if len(labels) > 1:
            between = molecule[links[:, 0]] != molecule[links[:, 1]]
            self._placement = placement.Placement(
                numbers,
                np.searchsorted(labels, molecule[root]),
                np.isin(self.atoms, fitted),
                is_chain[labels],
                topology.kind[labels] == "water",
                self._links[between],
                frame.distances(*links[between].T) + _SLACK,
            )

    def join(self, xyz: np.ndarray, cells: np.ndarray) -> None:
        """Moves the positions `(frames, len(atoms), 3)` in place."""
        boxes.follow_links(xyz, cells, self._links)
        if self._placement:
            self._placement.place(xyz, cells)
