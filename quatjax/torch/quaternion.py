"""The functions of `quatjax.quaternion` on tensors, with autograd, in the input's precision.

Their gradients are finite at the identity too.

>>> import torch
>>> print(qj.torch.quaternion.from_rotvec(torch.zeros(3)))
tensor([1., 0., 0., 0.])
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from quatjax._backends.routes import TO_TORCH
from quatjax._backends.torch.graph_node import graph_node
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

_ALGEBRA, _publish = Algebra[Tensor](TO_TORCH), Publisher(__name__, graph_node)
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
    generator: torch.Generator | None,
    shape: int | Sequence[int] = (),
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Uniformly distributed rotations `(*shape, 4)`, with w >= 0, on the generator's device.

    With None, they come from PyTorch's default generator.

    >>> import torch
    >>> qj.torch.quaternion.random(torch.Generator().manual_seed(0), (5, 2)).shape
    torch.Size([5, 2, 4])
    """
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(
            f"generator is of type {type(generator).__name__}; expected a torch.Generator or None"
        )
    lengths, device = shape_of_random(shape), getattr(generator, "device", None)
    return uniform(torch.randn(lengths, generator=generator, dtype=dtype, device=device))
