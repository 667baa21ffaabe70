"""Safeguarded Newton descent over rotations, for the measures with no closed form."""

import functools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    Tree,
    clip,
    eps,
    is_nan,
    map_arrays,
    maximum,
    minimum,
    namespace,
    sqrt,
    stop_gradient,
    where,
    where_items,
    zeros_like,
)
from quatjax._core.backend import Backend, Loop
from quatjax._core.linalg import Vector
from quatjax._core.problem import PairedData

MOST_STEPS = 200

Model = TypeVar("Model")


class Method(NamedTuple, Generic[Model]):
    # From the data and an estimate: the mean cost, how far rounding may move that, and a model.
    evaluate: Callable[[Backend, PairedData, Vector], tuple[Array, Array, Model]]
    # From an estimate, its model and a damping: the next estimate, and whether it is final.
    propose: Callable[[Backend, Vector, Model, Array], tuple[Vector, Array]]
    # From zeros in the batch shape: a model for the first step to replace.
    blank: Callable[[Array], Model]
    fixed_steps: int
    has_stragglers: bool = False


class Minimum(NamedTuple):
    quaternion: Vector
    cost: Array
    converged: Array


class _State(NamedTuple, Generic[Model]):
    estimate: Vector
    cost: Array
    model: Model
    damping: Array
    candidate: Vector
    settled: Array


def _where(condition: Array, a: Tree, b: Tree) -> Tree:
    return map_arrays(functools.partial(where_items, condition), a, b)


def _descend(backend: Backend, method: Method[Model], sets: PairedData, start: Vector) -> Minimum:
    def step(sets: PairedData, state: _State[Model]) -> _State[Model]:
        cost, noise, model = method.evaluate(backend, sets, state.candidate)
        # Close to the minimum the cost no longer resolves a step, and the step is still good.
        failed = (cost > state.cost + noise) | (is_nan(cost) & (state.cost < math.inf))
        accept = ~failed & ~state.settled
        # Such steps are damped enough to end a cycle, but not enough to stall.
        raised = clip(8 * state.damping, 1e-4, 1e8)
        raised = where(accept, minimum(raised, 1), raised)
        damping = where(cost < state.cost, state.damping / 8, raised)
        estimate, cost, model = _where(accept, (state.candidate, cost, model), state[:3])
        candidate, final = method.propose(backend, estimate, model, damping)
        candidate = linalg.select(state.settled, state.candidate, candidate)
        return _State(
            estimate, cost, model, damping, candidate, final | state.settled | is_nan(cost)
        )

    zero = zeros_like(start[0])
    first = _State(start, zero + math.inf, method.blank(zero), zero, start, zero > 0)
    loop = Loop(MOST_STEPS, method.fixed_steps, method.has_stragglers)
    last = backend.until_settled(step, sets, first, loop)
    quaternion = linalg.select(last.settled, last.candidate, last.estimate)
    return Minimum(quaternion, last.cost, last.settled)


def _spread_turn(number: Array, count: Array) -> Vector:
    """The identity for the number 0, and then points of Alexa's super-Fibonacci spiral."""
    xp, place = namespace(number), number - 0.5
    share = clip(place / maximum(zeros_like(number) + count, 1), 0, 1)
    radii = sqrt(share), sqrt(1 - share)
    angles = place * (2 * math.pi / math.sqrt(2)), place * (2 * math.pi / 1.533751168755204)
    turn = [radius * f(angle) for radius, angle in zip(radii, angles) for f in (xp.sin, xp.cos)]
    return linalg.select(number == 0, [1, 0, 0, 0], turn)


def minimise(
    backend: Backend, method: Method[Model], sets: PairedData, start: Vector, restarts: Array
) -> Minimum:
    """The lowest minimum reached from `start` and from `restarts` rotations spread around it."""
    backend, (sets, start) = backend.values_only, stop_gradient((sets, start))
    if isinstance(restarts, int) and not restarts:
        return _descend(backend, method, sets, start)

    def restart(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        number, best = state
        turned = quaternions.multiply(start, _spread_turn(number, restarts))
        found = _descend(backend, method, sets, turned)
        lower = found.cost < best.cost * (1 - 16 * eps(best.cost))
        better = (best.cost == math.inf) | (found.converged & (lower | ~best.converged))
        return number + 1, _where(better, found, best)

    zero = zeros_like(start[0])
    return backend.repeat(restarts + 1, restart, (zero, Minimum(start, zero + math.inf, zero > 0)))[
        1
    ]
