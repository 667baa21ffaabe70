"""Where neither letters nor numbers say where some residues go, as in a repeat, the fit decides."""

import itertools
from collections.abc import Iterator

import numpy as np

import quatjax.numpy as qn
from quatjax._molecules.structure.matching.alignment import codes
from quatjax._molecules.structure.matching.residues import Match
from quatjax._molecules.structure.matching.stretches import Stretch

# A whole chain moves by no less, so that a model that is off by a residue stays wrong.
_SHORTEST_REPEAT = 5
# Some pairs, the side along which they can slide, and by how much.
Freedom = tuple[slice, int, list[int]]


def _shifts(stretch: Stretch, places: np.ndarray) -> list[int]:
    """Lists the shifts that leave the letters at these places as they are."""
    letters, shifts = codes(stretch.letters), np.arange(-places[0], len(stretch) - places[-1])
    for place in places[:20]:
        shifts = shifts[letters[place + shifts] == letters[place]]
    return [x for x in shifts.tolist() if x and (letters[places + x] == letters[places]).all()]


def freedoms(ours: Stretch, theirs: Stretch, match: Match) -> Iterator[Freedom]:
    offsets = theirs.number[match.places[1]] - ours.number[match.places[0]]
    if match.method != "sequence":
        return
    for side, (along, sliding) in enumerate([(ours, theirs), (theirs, ours)]):
        places, others = match.places[side], match.places[1 - side]
        repeats = [x for x in _shifts(along, places) if abs(x) >= _SHORTEST_REPEAT]
        if repeats and offsets[0]:
            yield slice(None), side, repeats
        cuts = [0, *np.flatnonzero(sliding.is_broken[others[1:]]) + 1, match.size]
        for start, stop in itertools.pairwise(cuts) if len(cuts) > 2 else ():
            is_numbered = sliding.skips.any() and (offsets == offsets[start]).sum() > stop - start
            low = places[start - 1] if start else -1
            high = places[stop] if stop < match.size else len(along)
            shifts = _shifts(along, places[start:stop])
            shifts = [x for x in shifts if low < places[start] + x and places[stop - 1] + x < high]
            if shifts and not is_numbered:
                yield slice(start, stop), side, shifts


def best_register(
    match: Match, free: list[Freedom], ours: np.ndarray, theirs: np.ndarray
) -> np.ndarray:
    """Chooses the places with the least RMSD between the two stretches' traces."""
    best = match.places
    for pairs, side, shifts in free:
        options = np.repeat(best[None], len(shifts) + 1, 0)
        options[1:, side, pairs] += np.array(shifts)[:, None]
        line, length = options[:, side], len((ours, theirs)[side])
        options = options[(np.diff(line) > 0).all(1) & (line[:, 0] >= 0) & (line[:, -1] < length)]
        mobile, target = ours[options[:, 0]], theirs[options[:, 1]]
        rmsd = qn.rmsd(mobile, target, mask=np.isfinite(mobile + target).all(-1))
        best = options[np.nan_to_num(rmsd, nan=np.inf).argmin()]
    return best
