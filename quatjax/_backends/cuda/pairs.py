"""Plans and prints the one kernel that is not a map over items: the tiles of all pairs.

pairs.cuh has its loops. Its arithmetic for a pair is printed from the mathematics, as any other.
"""

import math

from quatjax._backends.cuda import source
from quatjax._backends.cuda.arrays import CHUNK, Call, Stepped, Strided, stepped
from quatjax._backends.cuda.mapping import Device, Mapping
from quatjax._backends.cuda.plan import Plan, Variant, traced_for
from quatjax._backends.cuda.program import block, function_of, one_trace_at_a_time, program_of
from quatjax._kernels.tracing import variants
from quatjax._kernels.tracing.tracer import routine_of
from quatjax._math.sums import LONGEST_FROM_PIVOT
from quatjax._modes.points import pairwise
from quatjax._modes.points.fit import FitOptions
from quatjax._modes.points.mode import FIT_POINTS

# A side of a tile has so many bytes, and a band so many rows of tiles.
_SIDE_BYTES, _BAND = 128, 16
_SLICE_BYTES = 13 * CHUNK
_WARP = 32


def _for_each_pair(name: str, given: Strided, axes: str, rank: int) -> Stepped:
    """Views an array as one of a batch that has the rows and the columns as its last axes."""
    if not axes.startswith("M"):
        at = given.ndim - len(axes)
        shape, strides = ((*x[:at], 1, *x[at:]) for x in given[:2])
        given = given._replace(shape=shape, strides=strides)
    axes = axes.removeprefix("M")
    array = stepped(name, given, axes[:1] in ("N", "P"), tuple(map(int, axes.lstrip("NP"))), rank)
    is_dense = given.strides[-2:] == (given.shape[-1], 1)
    if "_" in name and not (is_dense and math.gcd(given.alignment, *array.batch_strides) == CHUNK):
        raise RuntimeError(f"the {name} of a table are not aligned")
    return array


def plan_of(call: Call, device: Device) -> Plan:
    operands, ((_, dtype),) = dict(call.operands), call.results
    columns, points, _ = operands["target"].shape[-3:]
    batch = (*call.kernel.batch_shape(operands), columns)
    *inputs, result = (
        _for_each_pair(name, x, call.kernel.signature.operands.get(name, "M"), len(batch))
        for name, x in (*call.operands, ("rmsd", Strided.dense(batch, dtype)))
    )
    # A spoilt pair gets this fit.
    fit = call._replace(kernel=FIT_POINTS, flags=tuple(FitOptions()._asdict().items()))
    traced = traced_for(fit, variants.forms_of(FIT_POINTS, operands), points > LONGEST_FROM_PIVOT)
    side = _SIDE_BYTES // traced.precision.itemsize
    # A device that holds only some of the rows cannot use the symmetry.
    is_symmetric = dict(call.flags)["symmetric"] and batch[-2] == columns
    mapping, accesses = Mapping(_WARP, 4 * side, 1, False), tuple(x.access for x in inputs)
    variant = Variant(traced, mapping, accesses, (result.access,), len(batch), False)
    down, across = (-(-length // side) for length in batch[-2:])
    band = min(down, _BAND)
    numbers = [math.prod(batch), *batch, points, 1, 1]
    numbers += [number for x in (*inputs, result) for number in x.numbers()]
    return Plan(
        variant._replace(table="triangle" if is_symmetric else "whole"),
        math.prod(batch[:-2]) * -(-down // band) * band * across,
        4 * side * _SLICE_BYTES + 9 * side * _SIDE_BYTES,
        0,
        tuple(numbers),
    )


def _last_step(variant: Variant) -> list[str]:
    sizes = {"products": 9, "a": pairwise.SUMMARY, "b": pairwise.SUMMARY}
    entries = [f"{name}.at[{k}]" for name, size in sizes.items() for k in range(size)] + ["length"]
    with one_trace_at_a_time:
        routine = routine_of(pairwise.from_products, len(entries), variant.traced.precision)
    return [
        *function_of(routine, "INLINE", "last_step"),
        "template <class Summary>",
        *block(
            "INLINE auto from_products(Row<Real, 9> products, Summary a, Summary b, Real length)",
            [f"return last_step({', '.join(entries)});"],
        ),
    ]


def source_of(variant: Variant) -> str:
    program, names = program_of(variant.traced), [x.name for x in variant.inputs]

    def frames(kind: str) -> str:
        places = (names.index(f"{side}_{kind}") for side in ("row", "column"))
        call = "tile.frames(words.addresses[{0}], words.layouts[{0}], {1})"
        return ", ".join(map(call.format, places, ("true", "false")))

    refit = ["Group group{words.sizes, nullptr};", "group.take_points(0, words.sizes.points);"]
    refit += ["group.item = pair;", "typedef Real rmsd_out_type;", "const Cell rmsd_out{cell};"]
    for form in variant.traced.forms:
        number = names.index(form.name)
        refit += source.declared(variant.inputs[number], number, "group")
    body = [
        "Tile tile{words.sizes};",
        "if (!tile.find_place()) return;",
        f"tile.multiply({frames('differences')});",
        *block(
            f"tile.finish({frames('summaries')}, [&](Long pair, Real& cell)",
            [*refit, *program.opening, *program.body],
            ");",
        ),
        f"tile.store((Real*)__cvta_global_to_generic(words.addresses[{len(names)}]));",
    ]
    constants = {
        "SIDE": variant.mapping.threads // 4,
        "BAND": _BAND,
        "LONGEST_RUN": pairwise.LONGEST_RUN,
        "IS_SYMMETRIC": variant.table == "triangle",
    }
    before = [*source.defined(constants), *_last_step(variant), source.header("pairs.cuh")]
    return source.kernel_source(variant, program, before, body)
