"""Scores the models that have one topology against the true structure."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import quatjax
import quatjax.numpy as qn
from quatjax._algorithms import chain_mapping
from quatjax._algorithms.chain_mapping import Copies, Mapping
from quatjax._algorithms.search.scores import distance_scale
from quatjax._backends import choose
from quatjax._structure.matching.native_chains import ReferenceStructure, Structure
from quatjax._structure.notices import Refusal
from quatjax._structure.topology import Topology

_CUTOFFS = (0.5, 1, 2, 4, 8)
# So many mappings of the chains, the best by a quick score, get the whole search.
_FINALISTS = 4
# Pairs of a chain of the model and one of the true structure.
Pairs = tuple[tuple[int, int], ...]


class Scores(NamedTuple):
    residues: int
    rmsd: float
    tm_score: float
    gdt_ts: float
    gdt_ha: float
    chains: str


def _taken(xyz: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """NaN for the atom -1."""
    return np.where(atoms[..., None] >= 0, xyz[..., atoms, :], np.float32(np.nan))


class Scorer:
    def __init__(self, native: ReferenceStructure, target: np.ndarray, topology: Topology) -> None:
        """`target` has the positions of the native's scored atoms."""
        self._native, self._target, self._model = native, target, Structure(topology)
        self._molecules, self.identity = native.molecules_in(self._model)
        if not self._molecules:
            raise Refusal(
                "none of its chains has the sequence of a chain of the reference; to compare "
                "different proteins by their shape, use TM-align"
            )
        self._d0 = distance_scale(
            np.array(len(np.unique(native.topology.residue[native.atoms])), float)
        )
        partners = {
            (our_chain, their): native.partners(their, self._model, our_chain)
            for molecule in self._molecules
            for our_chain in molecule.model
            for their in molecule.native
        }
        # The model's atoms that have to be read.
        self.atoms = np.setdiff1d(np.concatenate(list(partners.values())), [-1])
        if not len(self.atoms):
            raise Refusal("it has none of the atoms to score")
        self._partners = {
            pair: np.where(found < 0, -1, np.searchsorted(self.atoms, found))
            for pair, found in partners.items()
        }

    def _order(self, pairs: Pairs) -> np.ndarray:
        """For each atom of the target, its partner among those that are read."""
        order = np.full(len(self._target), -1)
        for pair in pairs:
            order[self._native.places[pair[1]]] = self._partners[pair]
        return order

    @functools.cached_property
    def _copies(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each molecule, its chains' atoms on both sides, in the order of its first chain."""
        native, copies = self._native, []
        for model, chains in self._molecules:
            theirs = np.array([native.partners(chains[0], native, chain) for chain in chains])
            places = np.minimum(np.searchsorted(native.atoms, theirs), len(native.atoms) - 1)
            ours = np.array([self._partners[chain, chains[0]] for chain in model])
            copies.append((ours, np.where(native.atoms[places] == theirs, places, -1)))
        return copies

    def _pairs(self, mapping: Mapping) -> Pairs:
        each = (zip(*pairing) for pairing in mapping)
        return tuple(
            sorted(
                (x.model[i], x.native[j])
                for x, pairing in zip(self._molecules, each)
                for i, j in pairing
            )
        )

    @functools.cached_property
    def _by_label(self) -> Pairs:
        """Copies without a namesake are paired in order."""
        pairs: list[tuple[int, int]] = []
        for model, chains in self._molecules:
            ours, theirs = sorted(model), sorted(chains)
            for chain in model:
                namesakes = [x for x in theirs if self._native.label(x) == self._model.label(chain)]
                if namesakes:
                    pairs.append((chain, namesakes[0]))
                    ours.remove(chain)
                    theirs.remove(namesakes[0])
            pairs += zip(ours, theirs)
        return tuple(sorted(pairs))

    def _tm_score(self, mobile: np.ndarray) -> np.ndarray:
        options = {"length": len(self._target), "d0": self._d0, "mask": np.isfinite(mobile[..., 0])}
        return quatjax.scores.tm_score(mobile, self._target, **options).score

    def _quick_score(self, mobile: np.ndarray) -> float:
        """The TM-score after a few refits from the fit of all atoms."""
        mask, closeness = np.isfinite(mobile[:, 0]), np.ones(len(mobile), np.float32)
        for _ in range(4):
            moved = qn.superpose(mobile, self._target, weights=closeness**2, mask=mask)
            closeness = np.nan_to_num(
                1 / (1 + ((moved - self._target) ** 2).sum(-1) / float(self._d0) ** 2)
            )
        return float(closeness.sum())

    def _best_pairs(self, xyz: np.ndarray) -> Pairs:
        if all(len(model) == len(native) == 1 for model, native in self._molecules):
            return self._by_label
        molecules = [
            Copies(_taken(xyz, ours), _taken(self._target, theirs)) for ours, theirs in self._copies
        ]
        found = set(map(self._pairs, chain_mapping.candidates(choose.backend_for(), molecules)))
        ranked = sorted(
            sorted(found), key=lambda pairs: -self._quick_score(_taken(xyz, self._order(pairs)))
        )
        finalists = list(dict.fromkeys([self._by_label, *ranked[:_FINALISTS]]))
        scores = self._tm_score(_taken(xyz, np.array(list(map(self._order, finalists)))))
        # A symmetric assembly has several equally good mappings, of which the labels' comes first.
        return finalists[int(np.argmax(scores >= np.nanmax(scores) - 1e-5))]

    def scores(self, frames: np.ndarray) -> Iterator[Scores]:
        native, mappings = self._native, list(map(self._best_pairs, frames))
        orders = {pairs: self._order(pairs) for pairs in set(mappings)}
        mobile = np.array([_taken(xyz, orders[pairs]) for xyz, pairs in zip(frames, mappings)])
        mask = np.isfinite(mobile[..., 0])
        rmsd, tm_score = qn.rmsd(mobile, self._target, mask=mask), self._tm_score(mobile)
        shares = quatjax.scores.gdt(
            mobile, self._target, _CUTOFFS, length=len(self._target), mask=mask
        ).score
        # A fit that is good for one cutoff holds those points within the next too.
        shares = np.maximum.accumulate(shares.astype(float), -1)
        for row, pairs in enumerate(mappings):
            residues = len(set(native.topology.residue[native.atoms[mask[row]]].tolist()))
            labels = " ".join(
                f"{self._model.label(chain)}:{native.label(their)}" for chain, their in pairs
            )
            gdt_ts, gdt_ha = shares[row, 1:].mean(), shares[row, :-1].mean()
            yield Scores(residues, rmsd[row], tm_score[row], gdt_ts, gdt_ha, labels)
