"""Finds the atoms that two structures share, by aligning their chains' sequences."""

import collections
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quatjax._core.extras import require
from quatjax._io.pairing import Side, all_of
from quatjax._io.topology import Topology

if TYPE_CHECKING:
    from Bio.Align import PairwiseAligner

# Stands in a sequence for each residue that the numbering skips, and matches anything. It settles
# where a missing loop lies when the letters at its ends would allow several places.
_SKIPPED, _MOST_SKIPPED = "?", 200
_LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
# Chains are the same molecule from this share of equal residues on. Short stretches must be equal.
_LEAST_IDENTITY, _SHORT = 0.4, 10
# Chains that match this nearly alike are copies, and are paired by their label or their order.
_ALIKE = 0.05
# What a mutated residue shares with the original.
_UNMUTATED = frozenset(("N", "CA", "C", "O", "OXT", "CB", "H", "HA"))


class _Chain(NamedTuple):
    label: str
    sequence: str
    residues: np.ndarray  # for each letter; -1 where it is skipped


def _chain(topology: Topology, residues: np.ndarray) -> _Chain:
    starts = topology.residue_starts[residues]
    # Nucleotides are in lower case, since they share their letters with amino acids.
    letters = [
        (letter or "X").lower() if kind == "nucleic" else letter or "X"
        for letter, kind in zip(topology.letter[starts], topology.kind[starts])
    ]
    skipped = np.diff(topology.number[starts], prepend=topology.number[starts[0]]) - 1
    skipped = np.where((skipped > 0) & (skipped <= _MOST_SKIPPED), skipped, 0)
    places = np.cumsum(skipped + 1) - 1
    sequence, members = np.full(places[-1] + 1, _SKIPPED), np.full(places[-1] + 1, -1)
    sequence[places], members[places] = letters, residues
    return _Chain(topology.chain[starts[0]], "".join(sequence), members)


def _chains(topology: Topology) -> list[_Chain]:
    """Some formats mark no chains, so one also ends at its last oxygen or where numbers restart."""
    starts = topology.residue_starts[:-1]
    has_alpha = np.logical_or.reduceat(topology.name == "CA", starts)
    residues = np.flatnonzero(
        topology.is_polymer[starts] | (has_alpha & (topology.kind[starts] == "other"))
    )
    first = starts[residues]
    ends = np.isin(residues[:-1], topology.residue[topology.standard_name == "OXT"])
    ends |= (np.diff(topology.chain_index[first]) != 0) | (np.diff(topology.number[first]) < 0)
    parts = np.split(residues, np.flatnonzero(ends) + 1)
    return [_chain(topology, part) for part in parts if len(part)]


@functools.cache
def _aligner() -> "PairwiseAligner":
    align = require("Bio.Align")
    alphabet = _LETTERS + _LETTERS.lower() + _SKIPPED
    scores = 3 * np.eye(len(alphabet)) - 1
    scores[-1] = scores[:, -1] = 0
    matrix = require("Bio.Align.substitution_matrices").Array(alphabet, 2, scores)
    aligner = align.PairwiseAligner(mode="global", substitution_matrix=matrix)
    aligner.open_gap_score, aligner.extend_gap_score, aligner.end_gap_score = -5, -0.05, 0
    return aligner


@functools.lru_cache(1024)
def _aligned(ours: str, theirs: str) -> tuple[np.ndarray, float]:
    """The places `(2, pairs)` of the residues that correspond, and the share of equal ones."""
    places = _aligner().align(ours, theirs)[0].indices
    places = places[:, (places >= 0).all(0)]
    own, other = np.array(list(ours))[places[0]], np.array(list(theirs))[places[1]]
    real = (own != _SKIPPED) & (other != _SKIPPED)
    return places[:, real], float((own == other)[real].mean()) if real.any() else 0.0


def _length(chain: _Chain) -> int:
    return int((chain.residues >= 0).sum())


def _best_partner(chain: _Chain, others: list[_Chain]) -> tuple[int, np.ndarray] | None:
    found = []
    for index, other in enumerate(others):
        places, identity = _aligned(chain.sequence, other.sequence)
        count, shorter = places.shape[1], min(_length(chain), _length(other))
        enough = _LEAST_IDENTITY if count >= _SHORT else 0.75
        if identity >= enough and 2 * count >= shorter:
            found.append((index, places, identity, count))
    found = [entry for entry in found if 2 * entry[3] >= max(count for *_, count in found)]
    found = [entry for entry in found if entry[2] >= max(x[2] for x in found) - _ALIKE]
    labelled = [entry for entry in found if others[entry[0]].label == chain.label]
    return (labelled or found)[0][:2] if found else None


def _unpaired_ends(chain: _Chain, places: np.ndarray) -> list[_Chain]:
    """Long ones may be further chains, where the file marks none."""
    ends = (slice(0, places[0]), slice(places[-1] + 1, None))
    parts = [_Chain(chain.label, chain.sequence[end], chain.residues[end]) for end in ends]
    return [part for part in parts if _length(part) >= 3 * _SHORT]


def _chain_residues(ours: Side, theirs: Topology) -> Iterator[tuple[int, int]]:
    chosen = ours.topology.residue[ours.atoms]
    waiting, others = _chains(ours.topology), _chains(theirs)
    # Chains whose labels agree choose first, so that no other takes their partner.
    waiting.sort(key=lambda chain: chain.label not in {other.label for other in others})
    spare: list[_Chain] = []
    while waiting:
        chain = waiting.pop(0)
        if not np.isin(chain.residues, chosen).any():
            continue
        for candidates in (others, spare):
            if partner := _best_partner(chain, candidates):
                other, (own, their) = candidates.pop(partner[0]), partner[1]
                yield from zip(chain.residues[own].tolist(), other.residues[their].tolist())
                waiting += _unpaired_ends(chain, own)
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
