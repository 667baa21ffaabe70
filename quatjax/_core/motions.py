"""What can be done with a fit, written once for any array library. A fit is a dict of fields."""

import functools
import math
import operator

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    cast,
    finite_or_zero,
    is_finite,
    namespace,
    where,
    where_items,
    with_rank,
    working_dtype,
)
from quatjax._core.problem import FLAGS, Results


def nan_unless(usable: Array, fields: Results) -> Results:
    """Fills the items where `usable` fails with NaN, and their flags with False."""
    return {
        name: x & usable if name in FLAGS else where_items(usable, x, math.nan)
        for name, x in fields.items()
    }


def are_matrices(frames: Array, dimension: int) -> bool:
    return frames.shape[-2:] == (dimension, dimension)


def is_frame(frames: Array, dimension: int) -> Array:
    """False for a zero quaternion, a mirror matrix, and whatever is not finite."""
    if are_matrices(frames, dimension):
        rows = [linalg.direction(row) for row in linalg.split_matrix(frames)]
        sizes = [linalg.determinant(rows)]
    else:
        q = quaternions.split(frames, dimension)
        sizes = [linalg.largest_entry([half]) for half in quaternions.halves(q)]
    return functools.reduce(operator.and_, ((size > 0) & (size < math.inf) for size in sizes))


def inverse(fit: Results) -> Results:
    dimension = fit["rotation"].shape[-1]
    q = quaternions.split(fit["quaternion"], dimension)
    undone = [x for half in quaternions.halves(q) for x in quaternions.conjugate(half)]
    if dimension != 3:
        # The mirror of the last axis has to pass back through the proper factor.
        passed = q if dimension == 2 else [*q[4:7], -q[7], *q[:3], -q[3]]
        undone = quaternions.canonical(linalg.select(fit["reflected"], passed, undone))
    # A fit of scale 0 has collapsed the set, and nothing undoes that.
    invertible = is_finite(1 / fit["scale"])
    scale = where(invertible, fit["scale"], 1)
    back = linalg.matvec(linalg.split_matrix(fit["rotation"].mT), linalg.split(fit["translation"]))
    changed = {
        "rotation": fit["rotation"].mT,
        "translation": -linalg.join(back) / scale[..., None],
        "scale": 1 / scale,
        "quaternion": quaternions.join(undone),
        "rmsd": fit["rmsd"] / scale,
    }
    return nan_unless(invertible, fit | changed)


def _homogeneous(rotation: linalg.Matrix, translation: linalg.Vector) -> Array:
    zero = namespace(translation[0]).zeros_like(translation[0])
    rows = [[*row, shift] for row, shift in zip(rotation, translation)]
    return linalg.join_matrix([*rows, [zero] * len(rows) + [zero + 1]])


def homogeneous_matrix(fit: Results) -> Array:
    scaled = [linalg.scaled(row, fit["scale"]) for row in linalg.split_matrix(fit["rotation"])]
    return _homogeneous(scaled, linalg.split(fit["translation"]))


def _against_sets(fit: Results, sets: Array, item_rank: int) -> tuple[Results, Array]:
    """Both with one number of batch axes, and in one precision."""
    missing = sets.ndim - item_rank - fit["scale"].ndim
    fit = {name: with_rank(x, x.ndim + missing) for name, x in fit.items()}
    dtype = working_dtype(sets, fit["rotation"])
    fit = {name: x if name in FLAGS else cast(x, dtype) for name, x in fit.items()}
    return fit, with_rank(cast(sets, dtype), sets.ndim - missing)


def turn_frames(fit: Results, frames: Array) -> Array:
    dimension = fit["rotation"].shape[-1]
    frame_axes = (-1,) if dimension == 3 and frames.shape[-1] == 4 else (-2, -1)
    fit, frames = _against_sets(fit, frames, 1 + len(frame_axes))
    safe, usable = finite_or_zero(frames), is_finite(fit["scale"])
    if are_matrices(frames, dimension):
        rotation = linalg.split_matrix(finite_or_zero(fit["rotation"])[..., None, :, :])
        turned = linalg.join_matrix(linalg.matmul(rotation, linalg.split_matrix(safe)))
    else:
        q = [x[..., None] for x in quaternions.split(finite_or_zero(fit["quaternion"]), dimension)]
        halves = zip(quaternions.halves(q), quaternions.halves(quaternions.split(safe, dimension)))
        turned = quaternions.join([x for pair in halves for x in quaternions.multiply(*pair)])
        usable = usable & ~fit["reflected"]
    return where_items(usable[..., None] & is_finite(frames).all(frame_axes), turned, math.nan)


def move_poses(fit: Results, poses: Array) -> Array:
    """Turns each pose's axes, and moves its position as a point."""
    fit, poses = _against_sets(fit, poses, 3)
    dimension = fit["rotation"].shape[-1]
    rotation, translation, scale = finite_or_zero(
        [
            fit["rotation"][..., None, :, :],
            fit["translation"][..., None, :],
            fit["scale"][..., None],
        ]
    )
    rows = linalg.split_matrix(finite_or_zero(poses))[:dimension]
    turned = linalg.matmul(linalg.split_matrix(rotation), rows)
    position = [scale * row[-1] + shift for row, shift in zip(turned, linalg.split(translation))]
    moved = _homogeneous([row[:-1] for row in turned], position)[..., : poses.shape[-2], :]
    usable = is_finite(fit["scale"])[..., None] & is_finite(poses).all((-2, -1))
    return where_items(usable, moved, math.nan)
