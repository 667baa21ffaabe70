"""Joins group.cuh, a kernel's arithmetic and the declarations of its arrays into one source."""

import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from quatjax._backends.cuda.arrays import Access
from quatjax._backends.cuda.mapping import RESIDENT_BLOCKS, RUN, common_place
from quatjax._backends.cuda.plan import Variant
from quatjax._backends.cuda.program import Program, block, program_of

# The driver finds the kernel by this name, here and in _native/bindings/xla_cuda.cc.
ENTRY = "quatjax"
TYPES = {
    "float64": "double",
    "float32": "float",
    "float16": "Half",
    "bfloat16": "BrainHalf",
    "bool": "bool",
    "int64": "long long",
    "int32": "int",
}


@functools.cache
def header(name: str = "group.cuh") -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def declared(array: Access, number: int, group: str) -> Iterator[str]:
    address = f"words.addresses[{number}]"
    if array.place == "ByValue":
        yield f"const ByValue {array.name}{{{address}}};"
        return
    form = (
        f"{array.name}_type, {array.size}, {array.columns}, {array.alignment}, {array.is_dense:d}"
    )
    fields = f"{{{group}, {address}, words.layouts[{number}]}}"
    fields = f"{{{fields}}}" if array.place == "OnChip" else fields
    yield f"typedef {TYPES[array.dtype]} {array.name}_type;"
    yield f"const {array.place}<{group.title()}, {form}> {array.name}{fields};"


def _find_segment(number: int) -> Iterator[str]:
    """`number` is that of the array "order", which "starts" follows."""
    place = "(const Id*)group.in_memory(words.addresses[{0}], words.layouts[{0}], item)"
    yield "const Long item = group.item_in(group.slot);"
    yield f"const Id* const starts = {place.format(number + 1)};"
    yield f"group.order = {place.format(number)};"
    yield "group.take_points(starts[0], starts[1]);"


def _fill_padding(variant: Variant) -> list[str]:
    """Padding stays where it is, and has no other derivative."""
    signature = variant.traced.kernel.signature
    (copy, original), lines = signature.unmoved, []
    for result, name in zip(variant.results, variant.traced.wanted):
        if signature.is_for_points(name):
            is_copy = name == copy and any(x.name == original for x in variant.inputs)
            entry = f"Real({original}.entry({{}}, point))" if is_copy else "Real(0)"
            row = ", ".join(f"{result.name}_type({entry.format(k)})" for k in range(result.size))
            lines.append(f"{result.name}.write(point, {{{{{row}}}}});")
    return block("group.for_each_padding(starts, [&](Long point)", lines, ");") if lines else []


def _fetched(variant: Variant, group: str, opening: Iterable[str] = ()) -> Iterator[str]:
    """Declares the arrays of the "group" or of the "block", and brings their points on chip."""
    fetches = []
    for number, array in enumerate((*variant.inputs, *variant.results)):
        is_ours = (array.name in variant.shared) == (group == "block")
        if is_ours and array.name not in ("order", "starts"):
            yield from declared(array, number, group)
            if array.place == "OnChip" and array in variant.inputs:
                fetches.append(f"{array.name}.fetch();")
    yield from (*fetches, *opening)
    if fetches:
        yield from ("finish_copies();", f"{group}.wait();  // All points have arrived.")


def _for_all_items(variant: Variant, program: Program) -> Iterator[str]:
    yield from ("Block block{words.sizes, nullptr};", "block.take_points(0, words.sizes.points);")
    width = variant.traced.precision.itemsize
    if size := program.common_bytes:
        place = common_place(variant.mapping.threads, program.widest_sum * width)
        row = f"Row<Real, {size // width}, {math.gcd(size, 16)}>"
        yield f"const auto common = ({row}*)(on_chip + {place});"
    yield from _fetched(variant, "block")
    yield from (*program.prologue, "block.wait();  // All that the items share is there.")


def _for_one_tile(variant: Variant, program: Program) -> Iterator[str]:
    if variant.is_ragged:
        yield from _find_segment(len(variant.traced.forms))
    else:
        yield "group.take_points(0, words.sizes.points);"
    yield from _fetched(variant, "group", program.opening)
    yield from program.body
    if flushed := [f"{x.name}.flush();" for x in variant.results if x.place == "OnChip"]:
        yield from ("group.wait();  // All results are there.", *flushed)
    if variant.is_ragged:
        yield from _fill_padding(variant)


def defined(constants: dict[str, int]) -> list[str]:
    return [f"constexpr int {name} = {value:d};" for name, value in constants.items()]


def kernel_source(variant: Variant, program: Program, before: list[str], body: list[str]) -> str:
    """Puts the body into a kernel that takes the variant's arrays. Other lines come `before` it."""
    mapping, count = variant.mapping, len(variant.inputs) + len(variant.results)
    options = [f"option_{name}" for name, value in variant.traced.flags if value is None]
    constants = {
        "THREADS": mapping.threads,
        "LANES": mapping.lanes,
        "UNROLL": mapping.unroll,
        "RANK": variant.batch_rank,
        "IS_SPLIT": mapping.is_split,
        "BLOCKS_WAIT": mapping.blocks_wait,
        "REPEATS": mapping.repeats,
        "IS_RAGGED": variant.is_ragged,
        "IS_BOUNDED": mapping.is_bounded,
        "IS_PACKED": mapping.is_packed,
        "RUN": RUN,
        "WIDEST_SUM": program.widest_sum,
    }
    words = [f"Long addresses[{count + mapping.blocks_wait}];", "Sizes sizes;"]
    words += [f"Layout layouts[{count}];", *(f"Long {name};" for name in options)]
    resident = RESIDENT_BLOCKS if mapping.blocks_wait or variant.table else 1
    index_type = variant.inputs[-1].dtype if variant.is_ragged else "int32"
    lines = [
        f"// {variant.traced.kernel.name}",
        f"typedef {TYPES[variant.traced.precision.name]} Real;",
        f"typedef {TYPES[index_type]} Id;",
        *defined(constants),
        header(),
        *program.functions,
        *block("struct Words", words, ";"),
        *before,
        f'extern "C" __global__ void __launch_bounds__(THREADS, {resident})',
        *block(
            f"{ENTRY}(const Words words)",
            [*(f"const Real {x} = words.{x};" for x in options), *body],
        ),
    ]
    return "\n".join([*lines, ""])


def source_of(variant: Variant) -> str:
    arrays = (*variant.inputs, *variant.results)
    hosts = tuple(
        (x.name, x.size)
        for x in arrays
        if (x.place, x.dtype) == ("OnChip", variant.traced.precision.name)
        and x.name not in variant.shared
    )
    program = program_of(variant.traced, variant.shared, hosts)
    scratch = f"(char*)words.addresses[{len(arrays)}]" if variant.mapping.blocks_wait else "nullptr"
    body = [
        *(_for_all_items(variant, program) if variant.shared else ()),
        f"Group group{{words.sizes, {scratch}}};",
        *block("do", _for_one_tile(variant, program), " while (group.next_tile());"),
    ]
    return kernel_source(variant, program, [], body)
