"""Traces a kernel for given forms of its operands, which gives the graph of its results."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quatjax._kernels.kernel import Kernel, Request, ending_in
from quatjax._kernels.signature import BOOLEANS, Signature
from quatjax._kernels.tracing import autodiff, graph, symbolic
from quatjax._kernels.tracing.graph import Node
from quatjax._kernels.tracing.symbolic import Symbolic, each
from quatjax._kernels.tracing.tracer import DifferentiatingTracer, Tracer
from quatjax._kernels.weights import with_any_weights
from quatjax._math.arrays import Shape, is_nan, stop_gradient, where_items
from quatjax._math.operands import Operands, Results


class Form(NamedTuple):
    """Describes one operand."""

    name: str
    per_point: bool
    # These are the axes of one point, or else of one item.
    axes: Shape


class Variant(NamedTuple):
    """Holds all that a graph depends on. A segment of a ragged batch is an item like any other."""

    kernel: Kernel
    forms: tuple[Form, ...]
    # A count that is None is given when the kernel runs.
    flags: tuple[tuple[str, str | int | None], ...]
    wanted: tuple[str, ...]
    precision: np.dtype
    # A long variant must serve more than LONGEST_FROM_PIVOT points.
    is_long: bool = True


def _loaded(form: Form, precision: np.dtype) -> Symbolic:
    entries = (graph.Entry(form.name, i, form.per_point) for i in range(math.prod(form.axes)))
    nodes = (graph.load(entry, form.name in BOOLEANS) for entry in entries)
    return Symbolic.of(nodes, (1,) * (1 + form.per_point) + form.axes, precision)


def _variable(signature: Signature, name: str, value: Symbolic) -> Symbolic:
    """Makes the value of an operand something to differentiate with respect to."""
    per_point = signature.axes(name, value).startswith("N")
    nodes = (graph.variable(x, graph.Entry(name, i, per_point)) for i, x in enumerate(value.nodes))
    return Symbolic.of(nodes, value.shape, value.precision)


def _with_any_weights(tracer: Tracer, kernel: Kernel, request: Request) -> Results:
    run = functools.partial(tracer.call, kernel)
    return with_any_weights(run, kernel.signature, request, tracer.grouping)


def _pulled_back(values: Tracer, forward: Kernel, request: Request) -> Results:
    """Derives the backward pass of a kernel from its definition."""
    bars, signature = ending_in("_bar", request.operands), forward.signature
    given, saved = forward.own(request.operands), {k: request.operands[k] for k in forward.saved}
    tracer = DifferentiatingTracer(values.is_long, values.can_skip, {forward.name: saved})
    names = [name.removesuffix("_bar") for name in request.wanted]
    given |= {name: _variable(signature, name, given[name]) for name in names}
    wanted = tuple(dict.fromkeys([*bars, *["rmsd"] * forward.is_composite]))
    results = _with_any_weights(tracer, forward, Request(given, request.flags, wanted))
    axes = signature.result_axes(given)
    triples = [
        (*pair, axes[name].startswith("N"))
        for name in bars
        for pair in zip(results[name].nodes, bars[name].nodes, strict=True)
    ]
    variables = [node for name in names for node in given[name].nodes]
    found = dict(zip(variables, autodiff.cotangents(triples, variables)))
    pulled = {}
    for name in names:
        bar = each(found.__getitem__, given[name])
        if forward.is_composite:
            # A bad item, and what a mask hides, must not spoil what the batch shares.
            bar = where_items(~is_nan(stop_gradient(results["rmsd"])), bar, 0)
            if signature.axes(name, bar).startswith("N") and "mask" in given:
                bar = where_items(given["mask"], bar, 0)
        pulled[f"{name}_bar"] = bar
    return pulled


def _tangents(tracer: DifferentiatingTracer, kernel: Kernel, request: Request) -> Results:
    """Derives the tangents kernel from the backward pass.

    The transpose of the backward pass gives the tangents of the results. Forward mode through it
    then gives the tangents of the gradients, which are the Hessian's products.
    """
    backward, precision = kernel.derived_from, request.operands["rotation"].precision
    assert backward is not None
    signature, dots = backward.signature, ending_in("_dot", request.operands)
    known = backward.own(request.operands)
    # A result gets its tangent from the place of its cotangent, so that must be there even as 0.
    for name, shape in kernel.signature.result_shapes(request.operands).items():
        result = name.removesuffix("_dot")
        if f"{result}_bar" in signature.operands and (name in request.wanted or result in known):
            known.setdefault(f"{result}_bar", symbolic.full((1, *shape), 0, precision))

    def traced(moving: Iterable[str]) -> tuple[Results, Results]:
        variables = {name: _variable(signature, name, known[name]) for name in moving}
        wanted = [name for name in signature.results if name.removesuffix("_bar") in known]
        given = Request(known | variables, request.flags, wanted)
        run = functools.partial(tracer.steps, backward)
        return variables, with_any_weights(run, signature, given, tracer.grouping)

    bars, results = traced(name for name in known if name.endswith("_bar"))
    triples = [
        (*pair, signature.is_for_points(f"{name}_bar"))
        for name, dot in dots.items()
        for pair in zip(results[f"{name}_bar"].nodes, dot.nodes, strict=True)
    ]
    variables = [node for x in bars.values() for node in x.nodes]
    found = dict(zip(variables, autodiff.cotangents(triples, variables)))
    dots |= {name.removesuffix("_bar"): each(found.__getitem__, x) for name, x in bars.items()}

    moving, results = traced(name for name in known if name in dots)
    seeds = {a: b for name, x in moving.items() for a, b in zip(x.nodes, dots[name].nodes)}
    nodes = [node for x in results.values() for node in x.nodes]
    found = dict(zip(nodes, autodiff.tangents(nodes, seeds)))
    dots |= {name: each(found.__getitem__, x) for name, x in results.items()}
    return {f"{name}_dot": x for name, x in dots.items()}


class _WithDerivedKernels(Tracer):
    """It lets a kernel call a backward pass that is generated, and so has no steps of its own."""

    def steps(self, kernel: Kernel, request: Request) -> Results:
        if kernel.derived_from is None:
            return super().steps(kernel, request)
        return _pulled_back(self, kernel.derived_from, request)


def results_of(variant: Variant, has_routines: bool = False) -> dict[str, list[Node]]:
    """Returns the nodes of each result, in C order."""
    kernel, precision = variant.kernel, variant.precision
    operands = Operands({form.name: _loaded(form, precision) for form in variant.forms})
    flags = {
        name: Symbolic.of([graph.node("option", data=name)], (1,), precision) if x is None else x
        for name, x in variant.flags
    }
    request = Request(operands, flags, variant.wanted)
    differentiating = DifferentiatingTracer(variant.is_long, has_routines)
    if kernel.derived_from is None:
        results = _with_any_weights(
            _WithDerivedKernels(variant.is_long, has_routines), kernel, request
        )
    elif kernel.derived_from.differentiable is None:
        results = _tangents(differentiating, kernel, request)
    else:
        results = _pulled_back(differentiating, kernel.derived_from, request)
    return {name: results[name].nodes for name in variant.wanted}


def forms_of(kernel: Kernel, operands: Results) -> tuple[Form, ...]:
    forms = []
    for name in filter(operands.__contains__, kernel.signature.operands):
        letters, shape = kernel.signature.axes(name, operands[name]), operands[name].shape
        rank = len(letters.removeprefix("N"))
        forms.append(Form(name, rank < len(letters), tuple(shape[len(shape) - rank :])))
    return tuple(forms)
