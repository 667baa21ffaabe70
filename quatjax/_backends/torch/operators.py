"""The kernels of C++ and CUDA on tensors, without a copy, and as operators that PyTorch records.

The operator `quatjax::NAME` takes the operands of the kernel's signature, then its flags as
"name=value" words and the wanted results as words, and returns a list of those results.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from quatjax._backends.native.backend import HOST, NativeBackend
from quatjax._backends.torch import fallback, on_cuda
from quatjax._backends.torch.result_types import empty_results
from quatjax._kernels.kernel import Flags, Kernel, Request
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import as_numpy, keeping_no_tables
from quatjax._math.operands import Operands, Results

_NATIVE = NativeBackend((HOST[0], torch.get_num_threads, *HOST[2:]))


def can_skip_dispatcher(operands: Results) -> bool:
    """The dispatcher would take longer than a small batch."""
    return not compat.is_watched() and all(map(compat.is_plain, operands.values()))


def directly(kernel: Kernel, request: Request) -> Results:
    if on_cuda.covers(kernel, request.operands):
        return on_cuda.results(kernel, request) or fallback.results(kernel, request)
    like = next(iter(request.operands.values()))
    arrays = Operands({name: as_numpy(x) for name, x in request.operands.items()})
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
    return Request(Operands(operands), _flags_of(kernel, flags), wanted.split())


def as_operator(kernel: Kernel, request: Request) -> Results:
    flags = " ".join(f"{k}={x if isinstance(x, str) else int(x)}" for k, x in request.flags.items())
    tensors = map(request.operands.get, kernel.signature.operands)
    return dict(zip(request.wanted, operator_of(kernel)(*tensors, flags, " ".join(request.wanted))))


@functools.cache
def operator_of(kernel: Kernel) -> torch.library.CustomOpDef:
    def compute(*arguments: object) -> list[Tensor]:
        with keeping_no_tables():
            return list(directly(kernel, request_of(kernel, arguments)).values())

    def unfilled(*arguments: object) -> list[Tensor]:
        return list(empty_results(kernel, request_of(kernel, arguments)).values())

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
    operator.register_fake(unfilled)
    operator.register_vmap(mapped)
    return operator
