"""Tells the user what a correspondence has left out, and what it has guessed."""

from collections.abc import Iterator

import numpy as np

from quatjax._molecules.structure.matching.chains import Pair
from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs
from quatjax._molecules.structure.matching.polymers import TRACE
from quatjax._molecules.structure.matching.residues import SAME_MOLECULE, Match
from quatjax._molecules.structure.matching.stretches import Stretch
from quatjax._molecules.structure.topology import Topology, runs

# A few residues without a letter, between others that agree, are no guess worth a word.
_MOST_UNKNOWN = 4
# So few equal letters in a row may agree by chance.
_LONGEST_CHANCE = {"protein": 5, "nucleic": 9}


def ranges(topology: Topology, residues: np.ndarray) -> str:
    """Names ascending residues, as in "1 to 10, 121 of chain A; 5 of chain B"."""
    first = topology.residue_starts[residues]
    label = np.where(topology.chain[first] != "", topology.chain[first], topology.segment[first])
    number = np.strings.add(topology.number[first].astype(str), topology.insertion[first])
    run = runs(label, residues - np.arange(len(residues)), topology.kind[first] == "water")
    starts = np.flatnonzero(np.diff(run, prepend=-1))
    chains: dict[str, list[str]] = {}
    for start, last in zip(starts, [*starts[1:] - 1, len(run) - 1]):
        span = number[start] + (f" to {number[last]}" if last > start else "")
        chains.setdefault(label[start], []).append(span)
    return "; ".join(", ".join(x) + (f" of chain {k}" if k else "") for k, x in chains.items())


def _name(stretch: Stretch) -> str:
    return f"chain {stretch.polymers.name[stretch.places[0]]}"


def _by_chance(pair: Pair, match: Match) -> np.ndarray:
    """Marks the short runs of an alignment that lie between gaps, and that no numbers confirm."""
    ours, theirs = match.places
    is_gap = (np.diff(ours) > 1) | (np.diff(theirs) > 1)
    # Two chains that lack equally many residues break without a gap in their alignment.
    breaks = pair[0].is_broken[ours[1:]] | pair[1].is_broken[theirs[1:]]
    is_rough = 10 * (breaks & ~is_gap).sum() >= match.size
    run = np.cumsum(np.append(False, is_gap if is_rough else is_gap | breaks))
    is_short = np.bincount(run)[run] <= _LONGEST_CHANCE[pair[0].kind]
    # A run at an end is held by the next one if no gap parts them, or if both chains end there.
    for end, is_flush in (
        (0, ours[0] + theirs[0] == 0),
        (-1, ours[-1] + theirs[-1] + 2 == len(pair[0]) + len(pair[1])),
    ):
        is_inside = run == run[end]
        is_short[is_inside] &= is_gap[np.diff(is_inside)].any() and not is_flush
    # Where one side is complete, the other's letters can come from nowhere else.
    group = runs(is_short)
    for stretch, places in zip(pair, match.places):
        is_broken = np.append(stretch.is_broken, True)
        is_short &= np.isin(group, group[is_broken[places] | is_broken[places + 1]])
    offsets = pair[1].number[theirs] - pair[0].number[ours]
    is_numbered = np.isin(offsets, offsets[~is_short]) & (pair[0].skips.any() | pair[1].skips.any())
    return is_short & ~is_numbered


def _residues(stretch: Stretch, places: np.ndarray) -> str:
    return ranges(stretch.polymers.topology, stretch.polymers.residues[stretch.places[places]])


def guesses(found: Correspondence, pairs: Pairs, by_fit: bool) -> Iterator[str]:
    for pair in pairs:
        match, both = found.of(pair), f"{_name(pair[0])} and {_name(pair[1])} of the reference"
        way = "by aligning them" if match.method == "sequence" else f"by {match.method}"
        if found.method and match.method != "sequence":
            continue
        if match.identity < SAME_MOLECULE:
            yield f"{both} have only {match.identity:.0%} equal letters, and are paired {way}"
        elif match.unknown > _MOST_UNKNOWN:
            yield f"{both} are paired {way}, though {match.unknown} residues have no sequence"
        is_free = np.zeros(match.size, bool)
        for sliding, _, _ in found.freedoms(pair):
            is_free[sliding] = True
        if is_free.any():
            choice = "that fits best" if by_fit else "that comes first"
            yield (
                f"the letters of {both} agree in several ways, and the one {choice} is taken for "
                f"residues {_residues(pair[0], match.places[0][is_free])}"
            )
        is_same_molecule = match.method == "sequence" and match.identity >= SAME_MOLECULE
        if is_same_molecule and (is_guess := _by_chance(pair, match) & ~is_free).any():
            ours, theirs = (_residues(x, places[is_guess]) for x, places in zip(pair, match.places))
            yield (
                f"residues {ours} are paired with the reference's {theirs} by a guess, since they "
                "lie beside missing residues, and so few letters may agree by chance"
            )


def advice_on_copies(found: Correspondence, pairs: Pairs) -> str:
    """Gives advice for a reference that has more copies of a chain than the model."""
    taken = [theirs for _, theirs in pairs]
    spare = [x for molecule in found.molecules for x in molecule.theirs if x not in taken]
    theirs = found.theirs
    first = theirs.topology.residue_starts[theirs.polymers.residues[[x.places[0] for x in taken]]]
    labels = sorted(set(theirs.topology.chain[first].tolist()))
    if not spare or "" in labels or any(x.label in labels for x in spare):
        return ""
    atoms = " ".join(dict.fromkeys(TRACE[x.kind] for x in taken))
    selection = f"chain {' '.join(labels)} and name {atoms}"
    return f'; to leave the other copies out, give --select "{selection}"'
