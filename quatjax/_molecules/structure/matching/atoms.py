"""Pairs the atoms of two residues by their names."""

import functools
from typing import NamedTuple

import numpy as np

from quatjax._molecules.structure.matching.listed import all_of
from quatjax._molecules.structure.topology import Topology

# What a mutated residue shares with the original, beside a nucleotide's sugar.
_UNMUTATED = frozenset("N CA C O OXT CB H HA P OP1 OP2 OP3".split())
# A residue's atoms as the file names them, and by their standard names.
Names = tuple[tuple[str, ...], tuple[str, ...]]


class Partners(NamedTuple):
    atoms: np.ndarray  # for each of our atoms its partner among theirs, or -1
    guessed: np.ndarray  # for each, whether its name or its residue's differs from the partner's


class AtomNames:
    def __init__(self, topology: Topology) -> None:
        self.starts: list[int] = topology.residue_starts.tolist()
        self._columns = topology.name.tolist(), all_of(topology).labels()[1].tolist()

    def of(self, residue: int) -> Names:
        atoms = slice(*self.starts[residue : residue + 2])
        return tuple(self._columns[0][atoms]), tuple(self._columns[1][atoms])


def _is_hydrogen(name: str) -> bool:
    return name.lstrip("0123456789").startswith("H")


def _by_name(our_names: Names, other: Names) -> tuple[list[int], bool]:
    """The flag says that order had to decide."""
    count = len(our_names[0])
    for ours, theirs in zip(our_names, other):
        if ours == theirs:
            return list(range(count)), False
        if set(ours) == set(theirs) and len(set(ours)) == count == len(theirs):
            return list(map(theirs.index, ours)), False
    ours, theirs = our_names[1], other[1]
    if count == len(theirs):
        differing = [(a, b) for a, b in zip(ours, theirs) if a != b]
        # Force fields count hydrogens in their own ways.
        if all(_is_hydrogen(a) and _is_hydrogen(b) for a, b in differing):
            return list(range(count)), True
        if all(a not in theirs and b not in ours and a[:1] == b[:1] for a, b in differing):
            return list(range(count)), True
    # A name that a residue has twice says nothing.
    return [theirs.index(x) if ours.count(x) == theirs.count(x) == 1 else -1 for x in ours], False


@functools.lru_cache(4096)
def within_residue(ours: Names, theirs: Names, is_mutated: bool) -> tuple[list[int], list[bool]]:
    """Gives each of our atoms its place among theirs or -1, and whether that is a guess."""
    places, in_order = _by_name(ours, theirs)
    guessed = [in_order and a != theirs[1][place] for a, place in zip(ours[1], places)]
    if is_mutated:
        is_shared = (x in _UNMUTATED or "'" in x for x in ours[1])
        places = [x if ok and not guess else -1 for x, ok, guess in zip(places, is_shared, guessed)]
    return places, guessed
