"""Chooses a call's kernel, grid and numbers from the shapes and strides of its arrays."""

import math
from typing import NamedTuple

from quatjax._backends.cuda import mapping as maps
from quatjax._backends.cuda.arrays import Access, Call, Stepped, arrays_of, with_fewest_axes
from quatjax._backends.cuda.mapping import RESIDENT_BLOCKS, Device, Load, Mapping
from quatjax._backends.cuda.program import program_of
from quatjax._kernels.tracing import variants
from quatjax._math.arrays import FLOAT32, FLOAT64
from quatjax._math.sums import LONGEST_FROM_PIVOT

_MOST_BLOCKS = 2**31 - 1


class Variant(NamedTuple):
    """Holds all that a kernel's source depends on."""

    traced: variants.Variant
    mapping: Mapping
    inputs: tuple[Access, ...]
    results: tuple[Access, ...]
    batch_rank: int
    is_ragged: bool
    # A block prepares these operands once, for all its items.
    shared: tuple[str, ...] = ()
    # The kernel for all pairs fills the "whole" table, or computes one "triangle" of it.
    table: str = ""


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


def traced_for(call: Call, forms: tuple[variants.Form, ...], is_long: bool) -> variants.Variant:
    kernel, options = call.kernel.even or call.kernel, call.kernel.signature.options
    # A count beyond 1 is given when the kernel runs, so that one kernel serves them all.
    counts = {name for name, x in call.flags if options.get(name, ()) is None and int(x) > 1}
    flags = tuple((name, None if name in counts else x) for name, x in call.flags)
    precision = FLOAT64 if any(x.dtype == "float64" for _, x in call.operands) else FLOAT32
    return variants.Variant(kernel, forms, flags, tuple(dict(call.results)), precision, is_long)


def _mapped(
    arrays: list[Stepped], traced: variants.Variant, points: int, items: int, device: Device
) -> tuple[Load, Mapping, int, tuple[str, ...]]:
    """Maps an even batch. It also returns an item's parts, and the operands to prepare once."""
    sum_bytes = program_of(traced).widest_sum * traced.precision.itemsize
    of_points = [x for x in arrays if x.per_point]
    names = tuple(x.access.name for x in arrays if items > 1 and not any(x.batch_strides))
    if shared := [x for x in of_points if x.access.name in names]:
        own = [x for x in of_points if x not in shared]
        load = Load(own, points, sum_bytes, shared, program_of(traced, names).common_bytes)
        if mapping := maps.within_a_block(load, device):
            return load, mapping._replace(repeats=True), 1, names
    load = Load(of_points, points, sum_bytes)
    if mapping := maps.within_a_block(load, device):
        return load, mapping, 1, ()
    mapping, parts = maps.among_blocks(load, device)
    return Load(of_points * mapping.is_bounded, -(-points // parts), sum_bytes), mapping, parts, ()


def plan_of(call: Call, device: Device) -> Plan:
    operands, is_ragged = dict(call.operands), call.kernel.even is not None
    forms = variants.forms_of(call.kernel.even or call.kernel, operands)
    lengths = (operands[x.name].shape[-1 - len(x.axes)] for x in forms if x.per_point)
    points, segments = max(lengths, default=0), operands["slots"].shape[-1] if is_ragged else 1
    arrays, batch = with_fewest_axes(*arrays_of(call, forms))
    items, traced = (
        math.prod(batch),
        traced_for(call, forms, is_ragged or points > LONGEST_FROM_PIVOT),
    )

    shared: tuple[str, ...] = ()
    if is_ragged:
        load = Load((), 0, program_of(traced).widest_sum * traced.precision.itemsize)
        mapping, parts = maps.of_segments(-(-points // segments), load.sum_bytes, device)
    else:
        load, mapping, parts, shared = _mapped(arrays, traced, points, items, device)
        packed = mapping._replace(is_packed=maps.can_pack(load, mapping.lanes, items))
        mapping = packed if maps.slots(load, packed)[1] <= device.shared_bytes else mapping
    slots, shared_bytes = maps.slots(load, mapping)

    tiles = -(-items * mapping.lanes // mapping.threads)
    in_turn = maps.tiles_per_block(tiles, shared_bytes, device) if shared else 1
    most_blocks = RESIDENT_BLOCKS * device.multiprocessors if mapping.blocks_wait else _MOST_BLOCKS
    blocks = parts * min(-(-tiles // in_turn), most_blocks // parts)
    mapping = mapping._replace(repeats=mapping.repeats or blocks < parts * tiles)

    numbers = [items, *batch, points, parts, segments]
    numbers += [number for x in arrays for number in x.numbers(*slots.get(x.access.name, ()))]
    numbers += [int(dict(call.flags)[name]) for name, x in traced.flags if x is None]
    accesses = [
        x.access._replace(place="OnChip") if x.access.name in slots else x.access for x in arrays
    ]
    inputs, results = tuple(accesses[: -len(call.results)]), tuple(accesses[-len(call.results) :])
    variant = Variant(traced, mapping, inputs, results, len(batch), is_ragged, shared)
    scratch_bytes = blocks * (8 + 2 * load.sum_bytes) * mapping.blocks_wait
    return Plan(variant, blocks, shared_bytes, scratch_bytes, tuple(numbers))
