"""Lays out the maps of a run's identical chains onto a reference's, as orders of atoms."""

import collections
import functools
from typing import NamedTuple

import numpy as np

from quatjax._molecules.structure.exchanges import Exchanges
from quatjax._molecules.structure.matching.chains import Pair
from quatjax._molecules.structure.matching.copies import LEAST_SHARE, CopySearch, taken
from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs
from quatjax._molecules.structure.matching.stretches import Stretch

# More copies of a small molecule than this are solvent or lipids, and stay as they are listed.
_MOST_COFACTORS = 64


class ChainMap(NamedTuple):
    """Its arrays have an entry for each atom to fit, and then for each atom to measure."""

    order: np.ndarray  # the atom's place in a frame
    is_present: np.ndarray  # whether the copy has that atom
    keeps_fitted: bool  # whether it only exchanges the fitted chains among themselves


class ChainMaps:
    """A frame holds the atoms to fit, then the `further` atoms, and then those to measure."""

    def __init__(
        self,
        found: Correspondence,
        ours: np.ndarray,
        theirs: np.ndarray,
        fitted: int,
        available: np.ndarray,
    ) -> None:
        """`ours` and `theirs` are paired by their labels, and the first `fitted` are to be fitted.

        `available` holds the atoms that all frames have.
        """
        self._found, self._ours, self._theirs, self._fitted = found, ours, theirs, fitted
        self._search, polymers = CopySearch(found), found.ours.polymers
        self._is_main = found.theirs.polymers.holding(theirs[:fitted])
        self.further = np.setdiff1d(np.intersect1d(self._in_copies(), available), ours)
        listed = np.insert(ours, fitted, self.further)
        # The last entry stands for the atom -1.
        self._place = np.full(len(polymers.topology) + 1, -1)
        self._place[listed] = np.arange(len(listed))
        order = np.r_[:fitted, fitted + len(self.further) : len(listed)]
        self.by_label = ChainMap(order, np.ones(len(order), bool), True)
        self._replaced = functools.cache(self._replaced_in)
        self._map = functools.lru_cache(256)(self._map_of)
        self.cofactors, self.exchanges = self._cofactors()

    def _in_copies(self) -> np.ndarray:
        """Finds the atoms that some map may need, and the trace if maps have to be searched for."""
        found, topology = self._found, self._found.ours.topology
        places = np.concatenate([x.places for molecule in found.molecules for x in molecule.ours])
        is_needed = np.isin(topology.residue, found.ours.polymers.residues[places])
        is_needed &= np.isin(topology.name, topology.name[self._ours])
        if self._search.every is None:
            return np.append(np.flatnonzero(is_needed), found.ours.polymers.trace[places])
        return np.flatnonzero(is_needed)

    def _cofactors(self) -> tuple[np.ndarray, Exchanges | None]:
        """Finds the fitted molecules outside the chains that have copies, such as hemes."""
        topology, atoms = self._found.ours.topology, self._ours[: self._fitted]
        residue = topology.residue[atoms]
        is_loose = ~np.isin(residue, self._found.ours.polymers.residues)
        kinds = collections.defaultdict(list)
        for number in np.unique(residue[is_loose & (topology.kind[atoms] != "water")]):
            places = np.flatnonzero(residue == number)
            names = topology.residue_name[atoms[places[0]]], *topology.name[atoms[places]]
            kinds[names].append(places)
        copies = [np.array(x) for x in kinds.values() if 1 < len(x) <= _MOST_COFACTORS]
        if not copies:
            return np.empty(0, np.int64), None
        places = np.sort(np.concatenate([x.ravel() for x in copies]))
        among = [np.searchsorted(places, x) for x in copies]
        return places, Exchanges(len(places), among, "--symmetry")

    def _entries_in(self, chain: Stretch, atoms: np.ndarray) -> np.ndarray:
        polymers = chain.polymers
        return np.isin(polymers.topology.residue[atoms], polymers.residues[chain.places])

    def _replaced_in(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Gives the entries that lie in their chain, and the places of our chain's atoms, or -1."""
        entries = np.flatnonzero(self._entries_in(pair[1], self._theirs))
        if self._entries_in(pair[0], self._ours[entries]).all():
            return entries, self.by_label.order[entries]
        partner = dict(self._found.atom_pairs(self._found.places((pair,)))[::-1].T.tolist())
        return entries, self._place[[partner.get(x, -1) for x in self._theirs[entries].tolist()]]

    def _map_of(self, pairs: Pairs) -> ChainMap | None:
        labelled, fitted = self.by_label.order, self._fitted
        order = labelled.copy()
        for entries, places in map(self._replaced, pairs):
            order[entries] = places
        is_present = order >= 0
        is_enough = min(is_present[:fitted].mean(), is_present[fitted:].mean()) >= LEAST_SHARE
        if np.array_equal(order, labelled) or not is_enough:
            return None
        keeps_fitted = all(
            self._entries_in(a, self._ours[:fitted]).any()
            for a, b in pairs
            if self._is_main[b.places].any()
        )
        return ChainMap(np.where(is_present, order, labelled), is_present, keeps_fitted)

    def trace(self, frames: np.ndarray) -> np.ndarray:
        return taken(frames, self._place[self._found.ours.polymers.trace])

    def candidates(
        self, frames: np.ndarray, their_trace: np.ndarray | None
    ) -> list[tuple[ChainMap, np.ndarray]]:
        """Lists the maps besides that of the labels, each with the frames that should try it.

        Without `their_trace`, that of the reference is used.
        """
        rows: dict[Pairs, list[int]] = collections.defaultdict(list)
        if self._search.every is not None:
            rows = {pairs: list(range(len(frames))) for pairs in self._search.every}
        else:
            their_trace = self._found.theirs.trace if their_trace is None else their_trace
            for row, frame in enumerate(frames):
                for pairs in self._search.candidates(self._is_main, self.trace(frame), their_trace):
                    rows[pairs].append(row)
        return [(found, np.array(x)) for pairs, x in rows.items() if (found := self._map(pairs))]
