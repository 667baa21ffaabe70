"""Quaternion algebra on arrays of shape `(..., 4)`: scalar first, with the Hamilton product.

Leading axes broadcast. Functions that read a quaternion as a rotation normalise it first, and give
NaN for a zero quaternion. A 4D rotation is a pair `(..., 2, 4)` that maps x to `p x conj(q)`.

The results are JAX arrays, so without `jax_enable_x64` float64 is rounded, with a warning.
`quatjax.numpy.quaternion` and `quatjax.torch.quaternion` have the same functions, and keep it.
"""

from collections.abc import Sequence

import jax
from jax import Array

from quatjax._backends.routes import TO_JAX
from quatjax._checks import rounding
from quatjax._signatures.publishing import Publisher
from quatjax._signatures.quaternion import Algebra, shape_of_random, uniform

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

_ALGEBRA, _publish = Algebra[Array](TO_JAX, rounding.warn_about_quaternions), Publisher(__name__)
angle = _publish(_ALGEBRA.angle)
chord = _publish(_ALGEBRA.chord)
conjugate = _publish(_ALGEBRA.conjugate)
exp = _publish(_ALGEBRA.exp)
from_matrix = _publish(_ALGEBRA.from_matrix)
from_rotvec = _publish(_ALGEBRA.from_rotvec)
from_xyzw = _publish(_ALGEBRA.from_xyzw)
log = _publish(_ALGEBRA.log)
multiply = _publish(_ALGEBRA.multiply)
pair_from_matrix = _publish(_ALGEBRA.pair_from_matrix)
pair_to_matrix = _publish(_ALGEBRA.pair_to_matrix)
rotate = _publish(_ALGEBRA.rotate)
slerp = _publish(_ALGEBRA.slerp)
to_matrix = _publish(_ALGEBRA.to_matrix)
to_rotvec = _publish(_ALGEBRA.to_rotvec)
to_xyzw = _publish(_ALGEBRA.to_xyzw)


def random(
    key: Array, shape: int | Sequence[int] = (), dtype: jax.typing.DTypeLike = float
) -> Array:
    """Uniformly distributed rotations `(*shape, 4)`, with w >= 0, from a JAX random key.

    >>> qj.quaternion.random(jax.random.key(0), (5, 2)).shape
    (5, 2, 4)
    """
    return uniform(jax.random.normal(key, shape_of_random(shape), dtype))
