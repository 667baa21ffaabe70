"""Pairs the residues outside the chains by their names and numbers: caps, ligands, ions, water."""

import collections
from collections.abc import Hashable

import numpy as np

from quatjax._molecules.structure.matching.listed import Side
from quatjax._molecules.structure.matching.polymers import Polymers
from quatjax._molecules.structure.topology import Topology


def residue_names(topology: Topology) -> np.ndarray:
    return Side(topology, topology.residue_starts[:-1]).residue_names()


def _keys(ours: Topology, theirs: Topology) -> list[list[Hashable]]:
    """Chains and segments count where both files use the same labels for them."""
    shared = [
        name
        for name in ("chain", "segment")
        if (set(getattr(ours, name).tolist()) & set(getattr(theirs, name).tolist())) - {""}
    ]
    columns = "number", "insertion", *shared[:1]
    return [
        list(zip(*(getattr(x, name)[x.residue_starts[:-1]].tolist() for name in columns)))
        for x in (ours, theirs)
    ]


def _by_key(ours: list[int], theirs: list[int], keys: list[list[Hashable]]) -> dict[int, int]:
    """Repeats are paired in order."""
    waiting: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
    for residue in theirs:
        waiting[keys[1][residue]].append(residue)
    return {x: waiting[keys[0][x]].popleft() for x in ours if waiting[keys[0][x]]}


def add_others(partner: np.ndarray, ours: Polymers, theirs: Polymers, is_one_system: bool) -> None:
    """Fills in `partner`, which has the chains' residues so far.

    Only in two frames of one system do water, and residues of another name, have a partner.
    """
    both = ours.topology, theirs.topology
    names, keys = [residue_names(x).tolist() for x in both], _keys(*both)
    free: list[dict[int, None]] = []
    for topology, polymers in zip(both, (ours, theirs)):
        counts = (topology.kind[topology.residue_starts[:-1]] != "water") | is_one_system
        counts[polymers.residues] = False
        free.append(dict.fromkeys(np.flatnonzero(counts).tolist()))

    def take(pairs: dict[int, int]) -> None:
        for a, b in pairs.items():
            partner[a] = b
            del free[0][a], free[1][b]

    is_cap = both[0].is_polymer[both[0].residue_starts[:-1]]
    in_chains = dict(zip(ours.residues.tolist(), partner[ours.residues].tolist()))
    for residue, step in ((x, step) for x in list(free[0]) if is_cap[x] for step in (1, -1)):
        beside = in_chains.get(residue + step, -1)
        is_free = beside >= 0 and residue in free[0] and beside - step in free[1]
        if is_free and names[0][residue] == names[1][beside - step]:
            take({residue: beside - step})

    alike: dict[str, tuple[list[int], list[int]]] = collections.defaultdict(lambda: ([], []))
    for side in (0, 1):
        for residue in free[side]:
            alike[names[side][residue]][side].append(residue)
    for our_copies, their_copies in alike.values():
        numbered = _by_key(our_copies, their_copies, keys)
        if len(our_copies) == len(their_copies):
            take(
                numbered
                if len(numbered) == len(our_copies)
                else dict(zip(our_copies, their_copies))
            )
        elif is_one_system:
            take(numbered)
    if is_one_system:
        take(_by_key(list(free[0]), list(free[1]), keys))
        if len(free[0]) == len(free[1]):
            take(dict(zip(*free)))
