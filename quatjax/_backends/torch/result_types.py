"""The shape and the type of each result of a kernel on tensors, whichever route computes it."""

import numpy as np
import torch

from quatjax._core.arrays import Shape
from quatjax._core.kernel import Kernel, Request
from quatjax._core.problem import FLAGS, Results


def result_types(kernel: Kernel, request: Request) -> dict[str, tuple[Shape, torch.dtype]]:
    operands, signature = request.operands, kernel.signature
    is_wide = any(x.dtype is torch.float64 for x in operands.values())
    batches = {name: signature.batch_shape(name, x) for name, x in operands.items()}
    # PyTorch's own function takes symbolic sizes too, and for that first imports SymPy.
    is_symbolic = any(type(length) is not int for shape in batches.values() for length in shape)
    batch = (torch.broadcast_shapes if is_symbolic else np.broadcast_shapes)(*batches.values())
    shapes = signature.result_shapes(operands)

    def type_of(name: str) -> torch.dtype:
        """Moved data stay in half precision. So does a gradient, unless it has to be summed."""
        source, is_gradient, _ = name.partition("_bar")
        if is_gradient and batches[source] == batch:
            return operands[source].dtype
        if name.startswith("moved") and not is_wide:
            return operands[signature.operand_like(name)].dtype
        return torch.bool if name in FLAGS else torch.float64 if is_wide else torch.float32

    return {name: ((*batch, *shapes[name]), type_of(name)) for name in request.wanted}


def empty_results(kernel: Kernel, request: Request) -> Results:
    empty = next(iter(request.operands.values())).new_empty
    return {k: empty(shape, dtype=x) for k, (shape, x) in result_types(kernel, request).items()}


def in_their_types(kernel: Kernel, request: Request, results: Results) -> Results:
    return {k: results[k].to(dtype) for k, (_, dtype) in result_types(kernel, request).items()}
