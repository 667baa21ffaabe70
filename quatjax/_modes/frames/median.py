"""The least sum of arc lengths.

The cost has a cone at every frame, and the minimum often sits on one. So each step keeps the
nearest cone exact and takes a quadratic model of the others only. It then lands on that frame if
the others pull too weakly to leave it, and is a Newton step otherwise.
"""

import functools
import math
from typing import NamedTuple

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, clip, eps, maximum, sqrt, zeros_like
from quatjax._core.backend import Backend
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import PairedData
from quatjax._modes.frames.descent import Method, minimise
from quatjax._modes.frames.median_sums import BALANCE, MEAN_ANGLE, MODEL, SAME
from quatjax._modes.frames.passes import means


class _Model(NamedTuple):
    apex: Vector  # the rotation vector to the nearest frame
    apex_weight: Array  # the share of all frames equal to it
    pull: Vector  # of the other frames
    hessian: Matrix
    stiffness: Array  # Weiszfeld's bound on that Hessian


def _blank(zero: Array) -> _Model:
    return _Model([zero] * 3, zero, [zero] * 3, [[zero] * 3] * 3, zero)


def _evaluate(backend: Backend, sets: PairedData, estimate: Vector) -> tuple[Array, Array, _Model]:
    sums = means(backend, MODEL, sets, estimate, "angle", *_Model._fields)
    apex, pull, cost = linalg.split(sums["apex"]), linalg.split(sums["pull"]), sums["angle"]
    # An item without weight has no nearest frame, and stays where it is.
    apex = linalg.select(sums["apex_weight"] > 0, apex, [0, 0, 0])
    hessian = linalg.split_matrix(sums["hessian"])
    model = _Model(apex, sums["apex_weight"], pull, hessian, sums["stiffness"])
    return cost, 4 * eps(cost) * (1 + cost), model


def _beyond_apex(backend: Backend, hessian: Matrix, pull: Vector, weight: Array) -> Vector:
    """The z that minimises weight |z| + z·hessian·z / 2 - pull·z."""
    leaves = linalg.dot(pull, pull) > weight * weight

    def direction(length: Array) -> tuple[Matrix, Vector]:
        system = linalg.shifted([linalg.scaled(row, length) for row in hessian], weight)
        return system, linalg.solve_positive(system, pull)

    # At the right length the direction is a unit vector. Newton's method on 1 / |direction|
    # approaches that from below.
    def improve(length: Array) -> Array:
        system, d = direction(length)
        slope = linalg.dot(d, linalg.solve_positive(system, linalg.matvec(hessian, d)))
        square = linalg.dot(d, d)
        return clip(length + square * (sqrt(square) - 1) / slope, 0, math.pi)

    length = backend.repeat(8, improve, zeros_like(weight))
    return linalg.select(
        leaves, linalg.scaled(linalg.normalized(direction(length)[1]), length), [0, 0, 0]
    )


def _propose(
    backend: Backend, estimate: Vector, model: _Model, damping: Array
) -> tuple[Vector, Array]:
    apex, weight, pull, hessian, stiffness = model
    rounding = eps(weight)
    # The step with Weiszfeld's bound cannot overshoot, so its length measures what is left to do.
    excess = linalg.subtract(pull, linalg.scaled(apex, stiffness))
    shrink = maximum(1 - weight * linalg.safe_inverse(sqrt(linalg.dot(excess, excess))), 0)
    cautious = linalg.add(apex, linalg.scaled(excess, shrink * linalg.safe_inverse(stiffness)))
    tolerance = rounding * (SAME + 4 * linalg.safe_inverse(stiffness))
    final = linalg.dot(cautious, cautious) <= tolerance * tolerance

    hessian = linalg.shifted(hessian, (damping + 16 * rounding) * stiffness)
    bold = linalg.add(
        apex,
        _beyond_apex(backend, hessian, linalg.subtract(pull, linalg.matvec(hessian, apex)), weight),
    )
    return linalg.normalized(
        quaternions.turned(estimate, linalg.select(final, cautious, bold))
    ), final


def _condition(backend: Backend, quaternion: Vector, sets: PairedData) -> tuple[Vector, Matrix]:
    balance = means(backend, BALANCE, sets, quaternion, "torque", "hessian")
    return linalg.split(balance["torque"]), linalg.split_matrix(balance["hessian"])


def median(
    backend: Backend, sets: PairedData, start: Vector, restarts: int
) -> tuple[Vector, Array, Array]:
    """The minimum, its mean arc length on the quaternion sphere, and whether it converged."""
    method = Method(_evaluate, _propose, _blank, fixed_steps=24, has_stragglers=True)
    found = minimise(backend, method, sets, start, restarts)
    quaternion = backend.implicit_argmin(
        functools.partial(_condition, backend), found.quaternion, sets
    )
    angle = means(backend.values_only, MODEL, sets, found.quaternion, "angle")["angle"]
    if backend.differentiates:
        expression = means(backend, MEAN_ANGLE, sets, quaternion, "angle")["angle"]
        angle = backend.with_derivatives_of(angle, expression)
    return quaternion, angle / 2, found.converged
