"""Stands in for a CUDA kernel that cannot run, with the same operands and the same results."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from quatjax._analysis.kernels import FORWARD
from quatjax._backends.torch import on_cuda
from quatjax._backends.torch.result_types import common_batch, empty_results, in_their_types
from quatjax._backends.torch.tensor_operations import TENSOR_DERIVATIVES, TENSOR_VALUES
from quatjax._kernels.derivatives import Function, KernelCall, Order, Rules, Run
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.weights import with_any_weights
from quatjax._math.operands import Results

# An operator knows only its own kernel. This says of which kernel that is which order.
_ORIGINS = {
    derived: (kernel, order)
    for kernel in FORWARD
    for order, derived in zip(Order, (kernel, kernel.backward, kernel.tangents))
}


def as_given(run: Run, kernel: Kernel, request: Request) -> Results:
    """Runs tensor operations on operands that were left as the caller gave them, for CUDA."""
    operands = on_cuda.with_numbers_on_device(kernel.with_one_batch_rank(request.operands))
    request, steps = request._replace(operands=operands), functools.partial(run, kernel)
    found = with_any_weights(steps, kernel.signature, request, TENSOR_VALUES.grouping)
    return in_their_types(kernel, request, found)


class TensorRules(Rules):
    """Computes each call in tensor operations.

    It differentiates with torch.func, because autograd is switched off inside an operator.
    """

    def apply(self, call: KernelCall, given: Results) -> Results:
        if call.has_steps(given) and (kernel := call.serving_kernel()):
            return call.by_kernel(functools.partial(as_given, TENSOR_VALUES.call), kernel, given)
        return self.by_definition(call, given)

    def definition(self, kernel: Kernel, request: Request) -> Results:
        return as_given(TENSOR_DERIVATIVES.definition, kernel, request)

    def vjp(self, function: Function, primals: Results) -> tuple[Results, Function]:
        results, pull, *_ = torch.func.vjp(function, primals)
        return results, lambda bars: pull({name: bars[name] for name in results})[0]

    def broadcaster(self, arrays: Sequence[Tensor], rank: int) -> Callable[[Tensor], Tensor]:
        batch = common_batch([x.shape[:rank] for x in arrays])
        return lambda x: x.expand((*batch, *x.shape[rank:]))


@torch.no_grad()
def results(kernel: Kernel, request: Request) -> Results:
    origin, order = _ORIGINS.get(kernel, (kernel, Order.VALUES))
    given = kernel.with_one_batch_rank(request.operands)
    if order and "quaternion_bar" in given and kernel.is_4d(given):
        given["quaternion_bar"] = given["quaternion_bar"].unflatten(-1, (2, 4))
    found = TensorRules().apply(KernelCall.of(origin, request, order), given)
    # An operator's results must be dense, and share no memory.
    empty = empty_results(kernel, request)
    return {name: x.copy_(found[name].reshape(x.shape)) for name, x in empty.items()}
