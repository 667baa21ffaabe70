"""The fits of `quatjax` for PyTorch: tensors in and out, with autograd. It never imports JAX.

The arguments are those of the functions of the same name in `quatjax`. CPU tensors go to the
native kernels, and CUDA tensors to CUDA kernels. Everything else runs as tensor operations. No
fit waits for the device. Half precision is computed in float32, also under autocast, and moved data
and gradients come back in the input's type. A fit's `gap` has no derivative.

>>> import torch
>>> import quatjax.torch as qt
>>> predicted = torch.tensor([[0.0, 0, 0], [4, 0, 0]], requires_grad=True)
>>> qt.rmsd(predicted, [[0, 0, 0], [0, 2, 0]]).backward()
>>> print(predicted.grad[:, 0])
tensor([-0.5000,  0.5000])
"""

from collections.abc import Callable, Sequence
from typing import Concatenate, Literal, Unpack, overload

from torch import Tensor

from quatjax import _calls
from quatjax._alignment import Alignment, register_with_torch
from quatjax._backends.routes import TO_TORCH, Route
from quatjax._backends.torch.portable import portable
from quatjax._backends.torch.steps import one_step
from quatjax._core.arrays import Array, ArrayLike
from quatjax._core.backend import Arguments
from quatjax._core.problem import FIELDS, Measure, ModeOptions
from quatjax.torch import quaternion, scores, symmetry

__all__ = [
    "align",
    "assign",
    "mean_rotation",
    "nearest_rotation",
    "pairwise_rmsd",
    "portable",
    "quaternion",
    "rmsd",
    "scores",
    "superpose",
    "symmetry",
]

register_with_torch()


def _on_tensors(call: Callable[Concatenate[Route, Arguments], Array]) -> Callable[Arguments, Array]:
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Array:
        result = call(TO_TORCH, *arguments, **keywords)
        return tuple(map(result.get, FIELDS)) if isinstance(result, dict) else result

    run.__name__ = call.__name__
    return one_step(run)


_align, _rmsd = _on_tensors(_calls.align), _on_tensors(_calls.rmsd)
_superpose, _mean_rotation = _on_tensors(_calls.superpose), _on_tensors(_calls.mean_rotation)
_nearest_rotation = _on_tensors(_calls.nearest_rotation)
_pairwise_rmsd, _assign = _on_tensors(_calls.pairwise_rmsd), _on_tensors(_calls.assign)


def align(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> Alignment[Tensor]:
    """The motion that best carries `mobile` `(..., N, D)` onto `target`, with tensors as fields.

    >>> import torch
    >>> print(qj.torch.align(torch.eye(3), 2 * torch.eye(3), scale=True).scale)
    tensor(2.)
    """
    return Alignment(*_align(mobile, target, mode, weights, mask, options))


def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str = "3d",
    *,
    fit: bool = True,
    squared: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> Tensor:
    """The RMSD after the best fit of `(..., N, D)` sets, with the batch shape.

    >>> import torch
    >>> print(qj.torch.rmsd(torch.eye(3), torch.eye(3) + torch.tensor([0, 3, 4]), fit=False))
    tensor(5.)
    """
    return _rmsd(mobile, target, mode, weights, mask, options, fit, squared)


@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["combined"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> tuple[Tensor, Tensor]: ...
@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["2d", "3d", "4d", "qfa", "qfa4d"] = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> Tensor: ...
@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> Array: ...
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> Array:
    """`mobile` `(..., N, D)` moved onto `target`. For "combined" it is a tuple of two tensors.

    >>> import torch
    >>> print(qj.torch.superpose(torch.eye(3).bfloat16(), torch.eye(3) + 1)[0])
    tensor([2., 1., 1.], dtype=torch.bfloat16)
    """
    return _superpose(mobile, target, mode, weights, mask, options)


def mean_rotation(
    frames: ArrayLike,
    mode: Literal["qfa", "qfa4d"] = "qfa",
    *,
    measure: Measure = "matrix",
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    restarts: int = 0,
) -> Alignment[Tensor]:
    """The mean of each set of frames, quaternions `(..., N, 4)` or matrices `(..., N, 3, 3)`.

    >>> import torch
    >>> print(qj.torch.mean_rotation(torch.tensor([[1.0, 0, 0, 0], [1, 0, 0, 1]])).quaternion[0])
    tensor(0.9239)
    """
    return Alignment(*_mean_rotation(frames, mode, measure, weights, mask, restarts))


def nearest_rotation(matrix: ArrayLike) -> Tensor:
    """The proper rotation closest to each `(..., D, D)` matrix, D = 2, 3, 4.

    >>> import torch
    >>> print(qj.torch.nearest_rotation(torch.tensor([[0.0, -2.0], [3.0, 0.0]])).round() + 0)
    tensor([[ 0., -1.],
            [ 1.,  0.]])
    """
    return _nearest_rotation(matrix)


def pairwise_rmsd(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Tensor:
    """The table `(len(a), len(b))` of fitted RMSDs between two sets of `(frames, N, 3)`.

    >>> import torch
    >>> rods = torch.tensor([[[0.0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 3, 0]]])
    >>> print(qj.torch.pairwise_rmsd(rods))
    tensor([[0., 1.],
            [1., 0.]])
    """
    return _pairwise_rmsd(a, b, weights, mask, fit)


def assign(
    mobile: ArrayLike,
    target: ArrayLike,
    labels: ArrayLike | Sequence[str] | None = None,
    *,
    target_labels: ArrayLike | Sequence[str] | None = None,
    block: int = 1,
    mask: ArrayLike | None = None,
    fit: bool = True,
    reflection: bool = False,
    search: Literal["global", "local"] = "global",
) -> Tensor:
    """The order `(..., N)` of `mobile` with the least RMSD from `target` that a search finds.

    The search runs on the host, and so waits for a GPU. torch.compile keeps it in its graph.

    >>> import torch
    >>> target = torch.tensor([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> print(qj.torch.assign(target.flip(0), target))
    tensor([3, 2, 1, 0])
    """
    return _assign(mobile, target, labels, target_labels, block, mask, fit, reflection, search)
