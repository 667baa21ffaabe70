"""Writes a graph out as the source of one Triton kernel.

A program works on a tile of ITEMS × POINTS, with one point for each thread, so that the threads of
a warp solve different items. It loops over its items' points once for each pass. Only the first
pass reads them from the device's memory, as long as the tile's items fit into its cache.
"""

from collections.abc import Iterable, Iterator

from quatjax._backends.triton import tracing
from quatjax._backends.triton.symbolic import REDUCTIONS, Node
from quatjax._backends.triton.tracing import Variant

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
length = start + points
row = item
if RAGGED:
    order += outer * points
    start = first_place_of(ids + outer * points, inner, points)
    length = first_place_of(ids + outer * points, inner + 1, points) - start
    row = outer
length = tl.where(is_item, length, 0).to(tl.int32)
longest = tl.max(length)
"""
# For each reduction: its start, and how a thread takes in a term.
_STEPS = {
    "sum": ("tl.float32", "{own} + tl.where(place < length, {term}, 0.0)"),
    "largest": ("tl.float32", "tl.where((place < length) & ({term} > {own}), {term}, {own})"),
    "last_place": ("tl.int32", "tl.where((place < length) & {term}, place, {own})"),
}


def _in_order(roots: Iterable[Node], through_passes: bool) -> list[Node]:
    """All that the roots need, each after its operands; or only the part that is for each point."""
    done: dict[Node, None] = {}
    pending = [(node, False) for node in reversed(list(roots))]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            done[node] = None
        elif node not in done and (through_passes or node.per_point):
            pending += [(node, True), *((x, False) for x in reversed(node.operands))]
    return list(done)


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


class _Writer:
    def __init__(self, roots: list[Node]) -> None:
        self._nodes = _in_order(roots, True)
        self._names = {node: f"v{i}" for i, node in enumerate(self._nodes)}

    def _assigned(self, nodes: Iterable[Node]) -> Iterator[str]:
        for node in nodes:
            yield f"{self._names[node]} = {node.form.format(*map(self._names.get, node.operands))}"

    def _pass(self, reductions: list[Node]) -> Iterator[str]:
        sums = [self._names[node] for node in reductions if node.form == "sum"]
        starts, steps, ends = [], [], []
        for node in reductions:
            name, (kind, step) = self._names[node], _STEPS[node.form]
            yield f"{name} = tl.zeros((ITEMS, 1), {kind})"
            starts.append(f"{name}_own = tl.zeros((ITEMS, POINTS), {kind})")
            step = step.format(own=f"{name}_own", term=self._names[node.operands[0]])
            steps.append(f"{name}_own = {step}")
            if node.form != "sum":
                ends.append(f"{name} = tl.maximum({name}, tl.max({name}_own, 1, keep_dims=True))")
        for name in sums:
            yield f"{name}_lost = tl.zeros((ITEMS, 1), tl.float32)"
            ends += [
                f"{name}_run = tl.sum({name}_own, 1, keep_dims=True) - {name}_lost",
                f"{name}_lost = (({name} + {name}_run) - {name}) - {name}_run",
                f"{name} = {name} + {name}_run",
            ]
        terms = self._assigned(_in_order((node.operands[0] for node in reductions), False))
        yield f"for run in range(0, longest, {_RUN} * POINTS):"
        yield from _indented(starts)
        yield f"    for first in range(run, tl.minimum(run + {_RUN} * POINTS, longest), POINTS):"
        yield from _indented(_indented(["place = first + lane", *terms, *steps]))
        yield from _indented(ends)

    def per_item(self) -> Iterator[str]:
        for count in range(1 + max(node.passes for node in self._nodes)):
            own = [node for node in self._nodes if node.passes == count and not node.per_point]
            if reductions := [node for node in own if node.form in REDUCTIONS]:
                yield from self._pass(reductions)
            yield from self._assigned(node for node in own if node.form not in REDUCTIONS)

    def stores(self, name: str, nodes: list[Node], place: str, mask: str) -> Iterator[str]:
        for i, node in enumerate(nodes):
            value = f"{self._names[node]}.to({name}_out.dtype.element_ty)"
            yield f"tl.store({name}_out + {place} * {len(nodes)} + {i}, {value}, {mask})"

    def last_pass(self, results: dict[str, list[Node]]) -> Iterator[str]:
        point, inside = tracing.STORED_POINT
        needed = _in_order([point, *(x for nodes in results.values() for x in nodes)], False)
        place, mask = f"(row * points + {self._names[point]})", self._names[inside]
        stores = (x for own in results.items() for x in self.stores(*own, place, mask))
        yield "for first in range(0, longest, POINTS):"
        yield from _indented(["place = first + lane", *self._assigned(needed), *stores])


def integer_names(variant: Variant) -> list[str]:
    strides = (name for operand in variant.operands for name in operand.stride_names())
    return ["items", "inner_items", "points", *strides]


def pointer_names(variant: Variant) -> list[str]:
    results = (f"{name}_out" for name in variant.wanted)
    return [*(operand.name for operand in variant.operands), *results, "ids", "order"]


def source_of(variant: Variant) -> str:
    """A module with the function `kernel`, which takes the pointers and then the integers."""
    results = {name: list(x.entries.flat) for name, x in tracing.results_of(variant).items()}
    axes = variant.kernel.signature.results
    per_point = {name: nodes for name, nodes in results.items() if axes[name].startswith("N")}
    roots = [node for nodes in results.values() for node in nodes]
    writer = _Writer([*roots, *tracing.STORED_POINT])
    body = [f"RAGGED: tl.constexpr = {variant.is_ragged}", *_START.splitlines()]
    body += [
        f"{x.name} += outer * {x.name}_outer + inner * {x.name}_inner" for x in variant.operands
    ]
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
