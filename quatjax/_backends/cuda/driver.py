"""The CUDA driver, through ctypes. JAX and PyTorch both work in a device's primary context."""

import contextlib
import ctypes
import functools
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p

import numpy as np

from quatjax._backends.cuda.mapping import RESIDENT_BLOCKS, Device
from quatjax._backends.cuda.plan import Plan
from quatjax._backends.cuda.source import ENTRY

# These are values of CUdevice_attribute and CUfunction_attribute in cuda.h.
_MULTIPROCESSORS, _MAJOR, _MINOR, _COOPERATIVE_LAUNCH = 16, 75, 76, 95
_SHARED_PER_MULTIPROCESSOR, _SHARED_PER_BLOCK, _SHARED_RESERVED_PER_BLOCK = 81, 97, 111
_MOST_SHARED_BYTES_OF_FUNCTION = 8
# The device rounds a block's shared memory up to a multiple of at most this.
_SHARED_UNIT = 256

# A launcher takes the addresses of a plan's arrays and a stream. It does not wait for the launch.
Launcher = Callable[[Sequence[int], int], None]


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise RuntimeError(f"the CUDA driver was not found ({error})") from error
    _check(library, "cuInit", library.cuInit(0))
    return library


def _check(library: ctypes.CDLL, name: str, status: int) -> None:
    if status:
        library.cuGetErrorName(status, byref(text := c_char_p()))
        raise RuntimeError(f"{name} gave {text.value.decode() if text.value else status}")


def _call(name: str, *arguments: object) -> None:
    _check(_library(), name, getattr(_library(), name)(*arguments))


def version() -> tuple[int, int]:
    """Returns the newest version of CUDA that the driver supports."""
    _call("cuDriverGetVersion", byref(number := c_int()))
    return number.value // 1000, number.value % 1000 // 10


class Gpu:
    """Stands for one device, by its number in CUDA."""

    def __init__(self, ordinal: int) -> None:
        _call("cuDeviceGet", byref(handle := c_int()), ordinal)

        def attribute(which: int) -> int:
            _call("cuDeviceGetAttribute", byref(value := c_int()), which, handle)
            return value.value

        self.capability = 10 * attribute(_MAJOR) + attribute(_MINOR)
        share = attribute(_SHARED_PER_MULTIPROCESSOR) // RESIDENT_BLOCKS // _SHARED_UNIT
        self.limits = Device(
            attribute(_MULTIPROCESSORS),
            attribute(_SHARED_PER_BLOCK),
            share * _SHARED_UNIT - attribute(_SHARED_RESERVED_PER_BLOCK),
            bool(attribute(_COOPERATIVE_LAUNCH)),
        )
        self._context = c_void_p()
        _call("cuDevicePrimaryCtxRetain", byref(self._context), handle)
        # The driver may read an image again later, so each stays alive as a key.
        self._functions: dict[bytes, c_void_p] = {}

    @contextlib.contextmanager
    def _as_current(self) -> Iterator[None]:
        _call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _call("cuCtxPopCurrent_v2", byref(c_void_p()))

    def _function(self, image: bytes) -> c_void_p:
        if image not in self._functions:
            _call("cuModuleLoadData", byref(module := c_void_p()), image)
            _call("cuModuleGetFunction", byref(function := c_void_p()), module, ENTRY.encode())
            most = _MOST_SHARED_BYTES_OF_FUNCTION, self.limits.shared_bytes
            _call("cuFuncSetAttribute", function, *most)
            self._functions.setdefault(image, function)
        return self._functions[image]

    def _require_room(self, function: c_void_p, plan: Plan) -> None:
        """Blocks that wait for each other must all run at once."""
        sizes = plan.variant.mapping.threads, c_size_t(plan.shared_bytes)
        _call(
            "cuOccupancyMaxActiveBlocksPerMultiprocessor", byref(each := c_int()), function, *sizes
        )
        if (room := each.value * self.limits.multiprocessors) < plan.blocks:
            raise RuntimeError(f"the device runs {room} blocks at once, not {plan.blocks}")

    def launcher(self, image: bytes, plan: Plan) -> Launcher:
        """Loads the kernel, and does all else that need not be done for each launch."""
        with self._as_current():
            function = self._function(image)
            if counters := plan.counters:
                self._require_room(function, plan)
        variant, library, context = plan.variant, _library(), self._context
        grid = function, plan.blocks, 1, 1, variant.mapping.threads, 1, 1, plan.shared_bytes
        packed = struct.Struct(
            f"{len(variant.inputs) + len(variant.results) + bool(counters)}Q"
        ).pack
        numbers = struct.pack(f"{len(plan.numbers)}q", *plan.numbers)

        def launch(addresses: Sequence[int], stream: int) -> None:
            # A thread of PyTorch's autograd may have no context yet, or that of another device.
            library.cuCtxGetCurrent(byref(current := c_void_p()))
            if current.value != context.value:
                with self._as_current():
                    return launch(addresses, stream)
            arguments, queue = byref(c_char_p(packed(*addresses) + numbers)), c_void_p(stream)
            if counters:
                _call("cuMemsetD32Async", c_void_p(addresses[-1]), 0, c_size_t(counters), queue)
                _call("cuLaunchCooperativeKernel", *grid, queue, arguments)
            elif status := library.cuLaunchKernel(*grid, queue, arguments, None):
                _check(library, "cuLaunchKernel", status)

        return launch

    def run_on_copies(self, launch: Launcher, arrays: Sequence[np.ndarray]) -> None:
        """Copies the arrays to the device, launches on them, and copies them back."""
        with self._as_current(), contextlib.ExitStack() as allocations:
            places = [c_void_p() for _ in arrays]
            for place, x in zip(places, arrays):
                _call("cuMemAlloc_v2", byref(place), c_size_t(x.nbytes))
                allocations.callback(_call, "cuMemFree_v2", place)
                _call("cuMemcpyHtoD_v2", place, c_void_p(x.ctypes.data), c_size_t(x.nbytes))
            # The copies use the default stream too, which puts all three steps in order.
            launch([place.value or 0 for place in places], 0)
            for place, x in zip(places, arrays):
                _call("cuMemcpyDtoH_v2", c_void_p(x.ctypes.data), place, c_size_t(x.nbytes))
