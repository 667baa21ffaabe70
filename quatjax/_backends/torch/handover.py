"""Brings NumPy arrays to the device of a call's tensors."""

import functools

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch import on_cuda
from quatjax._checks import rounding
from quatjax._checks.problems import with_weights_narrowed
from quatjax._kernels.signature import ITEM_NUMBERS
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import as_tensor
from quatjax._math.arrays import FLOAT64, Array, Tree, leaves, map_arrays
from quatjax._math.operands import Operands
from quatjax._system import notices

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
    if isinstance(argument, Operands):
        return argument | map_arrays(_in_float32, argument.replace(weights=None))  # type: ignore[return-value]
    return map_arrays(_in_float32, argument)


@functools.cache
def _warn_of_float64() -> None:
    notices.warn(
        "a float64 NumPy array turns this call on the GPU into float64, which is slow on most; "
        "pass a float32 array, or a tensor on the device"
    )


def _with_numbers_as_tensors(argument: Tree, tensors: list[Tensor]) -> Tree:
    """Turns a single `t` or the like into a tensor without a copy, which would wait for the device.

    The number stays on the host if our launch takes it along. Otherwise an operation writes it.
    """
    if not isinstance(argument, Operands) or argument.keys().isdisjoint(ITEM_NUMBERS):
        return argument
    stays = on_cuda.can_read(tensors) and not compat.is_watched() and "slots" not in argument

    def converted(x: Array) -> Array:
        if not isinstance(x, np.ndarray) or x.size != 1:
            return x
        dtype = torch.float64 if x.dtype == FLOAT64 else torch.float32
        return torch.full(
            x.shape, x.item(), dtype=dtype, device="cpu" if stays else tensors[0].device
        )

    return argument | {name: converted(argument[name]) for name in argument.keys() & ITEM_NUMBERS}  # type: ignore[return-value]


def beside(tensors: list[Tensor], arguments: tuple) -> tuple:
    """Returns the arguments, with every array as a tensor on the device of `tensors`."""
    device = tensors[0].device if tensors else torch.device("cpu")
    if device.type not in _HOSTS:
        if device.type in _WITHOUT_FLOAT64:
            arguments = tuple(map(_narrowed, arguments))
        arguments = tuple(
            with_weights_narrowed(x) if isinstance(x, Operands) else x for x in arguments
        )
        arguments = tuple(_with_numbers_as_tensors(x, tensors) for x in arguments)
        has_wide_tensor = any(x.dtype is torch.float64 for x in tensors)
        if not has_wide_tensor and any(map(_is_wide, leaves(arguments))):
            _warn_of_float64()
    return map_arrays(lambda x: x if isinstance(x, Tensor) else as_tensor(x, device), arguments)
