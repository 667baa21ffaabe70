"""Value and gradient of a loss through the fit, in JAX and PyTorch, beside RoMa."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import roma
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import quatjax as qj
from benchmarks import harness
from benchmarks.harness import MULTIPLE_HEADER, RACE_HEADER, Table, check, race, size, timed
from benchmarks.workloads import kabsch, rotations

Superpose = Callable[[Any, Any], Any]
_LARGE, _SMALL = ((100_000, 16), (4096, 256)), ((16, 4608), (8, 64))


def by_roma(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    rotation, translation = roma.rigid_points_registration(x, y)
    return x @ rotation.mT + translation[:, None]


_by_svd = functools.partial(kabsch, jnp)


def _jax_step(superpose: Superpose, x: np.ndarray, y: np.ndarray) -> harness.Job:
    step = jax.jit(jax.value_and_grad(lambda x, y: ((superpose(x, y) - y) ** 2).mean()))
    arrays = jax.device_put((x, y))
    return lambda: step(*arrays)[1]


def _torch_step(superpose: Superpose, x: np.ndarray, y: np.ndarray) -> harness.Job:
    device = "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"
    mobile = torch.tensor(x, requires_grad=True, device=device)
    target = torch.tensor(y, device=device)

    def step() -> np.ndarray:
        loss = torch.nn.functional.mse_loss(superpose(mobile, target), target)
        return torch.autograd.grad(loss, mobile)[0].cpu().numpy()

    return step


def pairs(items: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    y = rng.standard_normal((items, points, 3), np.float32)
    return ((y + 0.1 * rng.normal(size=y.shape)) @ rotations(rng, items)).astype(np.float32), y


def _checked_times(peer: harness.Job, *steps: harness.Job, repeats: int) -> list[float]:
    expected = peer()
    for step in steps:
        check("a gradient", step(), expected, 1e-3 * np.abs(expected).max())
    return timed(peer, *steps, repeats=repeats)


def _races(items: int, points: int) -> list[list[str]]:
    pair, is_large = pairs(items, points), (items, points) in _LARGE
    steps = _torch_step(by_roma, *pair), _torch_step(qj.torch.superpose, *pair)
    steps_in_jax = (_jax_step(f, *pair) for f in (qj.superpose, _by_svd) if is_large)
    peer, in_torch, *in_jax = _checked_times(*steps, *steps_in_jax, repeats=12 if is_large else 400)
    job = f"gradient of `superpose`, {size(items, points)}"
    rows = [race(f"{job}, PyTorch", "RoMa", in_torch, peer, 10 if is_large else 5)]
    if is_large:
        rows.append(race(f"{job}, JAX", "RoMa", in_jax[0], peer, 10))
        rows.append(race(f"{job}, JAX", "autodiff of `jnp.linalg.svd`", *in_jax[:2]))
    return rows


class _OperationCount(TorchDispatchMode):
    """Counts those that compute, each of which would be a kernel on a GPU."""

    count = 0

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not operation.is_view
        return operation(*args, **(kwargs or {}))


def _operations(step: harness.Job) -> int:
    with _OperationCount() as counter:
        step()
    return counter.count


def _tensor_route(items: int, points: int) -> Iterator[list[str]]:
    pair = pairs(items, points)
    with mock.patch("quatjax._backends.torch.backend._HAS_KERNELS", False):
        for name, form in (("eager", lambda f: f), ("compiled", torch.compile)):
            steps = [_torch_step(form(f), *pair) for f in (by_roma, qj.torch.superpose)]
            theirs, ours = _checked_times(*steps, repeats=8)
            counts = [f"{_operations(step):,}" if name == "eager" else "" for step in steps[::-1]]
            job = f"gradient of `superpose`, {size(items, points)}, tensor operations, {name}"
            yield [*race(job, f"RoMa, {name}", ours, theirs), *counts]


def first_gradient(pure: bool) -> float:
    with harness.pure_jax() if pure else contextlib.nullcontext():
        return harness.once(_jax_step(qj.superpose, *pairs(*_LARGE[0])))[0]


def first_gradient_of_an_svd() -> float:
    return harness.once(_jax_step(_by_svd, *pairs(*_LARGE[0])))[0]


def _hard_cases() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    cube = np.array(np.meshgrid(*[[-1.0, 1.0]] * 3)).reshape(3, 8).T * np.ones((100, 1, 1))
    cloud, turns = rng.normal(size=cube.shape), rotations(rng, len(cube))
    yield "a cube against itself", cube, cube
    yield "a perfect fit", cloud, cloud
    yield "planar sets", cloud * [1, 1, 0], cloud[::-1] * [1, 1, 0]
    yield "a half turn", cloud * [-1, -1, 1], cloud
    yield "a line", cloud * [1, 0, 0], (cloud[::-1] * [1, 0, 0]) @ turns
    yield "coincident points", 0 * cloud, cloud
    yield "a mirrored cube", cube * [1, 1, -1], cube


def _not_finite(x: np.ndarray, y: np.ndarray) -> list[str]:
    steps: list[tuple[Any, Superpose]] = [
        (_jax_step, qj.superpose),
        (_torch_step, qj.torch.superpose),
    ]
    steps += [(_torch_step, by_roma), (_jax_step, _by_svd)]
    gradients = (step(f, x.astype(np.float32), y.astype(np.float32))() for step, f in steps)
    return [str((~np.isfinite(gradient)).any((1, 2)).sum()) for gradient in gradients]


def tables() -> Iterator[Table]:
    yield Table(
        "Gradients",
        "Value and gradient of `mean((superpose(x, y) - y)**2)` in float32, with a target for each "
        "item. RoMa runs `rigid_points_registration` on PyTorch.",
        RACE_HEADER,
        [row for lengths in (*_LARGE, *_SMALL) for row in _races(*lengths)],
    )
    native, pure = (harness.in_new_process(first_gradient, pure) for pure in (False, True))
    row = harness.multiple("the first gradient in JAX", native, "that of pure JAX", pure, 0.25)
    of_svd = harness.in_new_process(first_gradient_of_an_svd)
    in_pure_jax = harness.multiple(
        "the first gradient in pure JAX", pure, "that of an SVD", of_svd, 3.75
    )
    yield Table("Compiling a gradient", "In a new process.", MULTIPLE_HEADER, [row, in_pure_jax])
    yield Table(
        "Gradients by tensor operations",
        "The route that `quatjax.torch` takes on other devices, here on the CPU.",
        (*RACE_HEADER, "our operations", "the peer's"),
        list(_tensor_route(*_LARGE[1])),
    )
    yield Table(
        "Gradients that are not finite",
        "Items out of 100 whose gradient of the square loss holds a NaN or an infinity.",
        ("case", "quatjax", "`quatjax.torch`", "RoMa", "autodiff of `jnp.linalg.svd`"),
        [[name, *_not_finite(x, y)] for name, x, y in _hard_cases()],
        on_page=True,
    )
