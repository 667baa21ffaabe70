"""Where NumPy arrays join the tensors of a call, on their device."""

import functools

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch import on_cuda
from quatjax._core import notices, rounding
from quatjax._core.arrays import FLOAT64, Array, Tree, leaves, map_arrays
from quatjax._core.checks.problems import with_weights_narrowed
from quatjax._core.problem import Problem
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import as_tensor

_HOSTS, _WITHOUT_FLOAT64 = ("cpu", "meta"), ("mps",)


def _is_wide(array: Array) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == FLOAT64


def _in_float32(array: Array) -> Array:
    if not _is_wide(array):
        return array
    is_a_set = array.ndim > 1 and array.shape[-1] <= 4
    if is_a_set and rounding.spoils_points(array):
        notices.warn(
            "this device has no float64, and a NumPy array's points are too far from the origin "
            "for float32; move them near it"
        )
    return rounding.to_float32(array)


def _narrowed(argument: Tree) -> Tree:
    """A fit's weights stay for a later step, which first brings them into float32's range."""
    if isinstance(argument, Problem):
        others = map_arrays(_in_float32, argument._replace(weights=None))
        return others._replace(weights=argument.weights)
    return map_arrays(_in_float32, argument)


@functools.cache
def _warn_of_float64() -> None:
    notices.warn(
        "a float64 NumPy array turns this call on the GPU into float64, which is slow on most; "
        "pass a float32 array, or a tensor on the device"
    )


def _with_blend_as_tensors(argument: Tree, tensors: list[Tensor]) -> Tree:
    """A copy to the device would wait for it. So a single number stays on the host, from where our
    launch takes it along, or else it is written on the device by an operation.
    """
    if not isinstance(argument, Problem) or argument.blend is None:
        return argument
    stays = on_cuda.can_read(tensors) and not compat.is_watched()

    def converted(x: Array) -> Array:
        if not isinstance(x, np.ndarray) or x.size != 1:
            return x
        dtype = torch.float64 if x.dtype == FLOAT64 else torch.float32
        return torch.full(
            x.shape, x.item(), dtype=dtype, device="cpu" if stays else tensors[0].device
        )

    return argument._replace(blend=map_arrays(converted, argument.blend))


def beside(tensors: list[Tensor], arguments: tuple) -> tuple:
    """The arguments, with every array a tensor on the device of `tensors`."""
    device = tensors[0].device if tensors else torch.device("cpu")
    if device.type not in _HOSTS:
        if device.type in _WITHOUT_FLOAT64:
            arguments = tuple(map(_narrowed, arguments))
        arguments = tuple(
            with_weights_narrowed(x) if isinstance(x, Problem) else x for x in arguments
        )
        arguments = tuple(_with_blend_as_tensors(x, tensors) for x in arguments)
        has_wide_tensor = any(x.dtype is torch.float64 for x in tensors)
        if not has_wide_tensor and any(map(_is_wide, leaves(arguments))):
            _warn_of_float64()
    return map_arrays(lambda x: x if isinstance(x, Tensor) else as_tensor(x, device), arguments)
