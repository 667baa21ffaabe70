"""Decides whether a call goes to the Triton kernels, which first prove themselves on its device."""

import functools
import importlib.metadata
import importlib.util
import os
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from quatjax._algorithms.kernels import MOTIONS
from quatjax._core import notices
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.problem import Results
from quatjax._core.signature import BOOLEANS
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import as_tensor
from quatjax._modes.frames.mode3d import FIT_FRAMES
from quatjax._modes.points.kernels import FIT_POINTS, FIT_SEGMENTS
from quatjax._modes.solve import NEAREST_ROTATION

Run = Callable[[Kernel, Request], Results]

DEVICE_TYPE = "cuda"
_FORWARD = (FIT_POINTS, FIT_SEGMENTS, NEAREST_ROTATION, FIT_FRAMES, *MOTIONS)
_FAMILIES = {member: kernel for kernel in _FORWARD for member in (kernel, kernel.backward)}
_TYPES = (torch.float32, torch.float16, torch.bfloat16, torch.bool)
# The kernels that have passed on each device, and the devices where one has failed.
_proven: set[tuple[torch.device, Kernel]] = set()
_failed: set[torch.device] = set()


@functools.cache
def _is_enabled() -> bool:
    return os.environ.get("QUATJAX_TRITON") != "0" and bool(importlib.util.find_spec("triton"))


def can_read(tensors: Iterable[Tensor | None]) -> bool:
    given = [x for x in tensors if x is not None]
    is_there = _is_enabled() and given[0].device.type == DEVICE_TYPE
    return is_there and all(x.dtype in _TYPES for x in given)


def has_kernel(kernel: Kernel) -> bool:
    return kernel in _FAMILIES


def covers(kernel: Kernel, request: Request) -> bool:
    """It looks only at types and shapes, so that a tracer can ask too."""
    operands = request.operands
    if not has_kernel(kernel) or not can_read(x for k, x in operands.items() if k != "segments"):
        return False
    is_iterated = request.flags.get("measure", "matrix") != "matrix"
    return not is_iterated and (
        _FAMILIES[kernel] in MOTIONS or kernel.dimension(operands) in (3, None)
    )


def _sample_of_motion(kernel: Kernel, device: torch.device) -> Request:
    """These kernels are polynomials, so any numbers will do."""
    rng, lengths = np.random.default_rng(0), {"N": 40, "D": 3, "S": 5}
    arrays = {}
    for name, (letters, *_) in kernel.signature.forms.items():
        shape = 2, *(int(lengths.get(letter, letter)) for letter in letters)
        arrays[name] = np.zeros(shape, bool) if name in BOOLEANS else rng.random(shape, np.float32)
    if "segments" in arrays:
        arrays["segments"] = np.arange(80).reshape(2, 40) % 6
    return Request({name: as_tensor(x, device) for name, x in arrays.items()}, {}, ("moved",))


def _sample_of_fit(kernel: Kernel, device: torch.device) -> Request:
    """Unrelated sets, a perfect fit, a line, a mirrored cube and coincident points."""
    rng = np.random.default_rng(0)
    cube = np.tile(np.array(list(np.ndindex(2, 2, 2))) - 0.5, (5, 1))
    cloud, other = rng.normal(size=(2, 40, 3))
    pairs = [(cloud, other), (cloud, cloud), (cloud * [1, 0, 0], other), (-cube, cube)]
    mobile, target = np.stack([*pairs, (0 * cloud, other)], 1)
    sets = {"mobile": mobile, "target": target, "weights": np.ones((5, 40))}
    sets["weights"][0] = rng.random(40)
    flags: Flags = {"center": 1, "scale": 0, "mirror": 0}
    if kernel is NEAREST_ROTATION:
        sets, flags = {"matrix": mobile.mT @ target / 40}, {"unit": 0}
    elif kernel is FIT_FRAMES:
        sets |= {name: np.insert(sets[name], 0, 1, -1) for name in ("mobile", "target")}
        flags = {"measure": "matrix", "restarts": 0}
    elif kernel is FIT_SEGMENTS:
        sets = {name: np.concatenate(x) for name, x in sets.items()}
    operands = {name: as_tensor(x.astype(np.float32), device) for name, x in sets.items()}
    if kernel is FIT_SEGMENTS:
        ragged = {"segments": np.arange(200) // 40, "slots": np.zeros(5, bool)}
        operands |= {name: as_tensor(x, device) for name, x in ragged.items()}
    return Request(operands, flags, kernel.with_saved(["score", "rotation"]))


def _prove(kernel: Kernel, device: torch.device, by_triton: Run, by_tensors: Run) -> None:
    request = (_sample_of_motion if kernel in MOTIONS else _sample_of_fit)(kernel, device)
    found, expected = by_triton(kernel, request), by_tensors(kernel, request)
    # At a tie the two may pick different rotations, but only equally good ones.
    pairs = [(found[name], expected[name]) for name in found.keys() & {"score", "rmsd", "moved"}]
    if "rotation" in found:
        turn = found["rotation"].cpu().numpy()
        np.testing.assert_allclose(turn @ turn.mT - np.eye(3), 0, atol=1e-4, equal_nan=False)
        pairs.append((found["rotation"][0], expected["rotation"][0]))
    bars: Results = {
        k: torch.ones_like(found[k]) for k in ("score", "rotation", "moved") if k in found
    }
    operands = kernel.backward_operands(request.operands, expected, bars)
    backward = Request(operands, request.flags, [f"{next(iter(operands))}_bar"])
    assert kernel.backward is not None
    pairs += zip(*(run(kernel.backward, backward).values() for run in (by_triton, by_tensors)))
    for result, right in pairs:
        torch.testing.assert_close(result, right, rtol=1e-3, atol=1e-3)


def _give_up(device: torch.device, error: Exception) -> None:
    _failed.add(device)
    model = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    notices.warn(
        f"quatjax's Triton kernels failed on {model}, so it uses slower tensor operations there. "
        "Please report this with the output of `quatjax gpu-report`. QUATJAX_TRITON=0 "
        f"turns the kernels off. With PyTorch {torch.__version__}: {error!r:.600}"
    )


def _is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def run(kernel: Kernel, request: Request, by_triton: Run, by_tensors: Run) -> Results:
    """On real tensors. A tracer records the operator instead."""
    device, family = next(iter(request.operands.values())).device, _FAMILIES[kernel]
    is_proven = (device, family) in _proven
    # The proof waits for the device, which would end the capture of a CUDA graph.
    if device in _failed or (not is_proven and (_is_capturing(device) or compat.is_recorded())):
        return by_tensors(kernel, request)
    try:
        if not is_proven:
            _prove(family, device, by_triton, by_tensors)
            _proven.add((device, family))
        return by_triton(kernel, request)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _give_up(device, error)
    return by_tensors(kernel, request)
