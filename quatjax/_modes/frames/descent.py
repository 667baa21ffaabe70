"""Safeguarded Newton descent over rotations, for the measures with no closed form."""

import functools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from quatjax._kernels.backend import Backend, Loop
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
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
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands

MOST_STEPS = 200

Model = TypeVar("Model")


class Method(NamedTuple, Generic[Model]):
    """Describes one cost to minimise. Its model is whatever it needs to propose a step."""

    # This takes the data and an estimate. It gives the cost, the rounding of that, and a model.
    evaluate: Callable[[Backend, Operands, Vector], tuple[Array, Array, Model]]
    # This takes an estimate, its model and a damping. It gives the next one, and if that is final.
    propose: Callable[[Backend, Vector, Model, Array], tuple[Vector, Array]]
    # This makes a placeholder for the first model, from zeros of the batch shape.
    blank: Callable[[Array], Model]
    # This is the optimality condition, from which the minimum gets its derivatives.
    condition: Callable[[Backend, Vector, Operands], tuple[Vector, Matrix]]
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


def _descend(backend: Backend, method: Method[Model], sets: Operands, start: Vector) -> Minimum:
    """Takes damped steps, as Levenberg and Marquardt do, and undoes any that raises the cost."""

    def step(sets: Operands, state: _State[Model]) -> _State[Model]:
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
    loop = Loop(MOST_STEPS, method.fixed_steps, method.has_stragglers and sets.segments is None)
    last = backend.until_settled(step, sets, first, loop)
    quaternion = linalg.select(last.settled, last.candidate, last.estimate)
    return Minimum(quaternion, last.cost, last.settled)


def spread_turn(number: Array, count: Array) -> Vector:
    """Returns the identity for the number 0, and then points of Alexa's super-Fibonacci spiral."""
    xp, place = namespace(number), number - 0.5
    share = clip(place / maximum(zeros_like(number) + count, 1), 0, 1)
    radii = sqrt(share), sqrt(1 - share)
    angles = place * (2 * math.pi / math.sqrt(2)), place * (2 * math.pi / 1.533751168755204)
    turn = [radius * f(angle) for radius, angle in zip(radii, angles) for f in (xp.sin, xp.cos)]
    return linalg.select(number == 0, [1, 0, 0, 0], turn)


def _lowest(
    backend: Backend, method: Method[Model], sets: Operands, start: Vector, restarts: Array
) -> Minimum:
    if isinstance(restarts, int) and not restarts:
        return _descend(backend, method, sets, start)

    def restart(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        number, best = state
        turned = quaternions.multiply(start, spread_turn(number, restarts))
        found = _descend(backend, method, sets, turned)
        lower = found.cost < best.cost * (1 - 16 * eps(best.cost))
        better = (best.cost == math.inf) | (found.converged & (lower | ~best.converged))
        return number + 1, _where(better, found, best)

    zero = zeros_like(start[0])
    first = zero, Minimum(start, zero + math.inf, zero > 0)
    return backend.repeat(restarts + 1, restart, first)[1]


def minimise(
    backend: Backend, method: Method[Model], sets: Operands, start: Vector, restarts: Array
) -> tuple[Vector, Array]:
    """Returns the lowest minimum from `start` and from further starts, and whether it converged.

    The steps have no derivatives. The minimum gets its own from the method's condition.
    """
    found = _lowest(backend.values_only, method, *stop_gradient((sets, start)), restarts)
    condition = functools.partial(method.condition, backend)
    return backend.implicit_argmin(condition, found.quaternion, sets), found.converged
