"""Prints the arithmetic of a kernel's graph as CUDA C++, in the terms of group.cuh.

The printer alone decides which products are fused with a sum, and quotients and roots are rounded
correctly, but for a point's reciprocal root, which is within 2 ulp. Every pass computes a value
alike, which keeps the answer at a tie in one piece.
"""

import collections
import functools
import threading
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from quatjax._backends.cuda import reuse
from quatjax._kernels.tracing import graph, variants
from quatjax._kernels.tracing.graph import Node, Routine

# A pass with at most so many lines is unrolled.
_SHORT_PASS = 80
_EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "sqrt": "sqrt({0})",
    "rough_reciprocal": "rough_reciprocal({0})",
    "where": "{0} ? {1} : {2}",
    "max": "larger({0}, {1})",
    "min": "smaller({0}, {1})",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "not": "!{0}",
}
_PASSES = ("sum", "largest")
# Traces share their routines, and two threads must not each make one of their own.
one_trace_at_a_time = threading.Lock()


class Program(NamedTuple):
    """Holds lines of source, in which an operand has its own name and a result NAME_out."""

    functions: list[str]
    # A block runs these once on what all items share, and keeps a row `common[i]` for each point.
    prologue: list[str]
    common_bytes: int
    # These lines read no point but the first, so they run while the points are on their way.
    opening: list[str]
    body: list[str]
    # One pass reduces at most so many numbers. It is 0 if each point is computed by itself.
    widest_sum: int


def block(head: str, lines: Iterable[str], tail: str = "") -> list[str]:
    return [f"{head} {{", *(f"  {line}" for line in lines), f"}}{tail}"]


def _literal(x: Node) -> str:
    if x.is_flag:
        return str(x.data).lower()
    return f"Real({repr(x.data).replace('inf', 'INF').replace('nan', 'NOT_A_NUMBER')})"


def _innermost_loop(x: Node) -> int:
    return max(x.loops, default=0)


def _depths(nodes: list[Node], shared: set[Node]) -> dict[Node, int]:
    """Works as `graph.depths`, but each sum joins the last pass that is in time for its readers.

    Its value then takes a register for the shortest time.
    """
    depths = graph.depths(nodes)
    needed_by: dict[Node, int] = collections.defaultdict(lambda: len(nodes))
    passes = {((_innermost_loop(x), x in shared), depths[x]) for x in nodes if x.op == "sum"}
    barriers = {x for x in nodes if x.op in (*_PASSES, "call", "loop") and not x.per_point}
    for x in reversed(nodes):
        if x.op == "sum":
            scope = _innermost_loop(x), x in shared
            depths[x] = max(depth for at, depth in passes if at == scope and depth <= needed_by[x])
        for arg in x.args:
            needed_by[arg] = min(needed_by[arg], depths[x] - 1 if x in barriers else needed_by[x])
    for x in nodes:
        if x not in barriers:
            depths[x] = max([depths[arg] for arg in x.args], default=0)
    return depths


class _Printer:
    def __init__(self, roots: list[Node], shared: Collection[str] = ()) -> None:
        self._nodes = graph.in_order(roots)
        self._shared = reuse.shared_nodes(self._nodes, shared)
        self.common = reuse.common_values(self._nodes, roots, self._shared)
        self._depths = _depths(self._nodes, self._shared)
        # These are the passes for an item that have been printed, and what they hand on.
        self.passes: list[reuse.Pass] = []
        self.kept: dict[Node, tuple[int, str]] = {}
        self._uses = collections.Counter([*roots, *(arg for x in self._nodes for arg in x.args)])
        self._names = {
            x: _literal(x) if x.op in graph.CONSTANTS else f"v{i}"
            for i, x in enumerate(self._nodes)
        }
        # The graph numbers its loops across all traces, and the source must not depend on those.
        loops = (x.data.number for x in self._nodes if x.op == "loop")
        self._states = {number: f"state{i}" for i, number in enumerate(loops)}
        calls = collections.Counter(x.data for x in self._nodes if x.op == "call")
        self._routines = {routine: f"routine{i}" for i, routine in enumerate(calls)}
        # One copy of a routine that is rare, or is called twice, saves registers and compile time.
        guarded = {x.data for x in self._nodes if x.op == "call" and x.args[0] is not graph.TRUE}
        self._out_of_line = guarded | {routine for routine, count in calls.items() if count > 1}
        self.widest_sum = 0

    def _listed(self, nodes: Iterable[Node]) -> str:
        return ", ".join(f"Real({self._names[x]})" for x in nodes)

    def functions(self) -> Iterator[str]:
        for routine, name in self._routines.items():
            kind = "OUT_OF_LINE" if routine in self._out_of_line else "INLINE"
            yield from function_of(routine, kind, name)

    def function(self, routine: Routine, kind: str, name: str) -> list[str]:
        parameters = ", ".join(f"Real {self._names[x]}" for x in routine.inputs)
        body = [*self._assigned(x for x in self._nodes if x.op != "input")]
        body.append(f"return {{{{{self._listed(routine.outputs)}}}}};")
        return block(f"{kind} Row<Real, {len(routine.outputs)}> {name}({parameters})", body)

    def _group(self, x: Node) -> str:
        return "block" if x in self._shared else "group"

    def _fused(self, first: str, sign: str, term: Node, reader: Node) -> str | None:
        """Prints first ± term in one rounding, if the term is a product that nothing else reads."""
        is_near = term.per_point == (reader.per_point or reader.op == "sum")
        is_near = is_near and (term in self._shared) == (reader in self._shared)
        if term.op == "mul" and self._uses[term] == 1 and is_near:
            return "fma({}{}, {}, {})".format(sign, *map(self._names.get, term.args), first)
        return None

    def _expression(self, x: Node) -> str:
        args = [self._names[arg] for arg in x.args]
        match x.op:
            case "add" | "sub":
                sign = "-" * (x.op == "sub")
                fused = self._fused(args[0], sign, x.args[1], x)
                fused = fused or self._fused(sign + args[1], "", x.args[0], x)
                return fused or _EXPRESSIONS[x.op].format(*args)
            case "div" if x.per_point and x.args[0] is graph.ONE and x.args[1].op == "sqrt":
                return f"rsqrt({self._names[x.args[1].args[0]]})"
            case "load":
                name, place, per_point = x.data[0]
                return f"{name}_row.at[{place}]" if per_point else f"{name}.entry({place})"
            case "first":
                name, place, _ = x.args[0].data[0]
                return f"{name}.of_first_point({place})"
            case "length":
                return f"Real({self._group(x)}.length)"
            case "option":
                return f"option_{x.data}"
            case "state":
                return f"{self._states[x.data[0]]}_{x.data[1]}"
            case "call":
                call = f"{self._routines[x.data]}({', '.join(args[1:])})"
                return f"{args[0]} ? {call} : Row<Real, {len(x.data.outputs)}>{{}}"
            case "part" if x.args[0].op == "keep":
                return self._names[x.args[0].args[x.data]]
            case "part" if x.args[0].op == "loop":
                return f"{self._states[x.args[0].data.number]}_{x.data}"
            case "part":
                return f"{args[0]}.at[{x.data}]"
        return _EXPRESSIONS[x.op].format(*args)

    def _assigned(self, nodes: Iterable[Node]) -> Iterator[str]:
        for x in nodes:
            if x.op == "loop":
                yield from self._loop(x)
            elif x.op not in ("keep", *graph.CONSTANTS):
                kind = "auto" if x.op == "call" else "bool" if x.is_flag else "Real"
                yield f"const {kind} {self._names[x]} = {self._expression(x)};"

    def _from_row(self, nodes: Iterable[Node], row: str, place: str) -> Iterator[str]:
        yield f"const auto {row} = {place};"
        for k, x in enumerate(nodes):
            kind, test = ("bool", " != 0") if x.is_flag else ("Real", "")
            yield f"const {kind} {self._names[x]} = {row}.at[{k}]{test};"

    def _at_a_point(self, roots: Iterable[Node], is_shared: bool = False) -> tuple[list[str], str]:
        """Returns the lines that compute these for the point i, and whether those are few."""
        roots, number = list(roots), len(self.passes)
        stored = set() if is_shared else {x for x in self.kept if self.kept[x][0] < number}
        stored.update([] if is_shared else self.common)
        nodes = reuse.for_a_point(roots, stored)
        computed = [x for x in nodes if x not in stored]
        read = dict.fromkeys(x.data[0].operand for x in computed if x.op == "load")
        lines = [f"const auto {name}_row = {name}.get(i);" for name in read]
        known = set(self.common) & stored
        if not known.isdisjoint(nodes):
            lines += self._from_row(self.common, "common_row", "common[i]")
        for x in (x for x in nodes if x in stored and x in self.kept):
            host = self.kept[x][1]
            lines += self._from_row(self._parts(x), f"{host}_row", f"{host}.get(i)")
        is_read = {x for x in computed if x.op == "part" and x.args[0] in stored}
        lines += self._assigned(x for x in computed if x not in is_read)
        for x in (x for x in computed if x in self.kept):
            lines.append(f"{self.kept[x][1]}.set(i, {{{{{self._listed(x.args)}}}}});")
        if not is_shared:
            self.passes.append(reuse.Pass(roots, any(x.loops for x in roots)))
        return lines, str(len(lines) <= _SHORT_PASS).lower()

    def _parts(self, kept: Node) -> list[Node]:
        """Lists the results of a "keep" node. One that nothing reads is named all the same."""
        parts = [Node("part", (kept,), k) for k in range(len(kept.args))]
        for x in self._nodes:
            if x.op == "part" and x.args[0] is kept:
                parts[x.data] = x
        self._names |= {x: f"{self._names[kept]}_{x.data}" for x in parts if x not in self._names}
        return parts

    def _largest(self, x: Node) -> list[str]:
        (lines, is_short), size = self._at_a_point(x.args, x in self._shared), len(x.args)
        self.widest_sum = max(self.widest_sum, size)
        lines.append(f"return Row<Real, {size}>{{{{{self._listed(x.args)}}}}};")
        call = f"{self._group(x)}.largest<{size}, {is_short}>"
        return block(f"const auto {self._names[x]} = {call}([&](Index i)", lines, ");")

    def _sums(self, sums: list[Node]) -> list[str]:
        lines, is_short = self._at_a_point((x.args[0] for x in sums), sums[0] in self._shared)
        size, name = len(sums), f"{self._names[sums[0]]}_sums"
        self.widest_sum = max(self.widest_sum, size)
        for k, x in enumerate(sums):
            total, term = f"sums.at[{k}]", x.args[0]
            added = self._fused(total, "", term, x) or f"{total} + {self._names[term]}"
            lines.append(f"{total} = {added};")
        add = f"[&](Index i, Row<Real, {size}>& sums)"
        head = f"const auto {name} = {self._group(sums[0])}.sums<{size}, {is_short}>({add}"
        parts = (f"const Real {self._names[x]} = {name}.at[{k}];" for k, x in enumerate(sums))
        return [*block(head, lines, ");"), *parts]

    def _loop(self, x: Node) -> Iterator[str]:
        (number, settled, most_steps), size = x.data, len(x.args) // 2
        state = self._states[number]
        for i, first in enumerate(x.args[:size]):
            yield f"{'bool' if first.is_flag else 'Real'} {state}_{i} = {self._names[first]};"
        body = [line for stage in self.stages(number) for line in stage]
        body += [f"{state}_{i} = {self._names[y]};" for i, y in enumerate(x.args[size:])]
        goes_on = f"step < {most_steps} && group.any(!{state}_{settled})"
        yield "#pragma unroll 1"
        yield from block(f"for (int step = 0; {goes_on}; ++step)", body)

    def stages(self, loop: int = 0, is_shared: bool = False) -> Iterator[list[str]]:
        """Yields the work for an item inside one loop or outside all, or else the shared work.

        Each stage but the first begins with its passes over the points.
        """
        by_depth: dict[int, list[Node]] = {0: []}
        for x in self._nodes:
            if not x.per_point and _innermost_loop(x) == loop and (x in self._shared) == is_shared:
                by_depth.setdefault(self._depths[x], []).append(x)
        for _, nodes in sorted(by_depth.items()):
            lines = [line for x in nodes if x.op == "largest" for line in self._largest(x)]
            if sums := [x for x in nodes if x.op == "sum"]:
                lines += self._sums(sums)
            yield [*lines, *self._assigned(x for x in nodes if x.op not in _PASSES)]

    def _row(self, name: str, nodes: list[Node]) -> str:
        return "{{" + ", ".join(f"{name}_type({self._names[x]})" for x in nodes) + "}}"

    def stores_for_item(self, results: dict[str, list[Node]]) -> list[str]:
        stores = (f"{name}.write(0, {self._row(name, nodes)});" for name, nodes in results.items())
        return block("if (group.lane == 0 && group.part == 0)", stores) if results else []

    def stores_for_points(self, results: dict[str, list[Node]]) -> list[str]:
        lines, is_short = self._at_a_point(x for nodes in results.values() for x in nodes)
        lines += [f"{name}.set(i, {self._row(name, nodes)});" for name, nodes in results.items()]
        return (
            block(f"group.for_each_point<{is_short}>([&](Index i)", lines, ");") if results else []
        )

    def prologue(self) -> list[str]:
        lines = [line for stage in self.stages(is_shared=True) for line in stage]
        body, _ = self._at_a_point(self.common, is_shared=True)
        body.append(f"common[i] = {{{{{self._listed(self.common)}}}}};")
        return lines + block("block.for_each_point<false>([&](Index i)", body, ");") * bool(
            self.common
        )

    def for_an_item(self, of_item: dict, of_points: dict) -> tuple[list[str], list[str]]:
        """Returns the opening and the body."""
        self.passes = []
        opening, *stages = self.stages()
        body = [line for stage in stages for line in stage]
        return opening, [*body, *self.stores_for_item(of_item), *self.stores_for_points(of_points)]


def function_of(routine: Routine, kind: str, name: str) -> list[str]:
    return _Printer([*routine.inputs, *routine.outputs]).function(routine, kind, name)


@functools.lru_cache(256)
def graph_of(variant: variants.Variant) -> dict[str, list[Node]]:
    with one_trace_at_a_time, graph.from_scratch():
        return variants.results_of(variant, has_routines=True)


@functools.lru_cache(256)
def program_of(
    variant: variants.Variant, shared: tuple[str, ...] = (), hosts: tuple[tuple[str, int], ...] = ()
) -> Program:
    """`shared` names the operands to prepare once, and `hosts` are those of `reuse.kept_values`."""
    results, is_for_points = graph_of(variant), variant.kernel.signature.is_for_points
    printer = _Printer([x for nodes in results.values() for x in nodes], shared)
    of_points = {f"{name}_out": x for name, x in results.items() if is_for_points(name)}
    of_item = {f"{name}_out": x for name, x in results.items() if not is_for_points(name)}
    lines = printer.for_an_item(of_item, of_points)
    # The first printing has shown which passes there are.
    if kept := reuse.kept_values(printer.passes, printer.common, hosts):
        printer.kept = kept
        lines = printer.for_an_item(of_item, of_points)
    prologue = printer.prologue() if shared else []
    # Three numbers are padded to four, which one instruction reads.
    common_bytes = (
        len(printer.common) + (len(printer.common) % 4 == 3)
    ) * variant.precision.itemsize
    return Program([*printer.functions()], prologue, common_bytes, *lines, printer.widest_sum)
