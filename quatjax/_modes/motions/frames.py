"""Turns frames and moves poses, and leaves them in the form that they came in."""

import functools
import math

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, finite_or_zero, is_finite, where_items
from quatjax._core.backend import Backend
from quatjax._core.frames import FORMS
from quatjax._core.kernel import Kernel, Request
from quatjax._core.motions import are_matrices, homogeneous
from quatjax._core.problem import MOTION, Results
from quatjax._core.signature import QUATERNION_SHAPES, Signature, motion

# The fields of a fit that turn frames. Its scale tells of a bad item.
TURN = ("rotation", "quaternion", "scale", "reflected")


def _turned(dimension: int, _: Backend, request: Request) -> Results:
    fit, frames = request.operands, request.operands["frames"]
    safe, usable = finite_or_zero(frames), is_finite(fit["scale"])
    if are_matrices(frames, dimension):
        rotation = linalg.split_matrix(finite_or_zero(fit["rotation"])[..., None, :, :])
        turned = linalg.join_matrix(linalg.matmul(rotation, linalg.split_matrix(safe)))
    else:
        q = [x[..., None] for x in quaternions.split(finite_or_zero(fit["quaternion"]), dimension)]
        halves = zip(quaternions.halves(q), quaternions.halves(quaternions.split(safe, dimension)))
        turned = quaternions.join([x for pair in halves for x in quaternions.multiply(*pair)])
        usable = usable & ~fit["reflected"]
    frame_axes = tuple(range(usable.ndim + 1 - frames.ndim, 0))
    usable = usable[..., None] & is_finite(frames).all(frame_axes)
    return {"moved": where_items(usable, turned, math.nan)}


def _moved_poses(_: Backend, request: Request) -> Results:
    """Turns each pose's axes, and moves its position as a point."""
    fit, poses = request.operands, request.operands["poses"]
    rotation, translation, scale = finite_or_zero([fit[name] for name in MOTION])
    rows = linalg.split_matrix(finite_or_zero(poses))[: rotation.shape[-1]]
    turned = linalg.matmul(linalg.split_matrix(rotation[..., None, :, :]), rows)
    shifts = linalg.split(translation[..., None, :])
    position = [scale[..., None] * row[-1] + shift for row, shift in zip(turned, shifts)]
    moved = homogeneous([row[:-1] for row in turned], position)[..., : poses.shape[-2], :]
    usable = is_finite(fit["scale"])[..., None] & is_finite(poses).all((-2, -1))
    return {"moved": where_items(usable, moved, math.nan)}


def _turning(dimension: int) -> Kernel[Backend]:
    axes = f"{dimension}{dimension}", "".join(map(str, QUATERNION_SHAPES[dimension])), "", ""
    operands = {"frames": FORMS[dimension], **dict(zip(TURN, axes))}
    signature = Signature(f"turn_frames_{dimension}d", operands, {"moved": "=frames"})
    steps = functools.partial(_turned, dimension)
    return Kernel(signature.name, signature, steps, steps).with_derived_backward()


def _moving(dimension: int) -> Kernel[Backend]:
    size = dimension + 1
    operands = {"poses": f"N{size}{size}|N{dimension}{size}", **motion(dimension)}
    signature = Signature(f"move_poses_{dimension}d", operands, {"moved": "=poses"})
    return Kernel(signature.name, signature, _moved_poses, _moved_poses).with_derived_backward()


TURN_FRAMES = {dimension: _turning(dimension) for dimension in FORMS}
MOVE_POSES = {dimension: _moving(dimension) for dimension in FORMS}


def turn_frames(backend: Backend, frames: Array, fit: Results) -> Array:
    request = Request({"frames": frames} | {name: fit[name] for name in TURN}, {}, ("moved",))
    return backend.call(TURN_FRAMES[fit["rotation"].shape[-1]], request)["moved"]


def move_poses(backend: Backend, poses: Array, fit: Results) -> Array:
    request = Request({"poses": poses} | {name: fit[name] for name in MOTION}, {}, ("moved",))
    return backend.call(MOVE_POSES[fit["rotation"].shape[-1]], request)["moved"]
