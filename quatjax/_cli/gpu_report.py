"""quatjax gpu-report: checks the GPU routes on a real device, and races them there."""

import argparse
import functools
import importlib.metadata
import importlib.util
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import quatjax as qj
from quatjax._backends.native import library as native
from quatjax._core.arrays import Array, Namespace

_SIZES = ((8, 64), (4096, 256), (100_000, 16), (100_000, 214))
_NO_DEVICE = """\
No GPU was found, so nothing was checked. In the source folder, install for one with
    pip install ".[cuda13]"        for JAX, or ".[cuda12]" for an older driver
    pip install torch roma         for PyTorch, whose GPU builds bring Triton along
Triton compiles at run time, and needs a C compiler and Python's headers for that.
--cpu runs the same checks without a GPU."""

Superpose = Callable[[Array, Array], Array]


class _Library(NamedTuple):
    name: str
    to_device: Callable[[np.ndarray], Array]
    to_host: Callable[[Array], np.ndarray]
    align: Callable[[Array, Array], qj.Alignment]
    # From a superposition to a function that gives its loss's gradient, and waits for the device.
    gradient_of: Callable[[Superpose], Superpose]
    superpose: Superpose
    peer: tuple[str, Superpose]
    # After the checks: what has run, and whether that is what should have.
    route: Callable[[], tuple[str, bool]]


def _by_svd(xp: Namespace, mobile: Array, target: Array) -> Array:
    x, centre = mobile - mobile.mean(-2)[:, None], target.mean(-2)[:, None]
    u, _, vt = xp.linalg.svd(x.mT @ (target - centre))
    last = u[..., 2:] * xp.sign(xp.linalg.det(u @ vt))[:, None, None]
    return x @ (xp.concatenate([u[..., :2], last], -1) @ vt) + centre


def _jax(on_cpu: bool) -> _Library | None:
    # PyTorch needs its share of the device's memory too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    device = jax.devices("cpu" if on_cpu else None)[0]
    if device.platform == "cpu" and not on_cpu:
        return None

    def gradient_of(superpose: Superpose) -> Superpose:
        step = jax.jit(jax.grad(lambda x, y: ((superpose(x, y) - y) ** 2).sum()))
        return lambda x, y: step(x, y).block_until_ready()

    def by_svd(x: Array, y: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return _by_svd(jax.numpy, x, y)

    put = functools.partial(jax.device_put, device=device)
    ours = qj.align, gradient_of, qj.superpose
    is_native = device.platform == "cpu" and qj.backend() == "native"
    route = "the C++ kernels" if is_native else "XLA's kernels", True
    name, peer = f"JAX on {device.device_kind}", ("jnp.linalg.svd", by_svd)
    return _Library(name, put, np.asarray, *ours, peer, lambda: route)


def _route_of_tensors(sample: Array) -> tuple[str, bool]:
    from quatjax._backends.torch import on_gpu

    if on_gpu.has_failed(sample.device, sample.dtype):
        return "tensor operations, because the Triton kernels FAILED; the warning says why", False
    if on_gpu.can_read([sample]):
        return "the Triton kernels", True
    if sample.is_cpu and native.builds():
        return "the C++ kernels", True
    if sample.is_cuda:
        return "tensor operations, because Triton is missing or QUATJAX_TRITON is 0", False
    return "tensor operations", True


def _torch(on_cpu: bool) -> _Library | None:
    if not importlib.util.find_spec("torch"):
        return None
    import torch

    kind = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if kind is None and not on_cpu:
        return None
    device = torch.device("cpu") if on_cpu or kind is None else kind

    def gradient_of(superpose: Superpose) -> Superpose:
        def step(x: Array, y: Array) -> Array:
            (bar,) = torch.autograd.grad((superpose(x.requires_grad_(), y) - y).square().sum(), x)
            if not on_cpu:
                torch.accelerator.synchronize()
            return bar

        return step

    def by_roma(x: Array, y: Array) -> Array:
        rotation, translation = importlib.import_module("roma").rigid_points_registration(x, y)
        return x @ rotation.mT + translation[:, None]

    peer: tuple[str, Superpose] = "RoMa", by_roma
    if not importlib.util.find_spec("roma"):
        peer = "torch.linalg.svd (RoMa is not installed)", functools.partial(_by_svd, torch)
    name = torch.cuda.get_device_name() if device.type == "cuda" else device
    moves = functools.partial(torch.tensor, device=device), lambda x: x.numpy(force=True)
    route = functools.partial(_route_of_tensors, torch.zeros(1, device=device))
    return _Library(
        f"PyTorch on {name}", *moves, qj.torch.align, gradient_of, qj.torch.superpose, peer, route
    )


def _hard_pairs(length: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Clouds, sheets, lines, points and round sets, against turned, mirrored and noisy copies."""
    rng = np.random.default_rng(length)
    cloud = rng.normal(size=(length, 3))
    is_round = np.linalg.svd(cloud - cloud.mean(0), full_matrices=False)[0] * length**0.5
    for shape in (is_round, *(cloud * axes for axes in ([1, 1, 1], [1, 1, 0], [1, 0, 0], 0))):
        for hand, noise, far, unit in np.ndindex(2, 3, 2, 3):
            turn = qj.numpy.nearest_rotation(rng.normal(size=(3, 3))) * (1, -1)[hand]
            mobile = shape @ turn + (0, 1e-4, 0.3)[noise] * rng.normal(size=shape.shape)
            yield (mobile + 5e3 * far) * (1e-10, 1, 1e10)[unit], shape * (1e-10, 1, 1e10)[unit]


def _share_of_the_bounds(library: _Library, length: int) -> float:
    """The largest error over its bound in docs/contract.md, against an SVD in float64."""
    pair = [np.array(array, np.float32) for array in zip(*_hard_pairs(length))]
    fit = library.align(*map(library.to_device, pair))
    turn, rmsd, gap = (
        np.array(library.to_host(array), float) for array in (fit.rotation, fit.rmsd, fit.gap)
    )
    x, y = (array - array[:, :1] for array in np.array(pair, float))
    x, y = x - x.mean(1)[:, None], y - y.mean(1)[:, None]
    least, found = (
        ((array - y) ** 2).sum(-1).mean(-1) for array in (_by_svd(np, x, y), x @ turn.mT)
    )
    square = np.maximum((x * x + y * y).sum(-1).mean(-1), 1e-300)
    errors = [
        2 * np.abs(turn @ turn.mT - np.eye(3)).max((1, 2)),
        (found - least) / square,
        np.abs(rmsd**2 - least) / square,
        np.abs(rmsd - np.sqrt(least)) / np.sqrt(square) * (gap >= 0.05),
    ]
    return float(np.max(errors) / (64 * np.finfo(np.float32).eps))


def _seconds(step: Callable[[], object]) -> float:
    times = []
    for _ in range(12):
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return statistics.median(times[3:])


def _race(library: _Library, items: int, length: int) -> bool:
    rng = np.random.default_rng(0)
    target = rng.standard_normal((items, length, 3), np.float32)
    mobile = np.roll(target, 1, -1) + 0.1 * rng.standard_normal(target.shape, np.float32)
    given = [library.to_device(array) for array in (mobile, target)]
    steps = [
        functools.partial(library.gradient_of(superpose), *given)
        for superpose in (library.superpose, library.peer[1])
    ]
    few = np.float64(mobile[:100]), np.float64(target[:100])
    exact = 2 * (few[0] - _by_svd(np, *few[::-1]))
    is_right = np.allclose(library.to_host(steps[0]())[:100], exact, atol=1e-3)
    ours, theirs = map(_seconds, steps)
    print(
        f"  loss and gradient, {items:,} × {length}: {1000 * ours:.3g} ms, "
        f"{theirs / ours:.3g}× the speed of {library.peer[0]}{'' if is_right else ', WRONG'}"
    )
    return is_right


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def run(arguments: argparse.Namespace) -> int:
    found = {"JAX": _jax(arguments.cpu), "PyTorch": _torch(arguments.cpu)}
    if not any(found.values()):
        print(_NO_DEVICE)
        return 1
    versions = ", ".join(map(_version, ("jax", "torch", "triton", "roma")))
    print(
        f"quatjax {qj.__version__}, {versions}, Python {platform.python_version()}",
        platform.platform(),
        sep=", ",
    )
    passed = []
    for name, library in found.items():
        if library is None:
            print(f"{name} is not installed for a GPU")
            continue
        print(library.name)
        for length in (5, 214, 5000):
            passed.append((share := _share_of_the_bounds(library, length)) <= 1)
            print(
                f"  accuracy, {length:,} points: {share:.0%} of the bound"
                + ", WRONG" * (not passed[-1])
            )
        passed += [_race(library, *size) for size in _SIZES[: 2 if arguments.cpu else None]]
        route, is_expected = library.route()
        print(f"  these ran on {route}")
        passed.append(is_expected)
    print(
        "All checks passed." if all(passed) else "Some checks FAILED.",
        "Please send us this report.",
    )
    return int(not all(passed))
