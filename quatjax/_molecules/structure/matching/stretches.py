"""Cuts chains into stretches, each of which is paired as a whole."""

import re
from collections.abc import Callable

import numpy as np

from quatjax._molecules.structure.matching.alignment import codes
from quatjax._molecules.structure.matching.polymers import Polymers
from quatjax._molecules.structure.topology import runs
from quatjax._system.concurrency import cached_property

# Backbones are built from these before they have a sequence.
_PLACEHOLDERS = re.compile("^G+$|^A+$|G{8,}|A{10,}")
# So many equal letters in a row are no accident.
_WORD = {"protein": 8, "nucleic": 12}
# Without any other hint, a chain must repeat so many words to be taken for several copies.
_LEAST_REPEAT = 5


class Stretch:
    def __init__(
        self, polymers: Polymers, places: np.ndarray, breaks: Callable[[], np.ndarray]
    ) -> None:
        """`breaks` are those of all the polymers. They are asked for only to align."""
        self.polymers, self.places, self._breaks = polymers, places, breaks
        self.letters = "".join(polymers.letter[places].tolist())
        self.number, self.kind = polymers.number[places], str(polymers.kind[places[0]])
        self.label = str(polymers.label[places[0]])
        self.may_start = polymers.may_start[places] | (np.diff(places, prepend=-2) > 1)
        after = places[-1] + 1
        is_at_end = after == len(polymers) or polymers.may_start[after]
        # Whether it may be a chain of its own.
        self.is_whole = bool(polymers.may_start[places[0]] and is_at_end)

    def __len__(self) -> int:
        return len(self.places)

    def part(self, chosen: np.ndarray) -> "Stretch":
        return Stretch(self.polymers, self.places[chosen], self._breaks)

    def split(self, starts: np.ndarray) -> list["Stretch"]:
        cuts = np.flatnonzero(starts[1:]) + 1
        return list(map(self.part, np.split(np.arange(len(self)), cuts))) if len(cuts) else [self]

    @cached_property
    def content(self) -> tuple:
        """Holds all that a match depends on, but for the breaks."""
        numbers = self.number, self.polymers.insertion[self.places], self.may_start
        return self.letters, self.is_whole, *(x.tobytes() for x in numbers)

    @cached_property
    def is_broken(self) -> np.ndarray:
        return self._breaks()[self.places] | self.may_start

    @cached_property
    def skips(self) -> np.ndarray:
        return np.diff(self.number, prepend=self.number[0]) > 1

    @cached_property
    def numbers(self) -> dict[tuple[int, str], int]:
        """Maps each residue number to its place. It is empty if one occurs twice."""
        keys = zip(self.number.tolist(), self.polymers.insertion[self.places].tolist())
        places = {key: place for place, key in enumerate(keys)}
        return places if len(places) == len(self) else {}

    @cached_property
    def evidence(self) -> np.ndarray:
        """Holds the letters' codes, with that of X for those that say nothing."""
        letters = _PLACEHOLDERS.sub(lambda found: "X" * len(found[0]), self.letters)
        return codes(letters.replace("x", "X"))

    @cached_property
    def is_blank(self) -> bool:
        return bool((self.evidence == ord("X")).all())

    @cached_property
    def words(self) -> frozenset[str]:
        size = min(_WORD[self.kind], len(self))
        return frozenset(self.letters[i : i + size] for i in range(len(self) - size + 1))


def _holds_copies(pieces: list[Stretch]) -> bool:
    seen: set[str] = set()
    for piece in (piece for piece in pieces if len(piece) >= 4):
        if 2 * len(piece.words & seen) > min(len(piece.words), len(seen)):
            return True
        seen |= piece.words
    return False


def _copies_in(chain: Stretch) -> list[Stretch]:
    """Splits a chain without gaps in its numbers where it breaks and its sequence restarts."""
    # The positions are read only if the letters repeat.
    if len(chain) - _WORD[chain.kind] - len(chain.words) < _LEAST_REPEAT or chain.is_blank:
        return [chain]
    starts, seen, place = np.zeros(len(chain), bool), set[str](), 0
    for piece in chain.split(chain.is_broken & ~chain.skips):
        shared = len(piece.words & seen)
        if shared >= _LEAST_REPEAT and 2 * shared > min(len(piece.words), len(seen)):
            starts[place], seen = True, set()
        seen, place = seen | piece.words, place + len(piece)
    copies = chain.split(starts)
    for copy in copies:
        copy.is_whole = True
    return copies


def chains_of(polymers: Polymers, breaks: Callable[[], np.ndarray]) -> list[Stretch]:
    """Takes what has one label as one chain, unless its pieces are copies of each other."""
    if not len(polymers):
        return []
    everything = Stretch(polymers, np.arange(len(polymers)), breaks)
    chains = []
    for chain in everything.split(np.diff(runs(polymers.label, polymers.kind), prepend=0) > 0):
        pieces = chain.split(chain.may_start)
        chains += pieces if len(pieces) > 1 and _holds_copies(pieces) else _copies_in(chain)
    return chains
