"""Chooses a call's kernel, grid and numbers from the shapes and strides of its arrays."""

import collections
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from quatjax._backends.cuda.program import program_of
from quatjax._kernels.kernel import Kernel
from quatjax._kernels.tracing import variants
from quatjax._math.arrays import FLOAT32, FLOAT64, Shape
from quatjax._math.sums import LONGEST_FROM_PIVOT

# These are the parameters of the mapping. They come from counting, and no device has tuned them.
# Every lane solves its item for itself, so an item gets as few lanes as shared memory allows.
BYTES_PER_LANE = 704
# A lane adds up at most so many terms in sequence, which bounds the rounding of a sum.
RUN = 64
_FEWEST_THREADS, _MOST_LANES = 64, 128
# So many blocks of a split item must fit on one multiprocessor.
RESIDENT_BLOCKS = 3
# A segment of average length gets a lane for so many points.
_POINTS_PER_LANE_OF_SEGMENT, _FEWEST_LANES_OF_SEGMENT = 16, 4

_MOST_BLOCKS = 2**31 - 1
# Copies move aligned chunks, so a slot needs room for one more at each end.
_CHUNK = 16
_SLACK = 2 * _CHUNK
_BYTES = {
    "float64": 8,
    "float32": 4,
    "float16": 2,
    "bfloat16": 2,
    "bool": 1,
    "int64": 8,
    "int32": 4,
}


class Device(NamedTuple):
    """Holds what a plan may count on."""

    multiprocessors: int
    # One block may have so many bytes of shared memory, and so may each of RESIDENT_BLOCKS on a
    # multiprocessor.
    shared_bytes: int
    shared_bytes_if_resident: int
    has_cooperative_launch: bool


class Strided(NamedTuple):
    """Describes an array without its values. The strides count elements."""

    shape: Shape
    strides: Shape
    dtype: str
    # This is the largest power of two up to 16 that divides its address, or 0 for one number on the
    # host.
    alignment: int = _CHUNK

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @staticmethod
    def dense(shape: Shape, dtype: str) -> "Strided":
        return Strided(shape, tuple(math.prod(shape[i + 1 :]) for i in range(len(shape))), dtype)


class Call(NamedTuple):
    """Describes a call of a kernel. No array is empty, and the results are dense."""

    kernel: Kernel
    operands: tuple[tuple[str, Strided], ...]
    flags: tuple[tuple[str, str | int], ...]
    # Each result has a name and a type.
    results: tuple[tuple[str, str], ...]
    # A ragged batch has two further arrays of this type. "order" sorts the ids, and "starts" says
    # where each segment begins in that order, and where the last one ends.
    index_type: str = "int32"


class Access(NamedTuple):
    """Says how a kernel reaches one array. group.cuh has a class for each place."""

    name: str
    dtype: str
    size: int
    columns: int
    alignment: int
    is_dense: bool
    place: str  # "InMemory", "OnChip" or "ByValue"


class Mapping(NamedTuple):
    """Says how items are spread over threads."""

    lanes: int
    # A bounded item has its points in shared memory. No lane then has more than RUN of them.
    is_bounded: bool
    is_split: bool = False
    # The blocks of a split item wait if they need each other's sums.
    blocks_wait: bool = False
    # A block that repeats goes on to further items.
    repeats: bool = False

    @property
    def threads(self) -> int:
        return max(self.lanes, _FEWEST_THREADS)


class Variant(NamedTuple):
    """Holds all that a kernel's source depends on."""

    traced: variants.Variant
    mapping: Mapping
    inputs: tuple[Access, ...]
    results: tuple[Access, ...]
    batch_rank: int
    is_ragged: bool


class Plan(NamedTuple):
    """The kernel takes the addresses of its inputs, its results and any scratch, then `numbers`."""

    variant: Variant
    blocks: int
    shared_bytes: int
    scratch_bytes: int
    numbers: tuple[int, ...]

    @property
    def counters(self) -> int:
        """So many words of 32 bits at the start of the scratch must be 0 before the launch."""
        return self.blocks * self.variant.mapping.blocks_wait


class _Array(NamedTuple):
    """Describes an array as the kernel sees it, with its strides in bytes."""

    access: Access
    per_point: bool
    batch_strides: Shape
    # These lead to the next point, to a point's next row, and to its next column.
    item_strides: Shape

    @property
    def row_bytes(self) -> int:
        return self.access.size * _BYTES[self.access.dtype]


def _array(name: str, given: Strided, per_point: bool, axes: Shape, batch_rank: int) -> _Array:
    """`axes` are those of one point, or else of one item. All before them are the batch."""
    width, item_rank = _BYTES[given.dtype], per_point + len(axes)
    strides = [width * stride * (length > 1) for length, stride in zip(given.shape, given.strides)]
    split = given.ndim - item_rank
    of_batch = (0,) * (batch_rank - split) + tuple(strides[:split])
    item = Strided.dense(given.shape[split:], given.dtype)
    if_dense = [width * stride * (length > 1) for length, stride in zip(item.shape, item.strides)]
    # An operand for each item is read once, so its strides are not worth a kernel of their own.
    is_dense = strides[split:] == if_dense and (per_point or name.endswith("_out"))
    size = math.prod(axes)
    alignment = math.gcd(given.alignment, size * width, *of_batch) if is_dense else width
    place = "InMemory" if given.alignment else "ByValue"
    access = Access(name, given.dtype, size, axes[-1] if axes else 1, alignment, is_dense, place)
    row, column = (0, 0, *strides[split + per_point :])[-2:]
    return _Array(access, per_point, of_batch, (strides[split] if per_point else 0, row, column))


def _arrays(call: Call, forms: Sequence[variants.Form]) -> tuple[list[_Array], Shape]:
    """Lists the inputs and then the results, and gives the shape of the batch of items.

    In a ragged batch that has the segments as its last axis, along which the points are shared.
    """
    kernel, operands = call.kernel, dict(call.operands)
    batch, is_ragged = kernel.batch_shape(operands), kernel.even is not None
    listed = [(name, operands[name], per_point, axes) for name, per_point, axes in forms]
    items = batch
    if is_ragged:
        ids, segments = operands["segments"].shape, operands["slots"].shape[-1]
        items = (*batch, segments)
        listed.append(("order", Strided.dense(ids, call.index_type), True, ()))
        listed.append(
            ("starts", Strided.dense((*ids[:-1], segments + 1), call.index_type), False, ())
        )
    shapes = kernel.signature.result_shapes(operands)
    for name, dtype in call.results:
        per_point, result = kernel.signature.is_for_points(name), batch + shapes[name]
        axes = shapes[name][per_point or is_ragged :]
        listed.append((f"{name}_out", Strided.dense(result, dtype), per_point, axes))
    arrays = []
    for name, given, per_point, axes in listed:
        is_shared = is_ragged and per_point
        array = _array(name, given, per_point, axes, len(items) - is_shared)
        arrays.append(array._replace(batch_strides=array.batch_strides + (0,) * is_shared))
    return arrays, items


def _with_fewest_axes(arrays: list[_Array], batch: Shape) -> tuple[list[_Array], Shape]:
    """Joins the neighbouring axes of the batch that every array steps through as one."""
    lengths: list[int] = []
    strides: list[Shape] = []
    for length, inner in zip(batch, zip(*(x.batch_strides for x in arrays))):
        if lengths and strides[-1] == tuple(length * stride for stride in inner):
            lengths[-1], strides[-1] = lengths[-1] * length, inner
        elif length > 1:
            lengths.append(length), strides.append(inner)  # type: ignore[func-returns-value]
    of_arrays = zip(*(strides or [(0,) * len(arrays)]))
    return [x._replace(batch_strides=y) for x, y in zip(arrays, of_arrays)], tuple(lengths or [1])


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
    choices = range(least, least + 128, _CHUNK)
    return min(choices, key=lambda pitch: _bank_conflicts(pitch, row_bytes, lanes, width))


def _slots(
    arrays: Iterable[_Array], mapping: Mapping, points: int, sum_bytes: int
) -> tuple[dict[str, tuple[int, int]], int]:
    """Returns each array's place and pitch in shared memory, and the bytes that a block needs."""
    # The warps of one item exchange their sums at the start.
    end, slots = mapping.lanes // 32 * sum_bytes * (mapping.lanes > 32), {}
    for x in arrays:
        place = -(-end // _CHUNK) * _CHUNK
        pitch = _pitch(points, x.row_bytes, mapping.lanes, x.access.alignment)
        slots[x.access.name] = place, pitch
        end = place + pitch * (mapping.threads // mapping.lanes)
    return slots, end


def _split(parts: int, is_bounded: bool, sum_bytes: int, device: Device) -> tuple[Mapping, int]:
    """Maps items that would best have so many parts, and returns the parts that they get."""
    most = RESIDENT_BLOCKS * device.multiprocessors if device.has_cooperative_launch else 1
    if sum_bytes and parts > most:
        # All parts have to run at once, so each gets more points than shared memory holds.
        parts, is_bounded = most, False
    waits = parts > 1 and sum_bytes > 0
    return Mapping(_MOST_LANES, is_bounded, parts > 1, waits, waits), parts


def _mapping_of_segments(mean_length: int, sum_bytes: int, device: Device) -> tuple[Mapping, int]:
    """The host does not know the lengths, so the points stay in memory, and the caches serve."""
    lanes = 1 << (-(-mean_length // _POINTS_PER_LANE_OF_SEGMENT) - 1).bit_length()
    if lanes < _MOST_LANES:
        return Mapping(max(lanes, _FEWEST_LANES_OF_SEGMENT), False), 1
    return _split(-(-mean_length // (_MOST_LANES * RUN)), False, sum_bytes, device)


def _mapping_of_items(
    on_chip: list[_Array], points: int, sum_bytes: int, device: Device
) -> tuple[Mapping, int]:
    point_bytes = max(1, sum(x.row_bytes for x in on_chip))
    points_per_lane = min(RUN, BYTES_PER_LANE / point_bytes)
    for lanes in (1 << power for power in range(_MOST_LANES.bit_length())):
        mapping = Mapping(lanes, True)
        is_enough = points <= lanes * points_per_lane
        if is_enough and _slots(on_chip, mapping, points, sum_bytes)[1] <= device.shared_bytes:
            return mapping, 1
    spare = _MOST_LANES // 32 * sum_bytes + (len(on_chip) + 1) * (_SLACK + _CHUNK)
    share = min((device.shared_bytes_if_resident - spare) // point_bytes, _MOST_LANES * RUN)
    return _split(-(-points // share), True, sum_bytes, device)


def _traced(call: Call, forms: tuple[variants.Form, ...], is_long: bool) -> variants.Variant:
    kernel, options = call.kernel.even or call.kernel, call.kernel.signature.options
    # A count beyond 1 is given when the kernel runs, so that one kernel serves them all.
    counts = {name for name, x in call.flags if options.get(name, ()) is None and int(x) > 1}
    flags = tuple((name, None if name in counts else x) for name, x in call.flags)
    precision = FLOAT64 if any(x.dtype == "float64" for _, x in call.operands) else FLOAT32
    return variants.Variant(kernel, forms, flags, tuple(dict(call.results)), precision, is_long)


def plan_of(call: Call, device: Device) -> Plan:
    operands, is_ragged = dict(call.operands), call.kernel.even is not None
    forms = variants.forms_of(call.kernel.even or call.kernel, operands)
    lengths = (operands[x.name].shape[-1 - len(x.axes)] for x in forms if x.per_point)
    points, segments = max(lengths, default=0), operands["slots"].shape[-1] if is_ragged else 1
    arrays, batch = _with_fewest_axes(*_arrays(call, forms))
    items, traced = math.prod(batch), _traced(call, forms, is_ragged or points > LONGEST_FROM_PIVOT)
    sum_bytes = program_of(traced).widest_sum * traced.precision.itemsize

    # What all items share stays in the caches by itself.
    on_chip = [x for x in arrays if x.per_point and (items == 1 or any(x.batch_strides))]
    if is_ragged:
        mapping, parts = _mapping_of_segments(-(-points // segments), sum_bytes, device)
    else:
        mapping, parts = _mapping_of_items(on_chip, points, sum_bytes, device)
    on_chip = on_chip if mapping.is_bounded else []
    slots, shared_bytes = _slots(on_chip, mapping, -(-points // parts), sum_bytes)

    tiles = -(-items * mapping.lanes // mapping.threads)
    most_blocks = RESIDENT_BLOCKS * device.multiprocessors if mapping.blocks_wait else _MOST_BLOCKS
    blocks = parts * min(tiles, most_blocks // parts)
    mapping = mapping._replace(repeats=mapping.repeats or blocks < parts * tiles)

    numbers = [items, *batch, points, parts, segments]
    for x in arrays:
        numbers += [*x.batch_strides, *x.item_strides, *slots.get(x.access.name, (0, 0))]
    numbers += [int(dict(call.flags)[name]) for name, x in traced.flags if x is None]
    accesses = [x.access._replace(place="OnChip") if x in on_chip else x.access for x in arrays]
    inputs, results = accesses[: -len(call.results)], accesses[-len(call.results) :]
    variant = Variant(traced, mapping, tuple(inputs), tuple(results), len(batch), is_ragged)
    scratch_bytes = blocks * (8 + 2 * sum_bytes) * mapping.blocks_wait
    return Plan(variant, blocks, shared_bytes, scratch_bytes, tuple(numbers))
