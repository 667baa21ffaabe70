"""The ways in which copies of a chain can be paired."""

import numpy as np

from quatjax._for_molecules import limits
from quatjax._molecules.structure.exchanges import best_partners, in_blocks
from quatjax._molecules.structure.matching.chains import Molecule
from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs
from quatjax._molecules.structure.matching.stretches import Stretch
from quatjax._molecules.structure.notices import Refusal
from quatjax._system.concurrency import cached_property

# A few dozen residues tell where a chain lies.
_FEWEST_POINTS, _MOST_POINTS = 6, 48
# In ångström. Chains that are further apart than the reach are all alike out of place, so a model
# keeps the credit for those that it has right. Each reach gives a pairing to choose from.
_REACHES = np.array([10, 4, 30], np.float32)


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


def _samples(sides: list[np.ndarray], longest: int) -> list[np.ndarray]:
    """Some residues that both sides have, and blanks for the copies that one side lacks."""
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
    def __init__(self, found: Correspondence) -> None:
        self._found = found
        self.is_needed = any(len(ours) * len(theirs) > 1 for ours, theirs in found.molecules)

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

    def by_position(self, trace: np.ndarray) -> list[Pairs]:
        """The pairings that lay our copies on theirs, for one frame of ours."""
        found, ((ours, kinds), (theirs, _)) = self._found, self._blocks
        mobile, target = taken(trace, ours), taken(found.theirs.trace, theirs)
        weights = np.isfinite(target[..., 0]).astype(np.float32)
        chains: list[list[Stretch | None]] = [[], []]
        for molecule in found.molecules:
            for side, copies in zip(chains, molecule):
                side += [*copies, *[None] * (max(map(len, molecule)) - len(copies))]
        pairings = (
            found.usable(
                (a, b) for a, b in zip(map(chains[0].__getitem__, x), chains[1]) if a and b
            )
            for x in best_partners(mobile, target, kinds, weights, reach=_REACHES).tolist()
        )
        return [pairs for pairs in dict.fromkeys(pairings) if pairs]
