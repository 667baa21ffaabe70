"""Prints the arithmetic of a kernel's graph as CUDA C++, in the terms of group.cuh.

The printer alone decides which products are fused with a sum, and quotients and roots are rounded
correctly. So every pass computes a value alike, which keeps the answer at a tie in one piece.
"""

import collections
import functools
import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from quatjax._kernels.tracing import graph, variants
from quatjax._kernels.tracing.graph import Node, Routine

# A pass with at most so many lines is unrolled.
_SHORT_PASS, _UNROLL = 60, 4
_EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "sqrt": "sqrt({0})",
    "rough_reciprocal": "1 / {0}",
    "where": "{0} ? {1} : {2}",
    "max": "{0} != {0} || {1} < {0} ? {0} : {1}",
    "min": "{0} != {0} || {0} < {1} ? {0} : {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "not": "!{0}",
    "length": "Real(group.length)",
}
_PASSES = ("sum", "largest")
# Traces share their routines, and two threads must not each make one of their own.
_one_trace_at_a_time = threading.Lock()


class Program(NamedTuple):
    """Holds lines of source, in which an operand has its own name and a result NAME_out."""

    functions: list[str]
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


def _depths(nodes: list[Node]) -> dict[Node, int]:
    """Works as `graph.depths`, but each sum joins the last pass that is in time for its readers.

    Its value then takes a register for the shortest time.
    """
    depths = graph.depths(nodes)
    needed_by: dict[Node, int] = collections.defaultdict(lambda: len(nodes))
    passes = {(_innermost_loop(x), depths[x]) for x in nodes if x.op == "sum"}
    barriers = {x for x in nodes if x.op in (*_PASSES, "call", "loop") and not x.per_point}
    for x in reversed(nodes):
        if x.op == "sum":
            loop = _innermost_loop(x)
            depths[x] = max(depth for at, depth in passes if at == loop and depth <= needed_by[x])
        for arg in x.args:
            needed_by[arg] = min(needed_by[arg], depths[x] - 1 if x in barriers else needed_by[x])
    for x in nodes:
        if x not in barriers:
            depths[x] = max([depths[arg] for arg in x.args], default=0)
    return depths


class _Printer:
    def __init__(self, roots: list[Node]) -> None:
        self._nodes = graph.in_order(roots)
        self._depths = _depths(self._nodes)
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
            yield from _Printer([*routine.inputs, *routine.outputs])._function(routine, kind, name)

    def _function(self, routine: Routine, kind: str, name: str) -> list[str]:
        parameters = ", ".join(f"Real {self._names[x]}" for x in routine.inputs)
        body = [*self._assigned(x for x in self._nodes if x.op != "input")]
        body.append(f"return {{{{{self._listed(routine.outputs)}}}}};")
        return block(f"{kind} Row<Real, {len(routine.outputs)}> {name}({parameters})", body)

    def _fused(self, first: str, sign: str, term: Node, per_point: bool) -> str | None:
        """Prints first ± term in one rounding, if the term is a product that nothing else reads."""
        if term.op == "mul" and self._uses[term] == 1 and term.per_point == per_point:
            return "fma({}{}, {}, {})".format(sign, *map(self._names.get, term.args), first)
        return None

    def _expression(self, x: Node) -> str:
        args = [self._names[arg] for arg in x.args]
        match x.op:
            case "add" | "sub":
                sign = "-" * (x.op == "sub")
                fused = self._fused(args[0], sign, x.args[1], x.per_point)
                fused = fused or self._fused(sign + args[1], "", x.args[0], x.per_point)
                return fused or _EXPRESSIONS[x.op].format(*args)
            case "load":
                name, place, per_point = x.data[0]
                return f"{name}_row.at[{place}]" if per_point else f"{name}.entry({place})"
            case "first":
                name, place, _ = x.args[0].data[0]
                return f"{name}.of_first_point({place})"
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

    def _at_a_point(self, roots: Iterable[Node]) -> tuple[list[str], int]:
        """Returns the lines that compute these for the point i, and how far to unroll them."""
        nodes = graph.in_order(roots, lambda x: x.per_point)
        read = dict.fromkeys(x.data[0].operand for x in nodes if x.op == "load")
        lines = [f"const auto {name}_row = {name}.get(i);" for name in read]
        lines += self._assigned(nodes)
        return lines, _UNROLL if len(lines) <= _SHORT_PASS else 1

    def _largest(self, x: Node) -> list[str]:
        (lines, unroll), size = self._at_a_point(x.args), len(x.args)
        self.widest_sum = max(self.widest_sum, size)
        lines.append(f"return Row<Real, {size}>{{{{{self._listed(x.args)}}}}};")
        head = f"const auto {self._names[x]} = group.largest<{size}, {unroll}>([&](Index i)"
        return block(head, lines, ");")

    def _sums(self, sums: list[Node]) -> list[str]:
        (lines, unroll), size = self._at_a_point(x.args[0] for x in sums), len(sums)
        self.widest_sum = max(self.widest_sum, size)
        for k, x in enumerate(sums):
            total, term = f"sums.at[{k}]", x.args[0]
            added = self._fused(total, "", term, True) or f"{total} + {self._names[term]}"
            lines.append(f"{total} = {added};")
        name = f"{self._names[sums[0]]}_sums"
        add = f"[&](Index i, Row<Real, {size}>& sums)"
        head = f"const auto {name} = group.sums<{size}, {unroll}>({add}"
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

    def stages(self, loop: int = 0) -> Iterator[list[str]]:
        """Yields the work for an item, inside one loop or outside all.

        Each stage but the first begins with its passes over the points.
        """
        by_depth: dict[int, list[Node]] = {0: []}
        for x in self._nodes:
            if not x.per_point and _innermost_loop(x) == loop:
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
        lines, unroll = self._at_a_point(x for nodes in results.values() for x in nodes)
        lines += [f"{name}.set(i, {self._row(name, nodes)});" for name, nodes in results.items()]
        return block(f"group.for_each_point<{unroll}>([&](Index i)", lines, ");") if results else []


@functools.lru_cache(256)
def program_of(variant: variants.Variant) -> Program:
    with _one_trace_at_a_time, graph.from_scratch():
        results = variants.results_of(variant, has_routines=True)
    printer = _Printer([x for nodes in results.values() for x in nodes])
    is_for_points = variant.kernel.signature.is_for_points
    of_points = {f"{name}_out": x for name, x in results.items() if is_for_points(name)}
    of_item = {f"{name}_out": x for name, x in results.items() if not is_for_points(name)}
    opening, *stages = printer.stages()
    body = [line for stage in stages for line in stage]
    body += [*printer.stores_for_item(of_item), *printer.stores_for_points(of_points)]
    return Program([*printer.functions()], opening, body, printer.widest_sum)
