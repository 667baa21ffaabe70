"""Decides whether a call goes to the Triton kernels, which first prove themselves on its device."""

import functools
import importlib.metadata
import importlib.util
import os
import shutil
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from quatjax._algorithms.kernels import MOTIONS
from quatjax._backends.torch import proof
from quatjax._core import notices
from quatjax._core.kernel import Kernel, Request
from quatjax._core.problem import Results
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import is_capturing
from quatjax._modes.frames.mode3d import FIT_FRAMES
from quatjax._modes.points.kernels import FIT_POINTS, FIT_SEGMENTS
from quatjax._modes.solve import NEAREST_ROTATION

Run = Callable[[Kernel, Request], Results]

DEVICE_TYPE = "cuda"
_FORWARD = (FIT_POINTS, FIT_SEGMENTS, NEAREST_ROTATION, FIT_FRAMES, *MOTIONS)
_FAMILIES = {member: kernel for kernel in _FORWARD for member in (kernel, kernel.backward)}
_TYPES = {torch.float32, torch.float16, torch.bfloat16, torch.bool}
# The kernels that have passed on each device in each precision, and where one has failed.
_proven: set[tuple[torch.device, torch.dtype, Kernel]] = set()
_failed: set[tuple[torch.device, torch.dtype]] = set()


@functools.cache
def _is_enabled() -> bool:
    return os.environ.get("QUATJAX_TRITON") != "0" and bool(importlib.util.find_spec("triton"))


def _are_readable(device: torch.device, types: Iterable[torch.dtype]) -> bool:
    return _is_enabled() and device.type == DEVICE_TYPE and _TYPES.issuperset(types)


def can_read(tensors: Iterable[Tensor | None]) -> bool:
    given = [x for x in tensors if x is not None]
    return _are_readable(given[0].device, [x.dtype for x in given])


def has_kernel(kernel: Kernel) -> bool:
    return kernel in _FAMILIES


def covers(kernel: Kernel, request: Request) -> bool:
    """It looks only at types and shapes, so that a tracer can ask too."""
    operands, family = request.operands, _FAMILIES.get(kernel)
    types = [x.dtype for name, x in operands.items() if name != "segments"]
    if family is None or not _are_readable(next(iter(operands.values())).device, types):
        return False
    is_iterated = request.flags.get("measure", "matrix") != "matrix"
    return not is_iterated and (family in MOTIONS or kernel.dimension(operands) in (3, None))


def precision_of(request: Request) -> torch.dtype:
    """That of its narrowest operand. Each takes other instructions, which a device may lack."""
    types = [x.dtype for x in request.operands.values()]
    if torch.bfloat16 in types:
        return torch.bfloat16
    return torch.float16 if torch.float16 in types else torch.float32


def has_failed(device: torch.device, precision: torch.dtype) -> bool:
    return (device, precision) in _failed


def _give_up(device: torch.device, precision: torch.dtype, error: Exception) -> None:
    _failed.add((device, precision))
    model = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    has_compiler = any(map(shutil.which, (os.environ.get("CC", "gcc"), "clang")))
    advice = (
        "Please report this with the output of `quatjax gpu-report`"
        if has_compiler
        else "Triton needs a C compiler and Python's headers at run time, and none is on the PATH"
    )
    notices.warn(
        f"quatjax's Triton kernels failed on {model} in {precision}, so it uses slower tensor "
        f"operations for that. {advice}. QUATJAX_TRITON=0 turns the kernels off. With PyTorch "
        f"{torch.__version__}: {error!r:.600}"
    )


def run(kernel: Kernel, request: Request, by_triton: Run, by_tensors: Run) -> Results:
    """On real tensors. A tracer records the operator instead."""
    device, precision = next(iter(request.operands.values())).device, precision_of(request)
    is_proven = (device, precision, kernel) in _proven
    if has_failed(device, precision):
        return by_tensors(kernel, request)
    if not is_proven:
        # The proof waits for the device, which would end the capture of a CUDA graph.
        is_empty = not all(x.numel() for x in request.operands.values())
        if is_empty or is_capturing(device) or compat.is_recorded():
            return by_tensors(kernel, request)
    try:
        if not is_proven:
            proof.prove(kernel, _FAMILIES[kernel], request, by_triton, by_tensors)
            _proven.add((device, precision, kernel))
        return by_triton(kernel, request)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _give_up(device, precision, error)
    return by_tensors(kernel, request)
