"""The first derivative of the best rotation, written out as a backward pass.

E is the matrix that was solved, and S = R E is symmetric. A name that ends in _bar is a cotangent.
"""

import itertools

from quatjax._core import implicit, linalg, quaternions
from quatjax._core.arrays import (
    Array,
    finite_or_zero,
    is_finite,
    maximum,
    namespace,
    stop_gradient,
    tiny,
    where_items,
)
from quatjax._core.backend import Backend
from quatjax._core.linalg import CYCLIC, Matrix, Vector
from quatjax._core.problem import Results
from quatjax._core.stacked import linear


def _product(a: Array, b: Array) -> Array:
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def per_entry(number: Array) -> Array:
    return number[..., None, None]


# The planes that a rotation can turn in, each from its second axis to its first.
_PLANES = {2: [(1, 0)], 3: [(k, j) for _, j, k in CYCLIC]}
_PLANES[4] = [(k, j) for j, k in itertools.combinations(range(4), 2)]


@linear
def _torque_of(product: Matrix) -> Vector:
    return [product[k][j] - product[j][k] for k, j in _PLANES[len(product)]]


@linear
def _turn_by(angles: Vector) -> Matrix:
    dimension = next(d for d, planes in _PLANES.items() if len(planes) == len(angles))
    turn = [[0 * angles[0]] * dimension for _ in range(dimension)]
    for (k, j), angle in zip(_PLANES[dimension], angles):
        turn[k][j], turn[j][k] = angle, -angle
    return turn


@linear
def _hessian(s: Matrix) -> Matrix:
    """How the torque answers a turn, for the symmetric part of S. In 3D it is 2 (tr(S) I - S)."""
    twice = [linalg.add(row, column) for row, column in zip(s, linalg.transposed(s))]
    count = range(len(_PLANES[len(s)]))
    turns = (_turn_by([float(a == b) for a in count]) for b in count)
    return [_torque_of(linalg.matmul(turn, twice)) for turn in turns]


@linear
def _torque_of_pair(halves: Vector) -> Vector:
    """In 4D, from the torques that turn the left and the right quaternion."""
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


def through_rotation(backend: Backend, e: Array, size: Array, fit: Results, bars: Results) -> Array:
    """E's cotangent, from the rotation's and the quaternion's. R turns so that S stays symmetric.

    `size` is that of the terms that were summed into E, which sets its noise.
    """
    rotation, size = fit["rotation"], per_entry(stop_gradient(maximum(size, tiny(size))))
    product = _product(bars["rotation"], rotation.mT) if "rotation" in bars else 0 * rotation
    torque = _torque_of(linalg.split_matrix(product))
    if "quaternion" in bars:
        torque = linalg.add(torque, _torque_of_quaternion(fit["quaternion"], bars["quaternion"]))
    hessian = _hessian(linalg.split_matrix(_product(rotation, e / size)))
    turn = _turn_by(_balancing_angles(backend, hessian, torque))
    return _product(rotation.mT, linalg.join_matrix(turn)) * (-2 / size)


def nearest_rotation(
    backend: Backend, matrix: Array, fit: Results, bars: Results, unit: Array
) -> Array:
    """The matrix's cotangent. It is the transpose of a cross-covariance."""
    usable = is_finite(fit["rotation"][..., 0, 0])
    matrix, fit = finite_or_zero((matrix, fit))
    size = maximum(namespace(matrix).max(abs(matrix), (-2, -1)), unit + 0.0)
    bar = through_rotation(backend, matrix.mT, size, fit, bars).mT
    if "score" in bars:
        bar = bar + fit["rotation"] * per_entry(bars["score"])
    return where_items(usable, bar, 0)
