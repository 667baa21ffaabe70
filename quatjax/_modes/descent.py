"""Safeguarded Newton descent over rotations, for the measures with no closed form."""

import functools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    Tree,
    clip,
    eps,
    is_nan,
    map_arrays,
    minimum,
    stop_gradient,
    where,
    where_items,
    zeros_like,
)
from quatjax._core.backend import Backend, Loop
from quatjax._core.linalg import Vector
from quatjax._core.problem import Sets

MOST_STEPS = 200

Model = TypeVar("Model")


class Method(NamedTuple, Generic[Model]):
    # From the data and an estimate: the mean cost, how far rounding may move that, and a model.
    evaluate: Callable[[Backend, Sets, Vector], tuple[Array, Array, Model]]
    # From an estimate, its model and a damping: the next estimate, and whether it is final.
    propose: Callable[[Backend, Vector, Model, Array], tuple[Vector, Array]]
    # From zeros in the batch shape: a model for the first step to replace.
    blank: Callable[[Array], Model]
    blind_steps: int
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


def _descend(backend: Backend, method: Method[Model], sets: Sets, start: Vector) -> Minimum:
    def step(sets: Sets, state: _State[Model]) -> _State[Model]:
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
    loop = Loop(MOST_STEPS, method.blind_steps, method.has_stragglers)
    last = backend.until_settled(step, sets, first, loop)
    quaternion = linalg.select(last.settled, last.candidate, last.estimate)
    return Minimum(quaternion, last.cost, last.settled)


def _spread_turns(count: int) -> np.ndarray:
    """Evenly spread unit quaternions, on Alexa's super-Fibonacci spiral."""
    index = np.arange(count) + 0.5
    radii = np.sqrt(index / count), np.sqrt(1 - index / count)
    angles = 2 * np.pi * index / np.sqrt(2), 2 * np.pi * index / 1.533751168755204
    return np.stack([r * f(a) for r, a in zip(radii, angles) for f in (np.sin, np.cos)], -1)


def minimise(
    backend: Backend, method: Method[Model], sets: Sets, start: Vector, restarts: int
) -> Minimum:
    """The lowest minimum reached from `start` and from `restarts` rotations spread around it."""
    backend, (sets, start) = backend.values_only, stop_gradient((sets, start))
    if not restarts:
        return _descend(backend, method, sets, start)
    turns = backend.constant(np.concatenate([[[1, 0, 0, 0]], _spread_turns(restarts)]), start[0])

    def restart(index: Array, best: Minimum) -> Minimum:
        turned = quaternions.multiply(start, linalg.split(turns[index]))
        found = _descend(backend, method, sets, turned)
        lower = found.cost < best.cost * (1 - 16 * eps(best.cost))
        better = (best.cost == math.inf) | (found.converged & (lower | ~best.converged))
        return _where(better, found, best)

    zero = zeros_like(start[0])
    return backend.repeat(restarts + 1, restart, Minimum(start, zero + math.inf, zero > 0))
