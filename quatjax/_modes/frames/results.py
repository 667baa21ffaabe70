"""What the modes with frames share: the guard against bad items, and the finished fields."""

import functools
import math
import operator
from collections.abc import Callable

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    eps,
    flags_like,
    full,
    is_finite,
    ones_like,
    sqrt,
    stop_gradient,
    where,
    zeros_like,
)
from quatjax._core.backend import Backend
from quatjax._core.frames import FORMS
from quatjax._core.kernel import Kernel, Request
from quatjax._core.linalg import Vector
from quatjax._core.motions import is_frame, nan_unless
from quatjax._core.problem import Blend, Problem, Results
from quatjax._core.signature import DISTANCES, WEIGHTING, Signature
from quatjax._modes.frames.conversion import as_quaternions
from quatjax._modes.frames.passes import means

Method = Callable[[Backend, Problem], Results]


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
    mask = flags_like(good, True) if problem.mask is None else problem.mask
    usable = backend.grouping().all(good | ~mask)
    if problem.blend is not None:
        (t, sigma), usable = problem.blend, usable & usable_blend(problem.blend)
        problem = problem._replace(blend=Blend(where(usable, t, 0), where(usable, sigma, 1)))
    return nan_unless(usable, method(backend, problem._replace(mask=mask & usable[..., None])))


def guarded(backend: Backend, method: Method, problem: Problem, dimension: int) -> Results:
    """Values pass a bad item's NaN on by themselves, so only derivatives need it masked."""

    def guard(backend: Backend, problem: Problem) -> Results:
        if backend.differentiates and not backend.isolates_bad_items:
            return with_bad_items_masked(method, dimension, backend, problem)
        return method(backend, problem)

    return backend.fast_unless_differentiated(guard, problem)


def _distances(square: Array) -> Results:
    """The root's derivative is 0 at a fit that is perfect up to rounding."""
    smooth = linalg.safe_sqrt(square, 16 * eps(square))
    return {"rmsd": where(smooth == 0, sqrt(stop_gradient(square)), smooth), "mean_square": square}


def deviation_kernel(name: str, dimension: int, angles: Kernel[Backend]) -> Kernel[Backend]:
    """Of frames where they stand, by a pass that measures the "square_angle" from an estimate."""

    def measure(backend: Backend, problem: Problem) -> Results:
        sets = as_quaternions(backend, problem.frame_sets(), dimension)
        batch = (1,) * (sets.target.ndim - dimension + 1)
        identity = [full(batch, x, sets.target) for x in (1, 0, 0, 0) * (dimension - 2)]
        return _distances(means(backend, angles, sets, identity, "square_angle")["square_angle"])

    def steps(backend: Backend, request: Request) -> Results:
        return guarded(backend, measure, Problem.of_frames(request.sets()), dimension)

    operands = {"mobile": FORMS[dimension], "target": FORMS[dimension], **WEIGHTING}
    signature = Signature(name, operands, DISTANCES)
    return Kernel(name, signature, steps, steps, is_composite=True).with_derived_backward()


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
