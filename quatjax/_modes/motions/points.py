"""Moves points by a rotation, a translation and a scale."""

import math

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import Signature, motion
from quatjax._math import linalg
from quatjax._math.arrays import Array, finite_or_zero, is_finite, ones_like, where
from quatjax._math.operands import MOTION, Operands, Results, Segments
from quatjax._math.sums import Grouping


def moved(grouping: Grouping, points: Array, fit: Results) -> Array:
    """Computes s R x + t for each point x."""
    matrix = fit["scale"][..., None, None] * fit["rotation"].mT
    result = grouping.transform(points, matrix) + grouping.spread(fit["translation"], 1)
    return grouping.unless_padding(result, points)


def moved_differentiably(grouping: Grouping, points: Array, fit: Results) -> Array:
    """Masked-out points move too, and their NaN must not reach the derivative of the motion."""
    usable = is_finite(linalg.total(linalg.split(points)) + grouping.spread(fit["scale"]))
    finite, rotation, translation, scale = finite_or_zero([points, *(fit[name] for name in MOTION)])
    # The shift is written as a product, so that its transpose is the grouping's own sum too.
    shift = grouping.transform(ones_like(finite[..., :1]), translation[..., None, :])
    turned = grouping.transform(finite, scale[..., None, None] * rotation.mT)
    return grouping.unless_padding(where(usable[..., None], turned + shift, math.nan), points)


def _moved_in_steps(backend: Backend, request: Request) -> Results:
    grouping = backend.grouping(request.operands.segments)
    return {"moved": moved(grouping, request.operands["points"], request.operands)}


def _differentiable(backend: Backend, request: Request) -> Results:
    grouping = backend.grouping(request.operands.segments)
    return {"moved": moved_differentiably(grouping, request.operands["points"], request.operands)}


TRANSFORM_POINTS: Kernel[Backend] = Kernel(
    Signature(
        "transform_points", {"points": "ND", **motion("D")}, {"moved": "=points"}, cpp="tuned"
    ),
    _moved_in_steps,
    _differentiable,
).with_derived_backward()


def move_points(
    backend: Backend, points: Array, fit: Results, segments: Segments | None = None
) -> Array:
    """Moves points by the motion of a fit. In a ragged batch, each point gets its own item's."""
    operands = Operands(points=points).with_segments(segments) | {k: fit[k] for k in MOTION}
    return backend.call(TRANSFORM_POINTS.suited_to(operands), Request(operands, {}, ("moved",)))[
        "moved"
    ]
