"""Builds residue frames from backbone atoms."""

import math

from quatjax._kernels.backend import Backend
from quatjax._math import linalg
from quatjax._math.arrays import Array, eps, where
from quatjax._math.precision import in_precision, working_dtype


def backbone_frames(backend: Backend, *atoms: Array) -> Array:
    dtype = working_dtype(*atoms)
    n, ca, c = (linalg.split(in_precision(x, dtype)) for x in backend.xp.broadcast_arrays(*atoms))

    def axes(to_c: linalg.Vector, to_n: linalg.Vector) -> tuple[linalg.Vector, linalg.Vector]:
        x = linalg.direction(to_c)
        return x, linalg.cross(x, linalg.direction(to_n))

    # Missing or collinear atoms are replaced first, to keep their NaN out of the derivatives.
    to_c, to_n = linalg.subtract(c, ca), linalg.subtract(n, ca)
    _, normal = axes(to_c, to_n)
    usable = linalg.dot(normal, normal) > (16 * eps(normal[0])) ** 2
    x, normal = axes(linalg.select(usable, to_c, [1, 0, 0]), linalg.select(usable, to_n, [0, 1, 0]))
    y = linalg.normalized(linalg.cross(normal, x))
    frames = linalg.join_matrix(linalg.transposed([x, y, linalg.cross(x, y)]))
    return where(usable[..., None, None], frames, math.nan)
