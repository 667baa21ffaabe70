"""Quaternion algebra on arrays of shape `(..., 4)`: scalar first, with the Hamilton product.

Leading axes broadcast. Functions that read a quaternion as a rotation normalise it first, and give
NaN for a zero quaternion. A 4D rotation is a pair `(..., 2, 4)` that maps x to `p x conj(q)`.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from quatjax._backends.jax.handover import launch
from quatjax._backends.routes import NO_HINTS, TO_JAX
from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    ArrayLike,
    working_dtype,
)
from quatjax._core.checks import options, shapes
from quatjax._modes import solve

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

_QUATERNION, _VECTOR = (4,), (3,)


def _on_components(
    function: Callable[..., Array | list], **forms: tuple[int, ...]
) -> Callable[..., Array]:
    """Turns a function of component lists into a checked and compiled one of arrays."""

    @jax.jit
    def compiled(*arrays: Array) -> Array:
        dtype = working_dtype(*(x for x, form in zip(arrays, forms.values()) if form))
        rank = max(x.ndim - len(form) for x, form in zip(arrays, forms.values()))
        parts = []
        for x, form in zip(arrays, forms.values()):
            x = jnp.expand_dims(x.astype(dtype), range(rank + len(form) - x.ndim))
            parts.append(quaternions.split(x, 2 + len(form)) if form else x)
        result = function(*parts)
        if not isinstance(result, list):
            return result
        return linalg.join_matrix(result) if isinstance(result[0], list) else linalg.join(result)

    return lambda *values: launch(compiled, *shapes.broadcastable(forms, values))


def _angle(p: linalg.Vector, q: linalg.Vector) -> Array:
    turn = quaternions.divide(linalg.direction(p), linalg.direction(q))
    return 2 * jnp.arctan2(linalg.safe_sqrt(linalg.dot(turn[1:], turn[1:])), jnp.abs(turn[0]))


def _exp(q: linalg.Vector) -> linalg.Vector:
    return linalg.scaled(quaternions.exp(q[1:]), jnp.exp(q[0]))


def _log(q: linalg.Vector) -> linalg.Vector:
    unit = linalg.direction(q)
    return [jnp.log(linalg.dot(q, unit)), *quaternions.log(unit)]


def _matrix(q: linalg.Vector) -> linalg.Matrix:
    return quaternions.rotation_matrix(
        [x for half in quaternions.halves(q) for x in linalg.direction(half)]
    )


_multiply = _on_components(quaternions.multiply, p=_QUATERNION, q=_QUATERNION)
_conjugate = _on_components(quaternions.conjugate, q=_QUATERNION)
_rotate = _on_components(lambda q, v: linalg.matvec(_matrix(q), v), q=_QUATERNION, vectors=_VECTOR)
_to_matrix = _on_components(_matrix, q=_QUATERNION)
_pair_to_matrix = _on_components(_matrix, pair=(2, 4))
_exp_of_pure = _on_components(quaternions.exp, q=_VECTOR)
_exp_of_any = _on_components(_exp, q=_QUATERNION)
_log_of_any = _on_components(_log, q=_QUATERNION)
_from_rotvec = _on_components(lambda v: quaternions.exp(linalg.scaled(v, 0.5)), rotvec=_VECTOR)
_to_rotvec = _on_components(
    lambda q: quaternions.rotation_vector(linalg.direction(q)), q=_QUATERNION
)
_slerp = _on_components(
    lambda p, q, t: quaternions.slerp(linalg.direction(p), linalg.direction(q), t),
    p=_QUATERNION,
    q=_QUATERNION,
    t=(),
)
_angle_between = _on_components(_angle, p=_QUATERNION, q=_QUATERNION)
_chord = _on_components(lambda p, q: 2 * jnp.sin(_angle(p, q) / 4), p=_QUATERNION, q=_QUATERNION)
_to_xyzw = _on_components(lambda q: q[1:] + q[:1], q=_QUATERNION)
_from_xyzw = _on_components(lambda q: q[3:] + q[:3], xyzw=_QUATERNION)


def multiply(p: ArrayLike, q: ArrayLike) -> Array:
    """The product `p q`, `(..., 4)`: the rotation q followed by p.

    >>> print(qj.quaternion.multiply([0, 1, 0, 0], [0, 0, 1, 0]))
    [0. 0. 0. 1.]
    """
    return _multiply(p, q)


def conjugate(q: ArrayLike) -> Array:
    """`(w, -x, -y, -z)`, the inverse of a unit quaternion.

    >>> print(qj.quaternion.conjugate([1, 2, 3, 4]))
    [ 1. -2. -3. -4.]
    """
    return _conjugate(q)


def rotate(q: ArrayLike, vectors: ArrayLike) -> Array:
    """Turns `(..., 3)` vectors by the rotations `(..., 4)`.

    >>> print(qj.quaternion.rotate([0, 0, 0, 1], [1, 2, 3]))
    [-1. -2.  3.]
    """
    return _rotate(q, vectors)


def to_matrix(q: ArrayLike) -> Array:
    """The rotation matrices `(..., 3, 3)`, which act on column vectors.

    >>> print(qj.quaternion.to_matrix([0, 0, 0, 1]).diagonal())
    [-1. -1.  1.]
    """
    return _to_matrix(q)


def from_matrix(matrix: ArrayLike) -> Array:
    """The quaternion, with w >= 0, of the proper rotation nearest each `(..., 3, 3)` matrix.

    This is Bar-Itzhack's method, so the matrix may be noisy or a half turn.

    >>> print(qj.quaternion.from_matrix(np.diag([1.1, -0.9, -1.0])).round(3) + 0)
    [0. 1. 0. 0.]
    """
    return TO_JAX.run(
        solve.nearest, NO_HINTS, shapes.shaped("matrix", matrix, (3, 3)), result="quaternion"
    )


def pair_to_matrix(pair: ArrayLike) -> Array:
    """The 4D rotation matrices `(..., 4, 4)` of x -> p x conj(q), from pairs `(..., 2, 4)`.

    >>> print(qj.quaternion.pair_to_matrix([[1, 0, 0, 0], [-1, 0, 0, 0]]).diagonal())
    [-1. -1. -1. -1.]
    """
    return _pair_to_matrix(pair)


def pair_from_matrix(matrix: ArrayLike) -> Array:
    """The pair `(..., 2, 4)` of the proper rotation nearest each `(..., 4, 4)` matrix.

    (p, q) and (-p, -q) are the same rotation; the one returned has p[0] >= 0.

    >>> print(qj.quaternion.pair_from_matrix(-np.eye(4)).round(3) + 0)
    [[ 1.  0.  0.  0.]
     [-1.  0.  0.  0.]]
    """
    return TO_JAX.run(
        solve.nearest, NO_HINTS, shapes.shaped("matrix", matrix, (4, 4)), result="quaternion"
    )


def exp(q: ArrayLike) -> Array:
    """The exponential `(..., 4)` of quaternions `(..., 4)`, or of pure ones given as `(..., 3)`.

    It turns by twice the length of the vector part; `from_rotvec` turns by that length.

    >>> print(qj.quaternion.exp([0, 0, 0, np.pi / 4]).round(3))
    [0.707 0.    0.    0.707]
    """
    q = shapes.shaped("q", q, _QUATERNION, _VECTOR)
    return _exp_of_pure(q) if q.shape[-1] == 3 else _exp_of_any(q)


def log(q: ArrayLike) -> Array:
    """The logarithm `(..., 4)`, which `exp` undoes. Its scalar part is 0 for a unit quaternion.

    >>> print(qj.quaternion.log([0, 0, 0, 1]).round(3))
    [0.    0.    0.    1.571]
    """
    return _log_of_any(q)


def from_rotvec(rotvec: ArrayLike) -> Array:
    """The quaternions of `(..., 3)` rotation vectors: axis times angle in radians.

    >>> print(qj.quaternion.from_rotvec([0, 0, np.pi / 2]).round(3))
    [0.707 0.    0.    0.707]
    """
    return _from_rotvec(rotvec)


def to_rotvec(q: ArrayLike) -> Array:
    """The `(..., 3)` rotation vectors: axis times an angle from 0 to π.

    >>> print(qj.quaternion.to_rotvec([1, 0, 0, 1]).round(3))
    [0.    0.    1.571]
    """
    return _to_rotvec(q)


def slerp(p: ArrayLike, q: ArrayLike, t: ArrayLike) -> Array:
    """The rotation a fraction `t` of the shorter way from p to q. `t` has the batch shape.

    >>> print(qj.quaternion.slerp([1, 0, 0, 0], [1, 0, 0, 1], 0.5).round(3))
    [0.924 0.    0.    0.383]
    """
    return _slerp(p, q, t)


def angle(p: ArrayLike, q: ArrayLike = (1, 0, 0, 0)) -> Array:
    """The angle of the rotation between p and q, from 0 to π, whatever their signs.

    >>> print(f"{qj.quaternion.angle([1, 0, 0, 1], [-1, 0, 0, 0]):.3f}")
    1.571
    """
    return _angle_between(p, q)


def chord(p: ArrayLike, q: ArrayLike = (1, 0, 0, 0)) -> Array:
    """The smaller of ‖p - q‖ and ‖p + q‖ for the normalised quaternions, from 0 to √2.

    >>> print(f"{qj.quaternion.chord([1, 0, 0, 0], [0, 1, 0, 0]):.3f}")
    1.414
    """
    return _chord(p, q)


def random(
    key: Array, shape: int | Sequence[int] = (), dtype: jax.typing.DTypeLike = float
) -> Array:
    """Uniformly distributed rotations `(*shape, 4)`, with w >= 0, from a JAX random key.

    >>> qj.quaternion.random(jax.random.key(0), (5, 2)).shape
    (5, 2, 4)
    """
    lengths = [
        options.count("shape", n, 0) for n in (shape if isinstance(shape, Sequence) else [shape])
    ]
    return linalg.join(
        quaternions.canonical(
            linalg.normalized(linalg.split(jax.random.normal(key, (*lengths, 4), dtype)))
        )
    )


def to_xyzw(q: ArrayLike) -> Array:
    """Reorders `(..., 4)` to scalar last, as SciPy and RoMa store it.

    >>> print(qj.quaternion.to_xyzw([1, 2, 3, 4]))
    [2. 3. 4. 1.]
    """
    return _to_xyzw(q)


def from_xyzw(xyzw: ArrayLike) -> Array:
    """Reorders `(..., 4)` from scalar last to scalar first.

    >>> print(qj.quaternion.from_xyzw([2, 3, 4, 1]))
    [1. 2. 3. 4.]
    """
    return _from_xyzw(xyzw)
