"""Works around what PyTorch's exporter to ONNX, and ONNX Runtime, get wrong or lack."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These take no tensor in the place of their number.
_FILLING = (torch.full_like, torch.tensor, Tensor.nan_to_num)


def _is_rounded(value: object) -> bool:
    with np.errstate(over="ignore"):
        return type(value) is float and value == value and float(np.float32(value)) != value


def _arctan2(y: Tensor, x: Tensor) -> Tensor:
    """Refines the angle in float32 by the small one that is left after turning back by it."""
    size = torch.maximum(abs(x), abs(y))
    x, y = torch.where(size == 0, 1, x / size), torch.where(size == 0, 0, y / size)
    rough = torch.arctan2(y.float(), x.float()).double()
    sine, cosine = torch.sin(rough), _cos(rough)
    return rough + (y * cosine - x * sine) / (x * cosine + y * sine)


def _cos(angle: Tensor) -> Tensor:
    return 1 - 2 * torch.sin(angle / 2) ** 2


# ONNX Runtime has these only in float32.
_IN_FLOAT64: dict[Callable, Callable[..., Tensor]] = {torch.arctan2: _arctan2, torch.cos: _cos}


class ForOnnx(TorchFunctionMode):
    def __torch_function__(
        self,
        function: Callable,
        types: object,
        arguments: Sequence = (),
        keywords: Mapping[str, object] | None = None,
    ) -> object:
        keywords = keywords or {}
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        if function is torch.where and len(tensors) == 3 and tensors[1].dtype is torch.bool:
            # ONNX Runtime cannot choose between booleans.
            condition, a, b = tensors
            return (condition & a) | (~condition & b)
        if function is torch.argsort:
            # The exporter does not know this option, and ONNX's sort is stable in any case.
            keywords = {name: x for name, x in keywords.items() if name != "stable"}
        like = next((x for x in tensors if x.dtype is torch.float64), None)
        if like is None or function in _FILLING:
            return function(*arguments, **keywords)

        def exact(value: object) -> object:
            # The exporter would round a Python number to float32.
            return like.new_tensor(value) if _is_rounded(value) else value

        function = _IN_FLOAT64.get(function, function)
        return function(*map(exact, arguments), **{k: exact(x) for k, x in keywords.items()})
