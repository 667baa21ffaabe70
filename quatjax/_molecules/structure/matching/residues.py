"""Pairs the residues of two stretches by number, order or alignment, whichever agrees best."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quatjax._molecules.structure.matching import alignment
from quatjax._molecules.structure.matching.alignment import UNIT, codes
from quatjax._molecules.structure.matching.stretches import Stretch

METHODS = ("sequence", "number", "order")
# From this share of equal letters on, two chains are one molecule.
SAME_MOLECULE = 0.9
# Between other molecules, gaps must gain so much over numbers or order: chance gains a little.
_GAIN_OF_GAPS = 25 * UNIT
# From this share on, the chains are one molecule, and every mismatch costs much.
_NEARLY_EQUAL, _MISMATCH = 0.8, -5 * UNIT
# Karlin and Altschul's λ for these scores, and their K over an E-value of 0.001.
_LAMBDA, _ODDS = 0.267 / UNIT, 41


class Match(NamedTuple):
    places: np.ndarray  # (2, pairs), in the two stretches
    method: str
    identity: float  # the share of equal letters, among those that say something; NaN for none
    unknown: int  # the number of the others

    @property
    def size(self) -> int:
        return self.places.shape[1]


def _tell(stretch: Stretch) -> np.ndarray:
    return stretch.evidence != ord("X")


def _match(ours: Stretch, theirs: Stretch, places: np.ndarray, method: str) -> Match:
    is_equal = codes(ours.letters)[places[0]] == codes(theirs.letters)[places[1]]
    tells = _tell(ours)[places[0]] & _tell(theirs)[places[1]]
    tells |= is_equal.all()
    identity = float(is_equal[tells].mean()) if tells.any() else math.nan
    return Match(places, method, identity, int((~tells).sum()))


def with_places(ours: Stretch, theirs: Stretch, places: np.ndarray, other: Match | None) -> Match:
    """Makes the match for parts of two chains that were paired as wholes.

    `other` is how the parts would be.
    """
    is_same = other is not None and np.array_equal(other.places, places)
    return other if other and is_same else _match(ours, theirs, places, "sequence")


def _by_number(ours: Stretch, theirs: Stretch) -> Match:
    pairs = [(i, theirs.numbers[key]) for key, i in ours.numbers.items() if key in theirs.numbers]
    return _match(ours, theirs, np.array(pairs, np.int64).reshape(-1, 2).T, "number")


def _by_order(ours: Stretch, theirs: Stretch) -> Match:
    return _match(ours, theirs, np.tile(np.arange(min(len(ours), len(theirs))), (2, 1)), "order")


def _by_order_of_pieces(ours: Stretch, theirs: Stretch) -> Iterator[Match]:
    """Where several chains may have one label, one of them may have the other side's length."""
    side = int(len(theirs) > len(ours))
    longer, shorter = (theirs, ours) if side else (ours, theirs)
    starts = [0, *np.flatnonzero(longer.may_start[1:]) + 1, len(longer)]
    for start, stop in itertools.pairwise(starts):
        if stop - start == len(shorter) < len(longer) and shorter.is_whole:
            places = np.tile(np.arange(len(shorter)), (2, 1))
            places[side] += start
            yield _match(ours, theirs, places, "order")


def _without_stray_parts(ours: Stretch, theirs: Stretch, places: np.ndarray) -> np.ndarray:
    """An alignment may run on past a chain's end, into whatever has the same label."""
    pieces = ours.may_start.cumsum(), theirs.may_start.cumsum()
    piece = np.array([x[at] for x, at in zip(pieces, places)])
    part = np.cumsum(np.diff(piece, prepend=piece[:, :1]).any(0))
    matches = [_match(ours, theirs, places[:, part == i], "") for i in range(part[-1] + 1)]
    if not max(matches, key=lambda match: match.size).identity >= SAME_MOLECULE:
        return places
    shorter = np.min([np.bincount(x)[at] for x, at in zip(pieces, piece)], 0)
    size, identity = np.array([(match.size, match.identity) for match in matches])[part].T
    return places[:, ~((identity < 0.5) | ((size < 5) & (2 * size < shorter)))]


def _by_sequence(ours: Stretch, theirs: Stretch) -> tuple[Match, int]:
    letters = alignment.substitution_scores().astype(np.int16)[ours.evidence][:, theirs.evidence]
    gaps = [alignment.gap_costs(x.is_broken, x.skips) for x in (ours, theirs)]
    # Equal numbers settle a tie.
    places, score = alignment.align(letters + (ours.number[:, None] == theirs.number), *gaps)
    score -= int((ours.number[places[0]] == theirs.number[places[1]]).sum())
    if _NEARLY_EQUAL <= _match(ours, theirs, places, "").identity < 1:
        # Where both lack some of one loop, merely similar letters would pair what is left of it.
        letters[
            (ours.evidence[:, None] != theirs.evidence) & _tell(ours)[:, None] & _tell(theirs)
        ] = _MISMATCH
        places, _ = alignment.align(letters + (ours.number[:, None] == theirs.number), *gaps)
    if (ours.skips.any() or theirs.skips.any()) and places.size:
        # The numbers of the long runs tell where a short one lies between two missing loops.
        offsets = theirs.number[places[1]] - ours.number[places[0]]
        distinct, counts = np.unique(offsets, return_counts=True)
        if (counts < 10).any():
            for offset in distinct[counts >= 10]:
                letters[ours.number[:, None] + offset == theirs.number] += UNIT
            places, _ = alignment.align(letters, *gaps)
    if places.size:
        places = _without_stray_parts(ours, theirs, places)
    return _match(ours, theirs, places, "sequence"), score


def _score(ours: Stretch, theirs: Stretch, match: Match) -> int:
    pairs = ours.evidence[match.places[0]], theirs.evidence[match.places[1]]
    return int(alignment.substitution_scores()[pairs].sum())


def _letters_agree(ours: Stretch, theirs: Stretch, match: Match, score: int) -> bool:
    shorter, longer = sorted((ours, theirs), key=len)
    covers = 2 * match.size >= len(shorter)
    if score * _LAMBDA > math.log(_ODDS * len(ours) * len(theirs)):
        return covers or match.identity >= SAME_MOLECULE
    # A short chain cannot score that much.
    is_alike = match.identity >= (0.75 if 3 * len(shorter) >= len(longer) else 1)
    is_enough = covers if 3 * len(shorter) >= len(longer) else match.size == len(shorter) >= 3
    is_whole = any(x.is_whole for x in (ours, theirs) if len(x) == len(shorter))
    return is_whole and len(shorter) < 30 and is_alike and is_enough


def _shapes_agree(ours: Stretch, theirs: Stretch, match: Match) -> bool:
    """Tells whether equal lengths or numbers justify a match that the sequences do not."""
    shorter, longer = sorted((len(ours), len(theirs)))
    if not (ours.is_whole and theirs.is_whole and 2 * match.size >= longer):
        return False
    if match.method == "order" or (ours.number[[0, -1]] == theirs.number[[0, -1]]).all():
        return True
    return (ours.is_blank or theirs.is_blank) and match.size == shorter


def match_residues(ours: Stretch, theirs: Stretch, method: str | None = None) -> Match | None:
    """Gives the best match, or None if they are not the same molecule.

    A `method` is used whatever the letters say.
    """
    if ours.kind != theirs.kind:
        return None
    if method:
        plain = {"number": _by_number, "order": _by_order}.get(method)
        found = plain(ours, theirs) if plain else _by_sequence(ours, theirs)[0]
        is_meant = (ours.is_whole and theirs.is_whole) or found.identity >= SAME_MOLECULE
        return found if found.size and is_meant else None

    numbered, shorter = _by_number(ours, theirs), min(ours, theirs, key=len)
    if shorter.is_whole or len(shorter) >= 10:
        if numbered.size == len(shorter) and numbered.identity == 1 and not numbered.unknown:
            return numbered
        if ours.letters == theirs.letters:
            return _by_order(ours, theirs)

    plain_ones = [numbered, *([_by_order(ours, theirs)] * (len(ours) == len(theirs)))]
    scored = [(match, _score(ours, theirs, match)) for match in plain_ones if match.size]
    candidates = [
        (match, score)
        for match, score in scored
        if _letters_agree(ours, theirs, match, score) or _shapes_agree(ours, theirs, match)
    ]
    candidates += [(x, _score(ours, theirs, x)) for x in _by_order_of_pieces(ours, theirs)]
    if not (ours.is_blank or theirs.is_blank):
        aligned, score = _by_sequence(ours, theirs)
        if aligned.size and _letters_agree(ours, theirs, aligned, score):
            handicap = 0 if aligned.identity >= SAME_MOLECULE else _GAIN_OF_GAPS
            candidates.append((aligned, score - handicap))
    return max(candidates, key=lambda x: (x[1], x[0].size))[0] if candidates else None
