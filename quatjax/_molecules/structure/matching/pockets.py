"""Finds the ways in which a model's chains can stand for those around a ligand of the reference."""

from collections.abc import Iterable, Sequence

import numpy as np

from quatjax._molecules.structure.matching.chains import Molecule, Pair
from quatjax._molecules.structure.matching.copies import (
    LEAST_SHARE,
    CopySearch,
    count_of_pairings,
    every_pairing,
)
from quatjax._molecules.structure.matching.correspondence import Correspondence
from quatjax._molecules.structure.matching.stretches import Stretch

# A pocket is small, so many ways of pairing its chains can each have a fit.
_MOST_PAIRINGS = 720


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

    def _places(self, pairs: Sequence[Pair]) -> np.ndarray:
        found = self._found
        for pair in (pair for pair in pairs if pair not in self._known):
            places = found.places(found.usable([pair]), self._trace)
            is_usable = self._is_inside[places[1]] & (found.ours.polymers.trace[places[0]] >= 0)
            self._known[pair] = places[:, is_usable]
        return np.concatenate([np.empty((2, 0), np.int64), *map(self._known.get, pairs)], 1)

    def pairings(self) -> list[np.ndarray]:
        """Gives the `(2, residues)` places among the two sides' polymers, for each way."""
        every: Iterable[Sequence[Pair]]
        if count_of_pairings(self._molecules) <= _MOST_PAIRINGS:
            every = every_pairing(self._molecules)
        else:
            traces = self._trace, self._found.theirs.trace
            every = CopySearch(self._found).around(self._is_inside, *traces)
        found = list(map(self._places, every))
        least = max(3, LEAST_SHARE * max((places.shape[1] for places in found), default=0))
        return [places for places in found if places.shape[1] >= least]
