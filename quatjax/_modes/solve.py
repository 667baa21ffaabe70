"""The step that every mode shares: from a small matrix to its best rotation.

It has the kernels' values first, then their definitions, and then a backward pass that is written
out. E is the matrix that is solved, and a name that ends in _bar is a cotangent.
"""

import itertools

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request, ending_in
from quatjax._kernels.signature import Signature, cotangents
from quatjax._math import implicit, linalg, quaternions
from quatjax._math.arrays import (
    Array,
    clip,
    eps,
    finite_or_zero,
    is_finite,
    is_nan,
    maximum,
    namespace,
    stop_gradient,
    tiny,
    where,
    where_items,
    zeros_like,
)
from quatjax._math.linalg import CYCLIC, Matrix, Vector, per_entry
from quatjax._math.operands import Operands, Results, nan_unless
from quatjax._math.stacked import linear


def _rotation_results(quaternion: Vector, score: Array, gap: Array) -> Results:
    return {
        "quaternion": quaternions.join(quaternion),
        "rotation": linalg.join_matrix(quaternions.rotation_matrix(quaternion)),
        "score": score,
        "gap": gap,
    }


def _nearest_rotation(backend: Backend, request: Request) -> Results:
    """Maximises tr(R Aᵀ) for a matrix A, as for a cross-covariance Aᵀ (appendix C)."""
    covariance = linalg.transposed(linalg.split_matrix(request.operands["matrix"]))
    results = _rotation_results(*backend.solve(covariance, "gap" in request.wanted))
    return nan_unless(~is_nan(results["score"]), {name: results[name] for name in request.wanted})


def _eigensystem(backend: Backend, request: Request) -> Results:
    values, vector = backend.symmetric_eigensystem(linalg.split_matrix(request.operands["matrix"]))
    results = {"values": linalg.join(values), "vector": linalg.join(vector)}
    return nan_unless(~is_nan(values[0]), results)


def spectral_gap(backend: Backend, values: Vector, noise: float) -> Array:
    """Computes (ε₁ - ε₂) / (ε₁ - ε₄). It is 0 where all four agree to within `noise`."""
    width = values[0] - values[3]
    gap = (values[0] - values[1]) * linalg.safe_inverse(where(width <= noise, 0, width))
    return backend.with_derivatives_of(clip(stop_gradient(gap), 0, 1), gap)


def _at_order_one(matrix: Matrix, unit: Array | float) -> tuple[Matrix, Array]:
    """Divides by the largest entry, or by `unit` if that is more. It also returns that constant."""
    size = maximum(linalg.largest_entry(stop_gradient(matrix)), unit)
    size = where(size >= tiny(size), size, 1)
    return linalg.scaled_matrix(matrix, 1 / size), size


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
    """Gives all four eigenvalues their derivatives, by the one rule for a top eigenvalue.

    ε₄ is minus the top one of -M, ε₂ is that of M with ε₁ moved down, and the trace gives ε₃.
    """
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
    """Returns the gap of each dimension as docs/method.md defines it, with its derivatives."""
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
    """Returns the quaternion, tr(R E) and the gap as functions of E, from the known quaternion.

    They follow the top eigenpair of M(E) (equation 14), or in 4D that of M Mᵀ.
    """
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


def _product(a: Array, b: Array) -> Array:
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


# A rotation can turn in these planes, each from its second axis to its first.
_PLANES = {2: [(1, 0)], 3: [(k, j) for _, j, k in CYCLIC]}
_PLANES[4] = [(k, j) for j, k in itertools.combinations(range(4), 2)]


@linear
def _torque_of(product: Matrix) -> Vector:
    """Lists the antisymmetric part of a matrix, with one number for each plane."""
    return [product[k][j] - product[j][k] for k, j in _PLANES[len(product)]]


@linear
def _turn_by(angles: Vector) -> Matrix:
    """Builds the antisymmetric matrix Ω of a small turn, so that dR = Ω R."""
    dimension = next(d for d, planes in _PLANES.items() if len(planes) == len(angles))
    turn = [[0 * angles[0]] * dimension for _ in range(dimension)]
    for (k, j), angle in zip(_PLANES[dimension], angles):
        turn[k][j], turn[j][k] = angle, -angle
    return turn


@linear
def _hessian(s: Matrix) -> Matrix:
    """Computes how the torque answers a turn. In 3D that is 2 (tr(S) I - S), for S symmetric."""
    twice = [linalg.add(row, column) for row, column in zip(s, linalg.transposed(s))]
    count = range(len(_PLANES[len(s)]))
    turns = (_turn_by([float(a == b) for a in count]) for b in count)
    return [_torque_of(linalg.matmul(turn, twice)) for turn in turns]


@linear
def _torque_of_pair(halves: Vector) -> Vector:
    """Converts the torques on the left and the right quaternion to those in 4D's six planes."""
    left, right = ([0 * halves[0], *part] for part in (halves[:3], halves[3:]))
    rows = zip(quaternions.left_matrix(left), quaternions.right_matrix(right))
    return _torque_of([linalg.scaled(linalg.subtract(*pair), 0.5) for pair in rows])


def _torque_of_quaternion(quaternion: Array, bar: Array) -> Vector:
    halves = zip(*(quaternions.halves(linalg.split(x)) for x in (quaternion, bar / 2)))
    torques = [linalg.matvec(implicit.turning_directions(q), of_q) for q, of_q in halves]
    return torques[0] if len(torques) == 1 else _torque_of_pair(linalg.concatenated(*torques))


def _balancing_angles(backend: Backend, hessian: Matrix, torque: Vector) -> Vector:
    if not backend.differentiates:
        return linalg.matvec(implicit.pseudo_inverse(hessian), torque)
    # The derivative comes from the equation that is solved, and not from the elimination.
    inverse = implicit.pseudo_inverse(stop_gradient(hessian))
    angles = linalg.matvec(inverse, torque)
    change = linalg.matvec(inverse, linalg.matvec(hessian, stop_gradient(angles)))
    return backend.with_derivatives_of(angles, linalg.subtract(angles, change))


def gain_of_turning(product: Array) -> Array:
    """Computes how much tr(S) can still grow by a turn, where S = R E is of order 1.

    At the best R that is 0. As a function of E it is 2 τ·ω - ω·H·ω for the turn ω = H⁺ τ, and its
    derivatives are exact to the third order.
    """
    entries = linalg.split_matrix(product)
    torque, hessian = _torque_of(entries), _hessian(entries)
    torque = linalg.subtract(torque, stop_gradient(torque))
    inverse = linalg.gram(linalg.transposed(implicit.root_of_inverse(stop_gradient(hessian))))
    angles = linalg.matvec(inverse, torque)
    left = linalg.subtract(linalg.add(torque, torque), linalg.matvec(hessian, angles))
    return linalg.dot(angles, left)


def through_rotation(backend: Backend, e: Array, size: Array, fit: Results, bars: Results) -> Array:
    """Returns the cotangent of E, from those of the rotation and the quaternion.

    When E changes, R turns so that S = R E stays symmetric. So the cotangent is -2 Rᵀ Ω, where the
    turn Ω solves H Ω = τ for the torque τ of the given cotangents.

    `size` is that of the terms that were summed into E, which sets its noise.
    """
    # A matrix of zeros has no size to divide by, and leaves every turn free.
    rotation, size = fit["rotation"], per_entry(stop_gradient(where(size >= tiny(size), size, 1)))
    product = _product(bars["rotation"], rotation.mT) if "rotation" in bars else 0 * rotation
    torque = _torque_of(linalg.split_matrix(product))
    if "quaternion" in bars:
        torque = linalg.add(torque, _torque_of_quaternion(fit["quaternion"], bars["quaternion"]))
    hessian = _hessian(linalg.split_matrix(_product(rotation, e / size)))
    turn = _turn_by(_balancing_angles(backend, hessian, torque))
    return _product(rotation.mT, linalg.join_matrix(turn)) * (-2 / size)


def pull_back_to_matrix(
    backend: Backend, matrix: Array, fit: Results, bars: Results, unit: Array
) -> Array:
    """Returns the cotangent of the matrix whose nearest rotation is `fit`. A bad item gets 0."""
    usable = is_finite(fit["rotation"][..., 0, 0])
    matrix, fit = finite_or_zero((matrix, fit))
    size = maximum(namespace(matrix).max(abs(matrix), (-2, -1)), unit + 0.0)
    bar = through_rotation(backend, matrix.mT, size, fit, bars).mT
    if "score" in bars:
        bar = bar + fit["rotation"] * per_entry(bars["score"])
    return where_items(usable, bar, 0)


def _pull_back_rotation(backend: Backend, request: Request) -> Results:
    given, unit = request.operands, request.flags["unit"]
    fit = {name: given[name] for name in ("rotation", "quaternion") if name in given}
    bars = ending_in("_bar", given)
    return {"matrix_bar": pull_back_to_matrix(backend, given["matrix"], fit, bars, unit)}


_PULL_BACK_ROTATION = Signature(
    "pull_back_rotation",
    {"matrix": "DD", "rotation": "DD", "quaternion": "K"}
    | cotangents({"rotation": "DD", "quaternion": "K", "score": ""}),
    {"matrix_bar": "=matrix"},
    {"unit": None},
    optional=("quaternion",),
)
NEAREST_ROTATION: Kernel[Backend] = Kernel(
    Signature(
        "nearest_rotation",
        {"matrix": "DD"},
        {"quaternion": "Q", "rotation": "DD", "score": "", "gap": ""},
        cpp="tuned",
    ),
    _nearest_rotation,
    _differentiable_nearest_rotation,
    backward=Kernel(_PULL_BACK_ROTATION, _pull_back_rotation),
    saved=("rotation",),
).with_tangents()
EIGENSYSTEM: Kernel[Backend] = Kernel(
    Signature("eigensystem", {"matrix": "44"}, {"values": "4", "vector": "4"}, cpp="tuned"),
    _eigensystem,
    _differentiable_eigensystem,
)


def nearest_rotation(backend: Backend, matrix: Array, *wanted: str, unit: bool = False) -> Results:
    """Finds the rotation nearest a matrix: its "quaternion", "rotation", "score" or "gap".

    `unit` says that the matrix is a sum of terms of order 1, which sets its noise.
    """
    return backend.call(NEAREST_ROTATION, Request(Operands(matrix=matrix), {"unit": unit}, wanted))


def eigensystem(
    backend: Backend, matrix: Array, *wanted: str, unit: bool = False, lower: bool = True
) -> Results:
    """Finds the descending "values" or the top "vector" of symmetric 4×4 matrices.

    Without `lower`, only the top eigenpair has derivatives.
    """
    flags = {"unit": unit, "lower": lower}
    return backend.call(EIGENSYSTEM, Request(Operands(matrix=matrix), flags, wanted))


def nearest(backend: Backend, matrix: Array, result: str) -> Array:
    """This job gives one result of `nearest_rotation`, for a matrix of any real type."""
    return nearest_rotation(backend, backend.readable(matrix), result)[result]
