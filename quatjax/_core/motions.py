"""What can be done with a fit, written once for any array library. A fit is a dict of fields."""

import functools
import math
import operator

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    is_finite,
    namespace,
    where,
    where_items,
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


def inverse(_: object, fit: Results) -> Results:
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


def homogeneous(rotation: linalg.Matrix, translation: linalg.Vector) -> Array:
    zero = namespace(translation[0]).zeros_like(translation[0])
    rows = [[*row, shift] for row, shift in zip(rotation, translation)]
    return linalg.join_matrix([*rows, [zero] * len(rows) + [zero + 1]])


def homogeneous_matrix(_: object, fit: Results) -> Array:
    scaled = [linalg.scaled(row, fit["scale"]) for row in linalg.split_matrix(fit["rotation"])]
    return homogeneous(scaled, linalg.split(fit["translation"]))
