"""Differentiates a graph, forwards and backwards.

It never enters a solver or a loop. The mathematics gives their results the derivatives of the
equations that they solve.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence

from quatjax._kernels.tracing import graph
from quatjax._kernels.tracing.graph import ZERO, Node, apply, stop


def _chosen(condition: Node, bar: Node) -> list[Node]:
    return [apply("where", condition, bar, ZERO), apply("where", condition, ZERO, bar)]


def _of_arguments(x: Node, bar: Node) -> Sequence[Node]:
    """Computes the cotangents of a node's arguments from its own."""
    args, value = [stop(arg) for arg in x.args], stop(x)
    match x.op:
        case "add" | "sum" | "attach":
            return bar, bar
        case "sub":
            return bar, apply("neg", bar)
        case "neg":
            return (apply("neg", bar),)
        case "mul":
            return apply("mul", bar, args[1]), apply("mul", bar, args[0])
        case "div":
            scaled = apply("mul", bar, apply("div", graph.ONE, args[1]))
            return scaled, apply("neg", apply("mul", scaled, value))
        case "sqrt":
            half = apply("mul", bar, graph.number(0.5))
            return (apply("mul", half, apply("div", graph.ONE, value)),)
        case "abs":
            return (apply("where", apply("lt", args[0], ZERO), apply("neg", bar), bar),)
        case "where":
            return ZERO, *_chosen(args[0], bar)
        case "max" | "min":
            return _chosen(apply("eq", args[0], value), bar)
    raise TypeError(f"the operation {x.op!r} has no derivative")


class _Cotangents:
    def __init__(self) -> None:
        self._direct: dict[Node, Node] = {}
        # What the points owe to a value of their item is added up in one sum.
        self._from_points: dict[Node, Node] = {}

    def add(self, x: Node, bar: Node, from_points: bool) -> None:
        bars = self._from_points if from_points and not x.per_point else self._direct
        bars[x] = apply("add", bars.get(x, ZERO), bar)

    def of(self, x: Node) -> Node:
        summed = graph.total(self._from_points.get(x, ZERO))
        return apply("add", self._direct.get(x, ZERO), summed)


def _pulled_back(x: Node, bars: _Cotangents) -> Iterator[tuple[Node, Node, bool]]:
    if x.op == "keep":
        # The cotangents of kept values are kept too, so that the steps on each side stay apart.
        kept = graph.keep([bars.of(graph.part(x, i)) for i in range(len(x.args))])
        yield from ((arg, bar, x.per_point) for arg, bar in zip(x.args, kept))
    elif x.op not in ("part", "variable") and (bar := bars.of(x)) is not ZERO:
        for arg, of_arg in zip(x.args, _of_arguments(x, bar)):
            yield arg, of_arg, x.per_point


def cotangents(results: Iterable[tuple[Node, Node, bool]], variables: Sequence[Node]) -> list[Node]:
    """Returns the cotangents of the variables.

    Each result comes with its cotangent, and with a flag that says whether it has a value for each
    point.
    """
    bars, given = _Cotangents(), list(results)
    for result in given:
        bars.add(*result)
    for x in reversed(_moving(x for x, _, _ in given)):
        for arg, bar, from_points in _pulled_back(x, bars):
            if arg.primal:
                bars.add(arg, bar, from_points)
    return list(map(bars.of, variables))


def _moving(roots: Iterable[Node]) -> list[Node]:
    return graph.in_order(roots, lambda x: x.primal or (x.op == "keep" and x.args[0].primal))


def _tangent(x: Node, dots: Sequence[Node]) -> Node:
    """Computes a node's tangent from those of its arguments."""
    if x.op == "sum":
        return graph.total(dots[0])
    if x.op == "attach":
        return dots[0]
    if x.op in ("where", "max", "min"):
        condition = x.args[0] if x.op == "where" else apply("eq", x.args[0], x)
        return apply("where", condition, *dots[-2:])
    # Each rule of the other operations multiplies by a partial derivative.
    terms = (_of_arguments(x, dot)[i] for i, dot in enumerate(dots))
    return functools.reduce(functools.partial(apply, "add"), terms)


def tangents(results: Sequence[Node], of_variables: dict[Node, Node]) -> list[Node]:
    dots = dict(of_variables)
    for x in _moving(results):
        given = [dots.get(arg, ZERO) for arg in x.args]
        if x.op == "keep":
            dots |= {graph.part(x, i): dot for i, dot in enumerate(graph.keep(given))}
        elif x.op not in ("part", "variable"):
            dots[x] = _tangent(x, given)
    return [dots.get(x, ZERO) for x in results]
