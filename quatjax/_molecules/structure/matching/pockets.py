"""The ways in which a model's chains can stand for those around a ligand of the reference."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

import quatjax.numpy as qn
from quatjax._molecules.structure.matching.chains import Molecule, Pair
from quatjax._molecules.structure.matching.correspondence import Correspondence
from quatjax._molecules.structure.matching.stretches import Stretch

# Each way of pairing a pocket's chains is a fit of every frame.
MOST_PAIRINGS = 720
# A copy that has little of the pocket would fit it all too well.
LEAST_SHARE = 0.9


def _orders(molecule: Molecule) -> Iterator[list[Pair]]:
    """Either side may have more copies."""
    ours, theirs = molecule
    if len(ours) >= len(theirs):
        return (list(zip(x, theirs)) for x in itertools.permutations(ours, len(theirs)))
    return (list(zip(ours, x)) for x in itertools.permutations(theirs, len(ours)))


def count_of_pairings(molecules: list[Molecule]) -> int:
    return math.prod(math.perm(*sorted(map(len, x), reverse=True)) for x in molecules)


def every_pairing(molecules: list[Molecule]) -> Iterator[list[Pair]]:
    return (list(itertools.chain(*x)) for x in itertools.product(*map(_orders, molecules)))


class Pocket:
    def __init__(self, found: Correspondence, is_inside: np.ndarray, trace: np.ndarray) -> None:
        """`is_inside` marks residues among their polymers, and `trace` is ours in one frame."""
        self._found, self._is_inside, self._trace = found, is_inside, trace
        self._known: dict[Pair, np.ndarray] = {}
        around = (
            Molecule(ours, [chain for chain in theirs if self._size(chain)])
            for ours, theirs in found.molecules
        )
        self._molecules = [molecule for molecule in around if molecule.theirs]

    def _size(self, chain: Stretch) -> int:
        return int(self._is_inside[chain.places].sum())

    def _places(self, pairs: list[Pair]) -> np.ndarray:
        found = self._found
        for pair in (pair for pair in pairs if pair not in self._known):
            places = found.places(found.usable([pair]), self._trace)
            is_usable = self._is_inside[places[1]] & (found.ours.polymers.trace[places[0]] >= 0)
            self._known[pair] = places[:, is_usable]
        return np.concatenate([np.empty((2, 0), np.int64), *map(self._known.get, pairs)], 1)

    def _around(self, anchor: Pair) -> list[Pair]:
        """With the copies that lie nearest to the other chains, after a fit of this pair."""
        theirs, pairs = self._found.theirs.trace, [anchor]
        if (places := self._places(pairs)).shape[1] < 3:
            return pairs
        moved = qn.align(self._trace[places[0]], theirs[places[1]]).apply(self._trace)

        def distance(pair: Pair) -> float:
            places = self._places([pair])
            offsets = moved[places[0]] - theirs[places[1]]
            return float((offsets**2).mean()) if offsets.size else math.inf

        every = (pair for molecule in self._molecules for pair in itertools.product(*molecule))
        for pair in sorted(every, key=distance):
            if all(a is not pair[0] and b is not pair[1] for a, b in pairs):
                pairs.append(pair)
        return pairs

    def pairings(self) -> list[np.ndarray]:
        """For each, the `(2, residues)` places among the two sides' polymers."""
        if count_of_pairings(self._molecules) <= MOST_PAIRINGS:
            every = every_pairing(self._molecules)
        else:
            ours, theirs = max(self._molecules, key=lambda x: max(map(self._size, x.theirs)))
            every = (self._around((chain, max(theirs, key=self._size))) for chain in ours)
        found = list(map(self._places, every))
        least = max(3, LEAST_SHARE * max(places.shape[1] for places in found))
        return [places for places in found if places.shape[1] >= least]
