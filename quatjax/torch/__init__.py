"""The fits of `quatjax` for PyTorch: tensors in and out, with autograd. It never imports JAX.

They take the same arguments. CPU tensors go to the native kernels,
and CUDA tensors to CUDA kernels. Everything else runs as tensor operations. No
fit waits for the device. Half precision is computed in float32, also under autocast, and moved data
and gradients come back in the input's type. A fit's `gap` has no derivative.

>>> import torch
>>> import quatjax.torch as qt
>>> predicted = torch.tensor([[0.0, 0, 0], [4, 0, 0]], requires_grad=True)
>>> qt.rmsd(predicted, [[0, 0, 0], [0, 2, 0]]).backward()
>>> print(predicted.grad[:, 0])
tensor([-0.5000,  0.5000])
"""

from collections.abc import Callable
from typing import cast

from torch import Tensor

from quatjax._alignment import Alignment, register_with_torch
from quatjax._backends.routes import TO_TORCH
from quatjax._backends.torch.graph_node import graph_node, on_the_host
from quatjax._backends.torch.portable import portable
from quatjax._math.operands import FIELDS, Results
from quatjax._signatures.fits import Fits
from quatjax._signatures.publishing import Publisher
from quatjax.torch import quaternion, scores, symmetry

__all__ = [
    "align",
    "assign",
    "backbone_frames",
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


def _as_tuple(fields: Results) -> Alignment[Tensor]:
    """A node of a compiled graph can return only tensors. `_giving_a_fit` makes the fit of them."""
    return cast("Alignment[Tensor]", tuple(map(fields.get, FIELDS)))


def _giving_a_fit(method: Callable) -> Callable:
    fields_of = graph_node(method)

    def function(*arguments: object, **keywords: object) -> Alignment[Tensor]:
        return Alignment(*fields_of(*arguments, **keywords))

    return function


_FITS = Fits[Tensor, str](TO_TORCH, _as_tuple)
_publish, _publish_fit = Publisher(__name__, graph_node), Publisher(__name__, _giving_a_fit)
_publish_search = Publisher(__name__, lambda method: graph_node(on_the_host(method)))
align = _publish_fit(
    _FITS.align,
    """
    >>> import torch
    >>> print(qj.torch.align(torch.eye(3), 2 * torch.eye(3), scale=True).scale)
    tensor(2.)
    """,
)
rmsd = _publish(
    _FITS.rmsd,
    """
    >>> import torch
    >>> print(qj.torch.rmsd(torch.eye(3), torch.eye(3) + torch.tensor([0, 3, 4]), fit=False))
    tensor(5.)
    """,
)
superpose = _publish(
    _FITS.superpose,
    """
    >>> import torch
    >>> print(qj.torch.superpose(torch.eye(3).bfloat16(), torch.eye(3) + 1)[0])
    tensor([2., 1., 1.], dtype=torch.bfloat16)
    """,
)
mean_rotation = _publish_fit(
    _FITS.mean_rotation,
    """
    >>> import torch
    >>> print(qj.torch.mean_rotation(torch.tensor([[1.0, 0, 0, 0], [1, 0, 0, 1]])).quaternion[0])
    tensor(0.9239)
    """,
)
nearest_rotation = _publish(
    _FITS.nearest_rotation,
    """
    >>> import torch
    >>> print(qj.torch.nearest_rotation(torch.tensor([[0.0, -2.0], [3.0, 0.0]])).round() + 0)
    tensor([[ 0., -1.],
            [ 1.,  0.]])
    """,
)
backbone_frames = _publish(
    _FITS.backbone_frames,
    """
    >>> import torch
    >>> n, ca, c = torch.tensor([[-1.0, 1, 0], [0, 0, 0], [2, 0, 0]])
    >>> print(qj.torch.backbone_frames(n, ca, c).diagonal())
    tensor([1., 1., 1.])
    """,
)
pairwise_rmsd = _publish(
    _FITS.pairwise_rmsd,
    """
    >>> import torch
    >>> rods = torch.tensor([[[0.0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 3, 0]]])
    >>> print(qj.torch.pairwise_rmsd(rods))
    tensor([[0., 1.],
            [1., 0.]])
    """,
)
assign = _publish_search(
    _FITS.assign,
    """
    >>> import torch
    >>> target = torch.tensor([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> print(qj.torch.assign(target.flip(0), target))
    tensor([3, 2, 1, 0])
    """,
)
