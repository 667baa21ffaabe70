"""What the modes with frames share: usable frames, and the finished fields."""

import functools
import math
import operator
from collections.abc import Callable

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    eps,
    flags_like,
    is_finite,
    ones_like,
    sqrt,
    stop_gradient,
    where,
    zeros_like,
)
from quatjax._core.backend import Backend, FramePass
from quatjax._core.linalg import Vector
from quatjax._core.motions import are_matrices, is_frame, nan_unless
from quatjax._core.problem import Blend, Problem, Results, Sets

Method = Callable[[Backend, Problem], Results]


def as_quaternions(backend: Backend, sets: Sets, dimension: int) -> Sets:
    """A matrix counts as its nearest rotation, and a mirror matrix as NaN."""

    def converted(frames: Array) -> Array:
        if frames is None or not are_matrices(frames, dimension):
            return frames
        nearest = backend.nearest_rotation(frames, "quaternion")
        return nan_unless(is_frame(stop_gradient(frames), dimension), nearest)["quaternion"]

    return sets._replace(mobile=converted(sets.mobile), target=converted(sets.target))


def usable_blend(blend: Blend) -> Array:
    return (blend.t >= 0) & (blend.t <= 1) & (blend.sigma >= 0) & (blend.sigma < math.inf)


def with_bad_items_masked(
    method: Method, dimension: int, backend: Backend, problem: Problem
) -> Results:
    """Runs `method` so that no NaN enters a derivative, and makes the bad items NaN afterwards."""
    known = stop_gradient(problem)
    checks = [is_frame(x, dimension) for x in known.frames or () if x is not None]
    checks += [is_finite(points).all(-1) for points in known.points or ()]
    if known.weights is not None:
        checks.append(is_finite(known.weights))
    good = functools.reduce(operator.and_, checks)
    mask = ones_like(good) if problem.mask is None else problem.mask
    usable = (good | ~mask).all(-1)
    if problem.blend is not None:
        (t, sigma), usable = problem.blend, usable & usable_blend(problem.blend)
        problem = problem._replace(blend=Blend(where(usable, t, 0), where(usable, sigma, 1)))
    return nan_unless(usable, method(backend, problem._replace(mask=mask & usable[..., None])))


def guarded(backend: Backend, method: Method, problem: Problem, dimension: int) -> Results:
    """Values pass a bad item's NaN on by themselves, so only derivatives need it masked."""

    def guard(backend: Backend, problem: Problem) -> Results:
        if backend.differentiates:
            return with_bad_items_masked(method, dimension, backend, problem)
        return method(backend, problem)

    return backend.fast_unless_differentiated(guard, problem)


def _distances(square: Array) -> Results:
    """The root's derivative is 0 at a fit that is perfect up to rounding."""
    smooth = linalg.safe_sqrt(square, 16 * eps(square))
    return {"rmsd": where(smooth == 0, sqrt(stop_gradient(square)), smooth), "mean_square": square}


def deviation(backend: Backend, problem: Problem, angles: FramePass, dimension: int) -> Results:
    """Of frames where they stand, by a pass that measures the "square_angle" from an estimate."""

    def measure(backend: Backend, problem: Problem) -> Results:
        sets = as_quaternions(backend, problem.frame_sets(), dimension)
        batch = (1,) * (sets.target.ndim - dimension + 1)
        identity = [backend.full(batch, x, sets.target) for x in (1, 0, 0, 0) * (dimension - 2)]
        sums = backend.frame_means(angles, sets, identity, "square_angle")
        return _distances(sums["square_angle"])

    return guarded(backend, measure, problem, dimension)


def fields(
    quaternion: Vector, square_angle: Array, score: Array, gap: Array, valid: Array
) -> Results:
    """Everything that an Alignment of frames holds."""
    quaternion = quaternions.canonical(quaternion)
    rotation = linalg.join_matrix(quaternions.rotation_matrix(quaternion))
    results = {
        "rotation": rotation,
        "translation": zeros_like(rotation[..., 0]),
        "scale": ones_like(square_angle),
        "quaternion": quaternions.join(quaternion),
        **_distances(square_angle),
        "score": score,
        "gap": gap,
        "reflected": flags_like(square_angle, False),
        "valid": valid,
    }
    return nan_unless(is_finite(square_angle), results)
