"""Writes programs out as C++: a function for each distinct stage, and tables of their steps."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from quatjax._kernels.cpp import schedule
from quatjax._kernels.cpp.schedule import Stage, Step
from quatjax._kernels.cpp.signatures import HEADER, constant_name
from quatjax._kernels.kernel import Kernel
from quatjax._kernels.signature import QUATERNION_SHAPES
from quatjax._kernels.tracing import graph, variants
from quatjax._kernels.tracing.graph import Node
from quatjax._kernels.tracing.variants import Form, Variant

_EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "QJ_ABS({0})",
    "sqrt": "vector_sqrt({0})",
    "rough_reciprocal": "QJ_ROUGH_RECIPROCAL({0})",
    "where": "{0} ? {1} : {2}",
    "max": "{0} != {0} ? {0} : {1} < {0} ? {0} : {1}",
    "min": "{0} != {0} ? {0} : {0} < {1} ? {0} : {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "not": "~{0}",
}
# One instruction passes on a NaN in the first argument, which is enough beside a constant.
_BESIDE_CONSTANT = {"max": "{0} < {1} ? {1} : {0}", "min": "{1} < {0} ? {1} : {0}"}


def _literal(x: Node) -> str:
    if x.is_flag:
        return f"Bits{{}} - {int(x.data)}"
    return f"QJ_ALL({repr(x.data).replace('inf', 'INFINITY').replace('nan', 'NAN')})"


def _read(x: Node, place: str) -> str:
    """Memory holds a flag as 0 or 1."""
    return f"{place} != 0" if x.is_flag else place


def _statements(stage: Stage, half: int) -> Iterator[str]:
    """Yields the stage's statements for the vector k + half."""
    names = {x: f"p{i}" for i, x in enumerate(stage.parameters)}
    at, suffix = ("k + 1", "b") if half else ("k", "")
    rows = {x: i for i, x in enumerate(stage.inputs)}
    written: dict[Node, list[int]] = {}
    for i, x in enumerate(stage.outputs):
        written.setdefault(x, []).append(i)

    def assigned(x: Node, expression: str) -> str:
        names[x] = f"v{len(names)}{suffix}"
        return f"const {'Bits' if x.is_flag else 'V'} {names[x]} = {expression};"

    def fetched(nodes: Sequence[Node]) -> Iterator[str]:
        for x in nodes:
            if x not in names:
                yield assigned(x, _read(x, f"in{rows[x]}[{at}]") if x in rows else _literal(x))

    def used(x: Node) -> Iterator[str]:
        # The value is stored at once, since it would otherwise hold a register until the end.
        for i in written.pop(x, ()) if stage.kind != "largest" else ():
            value = f"{names[x]} ? QJ_ALL(1) : V{{}}" if x.is_flag else names[x]
            yield f"total{i} += {value};" if stage.kind == "sum" else f"out{i}[{at}] = {value};"

    for x in stage.body:
        is_simple = x.op in _BESIDE_CONSTANT and x.args[1].op == "number"
        expression = (_BESIDE_CONSTANT if is_simple else _EXPRESSIONS)[x.op]
        yield from fetched(x.args)
        yield assigned(x, expression.format(*map(names.get, x.args)))
        yield from used(x)
    yield from fetched(stage.outputs)
    for x in list(written):
        yield from used(x)
    if stage.kind == "largest":
        yield f"const Bits is_larger = total0 < {names[stage.outputs[0]]};"
        for i, x in enumerate(stage.outputs):
            yield f"total{i} = is_larger ? {names[x]} : total{i};"


def function_body(stage: Stage) -> str:
    """It has the arguments of a StageFunction."""
    outputs, first_output = range(len(stage.outputs)), len(stage.inputs)
    lines = [
        f"const auto p{i} = {_read(x, f'parameters[{i}]')};" for i, x in enumerate(stage.parameters)
    ]
    lines += [f"const V* __restrict in{i} = rows[{i}];" for i in range(first_output)]
    if stage.kind == "compute":
        lines += [f"V* __restrict out{i} = rows[{first_output + i}];" for i in outputs]
    else:
        start = "V{{}}" if stage.kind == "sum" else "totals[{}]"
        lines += [f"V total{i} = {start.format(i)};" for i in outputs]
    halves = [_statements(stage, half) for half in range(1 + stage.is_paired)]
    lines.append(f"for (int64_t k = 0; k < count; k += {len(halves)}) {{")
    lines += [f"  {line}" for both in zip(*halves) for line in both]
    lines.append("}")
    if stage.kind != "compute":
        lines += [f"totals[{i}] = total{i};" for i in outputs]
    return "".join(f"  {line}\n" for line in lines)


def _variants(kernel: Kernel, precision: np.dtype) -> Iterator[tuple[Variant, str]]:
    """Yields each variant with its Conditions. Weights, masks and cotangents are always there."""
    signature = kernel.signature
    free = {
        name: [None] * ("-" in described) + signature.forms[name]
        for name, described in signature.operands.items()
        if "=" not in described
    }
    has_dimension = any("D" in described for described in signature.operands.values())
    options = [values or (None,) for values in signature.options.values()]
    for dimension, chosen, values in itertools.product(
        QUATERNION_SHAPES if has_dimension else [0],
        itertools.product(*free.values()),
        itertools.product(*options),
    ):
        letters = dict(zip(free, chosen))
        forms, choices, decided = [], 0, 0
        for place, (name, described) in enumerate(signature.operands.items()):
            form = letters[described[1:] if "=" in described else name]
            if len(free.get(name, ())) > 1:
                choices |= (form is not None and 1 + signature.forms[name].index(form)) << 2 * place
                decided |= 3 << 2 * place
            if form is not None:
                axes = form.removeprefix("N").replace("D", str(dimension))
                axes = axes.replace("K", str(2**dimension // 2))
                forms.append(Form(name, form.startswith("N"), tuple(map(int, axes))))
        flags, given = tuple(zip(signature.options, values)), {form.name for form in forms}
        numbers = signature.option_numbers({k: -1 if x is None else x for k, x in flags})
        conditions = f"{{{choices}, {decided}, {dimension}, {_braced(numbers.values())}}}"
        wanted = tuple(k for k, x in signature.results.items() if "=" not in x or x[1:] in given)
        yield Variant(kernel, tuple(forms), flags, wanted, precision), conditions


def _braced(values: object) -> str:
    return "{" + ", ".join(map(str, values)) + "}"  # type: ignore[call-overload]


class Writer:
    """Collects the programs of one precision."""

    def __init__(self, precision: np.dtype) -> None:
        self._precision, self._type = precision, "float" if precision.itemsize == 4 else "double"
        self._functions: dict[str, int] = {}
        self._users: dict[int, str] = {}
        self._places: dict[tuple[int, ...], int] = {}
        self._place_count = 0
        self._sizes: dict[str, int] = {}
        self._tables: list[str] = []

    def _function(self, stage: Stage, user: str) -> int:
        number = self._functions.setdefault(function_body(stage), len(self._functions))
        self._users.setdefault(number, user)
        return number

    def _span(self, places: Sequence[int]) -> str:
        if (key := tuple(places)) not in self._places:
            self._places[key] = self._place_count
            self._place_count += len(key)
        return f"{{{self._places[key]}, {len(key)}}}"

    def _note_sizes(self, step: Step) -> None:
        totals = (len(x.outputs) for x in step.body if x.action in graph.REDUCTIONS)
        parameters = sum(len(x.parameters) for x in step.body)
        sizes = {
            "kMostStepsInPass": len(step.body) * (step.action == "pass"),
            "kMostVectors": max(parameters, len(step.inputs) + len(step.outputs)),
            "kMostTotals": sum(totals),
        }
        self._sizes = {name: max(x, self._sizes.get(name, 0)) for name, x in sizes.items()}

    def _steps(self, steps: Sequence[Step], user: str) -> list[str]:
        lines = []
        for step in steps:
            self._note_sizes(step)
            subject, body = step.subject, self._steps(step.body, user)
            subject = self._function(subject, user) if isinstance(subject, Stage) else subject
            spans = map(self._span, (step.parameters, step.inputs, step.outputs))
            sources = sum({1 << steps.index(source) for source in step.sources})
            guard = -1 if step.guard is None else step.guard
            fields = f"Action::k{step.action.title()}", int(step.is_cached), guard, len(body)
            lines += [_braced([*fields, subject, step.serves, sources, *spans]), *body]
        return lines

    def add(self, kernel: Kernel) -> None:
        name = f"{constant_name(kernel.signature.name)}_{self._type}"
        programs: list[str] = []
        for variant, conditions in _variants(kernel, self._precision):
            program = schedule.program_of(variant, variants.results_of(variant, has_routines=True))
            steps, table = self._steps(program.steps, kernel.name), f"{name}_{len(programs)}"
            self._tables.append(f"static const Step {table}[] = {{\n" + ",\n".join(steps) + "};")
            sizes = len(steps), program.slots, program.rows
            programs.append(_braced([conditions, table, f"kPlaces_{self._type}", *sizes]))
        self._tables.append(f"const Program {name}[] = {{\n" + ",\n".join([*programs, "{}"]) + "};")

    def programs(self) -> str:
        """Writes the tables of steps, which are the same for every instruction set."""
        places = _braced(place for key in self._places for place in key)
        lines = [HEADER, '#include "kernels/program.h"', '#include "signatures.h"']
        lines += [
            "namespace quatjax {",
            f"static const uint16_t kPlaces_{self._type}[] = {places};",
        ]
        lines += [f"static_assert({size} <= {limit});" for limit, size in self._sizes.items()]
        return "\n".join([*lines, *self._tables, "}", ""])

    def stages(self) -> str:
        lines = [HEADER, '#include "kernels/program_stages.h"', "namespace quatjax {"]
        lines.append(f"QJ_STAGES_IN({self._type})")
        for body, number in self._functions.items():
            lines.append(
                f"// First used by {self._users[number]}.\nQJ_STAGE(f{number}) {{\n{body}}}"
            )
        names = _braced(f"f{number}" for number in self._functions.values())
        lines.append(f"const StageFunction<{self._type}> kStages_{self._type}[] = {names};")
        return "\n".join([*lines, "}", ""])
