"""JAX and PyTorch as `quatjax gpu-report` uses them, with their arrays on one device."""

import abc
import contextlib
import functools
import importlib.util
import os
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType

import numpy as np

import quatjax as qj
from quatjax._backends.cuda import launches
from quatjax._backends.native import library as native
from quatjax._math.arrays import Array, Namespace

# A step starts some work on the device, and gives its results without waiting for them.
Step = Callable[[], Array]


class Library(abc.ABC):
    name: str
    api: ModuleType
    xp: Namespace
    precisions: tuple[str, ...] = ("float32", "float64", "float16", "bfloat16")
    is_cpu: bool
    is_nvidia: bool
    # This says whether calls are sent to the CUDA kernels.
    uses_cuda: bool

    @abc.abstractmethod
    def to_device(self, array: np.ndarray, precision: str) -> Array: ...

    @abc.abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """It waits for the array, and gives it in float64."""

    @abc.abstractmethod
    def wait(self, result: Array) -> None: ...

    @abc.abstractmethod
    def forward(self, function: Callable[..., Array], arrays: Sequence[Array]) -> Step: ...

    @abc.abstractmethod
    def backward(self, function: Callable[..., Array], arrays: Sequence[Array], bar: Array) -> Step:
        """Prepares the backward pass alone, for the first array."""

    def allowing(self, precision: str) -> contextlib.AbstractContextManager[object]:
        """Switches on what work in this precision needs. The settings hold for one thread."""
        return contextlib.nullcontext()

    def route(self) -> tuple[str, bool]:
        """Says after the checks what has run, and whether that is what should have."""
        if self.uses_cuda and launches.failures:
            causes = "; ".join(dict.fromkeys(launches.failures.values()))
            return f"array operations, because the CUDA kernels FAILED: {causes}", False
        if self.uses_cuda:
            return "the CUDA kernels", True
        if self.is_cpu and native.builds():
            return "the C++ kernels", True
        if self.is_nvidia:
            return "array operations, because our kernels are switched off or not built", False
        return "array operations", True


class _Jax(Library):
    def __init__(self, device: Array) -> None:
        import jax

        from quatjax._backends.jax import on_cuda

        self._jax, self._device, self.api, self.xp = jax, device, qj, jax.numpy
        self.name, self.is_cpu = f"JAX on {device.device_kind}", device.platform == "cpu"
        self.is_nvidia = "cuda" in device.client.platform_version.lower()
        self.uses_cuda = on_cuda.is_available() and device in on_cuda.devices()

    @contextlib.contextmanager
    def allowing(self, precision: str) -> Iterator[None]:
        # The SVD's products must not run in TF32.
        with (
            self._jax.enable_x64(precision == "float64"),
            self._jax.default_matmul_precision("highest"),
        ):
            yield

    def to_device(self, array: np.ndarray, precision: str) -> Array:
        return self._jax.device_put(array.astype(self.xp.dtype(precision)), self._device)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array).astype(float)

    def wait(self, result: Array) -> None:
        self._jax.block_until_ready(result)

    def forward(self, function: Callable[..., Array], arrays: Sequence[Array]) -> Step:
        return functools.partial(self._jax.jit(function), *arrays)

    def backward(self, function: Callable[..., Array], arrays: Sequence[Array], bar: Array) -> Step:
        def pull_back_of(first: Array, *others: Array) -> Array:
            return self._jax.vjp(lambda x: function(x, *others), first)[1]

        pull_back = self._jax.jit(pull_back_of)(*arrays)
        return functools.partial(self._jax.jit(lambda pull, bar: pull(bar)[0]), pull_back, bar)


class _Torch(Library):
    def __init__(self, device: Array) -> None:
        import torch

        from quatjax._backends.torch import on_cuda

        self._device, self.api, self.xp = device, qj.torch, torch
        is_cuda, self.is_cpu = device.type == "cuda", device.type == "cpu"
        self.name = f"PyTorch on {torch.cuda.get_device_name() if is_cuda else device}"
        self.is_nvidia = is_cuda and not torch.version.hip
        self.uses_cuda = on_cuda.can_read([torch.empty(0, device=device)])
        if device.type == "mps":
            self.precisions = tuple(x for x in self.precisions if x != "float64")

    def to_device(self, array: np.ndarray, precision: str) -> Array:
        return self.xp.tensor(array).to(getattr(self.xp, precision)).to(self._device)

    def to_host(self, array: Array) -> np.ndarray:
        return array.detach().cpu().double().numpy()

    def wait(self, result: Array) -> None:
        if not self.is_cpu:
            self.xp.accelerator.synchronize()

    def forward(self, function: Callable[..., Array], arrays: Sequence[Array]) -> Step:
        return functools.partial(function, *arrays)

    def backward(self, function: Callable[..., Array], arrays: Sequence[Array], bar: Array) -> Step:
        first = arrays[0].detach().requires_grad_()
        result = function(first, *arrays[1:])
        return lambda: self.xp.autograd.grad(result, first, bar, retain_graph=True)[0]


def jax_on_device(on_cpu: bool) -> Library | None:
    # PyTorch needs its share of the device's memory too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    device = jax.devices("cpu" if on_cpu else None)[0]
    return _Jax(device) if on_cpu or device.platform != "cpu" else None


def torch_on_device(on_cpu: bool) -> Library | None:
    if not importlib.util.find_spec("torch"):
        return None
    import torch

    if on_cpu:
        return _Torch(torch.device("cpu"))
    is_there = torch.accelerator.is_available()
    return _Torch(torch.accelerator.current_accelerator()) if is_there else None
