"""Generic input for each mode."""

import numpy as np
from scipy.spatial.transform import Rotation

from tests.reference import unit_quaternions

MODES = [
    ("2d", {}),
    ("3d", {}),
    ("4d", {}),
    ("qfa", {}),
    ("qfa", {"measure": "chord"}),
    ("qfa", {"measure": "geodesic"}),
    ("qfa", {"measure": "median"}),
    ("qfa4d", {}),
    ("qfa4d", {"measure": "chord"}),
    ("combined", {}),
    ("combined", {"blend": "slerp"}),
]


def problem(rng, mode, items, length, dtype=np.float32):
    """A mobile set and a target for which the fit is unique."""
    if mode == "combined":
        return tuple(zip(*(problem(rng, m, items, length, dtype) for m in ("3d", "qfa"))))
    if mode in ("2d", "3d", "4d"):
        base = rng.normal(size=(items, length, int(mode[0])))
        pair = base + 0.3 * rng.normal(size=base.shape), np.roll(base, 1, -1) + 1
        pair[1][..., 0] *= 1 if mode == "3d" else -1
    else:
        halves = (2,) if mode == "qfa4d" else ()
        base = unit_quaternions(rng, items, length, *halves)
        # Multiplying by i turns every frame alike.
        pair = base + 0.15 * rng.normal(size=base.shape), base[..., [1, 0, 3, 2]] * [-1, 1, -1, 1]
    return tuple(x.astype(dtype, order="C") for x in pair)


def as_matrices(q):
    if q.shape[-2:] != (2, 4) or q.ndim < 4:
        return Rotation.from_quat(q, scalar_first=True).as_matrix().astype(q.dtype)
    w, x, y, z = np.moveaxis(q / np.linalg.norm(q, axis=-1, keepdims=True), -1, 0)
    left = np.array([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])[..., 0]
    right = np.array([[w, -x, -y, -z], [x, w, z, -y], [y, -z, w, x], [z, y, -x, w]])[..., 1]
    return np.einsum("ik...,jk...->...ij", left, right)
