"""Finds the atoms that two structures share, by aligning their chains' sequences."""

import collections
from collections.abc import Iterator

import numpy as np

from quatjax._structure.matching.listed import Side, all_of
from quatjax._structure.matching.sequences import SHORT, Chain, chains_of, correspondence
from quatjax._structure.topology import Topology

# Chains that match this nearly alike are copies, and are paired by their label or their order.
_ALIKE = 0.05
# What a mutated residue shares with the original.
_UNMUTATED = frozenset(("N", "CA", "C", "O", "OXT", "CB", "H", "HA"))


def _best_partner(chain: Chain, others: list[Chain]) -> tuple[int, np.ndarray] | None:
    found = []
    for index, other in enumerate(others):
        if match := correspondence(chain, other):
            found.append((index, *match, match[0].shape[1]))
    found = [entry for entry in found if 2 * entry[3] >= max(count for *_, count in found)]
    found = [entry for entry in found if entry[2] >= max(x[2] for x in found) - _ALIKE]
    labelled = [entry for entry in found if others[entry[0]].label == chain.label]
    return (labelled or found)[0][:2] if found else None


def _unpaired_ends(chain: Chain, places: np.ndarray) -> list[Chain]:
    """Long ones may be further chains, where the file marks none."""
    ends = (slice(0, places[0]), slice(places[-1] + 1, None))
    parts = [Chain(chain.label, chain.sequence[end], chain.residues[end]) for end in ends]
    return [part for part in parts if part.length >= 3 * SHORT]


def _chain_residues(ours: Side, theirs: Topology) -> Iterator[tuple[int, int]]:
    chosen = ours.topology.residue[ours.atoms]
    waiting, others = chains_of(ours.topology), chains_of(theirs)
    # Chains whose labels agree choose first, so that no other takes their partner.
    waiting.sort(key=lambda chain: chain.label not in {other.label for other in others})
    spare: list[Chain] = []
    while waiting:
        chain = waiting.pop(0)
        if not np.isin(chain.residues, chosen).any():
            continue
        for candidates in (others, spare):
            if partner := _best_partner(chain, candidates):
                other, (matched, their) = candidates.pop(partner[0]), partner[1]
                yield from zip(chain.residues[matched].tolist(), other.residues[their].tolist())
                waiting += _unpaired_ends(chain, matched)
                spare += _unpaired_ends(other, their)
                break


def _other_residues(ours: Side, theirs: Topology) -> Iterator[tuple[int, int]]:
    """Ligands and ions, in order, where both sides have equally many of a name. Never water."""

    def by_name(topology: Topology, atoms: np.ndarray) -> dict[str, list[int]]:
        residues = np.unique(
            topology.residue[atoms[np.isin(topology.kind[atoms], ("other", "ion"))]]
        )
        groups = collections.defaultdict(list)
        first = Side(topology, topology.residue_starts[residues])
        for residue, name in zip(residues.tolist(), first.residue_names() if len(residues) else ()):
            groups[name].append(residue)
        return groups

    others = by_name(theirs, np.arange(len(theirs)))
    for name, residues in by_name(ours.topology, np.arange(len(ours.topology))).items():
        if len(residues) == len(others[name]):
            yield from zip(residues, others[name])


def common_atoms(ours: Side, theirs: Topology) -> np.ndarray:
    """For each of our atoms its partner among theirs, or -1."""
    partner = dict(_other_residues(ours, theirs)) | dict(_chain_residues(ours, theirs))
    their_residue_name, their_name = all_of(theirs).labels()
    keys = list(zip(theirs.residue.tolist(), their_name.tolist()))
    our_keys = list(zip(ours.topology.residue[ours.atoms].tolist(), ours.labels()[1].tolist()))
    # A name that a residue has twice says nothing.
    their_counts, our_counts = collections.Counter(keys), collections.Counter(our_keys)
    places = {key: atom for atom, key in enumerate(keys) if their_counts[key] == 1}
    found = np.full(len(ours.atoms), -1)
    for i, ((residue, name), residue_name) in enumerate(zip(our_keys, ours.residue_names())):
        atom = places.get((partner.get(residue, -1), name), -1)
        if atom >= 0 and our_counts[residue, name] == 1:
            is_mutated = their_residue_name[atom] != residue_name
            found[i] = -1 if is_mutated and name not in _UNMUTATED else atom
    return found
