"""GROMOS clustering, on a table of one bit for each pair."""

import numpy as np

from quatjax._analysis.cluster import pivots
from quatjax._analysis.cluster.distances import Frames
from quatjax._system import room
from quatjax._system.progress import progress

# So many rows of bits can be summed in bytes.
_ROWS_AT_ONCE = 255


def require_room(count: int) -> None:
    remedy = "take every nth frame (--stride), or use k-centers (--clusters)"
    room.require_memory(count * (count // 8 + 600), f"GROMOS on {count:,} frames", remedy)


def _neighbour_bits(frames: Frames, places: pivots.Places, cutoff: float) -> np.ndarray:
    count, height, width = len(places.frames), frames.height, frames.width
    bits = np.zeros((count, -(-count // 8)), np.uint8)

    def store(top: int, left: int, near: np.ndarray) -> None:
        packed = np.packbits(near, axis=1)
        bits[top : top + len(packed), left // 8 : left // 8 + packed.shape[1]] = packed

    tiles = ((i, j) for i in range(0, count, height) for j in range(i, count, width))
    total = sum(-(-(count - i) // width) for i in range(0, count, height))
    for top, left in progress(tiles, total, "tiles"):
        block, others = places.of(slice(top, top + height)), places.of(slice(left, left + width))
        reachable = np.flatnonzero(others.least_distance_to(block) <= cutoff)
        if len(reachable):
            near = np.zeros((len(others.frames), len(block.frames)), bool)
            near[reachable] = frames.near(others.frames[reachable], block.frames, cutoff, False)
            if top == left:
                np.fill_diagonal(near, True)
            store(left, top, near)
            store(top, left, np.ascontiguousarray(near.T))
    return bits


def _take_away(bits: np.ndarray, members: np.ndarray, counts: np.ndarray) -> None:
    for start in range(0, len(members), _ROWS_AT_ONCE):
        rows = np.unpackbits(bits[members[start : start + _ROWS_AT_ONCE]], 1, len(counts))
        counts -= rows.sum(0, np.uint8)


def gromos(frames: Frames, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the labels and the centres."""
    places = pivots.places(frames, frames, pivots.choose(frames)).in_compact_blocks(frames.height)
    bits, index = _neighbour_bits(frames, places, cutoff), places.frames
    counts = np.concatenate(
        [
            np.bitwise_count(rows).sum(1, np.int32)
            for rows in np.array_split(bits, len(bits) // 999 + 1)
        ]
    )
    labels = np.full(len(frames), -1)
    centers: list[int] = []
    for _ in progress(range(len(index)), None, "clusters"):
        if (most := counts.max()) <= 1:
            break
        tied = np.flatnonzero(counts == most)
        center = tied[index[tied].argmin()]
        members = np.flatnonzero(np.unpackbits(bits[center], count=len(index)) & (counts > 0))
        labels[index[members]] = len(centers)
        centers.append(index[center])
        _take_away(bits, members, counts)
        # A frame that is left counts itself, so a count of 0 or less marks one that is gone.
        counts[members] = 0
    alone = np.sort(index[counts > 0])
    labels[alone] = len(centers) + np.arange(len(alone))
    return labels, np.concatenate([centers, alone]).astype(np.int64)
