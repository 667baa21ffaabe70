"""Farthest-first clustering. It holds a few numbers for each frame, and reads frames in runs."""

import numpy as np

from quatjax._analysis.cluster.distances import Frames, interval
from quatjax._system.progress import progress


class _Assignment:
    """Holds each finite frame's centre so far, and the bounds on its distance from there."""

    def __init__(self, frames: Frames) -> None:
        self.frames, self.index = frames, frames.finite
        self.centers = np.empty(0, np.int64)
        self.label = np.zeros(len(self.index), np.int64)
        self.low, self.high = np.full((2, len(self.index)), np.inf)

    def _settle(self, places: np.ndarray) -> np.ndarray:
        """Makes those distances exact, and gives the allowance for a tie in each."""
        indices, center = self.index[places], self.centers[self.label[places]]
        rough = self.low[places] < self.high[places]
        exact = self.frames.exact(indices[rough], self.frames, center[rough])
        self.low[places[rough]] = self.high[places[rough]] = exact
        return self.frames.tie[indices] + self.frames.tie[center]

    def _bounds(self, indices: np.ndarray, center: int) -> tuple[np.ndarray, np.ndarray]:
        error = self.frames.error[indices] + self.frames.error[center]
        return interval(self.frames.pairs(indices, self.frames, center), error)

    def add(self, center: int) -> None:
        # A frame stays with a centre that is over twice as far from the new one as from the frame.
        apart = self._bounds(self.centers, center)[0] if len(self.centers) else np.zeros(1)
        reachable = np.flatnonzero(apart[self.label] <= 2 * self.high)
        for places in np.array_split(reachable, len(reachable) // (8 * self.frames.step) + 1):
            low, high = self._bounds(self.index[places], center)
            closer = high < self.low[places]
            doubtful = np.flatnonzero(~closer & (low <= self.high[places]))
            tie = self._settle(places[doubtful])
            exact = self.frames.exact(self.index[places[doubtful]], self.frames, center)
            low[doubtful] = high[doubtful] = exact
            closer[doubtful] = exact < self.low[places[doubtful]] - tie
            moved = places[closer]
            self.label[moved] = len(self.centers)
            self.low[moved], self.high[moved] = low[closer], high[closer]
        self.centers = np.append(self.centers, center)

    def farthest_beyond(self, cutoff: float) -> int | None:
        reach = self.low.max()
        places = np.flatnonzero(self.high + 2 * self.frames.tie[self.index] >= reach)
        tie, exact = self._settle(places), self.low[places]
        first = (exact + tie >= exact.max()).argmax()
        return int(self.index[places[first]]) if exact[first] > cutoff + tie[first] else None


def k_centers(frames: Frames, k: int | None, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the labels and the centres."""
    assignment = _Assignment(frames)
    center: int | None = int(frames.finite[0])
    for _ in progress(range(k or len(frames)), k, "centres"):
        if center is None:
            break
        assignment.add(center)
        center = assignment.farthest_beyond(cutoff)
    labels = np.full(len(frames), -1)
    labels[frames.finite] = assignment.label
    return labels, assignment.centers
