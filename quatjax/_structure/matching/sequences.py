"""A structure's chains as sequences, and which residues of two of them correspond."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quatjax._structure.topology import Topology
from quatjax._system.extras import require

if TYPE_CHECKING:
    from Bio.Align import PairwiseAligner

# Stands in a sequence for each residue that the numbering skips, and matches anything. It settles
# where a missing loop lies when the letters at its ends would allow several places.
_SKIPPED, _MOST_SKIPPED = "?", 200
_LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
# Chains are the same molecule from this share of equal residues on. Short stretches must be equal.
_LEAST_IDENTITY, SHORT = 0.4, 10


class Chain(NamedTuple):
    label: str
    sequence: str
    residues: np.ndarray  # for each letter; -1 where it is skipped

    @property
    def length(self) -> int:
        return int((self.residues >= 0).sum())


def _chain(topology: Topology, residues: np.ndarray) -> Chain:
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
    return Chain(topology.chain[starts[0]], "".join(sequence), members)


def chains_of(topology: Topology) -> list[Chain]:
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
def aligned(ours: str, theirs: str) -> tuple[np.ndarray, float]:
    """The places `(2, pairs)` of the residues that correspond, and the share of equal ones."""
    is_equal = ours == theirs
    places = (
        np.tile(np.arange(len(ours)), (2, 1))
        if is_equal
        else _aligner().align(ours, theirs)[0].indices
    )
    places = places[:, (places >= 0).all(0)]
    our_letters, other = np.array(list(ours))[places[0]], np.array(list(theirs))[places[1]]
    real = (our_letters != _SKIPPED) & (other != _SKIPPED)
    return places[:, real], float((our_letters == other)[real].mean()) if real.any() else 0.0


def correspondence(ours: Chain, theirs: Chain) -> tuple[np.ndarray, float] | None:
    """As `aligned`, if they are the same molecule."""
    places, identity = aligned(ours.sequence, theirs.sequence)
    count, shorter = places.shape[1], min(ours.length, theirs.length)
    enough = _LEAST_IDENTITY if count >= SHORT else 0.75
    return (places, identity) if identity >= enough and 2 * count >= shorter else None
