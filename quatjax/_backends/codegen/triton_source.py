"""Writes a graph out as the source of one Triton kernel.

A program works on a tile of ITEMS × POINTS, with one point for each thread, so that the threads of
a warp solve different items. It loops over its items' points once for each pass. Only the first
pass reads them from the device's memory, as long as the tile's items fit into its cache.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from quatjax._backends.codegen import graph, tracing
from quatjax._backends.codegen.graph import Node

# A thread adds up this many terms in sequence. Those sums are added with Kahan's compensation.
_RUN = 32

_HELPERS = """\
import triton
import triton.language as tl

@triton.jit
def point_at(order, start, place, inside, RAGGED: tl.constexpr):
    point = place.to(tl.int64)
    if RAGGED:
        point = tl.load(order + start + point, inside, 0)
    return point

@triton.jit
def first_place_of(ids, wanted, count):
    low = tl.zeros_like(wanted)
    step = count * 0 + 1
    while 2 * step <= count:
        step *= 2
    while step > 0:
        inside = low + step <= count
        is_before = inside & (tl.load(ids + low + step - 1, inside, 0) < wanted)
        low = tl.where(is_before, low + step, low)
        step //= 2
    return low
"""
_START = """\
item = tl.program_id(0).to(tl.int64) * ITEMS + tl.arange(0, ITEMS)[:, None]
is_item = item < items
outer = tl.where(is_item, item // inner_items, 0)
inner = tl.where(is_item, item % inner_items, 0)
lane = tl.arange(0, POINTS)[None, :]
start = tl.zeros_like(item)
length = start + point_count
row = item
if RAGGED:
    order += outer * point_count
    start = first_place_of(ids + outer * point_count, inner, point_count)
    length = first_place_of(ids + outer * point_count, inner + 1, point_count) - start
    row = outer
length = tl.where(is_item, length, 0).to(tl.int32)
longest = tl.max(length)
"""
_AT_POINT = """\
place = first + lane
inside = place + tl.zeros_like(length) < length
point = point_at(order, start, place + tl.zeros_like(length), inside, RAGGED)
"""
_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    # Triton's own division and root are approximate.
    "div": "tl.div_rn({}, {})",
    "sqrt": "tl.sqrt_rn({})",
    "rough_reciprocal": "1.0 / {}",
    "neg": "-{}",
    "abs": "tl.abs({})",
    "where": "tl.where({}, {}, {})",
    "max": "tl.maximum({}, {}, tl.PropagateNan.ALL)",
    "min": "tl.minimum({}, {}, tl.PropagateNan.ALL)",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    # Triton's own is false for a NaN on some targets.
    "ne": "~({} == {})",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "~{}",
    "length": "length.to(tl.float32)",
}


class Variant(NamedTuple):
    """All that a kernel's source depends on."""

    traced: tracing.Variant
    # For each operand: whether one item's numbers lie in order, so that no strides are passed.
    are_dense: tuple[bool, ...]
    is_ragged: bool


class _Operand(NamedTuple):
    form: tracing.Form
    is_dense: bool

    def stride(self, axis: int) -> str:
        """Axis -1 is that of the points."""
        if self.is_dense:
            return str(math.prod(self.form.axes[axis + 1 :]))
        return f"{self.form.name}_stride{axis + 1}"

    def stride_names(self) -> list[str]:
        name, per_point, shape = self.form
        axes = () if self.is_dense else range(-per_point, len(shape))
        return [f"{name}_outer", f"{name}_inner", *map(self.stride, axes)]

    def load(self, x: Node, point: str = "point", inside: str = "inside") -> str:
        index = np.unravel_index(x.data[0].place, self.form.axes)
        offsets = [f"{i} * {self.stride(axis)}" for axis, i in enumerate(index) if i]
        if self.form.per_point:
            offsets.append(f"{point} * {self.stride(-1)}")
        address = " + ".join([self.form.name, *offsets])
        loaded = f"tl.load({address}, {inside if self.form.per_point else 'is_item'}, 0)"
        return f"{loaded} != 0" if x.is_flag else f"{loaded}.to(tl.float32)"


def _operands(variant: Variant) -> list[_Operand]:
    return list(map(_Operand, variant.traced.forms, variant.are_dense))


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


def _for_each_point(roots: Iterable[Node]) -> list[Node]:
    return graph.in_order(roots, lambda x: x.per_point)


class _Writer:
    def __init__(self, variant: Variant, roots: list[Node]) -> None:
        self._operands = {operand.form.name: operand for operand in _operands(variant)}
        self._nodes = graph.in_order(roots)
        self._depths = graph.depths(self._nodes)
        self._names = {x: f"v{i}" for i, x in enumerate(self._nodes)}

    def _expression(self, x: Node) -> str:
        match x.op:
            case "flag":
                return f"tl.full((ITEMS, 1), {int(x.data)}, tl.int1)"
            case "number":
                text = repr(x.data) if math.isfinite(x.data) else f"float('{x.data}')"
                return f"tl.full((ITEMS, 1), {text}, tl.float32)"
            case "load":
                return self._operands[x.data[0].operand].load(x)
            case "first":
                first = "point_at(order, start, tl.zeros_like(length), length > 0, RAGGED)"
                return self._operands[x.args[0].data[0].operand].load(
                    x.args[0], first, "length > 0"
                )
            case "part" if x.args[0].op == "keep":
                return self._names[x.args[0].args[x.data]]
            case "part":
                return f"{self._names[x.args[0]]}_{x.data}"
        return _EXPRESSIONS[x.op].format(*map(self._names.get, x.args))

    def _assigned(self, nodes: Iterable[Node]) -> Iterator[str]:
        return (f"{self._names[x]} = {self._expression(x)}" for x in nodes if x.op != "keep")

    def _sum(self, x: Node) -> list[list[str]]:
        """The lines before the pass, before each run, for each point, after each run and last."""
        name, term = self._names[x], self._names[x.args[0]]
        return [
            [f"{name}{suffix} = tl.zeros((ITEMS, 1), tl.float32)" for suffix in ("", "_lost")],
            [f"{name}_lane = tl.zeros((ITEMS, POINTS), tl.float32)"],
            [f"{name}_lane = {name}_lane + tl.where(inside, {term}, 0.0)"],
            [
                f"{name}_run = tl.sum({name}_lane, 1, keep_dims=True) - {name}_lost",
                f"{name}_lost = (({name} + {name}_run) - {name}) - {name}_run",
                f"{name} = {name} + {name}_run",
            ],
            [],
        ]

    def _largest(self, x: Node) -> list[list[str]]:
        """As `_sum`. Each thread keeps its best, and the first thread with the best of all wins."""
        name, terms = self._names[x], [self._names[arg] for arg in x.args]
        best = [f"{name}_{i}" for i in range(len(terms))]
        before = [f"{b} = tl.zeros((ITEMS, POINTS), tl.float32)" for b in best]
        before.append(f"{best[0]} -= float('inf')")
        step = [f"{name}_wins = inside & ({terms[0]} > {best[0]})"]
        step += [f"{b} = tl.where({name}_wins, {term}, {b})" for b, term in zip(best, terms)]
        last = [f"{name} = tl.max({best[0]}, 1, keep_dims=True)"]
        if best[1:]:
            rank = f"tl.where({best[0]} == {name}, POINTS - lane, 0)"
            last.append(f"{name}_won = POINTS - lane == tl.max({rank}, 1, keep_dims=True)")
        last += [
            f"{b} = tl.sum(tl.where({name}_won, {b}, 0.0), 1, keep_dims=True)" for b in best[1:]
        ]
        return [before, [], step, [], [*last, f"{best[0]} = {name}"]]

    def _pass(self, reductions: list[Node]) -> Iterator[str]:
        parts = zip(*((self._sum if x.op == "sum" else self._largest)(x) for x in reductions))
        before, starts, steps, ends, last = ([line for x in part for line in x] for part in parts)
        terms = self._assigned(_for_each_point(arg for x in reductions for arg in x.args))
        yield from before
        yield f"for run in range(0, longest, {_RUN} * POINTS):"
        yield from _indented(starts)
        yield f"    for first in range(run, tl.minimum(run + {_RUN} * POINTS, longest), POINTS):"
        yield from _indented(_indented([*_AT_POINT.splitlines(), *terms, *steps]))
        yield from _indented(ends)
        yield from last

    def per_item(self) -> Iterator[str]:
        for depth in range(1 + max(self._depths.values())):
            nodes = [x for x in self._nodes if self._depths[x] == depth and not x.per_point]
            if reductions := [x for x in nodes if x.op in ("sum", "largest")]:
                yield from self._pass(reductions)
            yield from self._assigned(x for x in nodes if x not in reductions)

    def stores(self, name: str, nodes: list[Node], place: str, mask: str) -> Iterator[str]:
        for i, x in enumerate(nodes):
            value = f"{self._names[x]}.to({name}_out.dtype.element_ty)"
            yield f"tl.store({name}_out + {place} * {len(nodes)} + {i}, {value}, {mask})"

    def last_pass(self, results: dict[str, list[Node]]) -> Iterator[str]:
        needed = self._assigned(_for_each_point(x for nodes in results.values() for x in nodes))
        place = "(row * point_count + point)"
        stores = (x for item in results.items() for x in self.stores(*item, place, "inside"))
        yield "for first in range(0, longest, POINTS):"
        yield from _indented([*_AT_POINT.splitlines(), *needed, *stores])


def integer_names(variant: Variant) -> list[str]:
    strides = (name for operand in _operands(variant) for name in operand.stride_names())
    return ["items", "inner_items", "point_count", *strides]


def pointer_names(variant: Variant) -> list[str]:
    results = (f"{name}_out" for name in variant.traced.wanted)
    return [*(form.name for form in variant.traced.forms), *results, "ids", "order"]


def source_of(variant: Variant) -> str:
    """A module with the function `kernel`, which takes the pointers and then the integers."""
    results, signature = tracing.results_of(variant.traced), variant.traced.kernel.signature
    per_point = {name: nodes for name, nodes in results.items() if signature.is_for_points(name)}
    writer = _Writer(variant, [x for nodes in results.values() for x in nodes])
    body = [f"RAGGED: tl.constexpr = {variant.is_ragged}", *_START.splitlines()]
    for name, _, _ in variant.traced.forms:
        body.append(f"{name} += outer * {name}_outer + inner * {name}_inner")
    body += writer.per_item()
    for name in sorted(results.keys() - per_point.keys()):
        body += writer.stores(name, results[name], "item", "is_item")
    if per_point:
        body += writer.last_pass(per_point)
    pointers, integers = pointer_names(variant), integer_names(variant)
    parameters = [*pointers, *(f"{name}: tl.int64" for name in integers)]
    parameters += ["ITEMS: tl.constexpr", "POINTS: tl.constexpr"]
    # Triton would compile again for each length that is 1 or a multiple of 16.
    head = [f"@triton.jit(do_not_specialize={pointers + integers})"]
    head.append(f"def kernel({', '.join(parameters)}):")
    return "\n".join([_HELPERS, *head, *_indented(body), ""])
