"""The shape and the type of each result of a kernel on tensors, whichever route computes it."""

from collections.abc import Sequence

import numpy as np
import torch

from quatjax._kernels.kernel import Kernel, Request
from quatjax._libraries.torch.library import TENSOR_TYPES
from quatjax._math.arrays import Shape
from quatjax._math.operands import Results


def common_batch(batches: Sequence[Shape]) -> Shape:
    # PyTorch's own function takes symbolic sizes too, and for that it first imports SymPy.
    is_symbolic = any(type(length) is not int for shape in batches for length in shape)
    return (torch.broadcast_shapes if is_symbolic else np.broadcast_shapes)(*batches)


def result_types(kernel: Kernel, request: Request) -> dict[str, tuple[Shape, torch.dtype]]:
    operands, signature = request.operands, kernel.signature
    batch = common_batch([signature.batch_shape(*item) for item in operands.items()])
    shapes = signature.result_shapes(operands)
    dtypes = {name: kernel.result_dtype(name, operands, batch, True) for name in request.wanted}
    return {name: ((*batch, *shapes[name]), TENSOR_TYPES.get(x, x)) for name, x in dtypes.items()}


def empty_results(kernel: Kernel, request: Request) -> Results:
    empty = next(iter(request.operands.values())).new_empty
    return {k: empty(shape, dtype=x) for k, (shape, x) in result_types(kernel, request).items()}


def in_their_types(kernel: Kernel, request: Request, results: Results) -> Results:
    return {k: results[k].to(dtype) for k, (_, dtype) in result_types(kernel, request).items()}
