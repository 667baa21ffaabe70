"""Factorises the symmetries of a labelled graph. rustworkx finds the isomorphisms.

An atom whose surroundings are like no other's cannot move. Without those atoms the graph falls into
components, which permute independently. Equal components can be exchanged. Within one, an atom goes
to each place that it can reach, and with that atom held the rest falls apart in turn.
"""

import collections
import operator
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quatjax._analysis.symmetry.pairings import Choice, Exchange, Independent, Node, independent
from quatjax._system.extras import require

if TYPE_CHECKING:
    from rustworkx import PyGraph

Bond = tuple[int, int, int]  # two atoms and a kind


class Graph(NamedTuple):
    labels: tuple[Hashable, ...]
    # Each atom lists its neighbours, each with the kind of the bond.
    neighbours: tuple[tuple[tuple[int, int], ...], ...]

    def of(self, atoms: Sequence[int]) -> "Graph":
        place = {atom: i for i, atom in enumerate(atoms)}
        neighbours = (
            tuple(sorted((place[j], kind) for j, kind in self.neighbours[i] if j in place))
            for i in atoms
        )
        return Graph(tuple(self.labels[i] for i in atoms), tuple(neighbours))

    def holding(self, atom: int) -> "Graph":
        return self._replace(labels=(*self.labels[:atom], "held", *self.labels[atom + 1 :]))


def graph_of(labels: Iterable[Hashable], bonds: Iterable[Bond]) -> Graph:
    labels = tuple(labels)
    neighbours: list[set[tuple[int, int]]] = [set() for _ in labels]
    for i, j, kind in bonds:
        neighbours[i].add((j, kind))
        neighbours[j].add((i, kind))
    return Graph(labels, tuple(tuple(sorted(bonded)) for bonded in neighbours))


def _numbered(labels: Iterable[Hashable]) -> tuple[int, ...]:
    numbers: dict[Hashable, int] = {}
    return tuple(numbers.setdefault(label, len(numbers)) for label in labels)


def _refined(graph: Graph) -> Graph:
    """Atoms keep one label only if their neighbours' labels agree too, to any depth."""
    labels = _numbered(graph.labels)
    while True:
        counts = collections.Counter(labels)
        finer = _numbered(
            label if counts[label] == 1 else (label, *sorted([(labels[j], k) for j, k in bonded]))
            for label, bonded in zip(labels, graph.neighbours)
        )
        if finer == labels:
            return graph._replace(labels=labels)
        labels = finer


def as_seen_from_first(graph: Graph, count: int) -> Graph:
    """Keeps the first `count` atoms, with no symmetries beyond those of the whole graph's paths.

    The other atoms live on in the labels, and as bonds whose kind is minus their path's length.
    """
    graph = _refined(graph)
    counts = collections.Counter(graph.labels)
    moves = [counts[label] > 1 for label in graph.labels]
    bonds = [(i, j, kind) for i in range(count) for j, kind in graph.neighbours[i] if j < count]
    for start in filter(moves.__getitem__, range(count)):
        seen, front, length = {start}, {start}, 0
        while front:
            reached = {j for i in front for j, _ in graph.neighbours[i] if moves[j]} - seen
            seen |= reached
            length += 1
            bonds += [(start, j, -length) for j in reached if j < count and length > 1]
            front = {j for j in reached if j >= count}
    return graph_of(graph.labels[:count], bonds)


def _for_rustworkx(graph: Graph) -> "PyGraph":
    theirs = require("rustworkx").PyGraph()
    theirs.add_nodes_from(graph.labels)
    bonds = [
        (i, j, kind) for i, bonded in enumerate(graph.neighbours) for j, kind in bonded if i < j
    ]
    theirs.add_edges_from(bonds)
    return theirs


def _components(graph: Graph, atoms: Sequence[int]) -> list[list[int]]:
    found = require("rustworkx").connected_components(_for_rustworkx(graph.of(atoms)))
    return sorted([atoms[i] for i in sorted(component)] for component in found)


def isomorphism(target: Graph, mobile: Graph) -> list[int] | None:
    """Finds for each atom of `target` its partner in `mobile`."""
    size = len(target.labels)
    if target == mobile:
        return list(range(size))
    shifted = tuple(tuple((j + size, kind) for j, kind in bonded) for bonded in mobile.neighbours)
    # Labels that are refined together spare the matcher nearly all of its backtracking.
    labels = _refined(Graph(target.labels + mobile.labels, target.neighbours + shifted)).labels
    if collections.Counter(labels[:size]) != collections.Counter(labels[size:]):
        return None
    pair = target._replace(labels=labels[:size]), mobile._replace(labels=labels[size:])
    mappings = require("rustworkx").vf2_mapping(
        *map(_for_rustworkx, pair), int.__eq__, int.__eq__, id_order=False
    )
    mapping = next(mappings, None)
    return None if mapping is None else [mapping[i] for i in range(size)]


def embeddings(part: Graph, whole: Graph) -> Iterator[list[int]]:
    """Yields each way to find `part` among the atoms of `whole`, with just the same bonds."""
    mappings = require("rustworkx").vf2_mapping(
        *map(_for_rustworkx, (whole, part)), operator.eq, operator.eq, id_order=False, subgraph=True
    )
    return (sorted(mapping.keys(), key=mapping.__getitem__) for mapping in mappings)


def _equal_components(graph: Graph, moving: Sequence[int]) -> Iterable[list[list[int]]]:
    """Returns lists of copies. Each copy has its atoms in the order of the first."""
    classes: dict[tuple, list[list[list[int]]]] = {}
    for atoms in _components(graph, moving):
        candidates = classes.setdefault(tuple(sorted(graph.labels[i] for i in atoms)), [])
        for copies in candidates:
            if partners := isomorphism(graph.of(copies[0]), graph.of(atoms)):
                copies.append([atoms[i] for i in partners])
                break
        else:
            candidates.append([atoms])
    return (copies for candidates in classes.values() for copies in candidates)


def _part(component: Graph, copies: int, known: dict[Hashable, Node]) -> Node:
    if copies > 1:
        return Exchange(copies, symmetries(component, known))
    counts = collections.Counter(component.labels)
    label = min(counts, key=counts.__getitem__)
    first, *others = (i for i, other_label in enumerate(component.labels) if other_label == label)
    held = component.holding(first)
    turns = (isomorphism(held, component.holding(atom)) for atom in (first, *others))
    return Choice(np.array([turn for turn in turns if turn]), symmetries(held, known))


def symmetries(graph: Graph, known: dict[Hashable, Node] | None = None) -> Independent:
    """Finds all automorphisms.

    Parts of one shape, such as methyl groups, share a node in `known`.
    """
    graph, known = _refined(graph), {} if known is None else known
    counts, parts = collections.Counter(graph.labels), []
    moving = [i for i, label in enumerate(graph.labels) if counts[label] > 1]
    for copies in _equal_components(graph, moving) if moving else ():
        component = graph.of(copies[0])
        shape = component._replace(labels=_numbered(component.labels)), len(copies)
        if shape not in known:
            known[shape] = _part(*shape, known)
        parts.append(([atom for atoms in copies for atom in atoms], known[shape]))
    return independent(len(graph.labels), parts)
