"""`quatjax.symmetry` on tensors, for losses over equivalent atoms.

The gradient is that of the best pairing. Up to 48 pairings are all measured on the tensors' device.
More are searched on the host, which waits for the device. torch.compile breaks its graph here.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from quatjax._algorithms.symmetry import on_device
from quatjax._backends.routes import NO_HINTS, TO_TORCH
from quatjax._core.arrays import ArrayLike
from quatjax._core.checks.options import flag
from quatjax.symmetry import Symmetry, _checked

__all__ = ["match", "rmsd"]


def _run(
    job: Callable[..., Tensor],
    mobile: ArrayLike,
    target: ArrayLike,
    symmetry: Symmetry,
    fit: bool,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    **choices: bool,
) -> Tensor:
    def run() -> Tensor:
        like = TO_TORCH.first_tensor(mobile, target, weights, mask)
        sets, pairings = _checked(mobile, target, symmetry, fit, weights, mask, like)
        return TO_TORCH.run(job, NO_HINTS, sets, pairings=pairings, fit=fit, **choices)

    return torch.compiler.disable(run)() if torch.compiler.is_dynamo_compiling() else run()


def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    symmetry: Symmetry,
    *,
    fit: bool = True,
    squared: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Tensor:
    """The least RMSD of `(..., N, 3)` sets over all pairings, with the batch shape.

    >>> import torch
    >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
    >>> pose = torch.tensor([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
    >>> print(qj.torch.symmetry.rmsd(pose.flip(0), pose, ends, fit=False))
    tensor(0.)
    """
    return _run(
        on_device.rmsd,
        mobile,
        target,
        symmetry,
        fit,
        weights,
        mask,
        squared=flag("squared", squared),
    )


def match(
    mobile: ArrayLike,
    target: ArrayLike,
    symmetry: Symmetry,
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Tensor:
    """The indices `(..., N)` of the best pairing: target atom i goes with `mobile[indices[i]]`.

    >>> import torch
    >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
    >>> pose = torch.tensor([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
    >>> print(qj.torch.symmetry.match(pose.flip(0), pose, ends))
    tensor([2, 1, 0])
    """
    return _run(on_device.match, mobile, target, symmetry, fit, weights, mask)
