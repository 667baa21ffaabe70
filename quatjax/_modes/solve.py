"""The step that every mode shares: from a small matrix to its best rotation, and its derivative."""

from collections.abc import Sequence

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    clip,
    eps,
    finite_or_zero,
    is_nan,
    maximum,
    stop_gradient,
    tiny,
    where,
    zeros_like,
)
from quatjax._core.backend import Backend
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.motions import nan_unless
from quatjax._core.problem import Results


def _rotation_results(quaternion: Vector, score: Array, gap: Array) -> Results:
    return {
        "quaternion": quaternions.join(quaternion),
        "rotation": linalg.join_matrix(quaternions.rotation_matrix(quaternion)),
        "score": score,
        "gap": gap,
    }


def nearest_rotation(backend: Backend, matrix: Array) -> Results:
    """Bar-Itzhack's method: the matrix is the transpose of a cross-covariance."""
    quaternion, score, gap = backend.solve(linalg.transposed(linalg.split_matrix(matrix)))
    return nan_unless(~is_nan(score), _rotation_results(quaternion, score, gap))


def eigensystem(backend: Backend, matrix: Array) -> Results:
    values, vector = backend.symmetric_eigensystem(linalg.split_matrix(matrix))
    results = {"values": linalg.join(values), "vector": linalg.join(vector)}
    return nan_unless(~is_nan(values[0]), results)


def spectral_gap(backend: Backend, values: Vector, noise: float) -> Array:
    """(ε₁ - ε₂) / (ε₁ - ε₄), and 0 where all four agree to within `noise`."""
    width = values[0] - values[3]
    gap = (values[0] - values[1]) * linalg.safe_inverse(where(width <= noise, 0, width))
    return backend.with_derivatives_of(clip(stop_gradient(gap), 0, 1), gap)


def _at_order_one(matrix: Matrix, unit: Array | float) -> tuple[Matrix, Array]:
    """`matrix` over a constant, and that constant: its largest entry, or `unit` if that is more."""
    size = maximum(linalg.largest_entry(stop_gradient(matrix)), unit)
    size = where(size >= tiny(size), size, 1)
    return [linalg.scaled(row, 1 / size) for row in matrix], size


def _as_top_eigenpair(
    backend: Backend, matrix: Matrix, value: Array, vector: Vector, unit: float
) -> tuple[Array, Vector]:
    """`unit` is the size of the terms that were summed into the matrix, which sets its noise."""
    matrix, size = _at_order_one(matrix, unit)
    value, vector = backend.as_top_eigenpair(matrix, value / size, vector)
    return value * size, vector


def _top_eigenvalue(backend: Backend, matrix: Matrix) -> Array:
    known = backend.values_only.eigensystem(linalg.join_matrix(matrix), "values", "vector")
    value, vector = known["values"][..., 0], linalg.split(known["vector"])
    return _as_top_eigenpair(backend, matrix, value, vector, 0.0)[0]


def _eigenvalues(backend: Backend, matrix: Matrix, top: Array, vector: Vector) -> Vector:
    """All four, each the top one of some matrix, so that the one rule differentiates them."""
    bottom = -_top_eigenvalue(backend, [linalg.scaled(row, -1) for row in matrix])
    lowered = linalg.scaled(vector, 2 * stop_gradient(top - bottom))
    second = _top_eigenvalue(
        backend, [linalg.subtract(row, linalg.scaled(lowered, v)) for row, v in zip(matrix, vector)]
    )
    trace = linalg.total(matrix[i][i] for i in range(4))
    return [top, second, trace - top - second - bottom, bottom]


def differentiable_eigensystem(backend: Backend, matrix: Array, unit: bool, lower: bool) -> Results:
    known = backend.values_only.eigensystem(matrix, "values", "vector")
    values, vector = map(linalg.split, finite_or_zero((known["values"], known["vector"])))
    m = linalg.split_matrix(finite_or_zero(0.5 * (matrix + matrix.mT)))
    top, vector = _as_top_eigenpair(backend, m, values[0], vector, float(unit))
    values = _eigenvalues(backend, m, top, vector) if lower else [top, *values[1:]]
    expressions = {"values": linalg.join(values), "vector": linalg.join(vector)}
    return backend.with_derivatives_of(known, expressions)


def _gap(backend: Backend, e: Matrix, m: Matrix, top: Array, q: Vector) -> Array:
    if len(e) == 2:
        mirrored = [e[0][0] - e[1][1], e[0][1] + e[1][0]]
        of_mirror = linalg.safe_sqrt(linalg.dot(mirrored, mirrored), eps(top))
        return top * linalg.safe_inverse(top + of_mirror)
    values = _eigenvalues(backend, m, top, q)
    return spectral_gap(
        backend, values if len(e) == 3 else [*values[:3], zeros_like(top)], eps(top)
    )


def as_solution(
    backend: Backend, covariance: Matrix, quaternion: Array, unit: Array | float, with_gap: bool
) -> tuple[Vector, Array, Array | None]:
    """The quaternion, tr(R E) and the gap as functions of E, given the quaternion's value."""
    dimension = len(covariance)
    e, size = _at_order_one(covariance, unit)
    m = profile = quaternions.profile(e)
    q = quaternions.split(quaternion, dimension)
    if dimension == 4:
        m, q, known_right = [linalg.matvec(m, row) for row in m], q[:4], q[4:]
    top = linalg.dot(q, linalg.matvec(stop_gradient(m), q))
    top, q = _as_top_eigenpair(backend, m, top, q, 0.0 if dimension == 4 else 1.0)
    gap = _gap(backend, e, m, top, q) if with_gap and backend.differentiates_gap else None
    if dimension == 4:
        right = linalg.matvec(linalg.transposed(profile), q)
        top = linalg.safe_sqrt(linalg.dot(right, right), eps(top))
        right = linalg.scaled(right, linalg.safe_inverse(top))
        q = q + backend.with_derivatives_of(known_right, right)
    return q, top * size, gap


def differentiable_nearest_rotation(
    backend: Backend, matrix: Array, unit: bool, wanted: Sequence[str]
) -> Results:
    known = backend.values_only.nearest_rotation(matrix, "quaternion", "rotation", "score", "gap")
    covariance = linalg.transposed(linalg.split_matrix(finite_or_zero(matrix)))
    quaternion = finite_or_zero(known["quaternion"])
    solution = as_solution(backend, covariance, quaternion, float(unit), "gap" in wanted)
    return known | {
        name: backend.with_derivatives_of(known[name], expression)
        for name, expression in _rotation_results(*solution).items()
        if name in wanted and expression is not None
    }
