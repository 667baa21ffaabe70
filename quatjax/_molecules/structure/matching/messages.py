"""What to tell the user of a correspondence: what was left out, and what was guessed."""

from collections.abc import Iterator

import numpy as np

from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs
from quatjax._molecules.structure.matching.polymers import TRACE
from quatjax._molecules.structure.matching.residues import SAME_MOLECULE
from quatjax._molecules.structure.matching.stretches import Stretch
from quatjax._molecules.structure.topology import Topology, runs

# A few residues without a letter, between others that agree, are no guess worth a word.
_MOST_UNKNOWN = 4


def ranges(topology: Topology, residues: np.ndarray) -> str:
    """As "1 to 10, 121 of chain A; 5 of chain B". The `residues` ascend."""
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
        if found.freedoms(pair):
            choice = "that fits best" if by_fit else "that comes first"
            yield f"the letters of {both} agree in several ways, and the one {choice} is taken"


def advice_on_copies(found: Correspondence, pairs: Pairs) -> str:
    """For a reference that has more copies of a chain than the model."""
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
