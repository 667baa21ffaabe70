"""Quaternions and profile matrices, on the lists of `linalg`.

Here and in `_modes`, "the paper" is A. J. Hanson, "The Quaternion-Based Spatial Coordinate and
Orientation Frame Alignment Problems". A quaternion is [w, x, y, z]. A 4D rotation is a pair of
them in one list of eight, and a 2D rotation is the cosine and the sine of half its angle.
"""

import functools
import itertools
import math
from collections.abc import Sequence

from quatjax._math import linalg
from quatjax._math.arrays import Array, is_single, may_have_derivatives, namespace, sqrt, where
from quatjax._math.linalg import CYCLIC, Matrix, Vector
from quatjax._math.stacked import linear


def canonical(quaternion: Vector) -> Vector:
    """Chooses between q and -q, so that the first component is not negative."""
    return linalg.scaled(quaternion, linalg.sign(quaternion[0]))


def leading(vector: Vector) -> Array:
    """Returns the first component that is not 0."""
    return functools.reduce(lambda later, x: where(x != 0, x, later), vector[::-1])


def without_sign(quaternion: Vector) -> Vector:
    """Works as `canonical`, but q and -q give the same at an exact half turn too."""
    return linalg.scaled(quaternion, linalg.sign(leading(quaternion)))


def conjugate(q: Vector) -> Vector:
    return [q[0], *(-x for x in q[1:])]


@linear
def left_matrix(q: Vector) -> Matrix:
    """Returns the matrix Q(q) of x -> q x (equation 1)."""
    w, x, y, z = q
    return [[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]]


@linear
def right_matrix(q: Vector) -> Matrix:
    """Returns the matrix of x -> x q (supplement, section 1)."""
    w, x, y, z = q
    return [[w, -x, -y, -z], [x, w, z, -y], [y, -z, w, x], [z, y, -x, w]]


def multiply(p: Vector, q: Vector) -> Vector:
    """Computes the Hamilton product p q = Q(p) q (equation 1)."""
    return linalg.matvec(left_matrix(p), q)


def divide(p: Vector, q: Vector) -> Vector:
    """Computes p conj(q), which for unit quaternions is the rotation from q to p."""
    return linalg.matvec(linalg.transposed(right_matrix(q)), p)


def rotation_matrix(q: Vector) -> Matrix:
    """Returns the rotation matrix of a unit half-angle pair, quaternion or pair of quaternions.

    In 3D it is the matrix of x -> q x conj(q) (equations 4 and 5), and in 4D that of
    x -> p x conj(q) (supplement, section 1). Appendix B has the 2D form.
    """
    if len(q) == 2:
        cosine, sine = q[0] * q[0] - q[1] * q[1], 2 * q[0] * q[1]
        return [[cosine, -sine], [sine, cosine]]
    if len(q) == 8:
        return linalg.matmul(left_matrix(q[:4]), linalg.transposed(right_matrix(q[4:])))
    return _rotation_from_products(linalg.outer(q, q))


@linear
def _rotation_from_products(products: Matrix) -> Matrix:
    """R_ij = δ_ij (w² - v²) + 2 v_i v_j - 2 ε_ijk w v_k is linear in q qᵀ (equation 5)."""
    (ww, *wv), vv = products[0], [row[1:] for row in products[1:]]
    rotation = [[ww] * 3 for _ in range(3)]
    for i, j, k in CYCLIC:
        rotation[i][i] = (ww + vv[i][i]) - (vv[j][j] + vv[k][k])
        rotation[j][k] = 2 * (vv[j][k] - wv[i])
        rotation[k][j] = 2 * (vv[j][k] + wv[i])
    return rotation


def rotation_from_pair_products(products: Matrix) -> Matrix:
    """Builds the 4D rotation R(p, q) from p qᵀ. This linear map is the transpose of `profile`."""
    units = [[float(i == j) for j in range(4)] for i in range(4)]
    rotation: Matrix = [[0] * 4 for _ in range(4)]
    for (a, p), (b, q) in itertools.product(enumerate(units), repeat=2):
        for i, row in enumerate(rotation_matrix(p + q)):
            (j,) = (j for j, sign in enumerate(row) if sign)
            rotation[i][j] = rotation[i][j] + products[a][b] * row[j]
    return rotation


def split(quaternion: Array, dimension: int) -> Vector:
    """Lists the components of a rotation's quaternion. A 4D pair gives eight."""
    if dimension == 4:
        return [x for half in linalg.split_matrix(quaternion) for x in half]
    return linalg.split(quaternion)


def halves(q: Vector) -> list[Vector]:
    """Lists the one quaternion of a 3D rotation, or the two of a 4D one."""
    return [q[i : i + 4] for i in range(0, len(q), 4)]


def join(q: Vector) -> Array:
    return linalg.join_matrix([q[:4], q[4:]]) if len(q) == 8 else linalg.join(q)


@linear
def profile(e: Matrix) -> Matrix:
    """Builds the profile matrix M of a cross-covariance E.

    In 3D, tr(R(q) E) = q·M·q (equations 12 and 13), and 2D is its limit (supplement, section 5).
    In 4D, tr(R(p, q) E) = p·M·q, and M is not symmetric (supplement, section 2.2).
    """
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
    """Inverts equation 13: M(E) is the traceless, symmetric part of the 4×4 matrix `m`."""
    e = [[m[0][0]] * 3 for _ in range(3)]
    for i, j, k in CYCLIC:
        across, edge = m[j + 1][k + 1] + m[k + 1][j + 1], m[0][i + 1] + m[i + 1][0]
        e[i][i] = 0.25 * ((m[0][0] - m[j + 1][j + 1]) + (m[i + 1][i + 1] - m[k + 1][k + 1]))
        e[j][k], e[k][j] = 0.25 * (across + edge), 0.25 * (across - edge)
    return e


def _series_limit(like: Array) -> float:
    # Below this, six terms of a series are exact to rounding. Above it, the derivatives of the
    # closed forms are.
    return 0.02 if is_single(like) else 1e-3


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    result = namespace(x).full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def exp(v: Vector) -> Vector:
    """Computes exp(v) = (cos |v|, v sin |v| / |v|), which is smooth at 0 (equation 7)."""
    square = linalg.dot(v, v)
    small = square < _series_limit(square)
    near, angle = where(small, square, 0), sqrt(where(small, 1, square))
    cosine = _series(near, (1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320, -1 / 3628800))
    sinc = _series(near, (1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880, -1 / 39916800))
    xp = namespace(angle)
    cosine, sinc = linalg.select(small, [cosine, sinc], [xp.cos(angle), xp.sin(angle) / angle])
    return [cosine, *linalg.scaled(v, sinc)]


def _is_antipode(q: Vector) -> Array:
    return (linalg.dot(q[1:], q[1:]) == 0) & (q[0] < 0)


def arc_over_sine(q: Vector) -> Array:
    """Computes arctan2(|v|, w) / |v| for q = (w, v), which is smooth at the identity."""
    w, v = q[0], q[1:]
    square = linalg.dot(v, v)
    if not may_have_derivatives(q):
        sine = sqrt(square)
        return where(square == 0, 1, namespace(w).arctan2(sine, w)) / where(square == 0, w, sine)
    small = (square < _series_limit(square) * w * w) & (w > 0)
    sine, cosine = sqrt(where(small | _is_antipode(q), 1, square)), where(small, w, 1)
    tangent_square = where(small, square, 0) / (cosine * cosine)
    near = _series(tangent_square, (1, -1 / 3, 1 / 5, -1 / 7, 1 / 9, -1 / 11)) / cosine
    return where(small, near, namespace(w).arctan2(sine, w) / sine)


def log(q: Vector) -> Vector:
    """Computes log(w, v) = v arctan2(|v|, w) / |v|.

    That is the vector part of the logarithm, and does not depend on the length of q.
    """
    # A negative real number has no axis of its own, so it gets the x axis.
    return linalg.select(_is_antipode(q), [math.pi, 0, 0], linalg.scaled(q[1:], arc_over_sine(q)))


def square_arc(q: Vector) -> Array:
    """Computes |log q|², the square of the arc from 1 to q on the quaternion sphere."""
    if may_have_derivatives(q):
        return linalg.dot(arc := log(q), arc)
    return namespace(q[0]).arctan2(sqrt(linalg.dot(q[1:], q[1:])), q[0]) ** 2


def arc_factors(cosine: Array, square_sine: Array) -> tuple[Array, Array]:
    """Computes φ / sin φ and (1 - φ cot φ) / sin² φ for an acute angle. Both are smooth at 0."""
    small = square_sine < _series_limit(square_sine)
    near, far = where(small, square_sine, 0), where(small, 1, square_sine)
    sine = sqrt(far)
    ratio = namespace(sine).arctan2(sine, cosine) / sine
    series = (
        _series(near, (1, 1 / 6, 3 / 40, 5 / 112, 35 / 1152, 63 / 2816)),
        _series(near, (1 / 3, 2 / 15, 8 / 105, 16 / 315, 128 / 3465, 256 / 9009)),
    )
    return where(small, series[0], ratio), where(small, series[1], (1 - ratio * cosine) / far)


def slope_of_square_arc(q: Vector) -> Vector:
    """Returns the gradient of `square_arc` on the unit sphere. Autodiff would store far more."""
    arc = log(q)
    return linalg.scaled([-linalg.dot(arc, q[1:]), *linalg.scaled(arc, q[0])], 2)


def rotation_vector(q: Vector) -> Vector:
    """Returns the axis times the angle, 2 log q, with the angle in [0, π]."""
    return linalg.scaled(log(canonical(q)), 2)


def turned(q: Vector, rotation: Vector) -> Vector:
    """Computes exp(rotation / 2) q, which is q followed by a turn about the rotation vector."""
    return multiply(exp(linalg.scaled(rotation, 0.5)), q)


def slerp(p: Vector, q: Vector, t: Array) -> Vector:
    """Computes (q conj(p))^t p. That equals equation 8, and is also smooth where p = q."""
    return turned(p, linalg.scaled(rotation_vector(divide(q, p)), t))
