"""The ways in which copies of a chain can be paired."""

import numpy as np

from quatjax._algorithms import chain_mapping
from quatjax._algorithms.chain_mapping import Copies
from quatjax._backends import choose
from quatjax._structure.matching.chains import Molecule
from quatjax._structure.matching.correspondence import Correspondence, Pairs


def _columns(found: Correspondence, molecule: Molecule) -> list[np.ndarray]:
    """For each side, its copies' places at each residue of the longest copy, or -1."""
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
    """NaN for the place -1."""
    return np.where(places[..., None] >= 0, xyz[..., places, :], np.float32(np.nan))


class CopySearch:
    def __init__(self, found: Correspondence) -> None:
        self._found = found
        self.is_needed = any(len(ours) * len(theirs) > 1 for ours, theirs in found.molecules)
        self._columns = [_columns(found, x) for x in found.molecules if self.is_needed]

    def by_position(self, trace: np.ndarray) -> list[Pairs]:
        """The pairings that lay our copies on theirs, for one frame of ours."""
        found = self._found
        copies = [Copies(taken(trace, a), taken(found.theirs.trace, b)) for a, b in self._columns]
        pairings = (
            found.usable(
                (molecule.ours[i], molecule.theirs[j])
                for molecule, indices in zip(found.molecules, mapping)
                for i, j in zip(*indices)
            )
            for mapping in chain_mapping.candidates(choose.backend_for(), copies)
        )
        return [pairs for pairs in dict.fromkeys(pairings) if pairs]
