"""Joins group.cuh, a kernel's arithmetic and the declarations of its arrays into one source."""

import functools
from collections.abc import Iterator
from pathlib import Path

from quatjax._backends.cuda import plan
from quatjax._backends.cuda.plan import Access, Variant
from quatjax._backends.cuda.program import block, program_of

# The driver finds the kernel by this name, here and in _native/bindings/xla_cuda.cc.
ENTRY = "quatjax"
_TYPES = {
    "float64": "double",
    "float32": "float",
    "float16": "Half",
    "bfloat16": "BrainHalf",
    "bool": "bool",
    "int64": "long long",
    "int32": "int",
}


@functools.cache
def header() -> str:
    return Path(__file__).with_name("group.cuh").read_text("utf-8")


def _declared(array: Access, number: int) -> Iterator[str]:
    address = f"words.addresses[{number}]"
    if array.place == "ByValue":
        yield f"const ByValue {array.name}{{{address}}};"
        return
    form = (
        f"{array.name}_type, {array.size}, {array.columns}, {array.alignment}, {array.is_dense:d}"
    )
    fields = f"{{group, {address}, words.layouts[{number}]}}"
    fields = f"{{{fields}}}" if array.place == "OnChip" else fields
    yield f"typedef {_TYPES[array.dtype]} {array.name}_type;"
    yield f"const {array.place}<{form}> {array.name}{fields};"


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


def _for_one_tile(variant: Variant) -> Iterator[str]:
    program, arrays = program_of(variant.traced), (*variant.inputs, *variant.results)
    if variant.is_ragged:
        yield from _find_segment(len(variant.traced.forms))
    else:
        yield "group.take_points(0, words.sizes.points);"
    for number, array in enumerate(arrays):
        if array.name not in ("order", "starts"):
            yield from _declared(array, number)
    fetched = [f"{x.name}.fetch();" for x in variant.inputs if x.place == "OnChip"]
    yield from (*fetched, *program.opening)
    if fetched:
        yield from ("finish_copies();", "group.wait();  // All points have arrived.")
    yield from program.body
    if flushed := [f"{x.name}.flush();" for x in variant.results if x.place == "OnChip"]:
        yield from ("group.wait();  // All results are there.", *flushed)
    if variant.is_ragged:
        yield from _fill_padding(variant)


def source_of(variant: Variant) -> str:
    mapping, program = variant.mapping, program_of(variant.traced)
    count = len(variant.inputs) + len(variant.results)
    options = [f"option_{name}" for name, value in variant.traced.flags if value is None]
    constants = {
        "THREADS": mapping.threads,
        "LANES": mapping.lanes,
        "RANK": variant.batch_rank,
        "IS_SPLIT": mapping.is_split,
        "BLOCKS_WAIT": mapping.blocks_wait,
        "REPEATS": mapping.repeats,
        "IS_RAGGED": variant.is_ragged,
        "IS_BOUNDED": mapping.is_bounded,
        "RUN": plan.RUN,
        "WIDEST_SUM": program.widest_sum,
    }
    words = [f"Long addresses[{count + mapping.blocks_wait}];", "Sizes sizes;"]
    words += [f"Layout layouts[{count}];", *(f"Long {name};" for name in options)]
    scratch = f"(char*)words.addresses[{count}]" if mapping.blocks_wait else "nullptr"
    body = [
        f"Group group{{words.sizes, {scratch}}};",
        *(f"const Real {name} = words.{name};" for name in options),
        *block("do", _for_one_tile(variant), " while (group.next_tile());"),
    ]
    index_type = variant.inputs[-1].dtype if variant.is_ragged else "int32"
    resident = plan.RESIDENT_BLOCKS if mapping.blocks_wait else 1
    lines = [
        f"// {variant.traced.kernel.name}",
        f"typedef {_TYPES[variant.traced.precision.name]} Real;",
        f"typedef {_TYPES[index_type]} Id;",
        *(f"constexpr int {name} = {value:d};" for name, value in constants.items()),
        header(),
        *program.functions,
        *block("struct Words", words, ";"),
        f'extern "C" __global__ void __launch_bounds__(THREADS, {resident})',
        *block(f"{ENTRY}(const Words words)", body),
    ]
    return "\n".join([*lines, ""])
