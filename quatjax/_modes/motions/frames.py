"""Turns frames and moves poses, and leaves them in the form that they came in."""

import functools
import math
import operator

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import QUATERNION_SHAPES, Signature, motion
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, finite_or_zero, is_finite, where_items
from quatjax._math.operands import MOTION, Operands, Results, Segments

# In each dimension, a set of frames has these axes: as quaternions, and as matrices.
FORMS = {2: "N22", 3: "N4|N33", 4: "N24|N44"}
# To turn frames takes these fields of a fit. The scale only tells whether the item is bad.
TURN = ("rotation", "quaternion", "scale", "reflected")


def are_matrices(frames: Array, dimension: int) -> bool:
    return frames.shape[-2:] == (dimension, dimension)


def is_frame(frames: Array, dimension: int) -> Array:
    """Tells which are frames. A zero quaternion, a mirror matrix or a NaN makes none."""
    if are_matrices(frames, dimension):
        rows = [linalg.direction(row) for row in linalg.split_matrix(frames)]
        sizes = [linalg.determinant(rows)]
    else:
        q = quaternions.split(frames, dimension)
        sizes = [linalg.largest_entry([half]) for half in quaternions.halves(q)]
    return functools.reduce(operator.and_, ((size > 0) & (size < math.inf) for size in sizes))


def _turned(dimension: int, backend: Backend, request: Request) -> Results:
    """Computes R F for a matrix F, and q p for a quaternion p (equation 6)."""
    fit, frames = request.operands, request.operands["frames"]
    grouping, safe, usable = (
        backend.grouping(fit.segments),
        finite_or_zero(frames),
        is_finite(fit["scale"]),
    )
    if are_matrices(frames, dimension):
        rotation = linalg.split_matrix(grouping.spread(finite_or_zero(fit["rotation"]), 2))
        turned = linalg.join_matrix(linalg.matmul(rotation, linalg.split_matrix(safe)))
        rank = 2
    else:
        q = list(
            map(grouping.spread, quaternions.split(finite_or_zero(fit["quaternion"]), dimension))
        )
        halves = zip(quaternions.halves(q), quaternions.halves(quaternions.split(safe, dimension)))
        turned = quaternions.join([x for pair in halves for x in quaternions.multiply(*pair)])
        usable, rank = usable & ~fit["reflected"], len(QUATERNION_SHAPES[dimension])
    usable = grouping.spread(usable) & is_finite(frames).all(tuple(range(-rank, 0)))
    turned = where_items(usable, turned, math.nan)
    return {"moved": grouping.unless_padding(turned, frames, rank)}


def _moved_poses(backend: Backend, request: Request) -> Results:
    """Turns each pose's axes, and moves its position as a point."""
    fit, poses = request.operands, request.operands["poses"]
    grouping = backend.grouping(fit.segments)
    rotation, translation, scale = finite_or_zero([fit[name] for name in MOTION])
    rows = linalg.split_matrix(finite_or_zero(poses))[: rotation.shape[-1]]
    turned = linalg.matmul(linalg.split_matrix(grouping.spread(rotation, 2)), rows)
    shifts, scale = linalg.split(grouping.spread(translation, 1)), grouping.spread(scale)
    position = [scale * row[-1] + shift for row, shift in zip(turned, shifts)]
    moved = linalg.homogeneous([row[:-1] for row in turned], position)[..., : poses.shape[-2], :]
    usable = grouping.spread(is_finite(fit["scale"])) & is_finite(poses).all((-2, -1))
    return {"moved": grouping.unless_padding(where_items(usable, moved, math.nan), poses, 2)}


def _turning(dimension: int) -> Kernel[Backend]:
    axes = f"{dimension}{dimension}", "".join(map(str, QUATERNION_SHAPES[dimension])), "", ""
    operands = {"frames": FORMS[dimension], **dict(zip(TURN, axes))}
    signature = Signature(f"turn_frames_{dimension}d", operands, {"moved": "=frames"})
    steps = functools.partial(_turned, dimension)
    return Kernel(signature, steps, steps).with_derived_backward()


def _moving(dimension: int) -> Kernel[Backend]:
    size = dimension + 1
    operands = {"poses": f"N{size}{size}|N{dimension}{size}", **motion(dimension)}
    signature = Signature(f"move_poses_{dimension}d", operands, {"moved": "=poses"})
    return Kernel(signature, _moved_poses, _moved_poses).with_derived_backward()


TURN_FRAMES = {dimension: _turning(dimension) for dimension in FORMS}
MOVE_POSES = {dimension: _moving(dimension) for dimension in FORMS}


def _dimension(fit: Results) -> int:
    """torch.jit.trace gives a length as a tensor, which is no key of a dict."""
    return int(fit["rotation"].shape[-1])


def turn_frames(
    backend: Backend, frames: Array, fit: Results, segments: Segments | None = None
) -> Array:
    operands = Operands(frames=frames).with_segments(segments) | {name: fit[name] for name in TURN}
    kernel = TURN_FRAMES[_dimension(fit)].suited_to(operands)
    return backend.call(kernel, Request(operands, {}, ("moved",)))["moved"]


def move_poses(
    backend: Backend, poses: Array, fit: Results, segments: Segments | None = None
) -> Array:
    operands = Operands(poses=poses).with_segments(segments) | {name: fit[name] for name in MOTION}
    kernel = MOVE_POSES[_dimension(fit)].suited_to(operands)
    return backend.call(kernel, Request(operands, {}, ("moved",)))["moved"]
