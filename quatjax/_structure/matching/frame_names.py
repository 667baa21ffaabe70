"""Pairs the atoms of a run's topology with those of a frame that names its own."""

import collections
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quatjax._structure.matching.common_atoms import common_atoms
from quatjax._structure.matching.listed import Side, all_of
from quatjax._structure.topology import Topology

# Numbers pair the residues if this share of them then have equal names. The rest are mutations.
_LEAST_AGREEMENT = 0.8


class Partners(NamedTuple):
    atoms: np.ndarray  # for each of our atoms its partner among theirs, or -1
    guessed: np.ndarray  # for each, whether its name or its residue's differs from the partner's


def _places(ours: Sequence[Hashable], theirs: Sequence[Hashable]) -> np.ndarray:
    """For each of our keys, its place among theirs, or -1. Repeats are paired in order."""
    waiting: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
    for place, key in enumerate(theirs):
        waiting[key].append(place)
    return np.array([waiting[key].popleft() if waiting[key] else -1 for key in ours], np.int64)


def _by_number(ours: Topology, theirs: Topology) -> np.ndarray:
    """Chains and segments count where both files use the same labels for them."""
    shared = [
        name
        for name in ("chain", "segment")
        if (set(getattr(ours, name).tolist()) & set(getattr(theirs, name).tolist())) - {""}
    ]

    def keys(topology: Topology) -> list[Hashable]:
        columns = (getattr(topology, name) for name in ("number", "insertion", *shared[:1]))
        return list(zip(*(column[topology.residue_starts[:-1]].tolist() for column in columns)))

    return _places(keys(ours), keys(theirs))


def _residue_partners(ours: Topology, theirs: Topology) -> np.ndarray | None:
    """None if neither their numbers nor their order pairs the residues."""
    our_names, other = (Side(x, x.residue_starts[:-1]).residue_names() for x in (ours, theirs))
    numbered = _by_number(ours, theirs)
    agrees = (our_names == other[numbered])[numbered >= 0]
    if len(our_names) == len(other) and (our_names == other).all():
        return (
            numbered
            if len(agrees) == len(our_names) and agrees.all()
            else np.arange(len(our_names))
        )
    if 2 * len(agrees) >= min(len(our_names), len(other)) and agrees.mean() >= _LEAST_AGREEMENT:
        return numbered
    in_order = len(our_names) == len(other) and (our_names == other).mean() >= _LEAST_AGREEMENT
    return np.arange(len(our_names)) if in_order or len(our_names) == len(other) == 1 else None


def _is_hydrogen(name: str) -> bool:
    return name.lstrip("0123456789").startswith("H")


def _within_residue(our_names: list[list[str]], other: list[list[str]]) -> tuple[np.ndarray, bool]:
    """From both sides' own names and standard ones. The flag says that order had to decide."""
    count = len(our_names[0])
    for ours, theirs in zip(our_names, other):
        if ours == theirs:
            return np.arange(count), False
        if set(ours) == set(theirs) and len(set(ours)) == count == len(theirs):
            return _places(ours, theirs), False
    ours, theirs = our_names[1], other[1]
    if count == len(theirs):
        differing = [(a, b) for a, b in zip(ours, theirs) if a != b]
        # Force fields count hydrogens in their own ways.
        if all(_is_hydrogen(a) and _is_hydrogen(b) for a, b in differing):
            return np.arange(count), True
        if all(a not in theirs and b not in ours and a[:1] == b[:1] for a, b in differing):
            return np.arange(count), True
    # A name that a residue has twice says nothing.
    is_unique = [ours.count(name) == theirs.count(name) == 1 for name in ours]
    return np.where(is_unique, _places(ours, theirs), -1), False


def _residues(topology: Topology) -> Iterator[tuple[slice, list[list[str]]]]:
    _, standard = all_of(topology).labels()
    names, starts = (topology.name.tolist(), standard.tolist()), topology.residue_starts.tolist()
    for atoms in map(slice, starts, starts[1:]):
        yield atoms, [column[atoms] for column in names]


def _list_alike(ours: Topology, theirs: Topology) -> bool:
    columns = "name", "residue_name", "number", "chain"
    return all(np.array_equal(getattr(ours, x), getattr(theirs, x)) for x in columns)


def partners_by_name(ours: Topology, theirs: Topology) -> Partners:
    atoms, guessed = np.full(len(ours), -1), np.zeros(len(ours), bool)
    if _list_alike(ours, theirs):
        return Partners(np.arange(len(ours)), guessed)
    residues = _residue_partners(ours, theirs)
    if residues is None and np.array_equal(ours.name, theirs.name):
        atoms = np.arange(len(ours))
    elif residues is None:
        atoms = common_atoms(all_of(ours), theirs)
    else:
        others = list(_residues(theirs))
        for (our_atoms, names), partner in zip(_residues(ours), residues.tolist()):
            if partner >= 0:
                other, their_names = others[partner]
                places, in_order = _within_residue(names, their_names)
                atoms[our_atoms] = np.where(places < 0, -1, other.start + places)
                guessed[our_atoms] = in_order and np.array(names[1]) != their_names[1]
    our_kind, other_kind = (all_of(x).residue_names() for x in (ours, theirs))
    is_named = (our_kind != "") & (other_kind[atoms] != "") & (atoms >= 0)
    return Partners(atoms, guessed | (is_named & (our_kind != other_kind[atoms])))
