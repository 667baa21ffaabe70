"""The backend for symbolic arrays. What the mathematics does with it becomes a graph."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatjax._kernels.backend import Backend, Differentiating, Loop, State
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.tracing import elementary, graph, symbolic
from quatjax._kernels.tracing.symbolic import Symbolic, each
from quatjax._math import linalg, solver
from quatjax._math.arrays import Array, Tree, leaves, map_arrays, stop_gradient, where
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results, Segments
from quatjax._math.sums import Grouping, Weighting

_loop_numbers = itertools.count(1)


class _InPasses(Grouping):
    """Each sum becomes part of a pass over the points."""

    def sums(self, terms: Vector) -> Vector:
        return [each(graph.total, term[..., 0]) for term in terms]

    def has_points(self, like: Array) -> Array:
        return Symbolic(graph.LENGTH, like.precision) > 0

    def total_weight(self, weights: Array) -> Array:
        return where(self.has_points(weights), super().total_weight(weights), math.nan)

    def weighted_means(
        self, terms: Vector, weights: Array, mask: Array, like: Array
    ) -> tuple[Vector, Array]:
        """The weights are summed in the same pass as the terms."""
        weights = self.equal_weights(like) if weights is None else weights
        weights = weights if mask is None else where(mask, weights, 0)
        weight, *sums = self.sums([weights, *linalg.scaled(terms, weights)])
        return linalg.scaled(sums, linalg.safe_inverse(weight)), weight

    def _with_largest(self, keys: Array, terms: Vector) -> Vector:
        found = graph.at_largest(keys.entries.item(), [x.entries.item() for x in terms])
        return [Symbolic.of([x], keys.shape[:-1], keys.precision) for x in found]

    def largest(self, values: Array) -> Array:
        return self._with_largest(values, [])[0]

    def at_smallest(self, keys: Array, terms: Vector) -> Vector:
        return self._with_largest(-keys, terms)[1:]

    def heaviest(self, points: Array, weights: Array) -> Array:
        if not weights.entries.item().per_point:
            return each(lambda x: graph.node("first", graph.stop(x)), points[..., 0, :])
        return linalg.join(self._with_largest(weights, linalg.split(points))[1:])

    def all(self, flags: Array) -> Array:
        return self.sums([where(flags, 0, 1)])[0] == 0

    def outer_sum(self, a: Array, b: Array) -> Array:
        return self.outer_sum_by_components(a, b)


class _AnyLength(Weighting):
    """The number of points is not known until the kernel runs."""

    def __init__(self, sets: Operands, is_long: bool) -> None:
        super().__init__(_InPasses(), sets)
        self.is_long, self._each = is_long, symbolic.full((1, 1), 1, sets.mobile.precision)
        if self.counts is None:
            self.total = self.grouping.total_weight(self._each)
            self.inverse = 1 / self.total

    def pivot(self, points: Array) -> Vector:
        if self.counts is None:
            return linalg.split(self.grouping.heaviest(points, self._each))
        return super().pivot(points)


class _Count(NamedTuple):
    rounds: Array
    settled: Array
    state: Array


def _solved(_: Backend, entries: Vector, with_gap: bool) -> Vector:
    covariance = linalg.in_rows(entries, math.isqrt(len(entries)))
    quaternion, score, gap = solver.solve(covariance, with_gap)
    return [*quaternion, score, *[gap] * with_gap]


def _eigensystem(_: Backend, entries: Vector) -> Vector:
    values, vector = solver.symmetric_eigensystem(linalg.in_rows(entries, 4))
    return values + vector


@functools.cache
def routine_of(
    function: Callable[..., Vector], count: int, precision: np.dtype, *choices: object
) -> graph.Routine:
    """Traces function(backend, inputs, *choices) for so many inputs."""
    with graph.from_scratch():
        inputs = tuple(graph.node("input", data=i) for i in range(count))
        given = [Symbolic.of([x], (1,), precision) for x in inputs]
        outputs = function(Tracer(is_long=False, has_routines=False), given, *choices)
    return graph.Routine(inputs, tuple(x.entries.item() for x in outputs))


class Tracer(Backend):
    """Traces values alone."""

    xp, isolates_bad_items = symbolic.FUNCTIONS, True

    def __init__(
        self, is_long: bool, has_routines: bool, saved: dict[str, Results] | None = None
    ) -> None:
        """Without routines, the solver is written out wherever it is used.

        `saved` holds results that are known, under the name of their kernel.
        """
        self.is_long, self.can_skip, self._saved = is_long, has_routines, saved or {}

    @property
    def values_only(self) -> Backend:
        return Tracer(self.is_long, self.can_skip, self._saved)

    def primal(self, kernel: Kernel[Backend], request: Request) -> Results:
        known = self._saved.get(kernel.name, {})
        return {name: known.get(name, x) for name, x in super().primal(kernel, request).items()}

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return _InPasses()

    def weighting(self, sets: Operands) -> Weighting:
        return _AnyLength(sets, self.is_long)

    def subroutine(
        self,
        function: Callable[..., Vector],
        inputs: Vector,
        *choices: object,
        needed: Array = True,
    ) -> Vector:
        if not self.can_skip:
            return function(self.values_only, stop_gradient(inputs), *choices)
        shape, precision = max((x.shape for x in inputs), key=len), inputs[0].precision
        routine = routine_of(function, len(inputs), precision, *choices)
        guard = graph.TRUE if needed is True else needed.entries.item()
        outputs = graph.call(routine, guard, [x.entries.item() for x in inputs])
        return [Symbolic.of([x], shape, precision) for x in outputs]

    def solve(self, covariance: Matrix, with_gap: bool = True) -> tuple[Vector, Array, Array]:
        found = self.subroutine(_solved, linalg.flattened(covariance), with_gap)
        *quaternion, score, gap = found if with_gap else [*found, None]
        return quaternion, score, gap

    def symmetric_eigensystem(self, matrix: Matrix) -> tuple[Vector, Vector]:
        found = self.subroutine(_eigensystem, linalg.flattened(matrix))
        return found[:4], found[4:]

    def square_short_arc(self, q: Vector) -> Array:
        return linalg.dot(q[1:], q[1:]) * elementary.of_acute_angle("square", abs(q[0]))

    def arc_factors(self, q: Vector) -> tuple[Array, Array]:
        ratio, bend = (elementary.of_acute_angle(x, abs(q[0])) for x in ("ratio", "bend"))
        return ratio, bend

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        number, places = next(_loop_numbers), itertools.count()

        def as_state(x: Symbolic) -> Symbolic:
            nodes = [graph.state_of(number, next(places), node.is_flag) for node in x.nodes]
            return Symbolic.of(nodes, x.shape, x.precision)

        def flat(tree: object) -> list[graph.Node]:
            return [node for x in leaves(tree) for node in x.nodes]

        current = map_arrays(as_state, state)
        settled = current.settled.entries.item()
        # A settled item stays as it is, however long the others of its block go on.
        pairs = zip(flat(current), flat(step(data, current)), strict=True)
        following = [graph.apply("where", settled, *pair) for pair in pairs]
        iteration = graph.Iteration(number, settled.data[1], loop.most_steps)
        last = graph.loop(iteration, flat(state), following)
        return map_arrays(lambda x: each(lambda node: last[node.data[1]], x), current)

    def repeat(self, count: Array, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        def counted(_: None, last: _Count) -> _Count:
            return _Count(last.rounds + 1, last.rounds + 1 >= count, step(last.state))

        zero = symbolic.full((1,), 0, leaves(state)[0].precision)
        endless = Loop(2**31 - 1, 0)
        return self.until_settled(counted, None, _Count(zero, zero >= count, state), endless).state


class DifferentiatingTracer(Tracer, Differentiating):
    """Traces a definition, which gives values with their first derivatives."""

    def with_derivatives_of(self, value: Tree, expression: Tree) -> Tree:
        return map_arrays(symbolic.attach, value, expression)

    def with_slope(
        self, function: Callable[[Vector], Array], slope: Callable[[Vector], Vector], at: Vector
    ) -> Array:
        known = stop_gradient(at)
        return symbolic.attach(function(known), linalg.dot(slope(known), at))
