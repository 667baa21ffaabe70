"""This is the one matcher.

Every pairing of two structures, and every message about one, comes from it.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from quatjax._molecules.structure.matching import chains, registers
from quatjax._molecules.structure.matching.atoms import AtomNames, Partners, within_residue
from quatjax._molecules.structure.matching.chains import Pair
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.matching.residues import Match, match_residues, with_places
from quatjax._molecules.structure.matching.stretches import Stretch, chains_of
from quatjax._system.concurrency import cached_property

Pairs = tuple[Pair, ...]


class Structure:
    """Describes one of the two structures.

    Only chains with some of the `chosen` atoms get a partner.
    """

    def __init__(
        self, polymers: Polymers, positions: Positions | None, chosen: np.ndarray | None = None
    ) -> None:
        self.polymers, self.topology, self._positions = polymers, polymers.topology, positions
        self.is_chosen = (
            np.ones(len(polymers), bool) if chosen is None else polymers.holding(chosen)
        )
        found = chains_of(polymers, functools.cache(self._breaks))
        self.chains = [chain for chain in found if self.is_chosen[chain.places].any()]
        # Whether another frame could have been paired in another way.
        self.showed_breaks = False

    @cached_property
    def trace(self) -> np.ndarray:
        return self.polymers.trace_at(self._positions or (lambda _: np.array(np.nan)))

    @cached_property
    def atom_names(self) -> AtomNames:
        return AtomNames(self.topology)

    def _breaks(self) -> np.ndarray:
        self.showed_breaks = True
        return self.polymers.breaks(self.trace)


def _with_unpaired(whole: list[Stretch], parts: list[Stretch]) -> list[Stretch]:
    taken = np.concatenate([[-1], *(part.places for part in parts)])
    unpaired = [chain for chain in whole if not np.isin(chain.places[0], taken)]
    return sorted(parts + unpaired, key=lambda stretch: stretch.places[0])


class Correspondence:
    """`molecules` has the copies among which a fit may choose. `by_label` needs no fit."""

    def __init__(self, ours: Structure, theirs: Structure, method: str | None = None) -> None:
        self.ours, self.theirs, self.method = ours, theirs, method
        self._known: dict[object, Match | None] = {}
        found = chains.paired_stretches(ours.chains, theirs.chains, self.match)
        for pair, places in found.items():
            if pair not in self._known:
                self._known[pair] = with_places(*pair, places, self.match(*pair))
        our_parts, their_parts = (
            _with_unpaired(side.chains, [pair[i] for pair in found])
            for i, side in enumerate((ours, theirs))
        )
        self.molecules = chains.molecules(our_parts, their_parts, list(found), self._by_evidence)
        self.by_label = self._by_label(list(found))
        self.freedoms = functools.cache(lambda x: list(registers.freedoms(x[0], x[1], self.of(x))))

    def _matched(self, a: Stretch, b: Stretch, method: str | None) -> Match | None:
        """An assembly's copies are often listed alike, and then are matched once."""
        key = a.content, b.content, method
        is_new = key not in self._known
        if is_new:
            self._known[key] = match_residues(a, b, method)
        found = self._known[key]
        if found is None or found.method != "sequence":
            return found
        # An alignment holds only for the same breaks.
        with_breaks = key, a.is_broken.tobytes(), b.is_broken.tobytes()
        if with_breaks not in self._known:
            self._known[with_breaks] = found if is_new else match_residues(a, b, method)
        return self._known[with_breaks]

    def _by_evidence(self, a: Stretch, b: Stretch) -> Match | None:
        return self._matched(a, b, None)

    def match(self, a: Stretch, b: Stretch) -> Match | None:
        if (a, b) not in self._known:
            self._known[a, b] = self._matched(a, b, self.method)
        return self._known[a, b]

    def of(self, pair: Pair) -> Match:
        found = self.match(*pair)
        assert found is not None
        return found

    def usable(self, pairs: Iterable[Pair]) -> Pairs:
        usable = (pair for pair in pairs if self.match(*pair))
        return tuple(sorted(usable, key=lambda pair: pair[0].places[0]))

    def _by_label(self, found: list[Pair]) -> Pairs:
        """Copies without a namesake are paired as they were found, or else in order."""
        sizes = {pair[0]: self.of(pair).size for pair in found}
        chosen: dict[Stretch, Stretch] = {}
        for ours, theirs in self.molecules:
            every = [(a, b) for a in ours for b in theirs]
            known = [pair for pair in found if pair[0] in ours]
            namesakes = [(a, b) for a, b in known + every if a.label == b.label != ""]
            for a, b in namesakes + known + every:
                is_free = a not in chosen and b not in chosen.values()
                if is_free and (match := self.match(a, b)) and 2 * match.size >= sizes.get(a, 0):
                    chosen[a] = b
        return self.usable(chosen.items())

    def places(self, pairs: Pairs, trace: np.ndarray | None = None) -> np.ndarray:
        """Gives the `(2, pairs)` places among the two sides' polymers.

        Our `trace` settles what a fit has to.
        """
        found = [np.empty((2, 0), np.int64)]
        for a, b in pairs:
            places = (match := self.of((a, b))).places
            if trace is not None and (free := self.freedoms((a, b))):
                traces = trace[a.places], self.theirs.trace[b.places]
                places = registers.best_register(match, free, *traces)
            found.append(np.array([a.places[places[0]], b.places[places[1]]]))
        return np.concatenate(found, 1)

    def residues(self, places: np.ndarray) -> np.ndarray:
        """Gives each of our residues its partner, or -1."""
        partner = np.full(len(self.ours.topology.residue_starts) - 1, -1)
        partner[self.ours.polymers.residues[places[0]]] = self.theirs.polymers.residues[places[1]]
        return partner

    def _are_mutated(self, places: np.ndarray) -> np.ndarray:
        ours, theirs = self.ours.polymers, self.theirs.polymers
        differs = ours.letter[places[0]] != theirs.letter[places[1]]
        return differs & ours.is_known[places[0]] & theirs.is_known[places[1]]

    def _paired_atoms(
        self, residues: np.ndarray, partners: np.ndarray, are_mutated: np.ndarray
    ) -> Iterator[tuple[int, int, bool]]:
        """Yields our atom, theirs, and whether that is a guess."""
        ours, theirs = self.ours.atom_names, self.theirs.atom_names
        for a, b, is_mutated in zip(residues.tolist(), partners.tolist(), are_mutated.tolist()):
            within, guessed = within_residue(ours.of(a), theirs.of(b), is_mutated)
            for atom, (place, is_guess) in enumerate(zip(within, guessed), ours.starts[a]):
                yield atom, -1 if place < 0 else theirs.starts[b] + place, is_guess

    def atom_pairs(self, places: np.ndarray) -> np.ndarray:
        """Gives our atoms and theirs, `(2, pairs)`, for the residues at `places`."""
        residues = self.ours.polymers.residues[places[0]], self.theirs.polymers.residues[places[1]]
        found = self._paired_atoms(*residues, self._are_mutated(places))
        return np.array([x[:2] for x in found if x[1] >= 0], np.int64).reshape(-1, 2).T

    def atoms(self, places: np.ndarray, residues: np.ndarray | None = None) -> Partners:
        """Pairs the atoms of the residues at `places`, or of all `residues` if they are given."""
        residues = self.residues(places) if residues is None else residues
        are_mutated, paired = np.zeros(len(residues), bool), np.flatnonzero(residues >= 0)
        are_mutated[self.ours.polymers.residues[places[0]]] = self._are_mutated(places)
        found, guessed = [-1] * len(self.ours.topology), [False] * len(self.ours.topology)
        for atom, partner, is_guess in self._paired_atoms(
            paired, residues[paired], are_mutated[paired]
        ):
            found[atom], guessed[atom] = partner, is_guess
        return Partners(np.array(found), np.array(guessed))
