"""Turns a graph into a program for the loops of _native/kernels/program.cc.

A value of an item lives in a slot, and a value of a point in a row. Steps read and write those.
Most steps run a stage, which is arithmetic without a branch, and which programs have in common.
"""

import collections
import dataclasses
import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from quatjax._kernels.tracing import graph
from quatjax._kernels.tracing.graph import Node
from quatjax._kernels.tracing.variants import Variant

_OUTSIDE_LOOPS = 0


class Stage(NamedTuple):
    kind: str  # "compute", "sum" or "largest"
    # A stage for points also reads these values of the item.
    parameters: Sequence[Node]
    inputs: Sequence[Node]
    body: Sequence[Node]
    outputs: Sequence[Node]
    # A paired stage is one long chain, whose latency only a second vector beside it can hide.
    is_paired: bool = False


@dataclasses.dataclass(eq=False)
class Step:
    """program.h says what each action does with these."""

    action: str
    subject: Stage | int = 0
    parameters: Sequence[int] = ()
    inputs: Sequence[int] = ()
    outputs: Sequence[int] = ()
    # This has a bit for each result that needs the step.
    serves: int = 0
    guard: int | None = None
    body: Sequence["Step"] = ()
    # A step of a pass reads the rows of its sources, and its own rows may outlast the pass.
    sources: Sequence["Step"] = ()
    is_cached: bool = False
    changes_in_loop: bool = False


class Program(NamedTuple):
    steps: list[Step]
    slots: int
    rows: int


def _stage(kind: str, outputs: Sequence[Node], members: set[Node] | None = None) -> Stage:
    """Builds a stage. It is one for points, unless its `members` are named."""

    def is_member(x: Node) -> bool:
        return x in members if members is not None else x.per_point and x.op in graph.ELEMENTWISE

    body = graph.in_order(outputs, is_member)
    used = dict.fromkeys([*(arg for x in body for arg in x.args), *outputs])
    leaves = [x for x in used if not is_member(x) and x.op not in graph.CONSTANTS]
    parameters = [x for x in leaves if members is None and not x.per_point]
    return Stage(kind, parameters, [x for x in leaves if x not in parameters], body, outputs)


@functools.cache
def stage_of(routine: graph.Routine, is_paired: bool) -> Stage:
    body = graph.in_order(routine.outputs, lambda x: x.op in graph.ELEMENTWISE)
    return Stage("compute", (), routine.inputs, body, routine.outputs, is_paired)


def _scope(x: Node) -> int:
    return max(x.loops, default=_OUTSIDE_LOOPS)


class _Scheduler:
    def __init__(self, variant: Variant, results: dict[str, list[Node]]) -> None:
        self._signature, self._results = variant.kernel.signature, results
        self._sizes = {form.name: math.prod(form.axes) for form in variant.forms}
        self._nodes = graph.in_order(x for nodes in results.values() for x in nodes)
        self._depths = graph.depths(self._nodes)
        self._serves: dict[Node, int] = collections.defaultdict(int)
        self._readers: dict[Node, list[Node | None]] = collections.defaultdict(list)
        for name, nodes in results.items():
            for x in nodes:
                self._serves[x] |= self._bit_of(name)
                self._readers[x].append(None)
        for x in reversed(self._nodes):
            for arg in x.args:
                self._serves[arg] |= self._serves[x]
                self._readers[arg].append(x)
        self._slot_count = self._row_count = 0
        # Each operand, loop state and node with several results starts at such a slot or row.
        self._first_slots: dict[object, int] = {}
        self._producers: dict[object, Step] = {}
        self._produced: set[Step] = set()

    def _bit_of(self, result: str) -> int:
        return 1 << list(self._signature.results).index(result)

    def _served_by(self, nodes: Iterable[Node]) -> int:
        return functools.reduce(operator.or_, map(self._serves.__getitem__, nodes), 0)

    def _new_slots(self, key: object, count: int) -> range:
        self._first_slots[key] = self._slot_count
        self._slot_count += count
        return range(self._slot_count - count, self._slot_count)

    def _new_rows(self, count: int) -> range:
        self._row_count += count
        return range(self._row_count - count, self._row_count)

    def _slot(self, x: Node) -> int:
        if x.op == "load":
            return self._first_slots[x.data[0].operand] + x.data[0].place
        if x.op == "part":
            return self._first_slots[x.args[0]] + x.data
        if x.op == "state":
            return self._first_slots[x.data[0]] + x.data[1]
        return self._first_slots[x]

    def _slots_of(self, nodes: Iterable[Node]) -> list[int]:
        return list(map(self._slot, nodes))

    # The next methods make the steps for points.

    def _producer(self, x: Node) -> Step:
        key = x.data[0].operand if x.op == "load" else x.args[0]
        if key not in self._producers:
            if isinstance(key, str):
                place = list(self._signature.operands).index(key)
                step = Step("load", place, outputs=self._new_rows(self._sizes[key]))
            elif key.op == "keep":
                step = self._for_points(_stage("compute", key.args), self._new_rows(len(key.args)))
            else:
                guard, *inputs = key.args
                stage = stage_of(key.data, False)
                step = Step("compute", stage, (), self._rows_of(inputs))
                step.outputs = self._new_rows(len(stage.outputs))
                step.sources = [self._producer(arg) for arg in key.args if arg.per_point]
                step.guard = self._rows_of([guard])[0] if guard.per_point else None
            step.changes_in_loop = bool(x.loops)
            self._producers[key] = step
        return self._producers[key]

    def _rows_of(self, nodes: Iterable[Node]) -> list[int]:
        return [
            self._producer(x).outputs[x.data[0].place if x.op == "load" else x.data] for x in nodes
        ]

    def _for_points(self, stage: Stage, outputs: Sequence[int], serves: int = 0) -> Step:
        given = self._slots_of(stage.parameters), self._rows_of(stage.inputs)
        sources = list(map(self._producer, stage.inputs))
        return Step(stage.kind, stage, *given, outputs, serves, sources=sources)

    def _mark_cached(self, step: Step, in_this_pass: set[Step]) -> None:
        """Rows that a later pass needs again are kept for it, and so their sources need not be."""
        for source in step.sources:
            if source in self._produced and not source.changes_in_loop:
                source.is_cached = True
            elif source not in in_this_pass:
                in_this_pass.add(source)
                self._mark_cached(source, in_this_pass)

    def _pass(self, ends: list[Step], scope: int) -> Step:
        for _ in range(1 if scope == _OUTSIDE_LOOPS else 2):
            in_this_pass: set[Step] = set()
            for end in ends:
                self._mark_cached(end, in_this_pass)
            self._produced |= in_this_pass
        body: dict[Step, None] = {}

        def visit(step: Step) -> None:
            for source in step.sources:
                if source not in body:
                    visit(source)
            body[step] = None

        for end in ends:
            visit(end)
        serves = functools.reduce(operator.or_, (end.serves for end in ends))
        return Step("pass", serves=serves, body=list(body))

    def _reduction_pass(self, reductions: list[Node], scope: int) -> Step:
        ends = []
        for x in (x for x in reductions if x.op == "largest"):
            slots = self._new_slots(x, len(x.args))
            ends.append(self._for_points(_stage("largest", x.args), slots, self._serves[x]))
        if sums := [x for x in reductions if x.op == "sum"]:
            stage = _stage("sum", [x.args[0] for x in sums])
            of_sums = [self._new_slots(x, 1)[0] for x in sums]
            ends.append(self._for_points(stage, of_sums, self._served_by(sums)))
        return self._pass(ends, scope)

    def _last_pass(self, names: list[str]) -> Step:
        """Results that share arithmetic share a stage. Any other runs only if it is wanted."""
        groups: list[tuple[list[str], set[Node]]] = []
        for name in names:
            together, work = [name], set(_stage("compute", self._results[name]).body)
            for group in [group for group in groups if group[1] & work]:
                groups.remove(group)
                together, work = group[0] + together, group[1] | work
            groups.append((together, work))
        stores = []
        for together, _ in groups:
            nodes = [x for name in together for x in self._results[name]]
            step = self._for_points(_stage("compute", nodes), self._new_rows(len(nodes)))
            rows = iter(step.outputs)
            for name in together:
                stores.append(self._store(name, [next(rows) for _ in self._results[name]]))
                stores[-1].sources = [step]
        return self._pass(stores, _OUTSIDE_LOOPS)

    # The next methods make the steps for items.

    def _store(self, name: str, places: list[int]) -> Step:
        place = list(self._signature.results).index(name)
        return Step("store", place, inputs=places, serves=1 << place)

    def _for_items(self, nodes: list[Node]) -> list[Step]:
        members = {x for x in nodes if x.op in graph.ELEMENTWISE}

        def needs_slot(x: Node) -> bool:
            if x.op in graph.CONSTANTS:
                # Stages have their constants written in.
                readers = self._readers[x]
                return any(reader is None or reader.op in ("call", "loop") for reader in readers)
            return x in members and any(reader not in members for reader in self._readers[x])

        if not (outputs := list(filter(needs_slot, nodes))):
            return []
        stage = _stage("compute", outputs, members)
        slots = [self._new_slots(x, 1)[0] for x in outputs]
        inputs = self._slots_of(stage.inputs)
        return [Step("compute", stage, (), inputs, slots, self._served_by(outputs))]

    def _call(self, x: Node) -> Step:
        stage, inputs = stage_of(x.data, True), self._slots_of(x.args[1:])
        outputs = self._new_slots(x, len(stage.outputs))
        return Step("compute", stage, (), inputs, outputs, self._serves[x])

    def _loop(self, x: Node) -> list[Step]:
        iteration, size, serves = x.data, len(x.args) // 2, self._serves[x]
        state = self._new_slots(x, size)
        self._first_slots[iteration.number] = state[0]
        start = Step("copy", 0, (), self._slots_of(x.args[:size]), state, serves)
        body = self._steps_in(iteration.number)
        body.append(Step("copy", 0, (), self._slots_of(x.args[size:]), state, serves))
        guard = state[iteration.settled]
        return [start, Step("loop", iteration.most_steps, serves=serves, guard=guard, body=body)]

    def _given(self, x: Node) -> list[Step]:
        if x.op == "length":
            return [Step("length", outputs=self._new_slots(x, 1), serves=self._serves[x])]
        if x.op == "option":
            place = list(self._signature.options).index(x.data)
            return [Step("option", place, outputs=self._new_slots(x, 1), serves=self._serves[x])]
        if x.op != "load" or (name := x.data[0].operand) in self._first_slots:
            return []
        loads = (y for y in self._nodes if y.op == "load" and y.data[0].operand == name)
        place, slots = list(self._signature.operands).index(name), self._sizes[name]
        return [Step("load", place, (), (), self._new_slots(name, slots), self._served_by(loads))]

    def _steps_in(self, scope: int) -> list[Step]:
        by_depth = collections.defaultdict(list)
        for x in self._nodes:
            if not x.per_point and _scope(x) == scope:
                by_depth[self._depths[x]].append(x)
        steps = []
        for _, nodes in sorted(by_depth.items()):
            if reductions := [x for x in nodes if x.op in graph.REDUCTIONS]:
                steps.append(self._reduction_pass(reductions, scope))
            for x in nodes:
                if x.op == "call":
                    steps.append(self._call(x))
                else:
                    steps += self._loop(x) if x.op == "loop" else self._given(x)
            steps += self._for_items(nodes)
        return steps

    def program(self, for_points: list[str]) -> Program:
        steps = self._steps_in(_OUTSIDE_LOOPS)
        for name, nodes in self._results.items():
            if name not in for_points:
                steps.append(self._store(name, self._slots_of(nodes)))
        if for_points:
            steps.append(self._last_pass(for_points))
        return Program(steps, self._slot_count, self._row_count)


def program_of(variant: Variant, results: dict[str, list[Node]]) -> Program:
    for_points = [name for name in results if variant.kernel.signature.is_for_points(name)]
    return _Scheduler(variant, results).program(for_points)
