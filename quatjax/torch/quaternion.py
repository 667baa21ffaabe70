"""The functions of `quatjax.quaternion` on tensors, with autograd, in the input's precision.

Their gradients are finite at the identity too.

>>> import torch
>>> print(qj.torch.quaternion.from_rotvec(torch.zeros(3)))
tensor([1., 0., 0., 0.])
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from quatjax import _quaternion
from quatjax._backends.routes import TO_TORCH
from quatjax._backends.torch.steps import one_step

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

_ALGEBRA = _quaternion.Algebra[Tensor](TO_TORCH)
angle = one_step(_ALGEBRA.angle)
chord = one_step(_ALGEBRA.chord)
conjugate = one_step(_ALGEBRA.conjugate)
exp = one_step(_ALGEBRA.exp)
from_matrix = one_step(_ALGEBRA.from_matrix)
from_rotvec = one_step(_ALGEBRA.from_rotvec)
from_xyzw = one_step(_ALGEBRA.from_xyzw)
log = one_step(_ALGEBRA.log)
multiply = one_step(_ALGEBRA.multiply)
pair_from_matrix = one_step(_ALGEBRA.pair_from_matrix)
pair_to_matrix = one_step(_ALGEBRA.pair_to_matrix)
rotate = one_step(_ALGEBRA.rotate)
slerp = one_step(_ALGEBRA.slerp)
to_matrix = one_step(_ALGEBRA.to_matrix)
to_rotvec = one_step(_ALGEBRA.to_rotvec)
to_xyzw = one_step(_ALGEBRA.to_xyzw)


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
    lengths, device = _quaternion.shape_of_random(shape), getattr(generator, "device", None)
    return _quaternion.uniform(
        torch.randn(lengths, generator=generator, dtype=dtype, device=device)
    )
