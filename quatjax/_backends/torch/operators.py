"""The kernels of C++ and Triton on tensors, without a copy, and as operators that PyTorch records.

The operator `quatjax::NAME` takes the operands of the kernel's signature, then its flags as
"name=value" words and the wanted results as words, and returns a list of those results.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import base
from quatjax._backends.kernel import Kernel, Request
from quatjax._backends.native import calls
from quatjax._backends.native.backend import NativeBackend
from quatjax._backends.torch import compat, on_gpu
from quatjax._backends.triton import launch
from quatjax._core.problem import FLAGS, Results

_NATIVE = NativeBackend((calls.HOST[0], torch.get_num_threads, *calls.HOST[2:]))
# The backend in tensor operations alone, which puts itself here.
FALLBACK: list[base.KernelBackend] = []


def can_skip_dispatcher(operands: Results) -> bool:
    """The dispatcher would take longer than a small batch."""
    return not compat.is_watched() and all(map(compat.is_plain, operands.values()))


def _empty_results(kernel: Kernel, request: Request) -> Results:
    operands, signature = request.operands, kernel.signature
    batches = {name: signature.batch_shape(name, x) for name, x in operands.items()}
    batch, shapes = torch.broadcast_shapes(*batches.values()), signature.result_shapes(operands)
    like = next(iter(operands.values()))

    def type_of(name: str) -> torch.dtype:
        """Half precision stays for moved points, and for a gradient that needs no sum."""
        own = "mobile" if name == "moved" else name.removesuffix("_bar")
        if own != name and own in operands and (name == "moved" or batches[own] == batch):
            return operands[own].dtype
        return torch.bool if name in FLAGS else torch.promote_types(like.dtype, torch.float32)

    return {k: like.new_empty(batch + shapes[k], dtype=type_of(k)) for k in request.wanted}


def in_their_types(kernel: Kernel, request: Request, results: Results) -> Results:
    return {k: results[k].to(x.dtype) for k, x in _empty_results(kernel, request).items()}


def _by_triton(kernel: Kernel, request: Request) -> Results:
    results = _empty_results(kernel, request)
    if not all(x.numel() for x in request.operands.values()):
        return _by_tensors(kernel, request)
    launch.run(kernel, request, results)
    return results


def _by_tensors(kernel: Kernel, request: Request) -> Results:
    (backend,) = FALLBACK
    request = request._replace(operands=kernel.with_one_batch_rank(request.operands))
    found = base.with_any_weights(backend, backend.call, kernel, request)
    return {name: x.copy_(found[name]) for name, x in _empty_results(kernel, request).items()}


def directly(kernel: Kernel, request: Request) -> Results:
    if on_gpu.covers(kernel, request):
        with torch.no_grad():
            return on_gpu.run(kernel, request, _by_triton, _by_tensors)
    arrays = {name: x.numpy(force=True) for name, x in request.operands.items()}
    request = Request(arrays, request.flags, request.wanted)
    if kernel.is_composite or not kernel.signature.has_native:
        results = _NATIVE.run(lambda backend: _NATIVE.call(kernel, request))
        return {name: torch.from_numpy(np.asarray(x, order="C")) for name, x in results.items()}
    return {name: torch.from_numpy(x) for name, x in _NATIVE.call(kernel, request).items()}


def request_of(kernel: Kernel, arguments: Sequence) -> Request:
    *tensors, flags, wanted = arguments
    operands = {name: x for name, x in zip(kernel.signature.operands, tensors) if x is not None}
    settings = (word.partition("=") for word in flags.split())
    return Request(operands, {name: int(value) for name, _, value in settings}, wanted.split())


def as_operator(kernel: Kernel, request: Request) -> Results:
    flags = " ".join(f"{name}={int(value)}" for name, value in request.flags.items())
    tensors = map(request.operands.get, kernel.signature.operands)
    return dict(zip(request.wanted, operator_of(kernel)(*tensors, flags, " ".join(request.wanted))))


def run(kernel: Kernel, request: Request) -> Results:
    return (directly if can_skip_dispatcher(request.operands) else as_operator)(kernel, request)


@functools.cache
def operator_of(kernel: Kernel) -> torch.library.CustomOpDef:
    def compute(*arguments: object) -> list[Tensor]:
        return list(directly(kernel, request_of(kernel, arguments)).values())

    def empty_results(*arguments: object) -> list[Tensor]:
        return list(_empty_results(kernel, request_of(kernel, arguments)).values())

    def mapped(_: object, axes: Sequence[int | None], *arguments: Tensor) -> tuple[list, list[int]]:
        moved = [x if axis is None else x.movedim(axis, 0) for x, axis in zip(arguments, axes)]
        request = request_of(kernel, moved)
        request = request._replace(operands=kernel.with_one_batch_rank(request.operands))
        return list(as_operator(kernel, request).values()), [0] * len(request.wanted)

    operands = ", ".join(f"Tensor? {name}" for name in kernel.signature.operands)
    define: Callable[..., torch.library.CustomOpDef] = torch.library.custom_op
    operator = define(
        f"quatjax::{kernel.name}",
        compute,
        mutates_args=(),
        schema=f"({operands}, str flags, str wanted) -> Tensor[]",
    )
    operator.register_fake(empty_results)
    operator.register_vmap(mapped)
    return operator
