"""Any kernel in tensor operations, with the operands and the results that it has on CUDA."""

import functools

import torch

from quatjax._algorithms.kernels import FORWARD
from quatjax._backends.torch import derivatives, on_cuda
from quatjax._backends.torch.result_types import empty_results, in_their_types
from quatjax._backends.torch.tensor_steps import TENSOR_STEPS, TensorSteps
from quatjax._core.backend import Backend
from quatjax._core.kernel import Kernel, Request
from quatjax._core.problem import Results
from quatjax._core.weights import with_any_weights

# For the backward pass and the tangents of each kernel, that kernel.
_ORIGINS = {x: kernel for kernel in FORWARD for x in (kernel.backward, kernel.tangents) if x}


class _Definitions(derivatives.Attaching, TensorSteps):
    """Tensor operations with their derivatives. It calls none of our operators."""

    @property
    def values_only(self) -> Backend:
        return TENSOR_STEPS

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        assert kernel.differentiable is not None
        operands = kernel.with_one_batch_rank(request.operands)
        results = kernel.differentiable(self, request._replace(operands=operands))
        return {name: results[name] for name in request.wanted}


def as_given(run: derivatives.Run, kernel: Kernel, request: Request) -> Results:
    """run(kernel, request), for operands that were left as the caller gave them."""
    operands = on_cuda.with_numbers_on_device(kernel.with_one_batch_rank(request.operands))
    request, steps = request._replace(operands=operands), functools.partial(run, kernel)
    found = with_any_weights(steps, kernel.signature, request, TENSOR_STEPS.grouping)
    return in_their_types(kernel, request, found)


def _derivative(origin: Kernel, kernel: Kernel, request: Request) -> Results:
    given = kernel.with_one_batch_rank(request.operands)
    if "quaternion_bar" in given and origin.is_4d(given) and given["quaternion_bar"].shape[-1] == 8:
        given["quaternion_bar"] = given["quaternion_bar"].unflatten(-1, (2, 4))
    define = functools.partial(as_given, _Definitions().call)
    return derivatives.by_definition(origin, define, request._replace(operands=given))


@torch.no_grad()
def results(kernel: Kernel, request: Request) -> Results:
    origin = _ORIGINS.get(kernel)
    if origin is None or (
        kernel is origin.backward and origin.has_backward_steps(request.operands)
    ):
        found = as_given(TENSOR_STEPS.call, kernel, request)
    else:
        found = _derivative(origin, kernel, request)
    # An operator's results must be dense, and share no memory.
    empty = empty_results(kernel, request)
    return {name: x.copy_(found[name].reshape(x.shape)) for name, x in empty.items()}
