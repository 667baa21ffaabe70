"""The kernels of C++ and Triton on tensors, without a copy, and as operators that PyTorch records.

The operator `quatjax::NAME` takes the operands of the kernel's signature, then its flags as
"name=value" words and the wanted results as words, and returns a list of those results.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from quatjax._backends.native import calls
from quatjax._backends.native.backend import NativeBackend
from quatjax._backends.torch import on_gpu
from quatjax._backends.torch.tensor_steps import TENSOR_STEPS
from quatjax._backends.triton import launch
from quatjax._core.arrays import FLOAT32
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.problem import FLAGS, Results
from quatjax._core.weights import with_any_weights
from quatjax._libraries.torch import compat

_NATIVE = NativeBackend((calls.HOST[0], torch.get_num_threads, *calls.HOST[2:]))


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
        source = signature.operand_like(name)
        if source and (name == "moved" or batches[source] == batch):
            return operands[source].dtype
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
    request = request._replace(operands=kernel.with_one_batch_rank(request.operands))
    in_steps = functools.partial(TENSOR_STEPS.call, kernel)
    found = with_any_weights(in_steps, kernel.signature, request, TENSOR_STEPS.grouping, FLOAT32)
    return {name: x.copy_(found[name]) for name, x in _empty_results(kernel, request).items()}


def directly(kernel: Kernel, request: Request) -> Results:
    if on_gpu.covers(kernel, request):
        with torch.no_grad():
            return on_gpu.run(kernel, request, _by_triton, _by_tensors)
    like = next(iter(request.operands.values()))
    arrays = {name: x.numpy(force=True) for name, x in request.operands.items()}
    request = Request(arrays, request.flags, request.wanted)
    results = {name: torch.from_numpy(x) for name, x in _NATIVE.call(kernel, request).items()}
    return results if like.is_cpu else {name: x.to(like.device) for name, x in results.items()}


def _flags_of(kernel: Kernel, words: str) -> Flags:
    settings = (word.partition("=") for word in words.split())
    flags: Flags = {name: int(x) if x.isdecimal() else x for name, _, x in settings}
    if measures := kernel.signature.options.get("measure"):
        # Format version 3 has a switch for each measure but the first.
        flags.setdefault("measure", next((x for x in measures if flags.get(str(x))), measures[0]))
    return flags


def request_of(kernel: Kernel, arguments: Sequence) -> Request:
    *tensors, flags, wanted = arguments
    operands = {name: x for name, x in zip(kernel.signature.operands, tensors) if x is not None}
    return Request(operands, _flags_of(kernel, flags), wanted.split())


def as_operator(kernel: Kernel, request: Request) -> Results:
    flags = " ".join(f"{k}={x if isinstance(x, str) else int(x)}" for k, x in request.flags.items())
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
