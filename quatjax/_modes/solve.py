"""The step that every mode shares: from a small matrix to its best rotation, and its derivative."""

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
from quatjax._core.kernel import Kernel, Request
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.motions import nan_unless
from quatjax._core.problem import Results
from quatjax._core.signature import Signature, cotangents
from quatjax._modes import solve_backward


def _rotation_results(quaternion: Vector, score: Array, gap: Array) -> Results:
    return {
        "quaternion": quaternions.join(quaternion),
        "rotation": linalg.join_matrix(quaternions.rotation_matrix(quaternion)),
        "score": score,
        "gap": gap,
    }


def _nearest_rotation(backend: Backend, request: Request) -> Results:
    """Bar-Itzhack's method: the matrix is the transpose of a cross-covariance."""
    covariance = linalg.transposed(linalg.split_matrix(request.operands["matrix"]))
    results = _rotation_results(*backend.solve(covariance, "gap" in request.wanted))
    return nan_unless(~is_nan(results["score"]), {name: results[name] for name in request.wanted})


def _eigensystem(backend: Backend, request: Request) -> Results:
    values, vector = backend.symmetric_eigensystem(linalg.split_matrix(request.operands["matrix"]))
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


def _implicit_eigenpair(
    backend: Backend, matrix: Matrix, value: Array, vector: Vector, unit: float
) -> tuple[Array, Vector]:
    """`unit` is the size of the terms that were summed into the matrix, which sets its noise."""
    matrix, size = _at_order_one(matrix, unit)
    value, vector = backend.implicit_eigenpair(matrix, value / size, vector)
    return value * size, vector


def _top_eigenvalue(backend: Backend, matrix: Matrix) -> Array:
    known = eigensystem(backend.values_only, linalg.join_matrix(matrix), "values", "vector")
    value, vector = known["values"][..., 0], linalg.split(known["vector"])
    return _implicit_eigenpair(backend, matrix, value, vector, 0.0)[0]


def _eigenvalues(backend: Backend, matrix: Matrix, top: Array, vector: Vector) -> Vector:
    """All four, each the top one of some matrix, so that the one rule differentiates them."""
    bottom = -_top_eigenvalue(backend, [linalg.scaled(row, -1) for row in matrix])
    lowered = linalg.scaled(vector, 2 * stop_gradient(top - bottom))
    second = _top_eigenvalue(
        backend, [linalg.subtract(row, linalg.scaled(lowered, v)) for row, v in zip(matrix, vector)]
    )
    trace = linalg.total(matrix[i][i] for i in range(4))
    return [top, second, trace - top - second - bottom, bottom]


def _differentiable_eigensystem(backend: Backend, request: Request) -> Results:
    matrix, unit, lower = request.operands["matrix"], request.flags["unit"], request.flags["lower"]
    known = eigensystem(backend.values_only, matrix, "values", "vector")
    values, vector = map(linalg.split, finite_or_zero((known["values"], known["vector"])))
    m = linalg.split_matrix(finite_or_zero(0.5 * (matrix + matrix.mT)))
    top, vector = _implicit_eigenpair(backend, m, values[0], vector, float(unit))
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
    top, q = _implicit_eigenpair(backend, m, top, q, 0.0 if dimension == 4 else 1.0)
    gap = _gap(backend, e, m, top, q) if with_gap and backend.differentiates_gap else None
    if dimension == 4:
        right = linalg.matvec(linalg.transposed(profile), q)
        top = linalg.safe_sqrt(linalg.dot(right, right), eps(top))
        right = linalg.scaled(right, linalg.safe_inverse(top))
        q = q + backend.with_derivatives_of(known_right, right)
    return q, top * size, gap


def _differentiable_nearest_rotation(backend: Backend, request: Request) -> Results:
    matrix, unit, wanted = request.operands["matrix"], request.flags["unit"], request.wanted
    known = nearest_rotation(backend.values_only, matrix, *NEAREST_ROTATION.signature.results)
    covariance = linalg.transposed(linalg.split_matrix(finite_or_zero(matrix)))
    quaternion = finite_or_zero(known["quaternion"])
    solution = as_solution(backend, covariance, quaternion, float(unit), "gap" in wanted)
    return known | {
        name: backend.with_derivatives_of(known[name], expression)
        for name, expression in _rotation_results(*solution).items()
        if name in wanted and expression is not None
    }


def _pull_back_rotation(backend: Backend, request: Request) -> Results:
    known = request.operands["matrix"], request.saved("rotation", "quaternion")
    bar = solve_backward.nearest_rotation(
        backend, *known, request.cotangents(), request.flags["unit"]
    )
    return {"matrix_bar": bar}


_PULL_BACK_ROTATION = Signature(
    "pull_back_rotation",
    {"matrix": "DD", "rotation": "DD", "quaternion": "K"}
    | cotangents({"rotation": "DD", "quaternion": "K", "score": ""}),
    {"matrix_bar": "=matrix"},
    {"unit": None},
    optional=("quaternion",),
)
NEAREST_ROTATION: Kernel[Backend] = Kernel(
    "nearest_rotation",
    Signature(
        "nearest_rotation",
        {"matrix": "DD"},
        {"quaternion": "Q", "rotation": "DD", "score": "", "gap": ""},
        cpp="tuned",
    ),
    _nearest_rotation,
    _differentiable_nearest_rotation,
    backward=Kernel("pull_back_rotation", _PULL_BACK_ROTATION, _pull_back_rotation),
    saved=("rotation",),
).with_tangents()
EIGENSYSTEM: Kernel[Backend] = Kernel(
    "eigensystem",
    Signature("eigensystem", {"matrix": "44"}, {"values": "4", "vector": "4"}, cpp="tuned"),
    _eigensystem,
    _differentiable_eigensystem,
)


def nearest_rotation(backend: Backend, matrix: Array, *wanted: str, unit: bool = False) -> Results:
    """Its "quaternion", "rotation", "score" or "gap".

    `unit` says that the matrix is a sum of terms of order 1, which sets its noise.
    """
    return backend.call(NEAREST_ROTATION, Request({"matrix": matrix}, {"unit": unit}, wanted))


def eigensystem(
    backend: Backend, matrix: Array, *wanted: str, unit: bool = False, lower: bool = True
) -> Results:
    """The descending "values" or the top "vector" of symmetric 4×4 matrices.

    Without `lower`, only the top eigenpair has derivatives.
    """
    flags = {"unit": unit, "lower": lower}
    return backend.call(EIGENSYSTEM, Request({"matrix": matrix}, flags, wanted))


def nearest(backend: Backend, matrix: Array, result: str) -> Array:
    """One result of `nearest_rotation`, for a matrix of any real type."""
    return nearest_rotation(backend, backend.readable(matrix), result)[result]
