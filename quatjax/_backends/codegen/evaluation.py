"""Runs a generated backward pass in array operations, where its compiled kernel cannot be used.

It takes the graphs that have no loops: those of the kernels that move points and frames.
"""

import operator
from collections.abc import Callable

from quatjax._backends.codegen import graph, tracing
from quatjax._backends.codegen.graph import Node
from quatjax._core import arrays, linalg
from quatjax._core.arrays import Array
from quatjax._core.grouping import Grouping
from quatjax._core.kernel import Kernel, Request
from quatjax._core.problem import Results

_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in graph.COMPARISONS},
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "sqrt": arrays.sqrt,
    "where": arrays.where,
    "max": arrays.maximum,
    "min": arrays.minimum,
}


def results(kernel: Kernel, request: Request, grouping: Grouping) -> Results:
    """The operands have one number of batch axes, and one precision."""
    even, operands = kernel.even or kernel, request.operands
    like, forms = next(iter(operands.values())), tracing.forms_of(even, operands)
    flags, wanted = tuple(request.flags.items()), tuple(request.wanted)
    nodes = tracing.results_of(tracing.Variant(even, forms, flags, wanted, arrays.dtype_of(like)))
    values: dict[Node, Array] = {}
    for form in forms:
        operand = operands[form.name]
        flat = operand.reshape(*operand.shape[: operand.ndim - len(form.axes)], -1)
        for place, entry in enumerate(linalg.split(flat)):
            is_flag = arrays.dtype_of(operand).kind == "b"
            values[graph.load(graph.Entry(form.name, place, form.per_point), is_flag)] = entry

    def value_of(x: Node, per_point: bool) -> Array:
        if x.op in graph.CONSTANTS:
            return arrays.full((), x.data, like)
        return grouping.spread(values[x]) if per_point and not x.per_point else values[x]

    for x in graph.in_order(x for entries in nodes.values() for x in entries):
        if x.op == "sum":
            (values[x],) = grouping.sums([values[x.args[0]]])
        elif x.op in graph.ELEMENTWISE:
            values[x] = _FUNCTIONS[x.op](*(value_of(arg, x.per_point) for arg in x.args))

    found, axes = {}, kernel.signature.result_axes(operands)
    for name, shape in kernel.signature.result_shapes(operands).items():
        if name in nodes:
            per_point = axes[name].startswith("N")
            flat = linalg.join([value_of(x, per_point) for x in nodes[name]])
            is_listed = per_point or kernel.even is not None
            found[name] = flat.reshape((*flat.shape[:-1], *shape[is_listed:]))
    first, unmoved = kernel.signature.unmoved
    if first in found and unmoved in operands:
        found[first] = grouping.unless_padding(found[first], operands[unmoved])
    return found
