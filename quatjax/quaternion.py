"""Quaternion algebra on arrays of shape `(..., 4)`: scalar first, with the Hamilton product.

Leading axes broadcast. Functions that read a quaternion as a rotation normalise it first, and give
NaN for a zero quaternion. A 4D rotation is a pair `(..., 2, 4)` that maps x to `p x conj(q)`.

The results are JAX arrays, so without `jax_enable_x64` float64 is rounded, with a warning.
`quatjax.numpy.quaternion` and `quatjax.torch.quaternion` have the same functions, and keep it.
"""

from collections.abc import Sequence

import jax
from jax import Array

from quatjax import _quaternion
from quatjax._backends.routes import TO_JAX
from quatjax._core import rounding
from quatjax._core.arrays import ArrayLike

__all__ = [
    "angle",
    "chord",
    "conjugate",
    "exp",
    "from_matrix",
    "from_rotvec",
    "from_xyzw",
    "log",
    "multiply",
    "pair_from_matrix",
    "pair_to_matrix",
    "random",
    "rotate",
    "slerp",
    "to_matrix",
    "to_rotvec",
    "to_xyzw",
]

_ALGEBRA = _quaternion.Algebra[Array](TO_JAX, rounding.warn_about_quaternions)


def multiply(p: ArrayLike, q: ArrayLike) -> Array:
    """The product `p q`, `(..., 4)`: the rotation q followed by p.

    >>> print(qj.quaternion.multiply([0, 1, 0, 0], [0, 0, 1, 0]))
    [0. 0. 0. 1.]
    """
    return _ALGEBRA.multiply(p, q)


def conjugate(q: ArrayLike) -> Array:
    """`(w, -x, -y, -z)`, the inverse of a unit quaternion.

    >>> print(qj.quaternion.conjugate([1, 2, 3, 4]))
    [ 1. -2. -3. -4.]
    """
    return _ALGEBRA.conjugate(q)


def rotate(q: ArrayLike, vectors: ArrayLike) -> Array:
    """Turns `(..., 3)` vectors by the rotations `(..., 4)`.

    >>> print(qj.quaternion.rotate([0, 0, 0, 1], [1, 2, 3]))
    [-1. -2.  3.]
    """
    return _ALGEBRA.rotate(q, vectors)


def to_matrix(q: ArrayLike) -> Array:
    """The rotation matrices `(..., 3, 3)`, which act on column vectors.

    >>> print(qj.quaternion.to_matrix([0, 0, 0, 1]).diagonal())
    [-1. -1.  1.]
    """
    return _ALGEBRA.to_matrix(q)


def from_matrix(matrix: ArrayLike) -> Array:
    """The quaternion, with w >= 0, of the proper rotation nearest each `(..., 3, 3)` matrix.

    This is Bar-Itzhack's method, so the matrix may be noisy or a half turn.

    >>> print(qj.quaternion.from_matrix(np.diag([1.1, -0.9, -1.0])).round(3) + 0)
    [0. 1. 0. 0.]
    """
    return _ALGEBRA.from_matrix(matrix)


def pair_to_matrix(pair: ArrayLike) -> Array:
    """The 4D rotation matrices `(..., 4, 4)` of x -> p x conj(q), from pairs `(..., 2, 4)`.

    >>> print(qj.quaternion.pair_to_matrix([[1, 0, 0, 0], [-1, 0, 0, 0]]).diagonal())
    [-1. -1. -1. -1.]
    """
    return _ALGEBRA.pair_to_matrix(pair)


def pair_from_matrix(matrix: ArrayLike) -> Array:
    """The pair `(..., 2, 4)` of the proper rotation nearest each `(..., 4, 4)` matrix.

    (p, q) and (-p, -q) are the same rotation; the one returned has p[0] >= 0.

    >>> print(qj.quaternion.pair_from_matrix(-np.eye(4)).round(3) + 0)
    [[ 1.  0.  0.  0.]
     [-1.  0.  0.  0.]]
    """
    return _ALGEBRA.pair_from_matrix(matrix)


def exp(q: ArrayLike) -> Array:
    """The exponential `(..., 4)` of quaternions `(..., 4)`, or of pure ones given as `(..., 3)`.

    It turns by twice the length of the vector part; `from_rotvec` turns by that length.

    >>> print(qj.quaternion.exp([0, 0, 0, np.pi / 4]).round(3))
    [0.707 0.    0.    0.707]
    """
    return _ALGEBRA.exp(q)


def log(q: ArrayLike) -> Array:
    """The logarithm `(..., 4)`, which `exp` undoes. Its scalar part is 0 for a unit quaternion.

    >>> print(qj.quaternion.log([0, 0, 0, 1]).round(3))
    [0.    0.    0.    1.571]
    """
    return _ALGEBRA.log(q)


def from_rotvec(rotvec: ArrayLike) -> Array:
    """The quaternions of `(..., 3)` rotation vectors: axis times angle in radians.

    >>> print(qj.quaternion.from_rotvec([0, 0, np.pi / 2]).round(3))
    [0.707 0.    0.    0.707]
    """
    return _ALGEBRA.from_rotvec(rotvec)


def to_rotvec(q: ArrayLike) -> Array:
    """The `(..., 3)` rotation vectors: axis times an angle from 0 to π.

    >>> print(qj.quaternion.to_rotvec([1, 0, 0, 1]).round(3))
    [0.    0.    1.571]
    """
    return _ALGEBRA.to_rotvec(q)


def slerp(p: ArrayLike, q: ArrayLike, t: ArrayLike) -> Array:
    """The rotation a fraction `t` of the shorter way from p to q. `t` has the batch shape.

    >>> print(qj.quaternion.slerp([1, 0, 0, 0], [1, 0, 0, 1], 0.5).round(3))
    [0.924 0.    0.    0.383]
    """
    return _ALGEBRA.slerp(p, q, t)


def angle(p: ArrayLike, q: ArrayLike = (1, 0, 0, 0)) -> Array:
    """The angle of the rotation between p and q, from 0 to π, whatever their signs.

    >>> print(f"{qj.quaternion.angle([1, 0, 0, 1], [-1, 0, 0, 0]):.3f}")
    1.571
    """
    return _ALGEBRA.angle(p, q)


def chord(p: ArrayLike, q: ArrayLike = (1, 0, 0, 0)) -> Array:
    """The smaller of ‖p - q‖ and ‖p + q‖ for the normalised quaternions, from 0 to √2.

    >>> print(f"{qj.quaternion.chord([1, 0, 0, 0], [0, 1, 0, 0]):.3f}")
    1.414
    """
    return _ALGEBRA.chord(p, q)


def random(
    key: Array, shape: int | Sequence[int] = (), dtype: jax.typing.DTypeLike = float
) -> Array:
    """Uniformly distributed rotations `(*shape, 4)`, with w >= 0, from a JAX random key.

    >>> qj.quaternion.random(jax.random.key(0), (5, 2)).shape
    (5, 2, 4)
    """
    return _quaternion.uniform(jax.random.normal(key, _quaternion.shape_of_random(shape), dtype))


def to_xyzw(q: ArrayLike) -> Array:
    """Reorders `(..., 4)` to scalar last, as SciPy and RoMa store it.

    >>> print(qj.quaternion.to_xyzw([1, 2, 3, 4]))
    [2. 3. 4. 1.]
    """
    return _ALGEBRA.to_xyzw(q)


def from_xyzw(xyzw: ArrayLike) -> Array:
    """Reorders `(..., 4)` from scalar last to scalar first.

    >>> print(qj.quaternion.from_xyzw([2, 3, 4, 1]))
    [1. 2. 3. 4.]
    """
    return _ALGEBRA.from_xyzw(xyzw)
