"""The median, which minimises the sum Σ w θ of the angles themselves (equations 34 and 35).

The cost has a cone at every frame, and the minimum often sits on one. So each step keeps the
nearest cone exact and takes a quadratic model of the others only. It then lands on that frame if
the others pull too weakly to leave it, and is a Newton step otherwise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
    Array,
    as_numbers,
    clip,
    eps,
    maximum,
    minimum,
    ones_like,
    sqrt,
    stop_gradient,
    where,
    zeros_like,
)
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results
from quatjax._modes.frames.arcs import SAME, curvature, shortest_arc
from quatjax._modes.frames.descent import Method
from quatjax._modes.frames.passes import Frames, frame_pass, means, residual


def _smooth_terms(left: Vector, arc: Vector, left_out: Array) -> Vector:
    """Lists one frame's terms for `_smooth_part`. They are 0 if it is `left_out`.

    The angle θ about the axis n pulls with n, and has the Hessian cot(θ / 2) (I - n nᵀ) / 2.
    """
    square = where(left_out, 1, linalg.dot(arc, arc))
    across, _ = curvature(left, arc)
    terms = [ones_like(across), across, *arc, *linalg.outer_triangle(arc, -across / square)]
    return linalg.scaled(terms, where(left_out, 0, 1 / sqrt(square)))


def _smooth_part(means: Vector) -> Results:
    """Returns the frames' pull, their Hessian, and Weiszfeld's bound on that, the mean of 1 / θ."""
    hessian = linalg.join_matrix(linalg.shifted(linalg.symmetric(means[5:]), means[1]))
    return {"stiffness": means[0], "pull": linalg.join(means[2:5]), "hessian": hessian}


def _arc_to_nearest(backend: Backend, frames: Frames, estimate: Vector) -> Vector:
    grouping = backend.grouping(frames.segments)
    axis = residual(frames.relative(), list(map(grouping.spread, estimate)))[1:]
    distance = linalg.dot(axis, axis)
    if frames.mask is not None:
        distance = where(frames.mask, distance, math.inf)
    if frames.weights is not None:
        distance = where(frames.weights > 0, distance, math.inf)
    # It picks from the frames as they were given, since XLA would store all relative rotations.
    given = [*(frames.mobile or ()), *frames.target]
    nearest = grouping.at_smallest(distance, given)
    relative = Frames(nearest[:-4] or None, nearest[-4:], None, None).relative()
    return shortest_arc(residual(relative, estimate))


def _model(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    """Computes the mean angle, and models it by the nearest frame's cone and a smooth rest."""

    def terms(relative: Vector, estimate: Vector, apex: Vector) -> Vector:
        left = residual(relative, estimate)
        arc = shortest_arc(left)
        away, square = linalg.subtract(arc, apex), linalg.dot(arc, arc)
        at_apex = minimum(linalg.dot(away, away), square) <= (SAME * eps(square)) ** 2
        return [sqrt(square), as_numbers(at_apex, square), *_smooth_terms(left, arc, at_apex)]

    apex = _arc_to_nearest(backend, frames, estimate)
    (angle, apex_weight, *smooth), _weight = frames.means(backend, terms, estimate, apex)
    cone = {"apex": linalg.join(apex), "apex_weight": apex_weight}
    return {"angle": angle} | cone | _smooth_part(smooth)


def _balance(backend: Backend, frames: Frames, estimate: Vector, wanted: Sequence[str]) -> Results:
    """Computes the optimality condition: the torque that is 0 at the median, and its Hessian."""

    def terms(relative: Vector, estimate: Vector) -> Vector:
        left = residual(relative, estimate)
        arc = shortest_arc(left)
        square, same = linalg.dot(arc, arc), SAME * eps(arc[0])
        held = linalg.select(square <= same**2, [ones_like(square), *arc], [0] * 4)
        return held + _smooth_terms(left, arc, square <= same**2)

    (first, *rest), _ = frames.means(backend, terms, estimate)
    # A minimum that sits on a frame moves with that frame.
    held, offset, smooth = first[..., None], linalg.join(rest[:3]), _smooth_part(rest[3:])
    free = where(held > 0, 0, linalg.safe_inverse(stop_gradient(smooth["stiffness"][..., None])))
    hessian = linalg.split_matrix(smooth["hessian"] * free[..., None])
    return {
        "torque": smooth["pull"] * free + offset * linalg.safe_inverse(held),
        "hessian": linalg.join_matrix(linalg.shifted(hessian, as_numbers(first > 0, first))),
    }


def _mean_angle(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    """Computes the mean angle again, with the derivative 0 for a frame that the median sits on."""

    def terms(relative: Vector, estimate: Vector) -> Vector:
        arc = shortest_arc(residual(relative, estimate))
        return [linalg.safe_sqrt(linalg.dot(arc, arc), SAME * eps(arc[0]))]

    return {"angle": frames.means(backend, terms, estimate)[0][0]}


_SMOOTH = {"pull": "3", "hessian": "33", "stiffness": ""}
MODEL = frame_pass(
    "median_sums", 3, {"angle": "", "apex": "3", "apex_weight": "", **_SMOOTH}, _model
)
BALANCE = frame_pass("median_balance", 3, {"torque": "3", "hessian": "33"}, _balance)
MEAN_ANGLE = frame_pass("mean_angle", 3, {"angle": ""}, _mean_angle)
PASSES = MODEL, BALANCE, MEAN_ANGLE


class _Model(NamedTuple):
    # The apex is the rotation vector to the nearest frame. Its weight counts all frames there.
    apex: Vector
    apex_weight: Array
    # These describe the other frames. The stiffness is Weiszfeld's bound on their Hessian.
    pull: Vector
    hessian: Matrix
    stiffness: Array


def _blank(zero: Array) -> _Model:
    return _Model([zero] * 3, zero, [zero] * 3, [[zero] * 3] * 3, zero)


def _evaluate(backend: Backend, sets: Operands, estimate: Vector) -> tuple[Array, Array, _Model]:
    sums = means(backend, MODEL, sets, estimate, "angle", *_Model._fields)
    apex, pull, cost = linalg.split(sums["apex"]), linalg.split(sums["pull"]), sums["angle"]
    # An item without weight has no nearest frame, and stays where it is.
    apex = linalg.select(sums["apex_weight"] > 0, apex, [0, 0, 0])
    hessian = linalg.split_matrix(sums["hessian"])
    model = _Model(apex, sums["apex_weight"], pull, hessian, sums["stiffness"])
    return cost, 4 * eps(cost) * (1 + cost), model


def _beyond_apex(backend: Backend, hessian: Matrix, pull: Vector, weight: Array) -> Vector:
    """Finds the z that minimises weight |z| + z·hessian·z / 2 - pull·z."""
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
    pull_at_apex = linalg.subtract(pull, linalg.matvec(hessian, apex))
    bold = linalg.add(apex, _beyond_apex(backend, hessian, pull_at_apex, weight))
    step = linalg.select(final, cautious, bold)
    return linalg.normalized(quaternions.turned(estimate, step)), final


def _condition(backend: Backend, quaternion: Vector, sets: Operands) -> tuple[Vector, Matrix]:
    balance = means(backend, BALANCE, sets, quaternion, "torque", "hessian")
    return linalg.split(balance["torque"]), linalg.split_matrix(balance["hessian"])


MEDIAN = Method(_evaluate, _propose, _blank, _condition, fixed_steps=24, has_stragglers=True)


def mean_arc(backend: Backend, sets: Operands, quaternion: Vector) -> Array:
    """Returns the median's score for each unit of weight: the mean arc on the quaternion sphere."""
    angle = means(backend.values_only, MODEL, sets, stop_gradient(quaternion), "angle")["angle"]
    if backend.differentiates:
        expression = means(backend, MEAN_ANGLE, sets, quaternion, "angle")["angle"]
        angle = backend.with_derivatives_of(angle, expression)
    return angle / 2
