"""The functions of `quatjax.quaternion`, with NumPy arrays in and out, in the input's precision.

>>> print(qj.numpy.quaternion.to_xyzw(np.array([1.0, 2, 3, 4])).dtype)
float64
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from quatjax._backends.routes import TO_NUMPY
from quatjax._signatures.publishing import Publisher
from quatjax._signatures.quaternion import Algebra, shape_of_random, uniform

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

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

_ALGEBRA, _publish = Algebra[np.ndarray](TO_NUMPY), Publisher(__name__)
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
    generator: "np.random.Generator", shape: int | Sequence[int] = (), dtype: "DTypeLike" = float
) -> np.ndarray:
    """Uniformly distributed rotations `(*shape, 4)`, with w >= 0, from a NumPy generator.

    >>> qj.numpy.quaternion.random(np.random.default_rng(0), (5, 2)).shape
    (5, 2, 4)
    """
    if not isinstance(generator, np.random.Generator):
        raise TypeError(
            f"generator is of type {type(generator).__name__}; expected np.random.default_rng(seed)"
        )
    normal = generator.standard_normal(shape_of_random(shape))
    return uniform(normal).astype(dtype, copy=False)
