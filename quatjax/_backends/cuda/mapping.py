"""Spreads items over threads and blocks, and gives their points places in shared memory."""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._backends.cuda.arrays import CHUNK, Stepped


class Tuning(NamedTuple):
    """Holds the mapping's parameters. They come from counting, and `./run gpu` sweeps them."""

    # Every lane solves its item for itself, so an item gets as few lanes as shared memory allows.
    bytes_per_lane: int = 704
    fewest_threads: int = 64
    # A longer item is split among blocks.
    most_lanes: int = 128
    # A short pass takes so many points in each turn of its loop.
    unroll: int = 4
    # A block that prepares a shared target uses it for up to so many tiles of items.
    tiles_per_block: int = 16


TUNING = Tuning()

# A lane adds up at most so many terms in sequence, which bounds the rounding of a sum.
RUN = 64
# So many blocks of a split item must fit on one multiprocessor.
RESIDENT_BLOCKS = 3
# In a larger block, a thread could not have all the registers that it may ask for.
_MOST_THREADS = 256
# A segment of average length gets a lane for so many points.
_POINTS_PER_LANE_OF_SEGMENT, _FEWEST_LANES_OF_SEGMENT = 16, 4
# A slot needs room for one more chunk at each end.
_SLACK = 2 * CHUNK


class Device(NamedTuple):
    """Holds what a plan may count on."""

    multiprocessors: int
    # One block may have so many bytes of shared memory, and so may each of RESIDENT_BLOCKS on a
    # multiprocessor.
    shared_bytes: int
    shared_bytes_if_resident: int
    has_cooperative_launch: bool


class Mapping(NamedTuple):
    """Says how items are spread over threads."""

    lanes: int
    threads: int
    unroll: int
    # A bounded item has its points in shared memory. No lane then has more than RUN of them.
    is_bounded: bool
    is_split: bool = False
    # The blocks of a split item wait if they need each other's sums.
    blocks_wait: bool = False
    # A block that repeats goes on to further items.
    repeats: bool = False
    # The items of a packed warp lie end to end, and are copied as one.
    is_packed: bool = False

    @staticmethod
    def of(lanes: int, is_bounded: bool) -> "Mapping":
        return Mapping(lanes, max(lanes, TUNING.fewest_threads), TUNING.unroll, is_bounded)


class Load(NamedTuple):
    """Describes what a kernel wants to have in shared memory."""

    # Each item has points of its own in these arrays.
    arrays: Sequence[Stepped]
    points: int
    # The widest sum over the points has so many bytes.
    sum_bytes: int
    # All items share these arrays. A block keeps so many bytes of each point that it makes of them.
    shared: Sequence[Stepped] = ()
    common_bytes: int = 0


def _whole_chunks(size: int) -> int:
    return -(-size // CHUNK) * CHUNK


def _bank_conflicts(pitch: int, row_bytes: int, lanes: int, width: int) -> int:
    """Counts the turns that shared memory needs for threads that could at best all read in one."""
    width = max(width, 4)
    threads = range(128 // width)
    words = {(i // lanes * pitch + i % lanes * row_bytes) // width for i in threads}
    return max(collections.Counter(word % len(threads) for word in words).values())


@functools.lru_cache(4096)
def _pitch(points: int, row_bytes: int, lanes: int, width: int) -> int:
    """Spaces an array's slots so that the items of a warp lie in separate banks."""
    least = points * row_bytes + _SLACK
    choices = range(least, least + 128, CHUNK)
    return min(choices, key=lambda pitch: _bank_conflicts(pitch, row_bytes, lanes, width))


def common_place(threads: int, sum_bytes: int) -> int:
    """Shared memory begins with the sums that the warps exchange. What items share comes next."""
    return _whole_chunks(threads // 32 * sum_bytes)


def slots(load: Load, mapping: Mapping) -> tuple[dict[str, tuple[int, int]], int]:
    """Returns each array's place and pitch in shared memory, and the bytes that a block needs."""
    start = common_place(mapping.threads, load.sum_bytes) + load.points * load.common_bytes
    span, places, ends = 32 // mapping.lanes if mapping.is_packed else 1, {}, []
    # A block has finished with the shared arrays before its first item, so they use the same room.
    for arrays, count in ((load.arrays, mapping.threads // mapping.lanes), (load.shared, 1)):
        end = start
        for x in arrays:
            place, together = _whole_chunks(end), min(span, count)
            pitch = _pitch(together * load.points, x.row_bytes, mapping.lanes, x.access.alignment)
            places[x.access.name] = place, pitch
            end = place + pitch * (count // together)
        ends.append(end)
    return places, max(ends)


def _split(parts: int, is_bounded: bool, sum_bytes: int, device: Device) -> tuple[Mapping, int]:
    """Maps items that would best have so many parts, and returns the parts that they get."""
    most = RESIDENT_BLOCKS * device.multiprocessors if device.has_cooperative_launch else 1
    if sum_bytes and parts > most:
        # All parts have to run at once, so each gets more points than shared memory holds.
        parts, is_bounded = most, False
    waits, lanes = parts > 1 and sum_bytes > 0, TUNING.most_lanes
    return Mapping(lanes, lanes, TUNING.unroll, is_bounded, parts > 1, waits, waits), parts


def of_segments(mean_length: int, sum_bytes: int, device: Device) -> tuple[Mapping, int]:
    """The host does not know the lengths, so the points stay in memory, and the caches serve."""
    lanes = 1 << (-(-mean_length // _POINTS_PER_LANE_OF_SEGMENT) - 1).bit_length()
    if lanes < TUNING.most_lanes:
        return Mapping.of(max(lanes, _FEWEST_LANES_OF_SEGMENT), False), 1
    return _split(-(-mean_length // (TUNING.most_lanes * RUN)), False, sum_bytes, device)


def _point_bytes(load: Load) -> int:
    return max(1, sum(x.row_bytes for x in load.arrays))


def within_a_block(load: Load, device: Device) -> Mapping | None:
    """Returns None if an item is too long for one block."""

    def fits(mapping: Mapping) -> bool:
        return slots(load, mapping)[1] <= device.shared_bytes

    points_per_lane = min(RUN, TUNING.bytes_per_lane / _point_bytes(load))
    choices = (Mapping.of(1 << power, True) for power in range(TUNING.most_lanes.bit_length()))
    mapping = next(
        (x for x in choices if load.points <= x.lanes * points_per_lane and fits(x)), None
    )
    # A block takes more items until what they share is at most a quarter of its memory.
    while mapping and mapping.threads // mapping.lanes * _point_bytes(load) < 3 * load.common_bytes:
        wider = mapping._replace(threads=2 * mapping.threads)
        if wider.threads > _MOST_THREADS or not fits(wider):
            break
        mapping = wider
    return mapping


def among_blocks(load: Load, device: Device) -> tuple[Mapping, int]:
    spare = common_place(TUNING.most_lanes, load.sum_bytes)
    spare += (len(load.arrays) + 1) * (_SLACK + CHUNK)
    share = (device.shared_bytes_if_resident - spare) // _point_bytes(load)
    parts = -(-load.points // min(share, TUNING.most_lanes * RUN))
    return _split(parts, True, load.sum_bytes, device)


def can_pack(load: Load, lanes: int, items: int) -> bool:
    """Short items are best copied a warp at a time, unless they then crowd into a few banks."""

    def suits(x: Stepped) -> bool:
        size, form = load.points * x.row_bytes, (x.row_bytes, lanes, x.access.alignment)
        if not x.access.is_dense or x.batch_strides != (size,):
            return False
        return _bank_conflicts(size, *form) <= _bank_conflicts(_pitch(load.points, *form), *form)

    return lanes <= 2 and items * lanes >= 32 and bool(load.arrays) and all(map(suits, load.arrays))


def tiles_per_block(tiles: int, shared_bytes: int, device: Device) -> int:
    """There must still be several rounds of blocks, or the last one would leave the device idle."""
    at_once = device.multiprocessors * min(32, device.shared_bytes // max(1, shared_bytes))
    return max(1, min(TUNING.tiles_per_block, tiles // (8 * at_once)))
