"""What the modes with frames share: the guard against bad items, and the finished fields."""

import functools
import math
import operator
from collections.abc import Callable

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import DISTANCES, WEIGHTING, Signature
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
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
from quatjax._math.linalg import Vector
from quatjax._math.operands import Operands, Results, nan_unless
from quatjax._modes.frames.conversion import as_quaternions
from quatjax._modes.frames.passes import means
from quatjax._modes.motions.frames import FORMS, is_frame

Steps = Callable[[Backend, Request], Results]


def usable_blend(operands: Operands) -> Array:
    t, sigma = operands["t"], operands["sigma"]
    return (t >= 0) & (t <= 1) & (sigma >= 0) & (sigma < math.inf)


def with_bad_items_masked(
    steps: Steps, dimension: int, backend: Backend, request: Request
) -> Results:
    """Runs the steps so that no NaN enters a derivative, and spoils the bad items afterwards."""
    operands, known = request.operands, stop_gradient(request.operands)
    has_points = "target_frames" in known
    frames = ("mobile_frames", "target_frames") if has_points else ("mobile", "target")
    checks = [is_frame(known[name], dimension) for name in frames if name in known]
    checks += [is_finite(points).all(-1) for points in (known.mobile, known.target) if has_points]
    if known.weights is not None:
        checks.append(is_finite(known.weights))
    good = functools.reduce(operator.and_, checks)
    mask = flags_like(good, True) if (mask := known.sets().mask) is None else mask
    grouping = backend.grouping(known.segments)
    usable = grouping.all(good | ~mask)
    if "t" in operands:
        usable = usable & usable_blend(operands)
        t, sigma = where(usable, operands["t"], 0), where(usable, operands["sigma"], 1)
        operands = operands.replace(t=t, sigma=sigma)
    masked = request._replace(operands=operands.replace(mask=mask & grouping.spread(usable)))
    return nan_unless(usable, steps(backend, masked))


def composite_kernel(signature: Signature, steps: Steps, dimension: int) -> Kernel[Backend]:
    """Makes the kernel for steps that call passes over frames, and so have their derivatives.

    The values pass a bad item's NaN on by themselves, so only the definition needs a guard.
    """

    def unless_empty(backend: Backend, request: Request) -> Results:
        given, results = request.operands, steps(backend, request)
        has_points = backend.grouping(given.segments).has_points(given.target)
        return results if has_points is None else nan_unless(has_points, results)

    def definition(backend: Backend, request: Request) -> Results:
        if backend.isolates_bad_items:
            return unless_empty(backend, request)
        return with_bad_items_masked(unless_empty, dimension, backend, request)

    return Kernel(signature, unless_empty, definition, is_composite=True)


def _distances(square: Array) -> Results:
    """The root's derivative is 0 at a fit that is perfect up to rounding."""
    smooth = linalg.safe_sqrt(square, 16 * eps(square))
    return {"rmsd": where(smooth == 0, sqrt(stop_gradient(square)), smooth), "mean_square": square}


def deviation_kernel(name: str, dimension: int, angles: Kernel[Backend]) -> Kernel[Backend]:
    """Makes the kernel for `fit=False`, which measures the "square_angle" from the identity."""

    def steps(backend: Backend, request: Request) -> Results:
        sets = as_quaternions(backend, request.operands, dimension)
        batch = (1,) * (sets.target.ndim - dimension + 1)
        batch = batch if sets.segments is None else sets["slots"].shape
        identity = [full(batch, x, sets.target) for x in (1, 0, 0, 0) * (dimension - 2)]
        return _distances(means(backend, angles, sets, identity, "square_angle")["square_angle"])

    operands = {"mobile": FORMS[dimension], "target": FORMS[dimension], **WEIGHTING}
    signature = Signature(name, operands, DISTANCES)
    return composite_kernel(signature, steps, dimension).with_derived_backward()


def fields(
    quaternion: Vector, square_angle: Array, score: Array, gap: Array, valid: Array
) -> Results:
    """Builds all that an Alignment of frames holds."""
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
