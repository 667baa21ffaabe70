"""Quaternions and profile matrices, on the lists of `linalg`."""

import functools
import itertools
import math
from collections.abc import Sequence

from quatjax._core import linalg
from quatjax._core.arrays import Array, is_single, may_have_derivatives, namespace, sqrt, where
from quatjax._core.linalg import CYCLIC, Matrix, Vector
from quatjax._core.stacked import linear


def canonical(quaternion: Vector) -> Vector:
    """Of q and -q, the one whose first component is not negative."""
    return linalg.scaled(quaternion, linalg.sign(quaternion[0]))


def leading(vector: Vector) -> Array:
    """Its first component that is not 0."""
    return functools.reduce(lambda later, x: where(x != 0, x, later), vector[::-1])


def without_sign(quaternion: Vector) -> Vector:
    """As `canonical`, but q and -q give the same at an exact half turn too."""
    return linalg.scaled(quaternion, linalg.sign(leading(quaternion)))


def conjugate(q: Vector) -> Vector:
    return [q[0], *(-x for x in q[1:])]


@linear
def left_matrix(q: Vector) -> Matrix:
    """The matrix of x -> q x."""
    w, x, y, z = q
    return [[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]]


@linear
def right_matrix(q: Vector) -> Matrix:
    """The matrix of x -> x q."""
    w, x, y, z = q
    return [[w, -x, -y, -z], [x, w, z, -y], [y, -z, w, x], [z, y, -x, w]]


def multiply(p: Vector, q: Vector) -> Vector:
    return linalg.matvec(left_matrix(p), q)


def divide(p: Vector, q: Vector) -> Vector:
    """p conj(q), which for unit quaternions turns q into p."""
    return linalg.matvec(linalg.transposed(right_matrix(q)), p)


def rotation_matrix(q: Vector) -> Matrix:
    """The rotation of a unit half-angle pair (2 numbers), quaternion (4) or quaternion pair (8)."""
    if len(q) == 2:
        cosine, sine = q[0] * q[0] - q[1] * q[1], 2 * q[0] * q[1]
        return [[cosine, -sine], [sine, cosine]]
    if len(q) == 8:
        return linalg.matmul(left_matrix(q[:4]), linalg.transposed(right_matrix(q[4:])))
    return _rotation_from_products(linalg.outer(q, q))


@linear
def _rotation_from_products(products: Matrix) -> Matrix:
    (ww, *wv), vv = products[0], [row[1:] for row in products[1:]]
    rotation = [[ww] * 3 for _ in range(3)]
    for i, j, k in CYCLIC:
        rotation[i][i] = (ww + vv[i][i]) - (vv[j][j] + vv[k][k])
        rotation[j][k] = 2 * (vv[j][k] - wv[i])
        rotation[k][j] = 2 * (vv[j][k] + wv[i])
    return rotation


def rotation_from_pair_products(products: Matrix) -> Matrix:
    """The 4D rotation of p and q from p qᵀ. This map is the transpose of `profile`."""
    units = [[float(i == j) for j in range(4)] for i in range(4)]
    rotation: Matrix = [[0] * 4 for _ in range(4)]
    for (a, p), (b, q) in itertools.product(enumerate(units), repeat=2):
        for i, row in enumerate(rotation_matrix(p + q)):
            (j,) = (j for j, sign in enumerate(row) if sign)
            rotation[i][j] = rotation[i][j] + products[a][b] * row[j]
    return rotation


def split(quaternion: Array, dimension: int) -> Vector:
    """The components of a rotation's quaternion; a 4D pair gives eight."""
    if dimension == 4:
        return [x for half in linalg.split_matrix(quaternion) for x in half]
    return linalg.split(quaternion)


def halves(q: Vector) -> list[Vector]:
    """The one quaternion of a 3D rotation, or the two of a 4D one."""
    return [q[i : i + 4] for i in range(0, len(q), 4)]


def join(q: Vector) -> Array:
    return linalg.join_matrix([q[:4], q[4:]]) if len(q) == 8 else linalg.join(q)


@linear
def profile(e: Matrix) -> Matrix:
    """The matrix M with tr(R(q) E) = q·M·q in 2D and 3D, and tr(R(p, q) E) = p·M·q in 4D."""
    if len(e) == 2:
        trace, twist = e[0][0] + e[1][1], e[0][1] - e[1][0]
        return [[trace, twist], [twist, -trace]]
    if len(e) == 4:
        m = linalg.shifted(profile([row[1:] for row in e[1:]]), e[0][0])
        for i, j, k in ((1, 2, 3), (2, 3, 1), (3, 1, 2)):
            odd, even = e[i][0] - e[0][i], e[i][0] + e[0][i]
            m[0][i], m[i][0] = m[0][i] + odd, m[i][0] - odd
            m[j][k], m[k][j] = m[j][k] - even, m[k][j] + even
        return m
    m = [[e[0][0] + e[1][1] + e[2][2]] * 4 for _ in range(4)]
    for i, j, k in CYCLIC:
        m[i + 1][i + 1] = e[i][i] - e[j][j] - e[k][k]
        m[0][i + 1] = m[i + 1][0] = e[j][k] - e[k][j]
        m[j + 1][k + 1] = m[k + 1][j + 1] = e[j][k] + e[k][j]
    return m


@linear
def unprofile(m: Matrix) -> Matrix:
    """The 3×3 E whose profile matrix is the traceless, symmetric part of the 4×4 `m`."""
    e = [[m[0][0]] * 3 for _ in range(3)]
    for i, j, k in CYCLIC:
        across, edge = m[j + 1][k + 1] + m[k + 1][j + 1], m[0][i + 1] + m[i + 1][0]
        e[i][i] = 0.25 * ((m[0][0] - m[j + 1][j + 1]) + (m[i + 1][i + 1] - m[k + 1][k + 1]))
        e[j][k], e[k][j] = 0.25 * (across + edge), 0.25 * (across - edge)
    return e


def _series_limit(like: Array) -> float:
    # Six terms are exact to rounding below this, and the closed forms' derivatives above it.
    return 0.02 if is_single(like) else 1e-3


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    result = namespace(x).full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def exp(v: Vector) -> Vector:
    """The exponential of the pure quaternion v, smooth at 0."""
    square = linalg.dot(v, v)
    small = square < _series_limit(square)
    near, angle = where(small, square, 0), sqrt(where(small, 1, square))
    cosine = _series(near, (1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320, -1 / 3628800))
    sinc = _series(near, (1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880, -1 / 39916800))
    xp = namespace(angle)
    cosine, sinc = linalg.select(small, [cosine, sinc], [xp.cos(angle), xp.sin(angle) / angle])
    return [cosine, *linalg.scaled(v, sinc)]


def log(q: Vector) -> Vector:
    """The vector part of the logarithm, smooth at the identity. It ignores the length of q."""
    w, v = q[0], q[1:]
    square = linalg.dot(v, v)
    # The axis of a negative real is arbitrary: take x.
    antipode = (square == 0) & (w < 0)
    if not may_have_derivatives(q):
        sine = sqrt(square)
        factor = where(square == 0, 1, namespace(w).arctan2(sine, w)) / where(square == 0, w, sine)
        return linalg.select(antipode, [math.pi, 0, 0], linalg.scaled(v, factor))
    small = (square < _series_limit(square) * w * w) & (w > 0)
    sine, cosine = sqrt(where(small | antipode, 1, square)), where(small, w, 1)
    tangent_square = where(small, square, 0) / (cosine * cosine)
    near = _series(tangent_square, (1, -1 / 3, 1 / 5, -1 / 7, 1 / 9, -1 / 11)) / cosine
    factor = where(small, near, namespace(w).arctan2(sine, w) / sine)
    return linalg.select(antipode, [math.pi, 0, 0], linalg.scaled(v, factor))


def square_arc(q: Vector) -> Array:
    """The square of its logarithm's length."""
    if may_have_derivatives(q):
        return linalg.dot(arc := log(q), arc)
    return namespace(q[0]).arctan2(sqrt(linalg.dot(q[1:], q[1:])), q[0]) ** 2


def slope_of_square_arc(q: Vector) -> Vector:
    """For a unit quaternion. Written out, it leaves far less to store."""
    arc = log(q)
    return linalg.scaled([-linalg.dot(arc, q[1:]), *linalg.scaled(arc, q[0])], 2)


def rotation_vector(q: Vector) -> Vector:
    """Axis times angle, with the angle in [0, π]."""
    return linalg.scaled(log(canonical(q)), 2)


def turned(q: Vector, rotation: Vector) -> Vector:
    """q followed by a turn about the rotation vector."""
    return multiply(exp(linalg.scaled(rotation, 0.5)), q)


def slerp(p: Vector, q: Vector, t: Array) -> Vector:
    return turned(p, linalg.scaled(rotation_vector(divide(q, p)), t))
