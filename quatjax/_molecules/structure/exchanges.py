"""Finds the best order of groups of atoms that may change places whole, by `assign`."""

import math
from collections.abc import Sequence

import numpy as np

from quatjax._for_molecules import assign_within_reach, limits
from quatjax._molecules.structure.notices import Refusal


def in_blocks(kinds: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Turns each kind's `(copies, atoms)` places into blocks of one length, and gives their kinds.

    Shorter ones are padded with -1.
    """
    length = max(copies.shape[1] for copies in kinds)
    padded = [np.pad(x, ((0, 0), (0, length - x.shape[1])), constant_values=-1) for x in kinds]
    return np.concatenate(padded), np.repeat(np.arange(len(kinds)), list(map(len, kinds)))


def best_partners(
    mobile: np.ndarray,
    target: np.ndarray,
    kinds: np.ndarray,
    weights: np.ndarray,
    fit: bool = True,
    reach: np.ndarray | None = None,
) -> np.ndarray:
    """Finds, for each block of the `(blocks, length, 3)` target, its partner in each
    mobile frame.
    """
    length = target.shape[-2]
    labels = kinds.repeat(length).astype(np.int32)
    mobile, target = (x.reshape(*x.shape[:-3], -1, 3) for x in (mobile, target))
    order = assign_within_reach(mobile, target, labels, weights.ravel(), reach, length, fit)
    return order[..., ::length] // length


class Exchanges:
    """Exchanges groups among `size` atoms.

    Each kind has the `(copies, atoms)` places of groups that are alike.
    """

    def __init__(self, size: int, kinds: Sequence[np.ndarray], option: str) -> None:
        most, length = (max(copies.shape[axis] for copies in kinds) for axis in (0, 1))
        self.is_exact = most < 8 and (
            math.prod(math.factorial(len(copies)) for copies in kinds) <= limits.MOST_LISTED
        )
        # The other atoms take part in the fit, as blocks that have no like.
        others = np.setdiff1d(np.arange(size), np.concatenate([x.ravel() for x in kinds]))
        kinds = [*kinds, *(others[None, i : i + length] for i in range(0, len(others), length))]
        if most > limits.MOST_BLOCKS or length * sum(map(len, kinds)) > limits.MOST_POINTS:
            raise Refusal(
                f"{option} would have to pair {most:,} atoms or molecules that are alike, and "
                f"takes at most {limits.MOST_BLOCKS:,}; select fewer"
            )
        self._places, self._kinds = in_blocks(kinds)

    def match(
        self, mobile: np.ndarray, target: np.ndarray, fit: bool, weights: np.ndarray | None
    ) -> np.ndarray:
        """Finds the order of each of the `(frames, atoms, 3)` for one target."""
        places, is_atom = self._places, self._places >= 0
        counts = is_atom if weights is None else np.where(is_atom, weights[places], 0)
        order, step = np.empty(mobile.shape[:2], np.int64), max(1, (1 << 22) // places.size)
        for part in (slice(start, start + step) for start in range(0, len(mobile), step)):
            blocks = mobile[part].take(places, 1), target[places]
            partners = best_partners(*blocks, self._kinds, counts.astype(np.float32), fit)
            order[part, places[is_atom]] = places[partners][:, is_atom]
        return order
