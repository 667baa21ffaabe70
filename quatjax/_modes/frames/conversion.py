"""Frames that come as matrices. Each counts as its nearest rotation, and a mirror matrix as NaN."""

import math

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, eps, finite_or_zero, kept, stop_gradient, where, where_items
from quatjax._core.backend import Backend
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.motions import are_matrices, is_frame
from quatjax._core.problem import PairedData, Results
from quatjax._modes import solve, solve_backward


def _by_solver(backend: Backend, matrices: Array) -> Array:
    nearest = solve.nearest_rotation(backend, matrices, "quaternion")["quaternion"]
    return where_items(is_frame(stop_gradient(matrices), matrices.shape[-1]), nearest, math.nan)


def _entries_by_solver(backend: Backend, entries: Vector, dimension: int) -> Vector:
    matrices = linalg.join_matrix(linalg.in_rows(entries, dimension))
    return quaternions.split(_by_solver(backend, matrices), dimension)


def _if_orthogonal(matrix: Matrix) -> tuple[Vector, Array]:
    """The quaternion of a matrix that is almost a rotation, and whether this one is.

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


def as_quaternions(backend: Backend, sets: PairedData, dimension: int) -> PairedData:
    def converted(frames: Array) -> Array:
        is_matrix = frames is not None and are_matrices(frames, dimension)
        return _quaternions(backend, frames, sets.mask) if is_matrix else frames

    return sets._replace(mobile=converted(sets.mobile), target=converted(sets.target))


def pull_back(backend: Backend, given: PairedData, converted: PairedData, bars: Results) -> Results:
    """From the cotangents of the quaternions of 3D frames, to those of the frames as given."""
    bars = dict(bars)
    for name, frames, quaternion in zip(("mobile_bar", "target_bar"), given, converted):
        if name in bars and are_matrices(frames, 3):
            rotation = linalg.join_matrix(quaternions.rotation_matrix(linalg.split(quaternion)))
            fit = {"rotation": rotation, "quaternion": quaternion}
            bar = linalg.join(kept(linalg.split(bars[name])))
            bar = solve_backward.nearest_rotation(backend, frames, fit, {"quaternion": bar}, False)
            bars[name] = bar if given.mask is None else where(given.mask[..., None, None], bar, 0)
    return bars
