"""Lower bounds from the triangle inequality: d(a, b) ≥ |d(a, p) − d(b, p)| for any pivot p."""

from typing import NamedTuple

import numpy as np

from quatjax._analysis.cluster.distances import Frames, interval
from quatjax._system.progress import progress

_PIVOTS, _SAMPLE = 8, 500


def choose(frames: Frames) -> np.ndarray:
    """Chooses frames that lie far from each other, since those tell the most."""
    sample = frames.finite[:: -(-len(frames.finite) // min(_SAMPLE, frames.width))]
    pivots, nearest = [sample[0]], np.full(len(sample), np.inf)
    for _ in range(_PIVOTS - 1):
        nearest = np.minimum(nearest, frames.pairs(sample, frames, pivots[-1]))
        pivots.append(sample[nearest.argmax()])
    return np.unique(pivots)


class Places(NamedTuple):
    """Holds the bounds `(pivots, frames)` on the distances of some frames from the pivots."""

    frames: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def of(self, chosen: np.ndarray | slice) -> "Places":
        return Places(self.frames[chosen], self.low[:, chosen], self.high[:, chosen])

    def least_distance_to(self, block: "Places") -> np.ndarray:
        """Gives each of these frames a lower bound that holds for every frame of `block`."""
        beyond = self.low - block.high.max(1, keepdims=True)
        return np.maximum(beyond, block.low.min(1, keepdims=True) - self.high).max(0)

    def in_compact_blocks(self, size: int) -> "Places":
        """Sorts as a k-d tree does, so that each run of `size` frames lies close together."""
        order, waiting = [], [np.arange(len(self.frames))]
        while waiting:
            part = waiting.pop()
            if len(part) <= size:
                order.append(part)
                continue
            bounds = self.low[:, part]
            middle = size * -(-len(part) // (2 * size))
            part = part[np.argpartition(bounds[bounds.var(1).argmax()], middle)]
            waiting += [part[middle:], part[:middle]]
        return self.of(np.concatenate(order))


def places(frames: Frames, other: Frames, pivots: np.ndarray) -> Places:
    """Places all finite `frames`, by pivots among the `other` frames."""
    low, high = np.empty((2, len(pivots), len(frames.finite)))
    starts = range(0, len(frames.finite), frames.width)
    for start in progress(starts, len(starts), "tiles"):
        part = slice(start, start + frames.width)
        indices = frames.finite[part]
        error = other.error[pivots, None] + frames.error[indices]
        low[:, part], high[:, part] = interval(frames.tile(indices, other, pivots).whole().T, error)
    return Places(frames.finite, low, high)
