"""GROMOS clustering. The host keeps a bit for each pair, and a GPU measures pairs again."""

from collections.abc import Iterator

import numpy as np

from quatjax._analysis.cluster import pivots
from quatjax._analysis.cluster.distances import Frames
from quatjax._analysis.cluster.on_device import DeviceFrames
from quatjax._analysis.cluster.pivots import Places
from quatjax._system import room
from quatjax._system.progress import progress

# So many rows of bits can be summed in bytes.
_ROWS_AT_ONCE = 255


def require_room(count: int, keeps_bits: bool) -> None:
    remedy = "take every nth frame (--stride), or use k-centers (--clusters)"
    size = count * (count // 8 * keeps_bits + 600)
    room.require_memory(size, f"GROMOS on {count:,} frames", remedy)


class _StoredNeighbours:
    """Holds a table of bits. Its methods take and give places in the list of frames."""

    def __init__(self, frames: Frames, places: Places, cutoff: float) -> None:
        count, height, width = len(places.frames), frames.height, frames.width
        self._bits = np.zeros((count, -(-count // 8)), np.uint8)
        tiles = ((i, j) for i in range(0, count, height) for j in range(i, count, width))
        total = sum(-(-(count - i) // width) for i in range(0, count, height))
        for top, left in progress(tiles, total, "tiles"):
            block = places.of(slice(top, top + height))
            others = places.of(slice(left, left + width))
            reachable = np.flatnonzero(others.least_distance_to(block) <= cutoff)
            if len(reachable):
                near = np.zeros((len(others.frames), len(block.frames)), bool)
                near[reachable] = frames.near(others.frames[reachable], block.frames, cutoff, False)
                if top == left:
                    np.fill_diagonal(near, True)
                self._store(left, top, near)
                self._store(top, left, np.ascontiguousarray(near.T))

    def _store(self, top: int, left: int, near: np.ndarray) -> None:
        packed = np.packbits(near, axis=1)
        self._bits[top : top + len(packed), left // 8 : left // 8 + packed.shape[1]] = packed

    def counts(self) -> np.ndarray:
        parts = np.array_split(self._bits, len(self._bits) // 999 + 1)
        return np.concatenate([np.bitwise_count(rows).sum(1, np.int32) for rows in parts])

    def counts_among(self, members: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Counts, for each frame that is `left`, its neighbours among the members."""
        counts = np.zeros(len(self._bits), np.int32)
        for start in range(0, len(members), _ROWS_AT_ONCE):
            rows = np.unpackbits(self._bits[members[start : start + _ROWS_AT_ONCE]], 1, len(counts))
            counts += rows.sum(0, np.uint8)
        return counts[left]


class _RecountedNeighbours:
    """Has the same methods, and stores nothing. It measures each pair at most twice."""

    def __init__(self, frames: Frames, places: Places, cutoff: float) -> None:
        self._frames, self._places, self._cutoff = frames, places, cutoff

    def _tiles(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yields the counts of each tile's rows and columns, and which columns those are."""
        block, others = self._places.of(rows), self._places.of(columns)
        reachable = np.flatnonzero(others.least_distance_to(block) <= self._cutoff)
        for start in range(0, len(reachable), self._frames.width):
            part = reachable[start : start + self._frames.width]
            yield (
                *self._frames.count_near(block.frames, others.frames[part], self._cutoff, False),
                part,
            )

    def counts(self) -> np.ndarray:
        every, height = np.arange(len(self._places.frames)), self._frames.height
        counts, tops = np.zeros(len(every), np.int32), range(0, len(every), height)
        for top in progress(tops, len(tops), "blocks"):
            rows, later = every[top : top + height], every[top + height :]
            counts[rows] += self.counts_among(rows, rows)
            for in_rows, in_columns, part in self._tiles(rows, later):
                counts[rows] += in_rows
                counts[later[part]] += in_columns
        return counts

    def counts_among(self, members: np.ndarray, left: np.ndarray) -> np.ndarray:
        counts, height = np.zeros(len(left), np.int32), self._frames.height
        for top in range(0, len(members), height):
            for _, in_columns, part in self._tiles(members[top : top + height], left):
                counts[part] += in_columns
        return counts


def gromos(frames: Frames, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the labels and the centres."""
    places = pivots.places(frames, frames, pivots.choose(frames)).in_compact_blocks(frames.height)
    kind = _RecountedNeighbours if isinstance(frames, DeviceFrames) else _StoredNeighbours
    neighbours, index = kind(frames, places, cutoff), places.frames
    # Each frame that is left has the count of its neighbours that are left, itself included.
    left, counts = np.arange(len(index)), neighbours.counts()
    labels = np.full(len(frames), -1)
    centers: list[int] = []
    for _ in progress(range(len(index)), None, "clusters"):
        if (most := counts.max(initial=0)) <= 1:
            break
        tied = left[counts == most]
        center = tied[index[tied].argmin()]
        is_member = (neighbours.counts_among(center[None], left) > 0) | (left == center)
        members, left, counts = left[is_member], left[~is_member], counts[~is_member]
        labels[index[members]] = len(centers)
        centers.append(index[center])
        counts -= neighbours.counts_among(members, left)
    alone = np.sort(index[left])
    labels[alone] = len(centers) + np.arange(len(alone))
    return labels, np.concatenate([centers, alone]).astype(np.int64)
