"""Runs a kernel's reference on symbolic arrays, which gives the graph of its results."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatjax._backends import base
from quatjax._backends.base import KernelBackend
from quatjax._backends.kernel import Kernel, Request
from quatjax._backends.triton import symbolic
from quatjax._backends.triton.symbolic import BOOL, Node, Symbolic
from quatjax._core import linalg
from quatjax._core.arrays import FLOAT32, Array, Shape, Tree, where
from quatjax._core.backend import Arguments, Backend, Job, Loop, Result, State
from quatjax._core.grouping import Grouping
from quatjax._core.linalg import Vector
from quatjax._core.problem import Results, Sets
from quatjax._core.segments import Segments
from quatjax._modes.weighting import Weighting

_LENGTH, _FIRST = Node.of("length.to(tl.float32)"), Node.of("tl.zeros_like(length)")
_PLACE = Node.of("place + tl.zeros_like(length)", per_point=True)


class Operand(NamedTuple):
    name: str
    per_point: bool
    # Those of one point, or else of one item.
    axes: Shape
    # Whether one item's numbers lie in order, so that its strides need not be passed.
    is_dense: bool

    def stride(self, axis: int) -> str:
        """Axis -1 is that of the points."""
        if self.is_dense:
            return str(math.prod(self.axes[axis + 1 :]))
        return f"{self.name}_stride{axis + 1}"

    def stride_names(self) -> list[str]:
        axes = () if self.is_dense else range(-self.per_point, len(self.axes))
        return [f"{self.name}_outer", f"{self.name}_inner", *map(self.stride, axes)]


class Variant(NamedTuple):
    """All that a kernel's source depends on."""

    kernel: Kernel
    operands: tuple[Operand, ...]
    flags: tuple[tuple[str, int], ...]
    wanted: tuple[str, ...]
    is_ragged: bool
    is_long: bool


def _loaded(operand: Operand) -> Symbolic:
    entries = np.empty(operand.axes, object)
    as_number = " != 0" if operand.name == "mask" else ".to(tl.float32)"
    for index in np.ndindex(operand.axes):
        offsets = (f"{i} * {operand.stride(axis)}" for axis, i in enumerate(index) if i)
        address = " + ".join([operand.name, *offsets])
        if operand.per_point:
            form = f"tl.load({address} + {{}} * {operand.stride(-1)}, {{}}, 0){as_number}"
            entries[index] = Node.of(form, *_point(_PLACE))
        else:
            entries[index] = Node.of(f"tl.load({address}, is_item, 0){as_number}")
    shape = (1,) * (1 + operand.per_point) + operand.axes
    return Symbolic(entries.reshape(shape), BOOL if operand.name == "mask" else FLOAT32)


def _point(place: Node) -> tuple[Node, Node]:
    """Where the point at a place in its item is stored, and whether there is one."""
    inside = Node.of("{} < length", place)
    return Node.of("point_at(order, start, {}, {}, RAGGED)", place, inside), inside


STORED_POINT = _point(_PLACE)


class _InLoops(Grouping):
    """Each sum becomes part of a loop over the points."""

    def sums(self, terms: Vector) -> Vector:
        def one(term: Symbolic) -> Symbolic:
            if term.entries.item().per_point:
                return symbolic.reduced("sum", term)
            return term[..., 0] * Symbolic(_LENGTH)

        return list(map(one, terms))

    def total_weight(self, weights: Array) -> Array:
        return where(Symbolic(_LENGTH) > 0, super().total_weight(weights), math.nan)

    def largest(self, values: Array) -> Array:
        return symbolic.reduced("largest", values)

    def heaviest(self, points: Array, weights: Array) -> Array:
        place = _FIRST
        if weights.entries.item().per_point:
            is_heaviest = weights == self.spread(self.largest(weights))
            place = symbolic.reduced("last_place", is_heaviest).entries.item()
        return Symbolic([[Node.of(load.form, *_point(place)) for load in points.entries.flat]])

    def outer_sum(self, a: Array, b: Array) -> Array:
        return self.outer_sum_by_components(a, b)


class _Weighting(Weighting):
    def __init__(self, backend: Backend, sets: Sets, is_long: bool) -> None:
        super().__init__(backend, sets)
        self.is_long, self._each = is_long, symbolic.full((1, 1), 1)
        if self.counts is None:
            self.total = self.grouping.total_weight(self._each)
            self.inverse = 1 / self.total

    def pivot(self, points: Array) -> Vector:
        if self.counts is None:
            return linalg.split(self.grouping.heaviest(points, self._each))
        return super().pivot(points)


class _Tracer(KernelBackend):
    xp = symbolic.FUNCTIONS

    def __init__(self, is_long: bool) -> None:
        self._is_long = is_long

    @property
    def host(self) -> Backend:
        raise TypeError("a kernel cannot reach the host")

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        return job(self, *arrays, **choices)

    def call(self, kernel: Kernel[KernelBackend], request: Request) -> Results:
        return self.by_reference(kernel, request)

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return _InLoops()

    def weighting(self, sets: Sets) -> Weighting:
        return _Weighting(self, sets, self._is_long)

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        raise TypeError("a kernel cannot loop on its data")


def results_of(variant: Variant) -> Results:
    """Of a kernel for even batches. A segment is an item like any other there."""
    operands = {operand.name: _loaded(operand) for operand in variant.operands}
    request, tracer = (
        Request(operands, dict(variant.flags), variant.wanted),
        _Tracer(variant.is_long),
    )
    return base.with_any_weights(tracer, tracer.by_reference, variant.kernel, request)
