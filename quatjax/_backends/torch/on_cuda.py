"""Launches a kernel on CUDA tensors: on the current stream, without a copy and without waiting."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from quatjax._backends.cuda import launches
from quatjax._backends.cuda.driver import Launcher
from quatjax._backends.cuda.plan import Call, Strided
from quatjax._backends.torch.result_types import result_types
from quatjax._core.arrays import Shape
from quatjax._core.kernel import Kernel, Operands, Request
from quatjax._core.problem import Blend, Results
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import is_capturing

_TYPES = {torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.bool}
_MOST_REMEMBERED = 1024


def is_on_device(tensor: Tensor) -> bool:
    """PyTorch's builds for AMD call their devices "cuda" too."""
    return tensor.is_cuda and not torch.version.hip


def ordinal_of(tensor: Tensor) -> int:
    return tensor.get_device()


def can_read(tensors: Iterable[Tensor]) -> bool:
    """It looks only at types, so a tracer can ask too. The first tensor gives the device."""
    first, *others = tensors
    if not (is_on_device(first) and launches.is_switched_on()):
        return False
    return first.dtype in _TYPES and _TYPES.issuperset([x.dtype for x in others])


def covers(kernel: Kernel, operands: Operands) -> bool:
    """The answer does not change when a device fails, since graphs that rely on it are kept."""
    numbers = operands.values() if kernel.even is None else _without_ids(operands)
    return not kernel.loops and can_read(numbers)


def _without_ids(operands: Operands) -> list[Tensor]:
    return [x for name, x in operands.items() if name != "segments"]


def _is_by_value(name: str, tensor: Tensor) -> bool:
    """To copy a number to the device would wait for it, so it goes with the launch instead."""
    return name in Blend._fields and tensor.is_cpu and tensor.numel() == 1


def with_numbers_on_device(operands: Operands) -> Operands:
    """For tensor operations, which cannot take a number by value."""
    like = next(iter(operands.values()))
    return operands | {
        name: like.new_full(x.shape, x.item(), dtype=x.dtype)
        for name, x in operands.items()
        if _is_by_value(name, x) and not like.is_cpu
    }


class _Prepared(NamedTuple):
    """All that calls with the same shapes, strides and types have in common."""

    launch: Launcher
    # For each input of the kernel, its place among the operands, which any sorted ids follow.
    places: list[int]
    by_value: list[int]
    # The results, and then any scratch.
    allocations: list[tuple[Shape, torch.dtype]]


_prepared: dict[tuple, _Prepared] = {}


def _type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _described(name: str, x: Tensor) -> tuple[str, Strided]:
    alignment = 0 if _is_by_value(name, x) else math.gcd(x.data_ptr(), 16)
    return name, Strided(tuple(x.shape), x.stride(), _type_name(x.dtype), alignment)


def _prepare(kernel: Kernel, request: Request, like: Tensor) -> _Prepared | None:
    operands = request.operands
    # The proof and the loading of a kernel would each end the capture of a CUDA graph.
    if not all(map(Tensor.numel, operands.values())) or is_capturing(like.device):
        return None
    types = result_types(kernel, request)
    described = tuple(_described(*item) for item in operands.items())
    wanted = tuple((name, _type_name(dtype)) for name, (_, dtype) in types.items())
    call = Call(kernel, described, tuple(request.flags.items()), wanted, "int64")
    if (ready := launches.ready(call, [ordinal_of(like)])) is None:
        return None
    plan, names = ready.plan, [*operands, "order", "starts"]
    scratch = [((plan.scratch_bytes,), torch.uint8)] if plan.scratch_bytes else []
    return _Prepared(
        ready.launchers[0],
        [names.index(x.name) for x in plan.variant.inputs],
        [names.index(x.name) for x in plan.variant.inputs if x.place == "ByValue"],
        [*types.values(), *scratch],
    )


def _sorted_ids(ids: Tensor, segments: int) -> Sequence[Tensor]:
    ordered, order = torch.sort(ids.contiguous(), stable=True)
    every_id = torch.arange(segments + 1, dtype=ids.dtype, device=ids.device)
    return order, torch.searchsorted(ordered, every_id.expand(*ids.shape[:-1], -1).contiguous())


def results(kernel: Kernel, request: Request) -> Results | None:
    """For plain tensors that it `covers`. It gives None where tensor operations must serve."""
    operands, flags, wanted = request
    tensors = list(operands.values())
    like, addresses = tensors[0], [x.data_ptr() for x in tensors]
    # Some tensors hold a sign or their zeros as a mark, and not in their memory.
    if any(map(Tensor.is_neg, tensors)) or (0 in addresses and all(map(Tensor.numel, tensors))):
        return results(kernel, Request({k: x.clone() for k, x in operands.items()}, flags, wanted))
    ordinal = ordinal_of(like)
    layouts = [
        (x.shape, x.stride(), x.dtype, x.is_cpu, at & 15) for x, at in zip(tensors, addresses)
    ]
    key = kernel, ordinal, *flags.items(), *wanted, *operands, *layouts
    if ordinal in launches.failures:
        return None
    if (prepared := _prepared.get(key)) is None:
        if (prepared := _prepare(kernel, request, like)) is None:
            return None
        if len(_prepared) >= _MOST_REMEMBERED:
            _prepared.clear()
        _prepared[key] = prepared

    launch, places, by_value, allocations = prepared
    for place in by_value:
        (addresses[place],) = struct.unpack("Q", struct.pack("d", tensors[place].item()))
    if kernel.even is not None:
        # PyTorch gives freed memory only to later work on the same stream, so these may be dropped.
        sorted_ids = _sorted_ids(operands["segments"], operands["slots"].shape[-1])
        addresses += [x.data_ptr() for x in sorted_ids]
    fresh = [like.new_empty(shape, dtype=dtype) for shape, dtype in allocations]
    words = [addresses[place] for place in places] + [x.data_ptr() for x in fresh]
    try:
        launch(words, compat.current_stream(ordinal))
    except RuntimeError as error:
        launches.give_up([ordinal], error)
        return None
    return dict(zip(wanted, fresh))
