"""The passes over frames that the median needs."""

import math
from collections.abc import Sequence

from quatjax._core import linalg
from quatjax._core.arrays import (
    Array,
    as_numbers,
    eps,
    minimum,
    ones_like,
    sqrt,
    stop_gradient,
    where,
)
from quatjax._core.backend import Backend
from quatjax._core.frames import Frames, residual
from quatjax._core.linalg import Vector
from quatjax._core.problem import Results
from quatjax._modes.frames.arcs import curvature, shortest_arc
from quatjax._modes.frames.passes import frame_pass

# Rotations this many eps apart are the same one.
SAME = 16


def _smooth_terms(left: Vector, arc: Vector, left_out: Array) -> Vector:
    """For the sum of angles: one frame's terms of `_smooth_part`, unless it is `left_out`."""
    square = where(left_out, 1, linalg.dot(arc, arc))
    across, _ = curvature(left, arc)
    terms = [ones_like(across), across, *arc, *linalg.outer_triangle(arc, -across / square)]
    return linalg.scaled(terms, where(left_out, 0, 1 / sqrt(square)))


def _smooth_part(means: Vector) -> Results:
    """The frames' pull, their Hessian, and Weiszfeld's bound on that."""
    hessian = linalg.join_matrix(linalg.shifted(linalg.symmetric(means[5:]), means[1]))
    return {"stiffness": means[0], "pull": linalg.join(means[2:5]), "hessian": hessian}


def _arc_to_nearest(backend: Backend, frames: Frames, estimate: Vector) -> Vector:
    axis = residual(frames.relative(), [x[..., None] for x in estimate])[1:]
    distance = linalg.dot(axis, axis)
    if frames.mask is not None:
        distance = where(frames.mask, distance, math.inf)
    if frames.weights is not None:
        distance = where(frames.weights > 0, distance, math.inf)
    # The frames as they were given, since XLA would have to store their relative rotations.
    given = [*(frames.mobile or ()), *frames.target]
    nearest = backend.grouping().at_largest(-distance, given)
    relative = Frames(nearest[:-4] or None, nearest[-4:], None, None).relative()
    return shortest_arc(residual(relative, estimate))


def _model(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    """The mean angle, and a model of it: the nearest frame's cone, and the others' smooth part."""

    def terms(relative: Vector, estimate: Vector, apex: Vector) -> Vector:
        left = residual(relative, estimate)
        arc = shortest_arc(left)
        away, square = linalg.subtract(arc, apex), linalg.dot(arc, arc)
        at_apex = minimum(linalg.dot(away, away), square) <= (SAME * eps(square)) ** 2
        return [sqrt(square), as_numbers(at_apex, square), *_smooth_terms(left, arc, at_apex)]

    apex = _arc_to_nearest(backend, frames, estimate)
    (angle, apex_weight, *smooth), _weight = backend.means(frames, terms, estimate, apex)
    cone = {"apex": linalg.join(apex), "apex_weight": apex_weight}
    return {"angle": angle} | cone | _smooth_part(smooth)


def _balance(backend: Backend, frames: Frames, estimate: Vector, wanted: Sequence[str]) -> Results:
    """For derivatives: the torque that is 0 at the median, and its Hessian."""

    def terms(relative: Vector, estimate: Vector) -> Vector:
        left = residual(relative, estimate)
        arc = shortest_arc(left)
        square, same = linalg.dot(arc, arc), SAME * eps(arc[0])
        held = linalg.select(square <= same**2, [ones_like(square), *arc], [0] * 4)
        return held + _smooth_terms(left, arc, square <= same**2)

    (first, *rest), _ = backend.means(frames, terms, estimate)
    # A minimum that sits on a frame moves with that frame.
    held, offset, smooth = first[..., None], linalg.join(rest[:3]), _smooth_part(rest[3:])
    free = where(held > 0, 0, linalg.safe_inverse(stop_gradient(smooth["stiffness"][..., None])))
    hessian = linalg.split_matrix(smooth["hessian"] * free[..., None])
    return {
        "torque": smooth["pull"] * free + offset * linalg.safe_inverse(held),
        "hessian": linalg.join_matrix(linalg.shifted(hessian, as_numbers(first > 0, first))),
    }


def _mean_angle(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    """With a derivative of 0 for a frame that the estimate sits on."""

    def terms(relative: Vector, estimate: Vector) -> Vector:
        arc = shortest_arc(residual(relative, estimate))
        return [linalg.safe_sqrt(linalg.dot(arc, arc), SAME * eps(arc[0]))]

    return {"angle": backend.means(frames, terms, estimate)[0][0]}


_SMOOTH = {"pull": "3", "hessian": "33", "stiffness": ""}
MODEL = frame_pass(
    "median_sums", 3, {"angle": "", "apex": "3", "apex_weight": "", **_SMOOTH}, _model
)
BALANCE = frame_pass("median_balance", 3, {"torque": "3", "hessian": "33"}, _balance)
MEAN_ANGLE = frame_pass("mean_angle", 3, {"angle": ""}, _mean_angle)
