"""Finds the ways in which the copies of a chain can be paired. Each way is a map of the chains."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

import quatjax.numpy as qn
from quatjax._for_molecules import limits
from quatjax._molecules.structure.exchanges import best_partners, in_blocks
from quatjax._molecules.structure.matching.chains import Molecule, Pair
from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs
from quatjax._molecules.structure.matching.stretches import Stretch
from quatjax._molecules.structure.notices import Refusal
from quatjax._system.concurrency import cached_property

# A few dozen residues tell where a chain lies.
_FEWEST_POINTS, _MOST_POINTS = 6, 48
# In ångström. Chains that are further apart than the reach are all alike out of place, so a model
# keeps the credit for those that it has right. Each reach gives a pairing to choose from.
_REACHES = np.array([10, 4, 30], np.float32)
# Up to so many maps are all tried. That is four copies of one chain.
_FEW_MAPS = 24
# A copy that has little of the chosen atoms would fit them all too well.
LEAST_SHARE = 0.9


def fits_about_as_well(rmsd: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Tells where a fit cannot decide between two maps, so that the measured atoms have to.

    The chains of a symmetric assembly fit each other to within their own motion.
    """
    return rmsd <= np.maximum(best / 0.6, best + 1.0)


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


def _columns(found: Correspondence, molecule: Molecule) -> list[np.ndarray]:
    """Gives each copy's place at each residue of the longest copy, or -1, for both sides."""
    longest, *waiting = sorted([*molecule.theirs, *molecule.ours], key=len, reverse=True)
    placed, queue = {longest: np.arange(len(longest))}, [longest]
    # A backbone without a sequence may match only a copy of its own length.
    while queue and waiting:
        guide = queue.pop(0)
        for stretch in list(waiting):
            if match := found.match(guide, stretch):
                partner = np.full(len(guide) + 1, -1)
                partner[match.places[0]] = match.places[1]
                placed[stretch] = partner[placed[guide]]
                queue.append(stretch)
                waiting.remove(stretch)
    placed |= dict.fromkeys(waiting, np.full(len(longest), -1))
    return [np.array([np.append(x.places, -1)[placed[x]] for x in side]) for side in molecule]


def taken(xyz: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Gives the positions at these places, and NaN for the place -1."""
    return np.where(places[..., None] >= 0, xyz[..., places, :], np.float32(np.nan))


def _samples(sides: list[np.ndarray], longest: int) -> list[np.ndarray]:
    """Picks some residues that both sides have, with blanks for the copies that one side lacks."""
    shared = np.flatnonzero((sides[0] >= 0).any(0) & (sides[1] >= 0).any(0))
    count = min(len(shared), max(_FEWEST_POINTS, _MOST_POINTS * sides[0].shape[1] // longest))
    columns, copies = (
        shared[np.linspace(0, len(shared) - 1, count).astype(int)],
        max(map(len, sides)),
    )
    return [
        np.pad(x[:, columns], ((0, copies - len(x)), (0, 0)), constant_values=-1) for x in sides
    ]


class CopySearch:
    """Its methods take the trace of one frame of ours, and that of the reference."""

    def __init__(self, found: Correspondence) -> None:
        self._found = found
        self.is_needed = any(len(ours) * len(theirs) > 1 for ours, theirs in found.molecules)
        self.has_spares = any(len(ours) != len(theirs) for ours, theirs in found.molecules)
        self._pairs = functools.lru_cache(4096)(self._pairs_of)

    @cached_property
    def every(self) -> list[Pairs] | None:
        """Holds all maps, if they are few."""
        found = self._found
        if count_of_pairings(found.molecules) > _FEW_MAPS:
            return None
        return list(filter(None, map(found.usable, every_pairing(found.molecules))))

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        found = self._found
        if (most := max(len(side) for x in found.molecules for side in x)) > limits.MOST_BLOCKS:
            raise Refusal(
                f"it has {most:,} copies of a chain, and the limit is {limits.MOST_BLOCKS:,}"
            )
        columns = [_columns(found, molecule) for molecule in found.molecules]
        longest = max(ours.shape[1] for ours, _ in columns)
        return [in_blocks(side) for side in zip(*(_samples(x, longest) for x in columns))]

    @cached_property
    def _chains(self) -> list[list[Stretch | None]]:
        """Holds the chain of each block, for both sides."""
        chains: list[list[Stretch | None]] = [[], []]
        for molecule in self._found.molecules:
            for side, copies in zip(chains, molecule):
                side += [*copies, *[None] * (max(map(len, molecule)) - len(copies))]
        return chains

    def _pairs_of(self, partners: tuple[int, ...]) -> Pairs:
        ours, theirs = self._chains
        pairs = zip(map(ours.__getitem__, partners), theirs)
        return self._found.usable((a, b) for a, b in pairs if a and b)

    def _nearest(
        self, mobile: np.ndarray, target: np.ndarray, fit: bool, reach: np.ndarray
    ) -> list[Pairs]:
        kinds, weights = self._blocks[0][1], np.isfinite(target[..., 0]).astype(np.float32)
        partners = best_partners(mobile, target, kinds, weights, fit, reach).tolist()
        return list(filter(None, dict.fromkeys(self._pairs(tuple(x)) for x in partners)))

    def by_position(self, trace: np.ndarray, their_trace: np.ndarray) -> list[Pairs]:
        """Searches for the maps that lay our whole assembly on theirs."""
        (ours, _), (theirs, _) = self._blocks
        return self._nearest(taken(trace, ours), taken(their_trace, theirs), True, _REACHES)

    def around(
        self, is_main: np.ndarray, trace: np.ndarray, their_trace: np.ndarray
    ) -> list[Pairs]:
        """Fits each copy on one chain in turn, and pairs the other chains with their nearest.

        That chain is the one with the most of the reference's residues that `is_main` marks.
        """
        (ours, kinds), (theirs, _) = self._blocks
        mobile, target = taken(trace, ours), taken(their_trace, theirs)
        main = np.argmax([-1 if x is None else is_main[x.places].sum() for x in self._chains[1]])
        copies, their_copies = (
            np.flatnonzero((kinds == kinds[main]) & (side >= 0).any(1)) for side in (ours, theirs)
        )
        if not len(copies):
            return []
        if len(copies) < len(their_copies):
            anchors = mobile[copies[:1]], target[their_copies]
        else:
            anchors = mobile[copies], target[[main]]
        fits = qn.align(*anchors, mask=np.isfinite(anchors[0] + anchors[1])[..., 0])
        moved = fits.apply(mobile.reshape(-1, 3)).reshape(-1, *mobile.shape)
        return self._nearest(moved, target, False, _REACHES[-1])

    def candidates(
        self, is_main: np.ndarray, trace: np.ndarray, their_trace: np.ndarray
    ) -> list[Pairs]:
        """Lists the maps that are worth a fit, in which any copy may stand for the main chain."""
        if self.every is not None:
            return self.every
        found = self.by_position(trace, their_trace) + self.around(is_main, trace, their_trace)
        return list(dict.fromkeys(found))
