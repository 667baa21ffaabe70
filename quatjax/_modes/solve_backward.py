"""The first derivative of the best rotation, written out as a backward pass, in 2D and 3D.

E is the matrix that was solved, and S = R E is symmetric. A name that ends in _bar is a cotangent.
"""

from quatjax._core import implicit, linalg
from quatjax._core.arrays import (
    Array,
    finite_or_zero,
    is_finite,
    maximum,
    namespace,
    tiny,
    where_items,
)
from quatjax._core.linalg import CYCLIC, Matrix, Vector
from quatjax._core.problem import Results
from quatjax._core.stacked import linear


def _product(a: Array, b: Array) -> Array:
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def per_entry(number: Array) -> Array:
    return number[..., None, None]


@linear
def _torque_of(product: Matrix) -> Vector:
    planes = [(k, j) for _, j, k in CYCLIC] if len(product) == 3 else [(1, 0)]
    return [product[k][j] - product[j][k] for k, j in planes]


@linear
def _turn_by(angles: Vector) -> Matrix:
    x, y, z = angles if len(angles) == 3 else [0 * angles[0]] * 2 + angles
    turn = [[0 * z, -z, y], [z, 0 * z, -x], [-y, x, 0 * z]]
    return turn if len(angles) == 3 else [row[:2] for row in turn[:2]]


@linear
def _hessian(s: Matrix) -> Matrix:
    """2 (tr(S) I - S), for the symmetric part of S."""
    size, trace = range(len(s)), 2 * linalg.total(linalg.diagonal(s))
    if len(s) == 2:
        return [[trace]]
    return linalg.shifted([[-(s[i][j] + s[j][i]) for j in size] for i in size], trace)


def through_rotation(e: Array, size: Array, fit: Results, bars: Results) -> Array:
    """E's cotangent, from the rotation's and the quaternion's. R turns so that S stays symmetric.

    `size` is that of the terms that were summed into E, which sets its noise.
    """
    rotation, size = fit["rotation"], per_entry(maximum(size, tiny(size)))
    product = _product(bars["rotation"], rotation.mT) if "rotation" in bars else 0 * rotation
    torque = _torque_of(linalg.split_matrix(product))
    if "quaternion" in bars:
        axes = implicit.turning_directions(linalg.split(fit["quaternion"]))
        torque = linalg.add(torque, linalg.matvec(axes, linalg.split(bars["quaternion"] / 2)))
    hessian = _hessian(linalg.split_matrix(_product(rotation, e / size)))
    turn = _turn_by(linalg.matvec(implicit.pseudo_inverse(hessian), torque))
    return _product(rotation.mT, linalg.join_matrix(turn)) * (-2 / size)


def nearest_rotation(matrix: Array, fit: Results, bars: Results, unit: bool) -> Array:
    """The matrix's cotangent. It is the transpose of a cross-covariance."""
    usable = is_finite(fit["rotation"][..., 0, 0])
    matrix, fit = finite_or_zero((matrix, fit))
    size = maximum(namespace(matrix).max(abs(matrix), (-2, -1)), float(unit))
    bar = through_rotation(matrix.mT, size, fit, bars).mT
    if "score" in bars:
        bar = bar + fit["rotation"] * per_entry(bars["score"])
    return where_items(usable, bar, 0)
