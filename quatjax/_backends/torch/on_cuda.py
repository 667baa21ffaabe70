"""Launches a kernel on CUDA tensors: on the current stream, without a copy and without waiting."""

import math
import struct
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from quatjax._backends.cuda import launches
from quatjax._backends.cuda.arrays import Call, Strided
from quatjax._backends.torch.result_types import result_types
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import ITEM_NUMBERS
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import is_capturing
from quatjax._math.arrays import Shape
from quatjax._math.operands import Operands, Results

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


def covers(kernel: Kernel, operands: Results) -> bool:
    """The answer does not change when a device fails, since graphs that rely on it are kept."""
    if not is_on_device(next(iter(operands.values()))):
        return False
    numbers = operands.values() if kernel.even is None else _without_ids(operands)
    return kernel.has_cuda and can_read(numbers)


def _without_ids(operands: Results) -> list[Tensor]:
    return [x for name, x in operands.items() if name != "segments"]


def _is_by_value(name: str, tensor: Tensor) -> bool:
    """To copy a number to the device would wait for it, so it goes with the launch instead."""
    return name in ITEM_NUMBERS and tensor.is_cpu and tensor.numel() == 1


def with_numbers_on_device(operands: Operands) -> Operands:
    """Moves single numbers to the device, since tensor operations cannot take them by value."""
    like = next(iter(operands.values()))
    return operands | {
        name: like.new_full(x.shape, x.item(), dtype=x.dtype)
        for name, x in operands.items()
        if _is_by_value(name, x) and not like.is_cpu
    }


def layouts_of(tensors: Iterable[Tensor]) -> list[tuple]:
    """Lists all that a launch depends on, but for the addresses.

    An address of 0 is its own case.
    """
    return [
        (x.shape, x.stride(), x.dtype, x.device, x.is_neg(), (at := x.data_ptr()) and at & 15 | 16)
        for x in tensors
    ]


def _sorted_ids(ids: Tensor, slots: Tensor) -> Sequence[Tensor]:
    ordered, order = torch.sort(ids.contiguous(), stable=True)
    every_id = torch.arange(slots.shape[-1] + 1, dtype=ids.dtype, device=ids.device)
    return order, torch.searchsorted(ordered, every_id.expand(*ids.shape[:-1], -1).contiguous())


class Launch:
    """Holds a kernel that is ready for operands of one layout, in the order of its request."""

    def __init__(self, ready: launches.Ready, request: Request, types: Iterable[tuple]) -> None:
        plan, names = ready.plan, [*request.operands, "order", "starts"]
        (self._launch,), self._count = ready.launchers, len(request.wanted)
        self._ordinal = ordinal_of(next(iter(request.operands.values())))
        self._places = [names.index(x.name) for x in plan.variant.inputs]
        self._by_value = [names.index(x.name) for x in plan.variant.inputs if x.place == "ByValue"]
        self._ids = [names.index(x) for x in ("segments", "slots") if x in names]
        scratch = [((plan.scratch_bytes,), torch.uint8)] if plan.scratch_bytes else []
        self._allocations: list[tuple[Shape, torch.dtype]] = [*types, *scratch]

    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor] | None:
        """Returns the wanted results, or None once the device has been given up."""
        if self._ordinal in launches.failures:
            return None
        if self._ids:
            # PyTorch gives freed memory only to later work on this stream, so these may be dropped.
            tensors = [*tensors, *_sorted_ids(*(tensors[place] for place in self._ids))]
        addresses = [tensors[place].data_ptr() for place in self._places]
        for place in self._by_value:
            number = struct.pack("d", tensors[place].item())
            (addresses[self._places.index(place)],) = struct.unpack("Q", number)
        empty = tensors[0].new_empty
        fresh = [empty(size=shape, dtype=dtype) for shape, dtype in self._allocations]
        addresses += map(Tensor.data_ptr, fresh)
        try:
            self._launch(addresses, compat.current_stream(self._ordinal))
        except RuntimeError as error:
            launches.give_up([self._ordinal], error)
            return None
        return fresh[: self._count]


def _type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _described(name: str, x: Tensor) -> tuple[str, Strided]:
    alignment = 0 if _is_by_value(name, x) else math.gcd(x.data_ptr(), 16)
    return name, Strided(tuple(x.shape), x.stride(), _type_name(x.dtype), alignment)


def _is_in_memory(tensor: Tensor) -> bool:
    """Some tensors hold their sign, or all their zeros, as a mark."""
    return bool(tensor.data_ptr()) and not tensor.is_neg()


def _new_launch(kernel: Kernel, request: Request) -> Launch | None:
    operands, like = request.operands, next(iter(request.operands.values()))
    # The proof and the loading of a kernel would each end the capture of a CUDA graph.
    if not all(x.numel() and _is_in_memory(x) for x in operands.values()) or is_capturing(
        like.device
    ):
        return None
    types = result_types(kernel, request)
    described = tuple(_described(*item) for item in operands.items())
    wanted = tuple((name, _type_name(dtype)) for name, (_, dtype) in types.items())
    call = Call(kernel, described, tuple(request.flags.items()), wanted, "int64")
    ready = launches.ready(call, [ordinal_of(like)])
    return ready and Launch(ready, request, types.values())


def remember(table: dict, key: tuple, value: object) -> None:
    """A program whose shapes never repeat must not fill the memory with them."""
    if len(table) >= _MOST_REMEMBERED:
        table.clear()
    table[key] = value


_launches: dict[tuple, Launch] = {}


def launch_for(kernel: Kernel, request: Request) -> Launch | None:
    """Prepares a launch on plain tensors that it `covers`, or gives None where none can serve."""
    operands, flags, wanted = request
    key = kernel, *flags.items(), *wanted, *operands, *layouts_of(operands.values())
    if (launch := _launches.get(key)) is None and (launch := _new_launch(kernel, request)):
        remember(_launches, key, launch)
    return launch


def results(kernel: Kernel, request: Request) -> Results | None:
    """It gives None where tensor operations must serve."""
    if not all(map(_is_in_memory, request.operands.values())):
        operands = {k: x if _is_in_memory(x) else x.clone() for k, x in request.operands.items()}
        request = request._replace(operands=Operands(operands))
    launch = launch_for(kernel, request)
    found = launch and launch([*request.operands.values()])
    return dict(zip(request.wanted, found)) if found else None
