"""The kernels of C++ and Triton on tensors, without a copy, and as operators that PyTorch records.

The operator `quatjax::NAME` takes the operands of the kernel's signature, then its flags as
"name=value" words and the wanted results as words, and returns a list of those results.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.native import calls
from quatjax._backends.native.backend import NativeBackend
from quatjax._backends.torch import on_gpu
from quatjax._backends.torch.tensor_steps import TENSOR_STEPS
from quatjax._backends.triton import launch
from quatjax._core.arrays import FLOAT32, Shape
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.problem import FLAGS, Results
from quatjax._core.weights import with_any_weights
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import keeping_no_tables

_NATIVE = NativeBackend((calls.HOST[0], torch.get_num_threads, *calls.HOST[2:]))


def can_skip_dispatcher(operands: Results) -> bool:
    """The dispatcher would take longer than a small batch."""
    return not compat.is_watched() and all(map(compat.is_plain, operands.values()))


class _Described(NamedTuple):
    shape: Shape
    ndim: int
    dtype: torch.dtype


def _result_types(
    kernel: Kernel, wanted: Sequence[str], described: Sequence[tuple[str, Shape, torch.dtype]]
) -> dict[str, tuple[Shape, torch.dtype]]:
    operands = {name: _Described(shape, len(shape), dtype) for name, shape, dtype in described}
    signature, widened = kernel.signature, torch.promote_types(described[0][2], torch.float32)
    batches = {name: signature.batch_shape(name, x) for name, x in operands.items()}
    # PyTorch's own takes symbolic sizes too, and for that first imports SymPy.
    is_symbolic = any(type(length) is not int for shape in batches.values() for length in shape)
    batch = (torch.broadcast_shapes if is_symbolic else np.broadcast_shapes)(*batches.values())
    shapes = signature.result_shapes(operands)

    def type_of(name: str) -> torch.dtype:
        """Half precision stays for moved points, and for a gradient that needs no sum."""
        source = signature.operand_like(name)
        if source and (name == "moved" or batches[source] == batch):
            return operands[source].dtype
        return torch.bool if name in FLAGS else widened

    return {name: ((*batch, *shapes[name]), type_of(name)) for name in wanted}


# Only for real tensors, since a tracer's sizes cannot be keys.
_remembered_types = functools.lru_cache(1024)(_result_types)


def _empty_results(kernel: Kernel, request: Request, types_of: Callable = _result_types) -> Results:
    described = tuple([(name, x.shape, x.dtype) for name, x in request.operands.items()])
    empty = next(iter(request.operands.values())).new_empty
    types = types_of(kernel, tuple(request.wanted), described)
    return {name: empty(size=shape, dtype=dtype) for name, (shape, dtype) in types.items()}


def in_their_types(kernel: Kernel, request: Request, results: Results) -> Results:
    return {k: results[k].to(x.dtype) for k, x in _empty_results(kernel, request).items()}


def _by_triton(kernel: Kernel, request: Request) -> Results:
    if not all(map(Tensor.numel, request.operands.values())):
        return _by_tensors(kernel, request)
    results = _empty_results(kernel, request, _remembered_types)
    launch.run(kernel, request, results)
    return results


@torch.no_grad()
def _by_tensors(kernel: Kernel, request: Request) -> Results:
    request = request._replace(operands=kernel.with_one_batch_rank(request.operands))
    in_steps = functools.partial(TENSOR_STEPS.call, kernel)
    found = with_any_weights(in_steps, kernel.signature, request, TENSOR_STEPS.grouping, FLOAT32)
    return {name: x.copy_(found[name]) for name, x in _empty_results(kernel, request).items()}


def on_the_gpu(kernel: Kernel, request: Request) -> Results:
    """For a request that the Triton kernels cover."""
    return on_gpu.run(kernel, request, _by_triton, _by_tensors)


def directly(kernel: Kernel, request: Request) -> Results:
    if on_gpu.covers(kernel, request):
        return on_the_gpu(kernel, request)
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
        with keeping_no_tables():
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
