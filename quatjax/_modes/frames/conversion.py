"""Turns frames that come as matrices into quaternions (appendix C, and supplement, section 4).

Each matrix counts as its nearest rotation, and a mirror matrix becomes NaN.
"""

import math

from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, eps, finite_or_zero, kept, stop_gradient, where, where_items
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results
from quatjax._modes import solve
from quatjax._modes.motions.frames import are_matrices, is_frame


def _by_solver(backend: Backend, matrices: Array) -> Array:
    nearest = solve.nearest_rotation(backend, matrices, "quaternion")["quaternion"]
    # A NaN would reach the derivatives even from behind a mask. With derivatives, the fit has
    # masked out the items that hold a bad frame, and spoils them afterwards.
    filler = 1.0 if backend.differentiates and not backend.isolates_bad_items else math.nan
    return where_items(is_frame(stop_gradient(matrices), matrices.shape[-1]), nearest, filler)


def _entries_by_solver(backend: Backend, entries: Vector, dimension: int) -> Vector:
    matrices = linalg.join_matrix(linalg.in_rows(entries, dimension))
    return quaternions.split(_by_solver(backend, matrices), dimension)


def _if_orthogonal(matrix: Matrix) -> tuple[Vector, Array]:
    """Returns the quaternion of a matrix that is almost a rotation, and whether this one is.

    The profile of a rotation is 4 q qᵀ - I, and in 4D it is 4 p qᵀ. So a row holds the quaternion,
    and one step of the power method squares its error.
    """
    outer = quaternions.profile(linalg.transposed(matrix))
    if len(matrix) == 3:
        outer = linalg.shifted(outer, 1)
        _, (row,) = linalg.rows_at_largest(linalg.diagonal(outer), outer)
        q = linalg.normalized(linalg.matvec(outer, row))
    else:
        _, (row,) = linalg.rows_at_largest([linalg.dot(x, x) for x in outer], outer)
        q = linalg.normalized(linalg.matvec(outer, row))
        q = q + linalg.normalized(linalg.matvec(linalg.transposed(outer), q))
    error = linalg.subtract(*map(linalg.flattened, (matrix, quaternions.rotation_matrix(q))))
    return q, linalg.dot(error, error) <= eps(q[0])


def _quaternions(backend: Backend, matrices: Array, mask: Array | None) -> Array:
    """A generated kernel runs the solver only for the matrices that are not orthogonal."""
    if not backend.can_skip:
        return _by_solver(backend, matrices)
    dimension, rows = matrices.shape[-1], linalg.split_matrix(stop_gradient(matrices))
    quick, is_orthogonal = _if_orthogonal(rows)
    needed = ~is_orthogonal if mask is None else mask & ~is_orthogonal
    *quick, is_orthogonal, needed = kept([*quick, is_orthogonal, needed])
    solved = backend.subroutine(
        _entries_by_solver, linalg.flattened(rows), dimension, needed=needed
    )
    known = quaternions.join(kept(linalg.select(is_orthogonal, quick, solved)))
    if not backend.differentiates:
        return known
    covariance = linalg.transposed(linalg.split_matrix(finite_or_zero(matrices)))
    q, _, _ = solve.as_solution(backend, covariance, finite_or_zero(known), 0.0, False)
    return quaternions.join(
        kept(quaternions.split(backend.with_derivatives_of(known, quaternions.join(q)), dimension))
    )


def as_quaternions(backend: Backend, sets: Operands, dimension: int) -> Operands:
    def converted(frames: Array) -> Array:
        is_matrix = frames is not None and are_matrices(frames, dimension)
        return _quaternions(backend, frames, sets.mask) if is_matrix else frames

    return sets.replace(mobile=converted(sets.mobile), target=converted(sets.target))


def pull_back(backend: Backend, given: Operands, converted: Operands, bars: Results) -> Results:
    """Converts the cotangents of 3D frames' quaternions to those of the frames as given."""
    bars = dict(bars)
    for side in ("mobile", "target"):
        name, frames, quaternion = f"{side}_bar", getattr(given, side), getattr(converted, side)
        if name in bars and are_matrices(frames, 3):
            rotation = linalg.join_matrix(quaternions.rotation_matrix(linalg.split(quaternion)))
            fit = {"rotation": rotation, "quaternion": quaternion}
            bar = linalg.join(kept(linalg.split(bars[name])))
            bar = solve.pull_back_to_matrix(backend, frames, fit, {"quaternion": bar}, False)
            bars[name] = bar if given.mask is None else where(given.mask[..., None, None], bar, 0)
    return bars
