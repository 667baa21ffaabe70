"""Pairs the chains of two structures. Any stretch of one may go with any stretch of the other.

The best match is taken first, and what it leaves of its two chains may still find a partner.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from quatjax._molecules.structure.matching.residues import SAME_MOLECULE, Match
from quatjax._molecules.structure.matching.stretches import Stretch

_NEAR_COPIES = 0.95
Pair = tuple[Stretch, Stretch]
Matcher = Callable[[Stretch, Stretch], Match | None]


class Molecule(NamedTuple):
    """Lists the stretches on each side that are copies of one molecule, between which no sequence
    can choose.
    """

    ours: list[Stretch]
    theirs: list[Stretch]


def _merit(pair: Pair, match: Match) -> float:
    """An exact match of a part beats a whole paralogue, but not a whole chain with a mutation."""
    identity = 0.3 if math.isnan(match.identity) else max(match.identity, 0.1)
    if identity < SAME_MOLECULE and (match.method == "order" or len(pair[0]) == len(pair[1])):
        identity = min(identity + 0.1, SAME_MOLECULE)
    return match.size * identity**16


def _rest(stretch: Stretch, paired: np.ndarray) -> list[Stretch]:
    """Lists what a match leaves of a stretch: its ends, and any long insertion."""
    is_left = ~np.isin(np.arange(len(stretch)), paired)
    parts = np.split(np.arange(len(stretch)), np.flatnonzero(np.diff(is_left)) + 1)
    left = [stretch.part(part) for part in parts if is_left[part[0]]]
    return [part for part in left if len(part) >= 3 or part.may_start[1:].any() or part.is_whole]


class _Search:
    def __init__(self, ours: list[Stretch], theirs: list[Stretch], match: Matcher) -> None:
        self._match, self._serial = match, itertools.count()
        # The stretches that have no partner yet, each with the chain that it is part of.
        self._free: tuple[dict[Stretch, Stretch], dict[Stretch, Stretch]] = {}, {}
        self._paired: set[Pair] = set()
        # By merit, and then whole chains, namesakes and the earlier come first.
        self._waiting: list[tuple[float, tuple[bool, bool, int], Pair, Match | None]] = []
        for side, chains in enumerate((ours, theirs)):
            for chain in chains:
                self._offer(side, chain, chain)

    def _offer(self, side: int, stretch: Stretch, chain: Stretch) -> None:
        """A pair waits with the most that it could be worth, so that few have to be aligned."""
        self._free[side][stretch] = chain
        for other in self._free[1 - side]:
            pair = (other, stretch) if side else (stretch, other)
            ties = not (stretch.is_whole and other.is_whole), stretch.label != other.label
            bound = min(len(stretch), len(other)) + 0.5 * (stretch.letters == other.letters)
            heapq.heappush(self._waiting, (-bound, (*ties, next(self._serial)), pair, None))

    def _is_stray(self, pair: Pair, found: Match) -> bool:
        """Tells whether a leftover matches only by chance, as where the whole chains
        match better.
        """
        chains = self._free[0][pair[0]], self._free[1][pair[1]]
        if not (pair[0].is_whole or pair[1].is_whole or found.identity >= SAME_MOLECULE):
            return True
        wider = {(chains[0], pair[1]), (pair[0], chains[1])} | ({chains} - self._paired)
        others = (self._match(*other) for other in wider - {pair})
        return any(
            x and x.size > 1.1 * found.size and x.identity > found.identity - 0.05 for x in others
        )

    def _taken(self) -> Iterator[tuple[Pair, np.ndarray]]:
        while self._waiting:
            _, ties, pair, found = heapq.heappop(self._waiting)
            if pair[0] not in self._free[0] or pair[1] not in self._free[1]:
                continue
            if found is None:
                if (found := self._match(*pair)) and not self._is_stray(pair, found):
                    merit = _merit(pair, found) + 0.5 * (pair[0].letters == pair[1].letters)
                    heapq.heappush(self._waiting, (-merit, ties, pair, found))
                continue
            chains = self._free[0].pop(pair[0]), self._free[1].pop(pair[1])
            self._paired.add(chains)
            yield chains, np.array([x.places[at] for x, at in zip(pair, found.places)])
            for side in (0, 1):
                for part in _rest(pair[side], found.places[side]):
                    self._offer(side, part, chains[side])

    def run(self) -> list[tuple[Pair, np.ndarray]]:
        """Gives pairs of chains, and the places among their polymers that go together."""
        found = list(self._taken())
        # What has found no partner as a whole may do so in pieces.
        for side, free in enumerate(self._free):
            for stretch, chain in list(free.items()):
                if len(pieces := stretch.split(stretch.may_start)) > 1:
                    del free[stretch]
                    for piece in (piece for piece in pieces if len(piece) >= 3):
                        self._offer(side, piece, chain)
        return found + list(self._taken())


def _divided(chain: Stretch, paired: list[np.ndarray]) -> list[Stretch]:
    """Divides a chain among its partners. A residue without one goes with the nearest that has."""
    if len(paired) == 1:
        return [chain]
    owner = np.full(len(chain), -1)
    for index, places in enumerate(paired):
        owner[np.searchsorted(chain.places, places)] = index
    position = np.arange(len(chain)) + len(chain) * chain.may_start.cumsum()
    owned = np.flatnonzero(owner >= 0)
    nearest = np.interp(position, position[owned], np.arange(len(owned))).round().astype(int)
    return [chain.part(owner[owned[nearest]] == index) for index in range(len(paired))]


def paired_stretches(
    ours: list[Stretch], theirs: list[Stretch], match: Matcher
) -> dict[Pair, np.ndarray]:
    """Gives each pair, with the places in its two stretches that go together."""
    found = _Search(ours, theirs, match).run()
    parts: list[list[Stretch]] = [[] for _ in found]
    for side in (0, 1):
        for chain in dict.fromkeys(chains[side] for chains, _ in found):
            rows = [row for row, (chains, _) in enumerate(found) if chains[side] is chain]
            for row, part in zip(rows, _divided(chain, [found[row][1][side] for row in rows])):
                parts[row].append(part)
    return {
        (a, b): np.array([np.searchsorted(x.places, at) for x, at in zip((a, b), places)])
        for (a, b), (_, places) in zip(parts, found)
    }


def _are_copies(a: Stretch, b: Stretch, match: Matcher, least_identity: float) -> bool:
    if a.letters == b.letters:
        return True
    if a.is_blank or b.is_blank or a.words.isdisjoint(b.words):
        return False
    found = match(a, b)
    if found is None or found.identity == 1 or found.method != "sequence":
        return found is not None and found.identity >= least_identity
    # Beside a missing loop, two unequal letters may be the alignment's doing.
    breaks = a.is_broken[found.places[0]] | b.is_broken[found.places[1]]
    is_firm = np.convolve(np.append(False, breaks[1:]), np.ones(9))[4:-4] == 0
    ours, theirs = (x.evidence[places[is_firm]] for x, places in zip((a, b), found.places))
    return bool(is_firm.any() and (ours == theirs).mean() >= least_identity)


def molecules(
    ours: list[Stretch], theirs: list[Stretch], pairs: list[Pair], match: Matcher
) -> list[Molecule]:
    """Chains that differ by a few mutations are copies, unless each has its exact match."""
    group = {stretch: index for index, stretch in enumerate([*ours, *theirs])}

    def join(a: Stretch, b: Stretch) -> None:
        group.update(dict.fromkeys([x for x in group if group[x] == group[b]], group[a]))

    exact: set[Stretch] = set()
    for pair in pairs:
        join(*pair)
        if (found := match(*pair)) and found.identity == 1:
            exact.update(pair)
    for stretches in (ours, theirs):
        for a, b in itertools.combinations(stretches, 2):
            least_identity = 1 if a in exact and b in exact else _NEAR_COPIES
            if group[a] != group[b] and _are_copies(a, b, match, least_identity):
                join(a, b)
    return [
        Molecule(*([x for x in side if group[x] == index] for side in (ours, theirs)))
        for index in dict.fromkeys(group[pair[0]] for pair in pairs)
    ]
