"""Losses on frames and on ragged batches in PyTorch, and the first call of each compiler."""

import functools
import os
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np
import roma
import torch
from torch import Tensor

import quatjax as qj
import quatjax.torch as qt
from benchmarks import gradients, harness
from benchmarks.harness import MULTIPLE_HEADER, RACE_HEADER, Table, check, multiple, race, timed

_ITEMS = 20_000


def _step(loss: Callable[[Tensor], Tensor], start: Tensor) -> harness.Job:
    leaf = start.clone().requires_grad_()
    return lambda: torch.autograd.grad(loss(leaf), leaf)[0].numpy()


def _frames() -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    target = torch.nn.functional.normalize(torch.randn(10_000, 100, 4), dim=-1)
    return target + 0.1 * torch.randn_like(target), target


def _frames_race() -> list[str]:
    mobile, target = _frames()

    def by_eigh(frames: Tensor) -> Tensor:
        # RoMa puts the scalar last.
        start = roma.quat_conjugation(torch.nn.functional.normalize(frames, dim=-1).roll(-1, -1))
        relative = roma.quat_product(target.roll(-1, -1), start)
        best = torch.linalg.eigh(relative.mT @ relative)[1][..., -1]
        return roma.unitquat_to_rotmat(best)[:, 0, 1].sum()

    ours = _step(lambda frames: qt.align(frames, target, "qfa").rotation[:, 0, 1].sum(), mobile)
    theirs = _step(by_eigh, mobile)
    check("the gradient of frames", ours(), theirs(), 1e-5)
    job = 'gradient of "qfa", 10,000 × 100, PyTorch'
    seconds = timed(ours, theirs, repeats=12)
    return race(job, "`torch.linalg.eigh`", seconds[0], seconds[1], 10)


def _ragged() -> tuple[list[str], list[str]]:
    torch.manual_seed(0)
    lengths = torch.randint(5, 201, (_ITEMS, 1))
    counts = torch.arange(200) < lengths
    ids, mean_length = counts.nonzero()[:, 0].contiguous(), round(lengths.float().mean().item())
    x, y = (torch.tensor(array) * counts[..., None] for array in gradients.pairs(_ITEMS, 200))
    even_x, even_y = map(torch.tensor, gradients.pairs(_ITEMS, mean_length))
    packed, weights = y[counts], counts.float()

    def loss(moved: Tensor, target: Tensor) -> Tensor:
        return torch.nn.functional.mse_loss(moved, target, reduction="sum")

    def by_roma(x: Tensor) -> Tensor:
        rotation, translation = roma.rigid_points_registration(x, y, weights)
        return loss((x @ rotation.mT + translation[:, None]) * weights[..., None], y)

    ragged = _step(
        lambda x: loss(qt.superpose(x, packed, segment_ids=ids, num_segments=_ITEMS), packed),
        x[counts],
    )
    even, padded = _step(lambda x: loss(qt.superpose(x, even_y), even_y), even_x), _step(by_roma, x)
    check("the ragged gradient", ragged(), padded()[counts], 1e-3)
    ours, of_even, theirs = timed(ragged, even, padded, repeats=12)
    job = f"gradient of `superpose`, {_ITEMS:,} items of 5 to 200 points"
    beside = multiple(job, ours, "an even batch of as many points", of_even, 1.5)
    return race(job, "RoMa, padded and weighted", ours, theirs, 10), beside


def first_frames_gradient(through_eigh: bool) -> float:
    def by_eigh(mobile: jax.Array, target: jax.Array) -> jax.Array:
        relative = qj.quaternion.multiply(target, qj.quaternion.conjugate(mobile))
        return jax.numpy.linalg.eigh(relative.mT @ relative)[0][..., -1]

    loss = by_eigh if through_eigh else functools.partial(qj.rmsd, mode="qfa")
    mobile, target = (jax.device_put(np.asarray(x)) for x in _frames())
    step = jax.jit(jax.value_and_grad(lambda x, y: loss(x, y).mean()))
    return harness.once(lambda: step(mobile, target))[0]


def first_compiled_call(ours: bool) -> float:
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
        superpose = qt.superpose if ours else gradients.by_roma
        x, y = map(torch.tensor, gradients.pairs(4096, 256))
        loss = torch.compile(lambda x: torch.nn.functional.mse_loss(superpose(x, y), y))
        return harness.once(_step(loss, x))[0]


def tables() -> Iterator[Table]:
    ragged, beside = _ragged()
    method = "Value and gradient in float32, on CPU tensors."
    yield Table("Frames and ragged batches", method, RACE_HEADER, [_frames_race(), ragged])
    native, pure = (
        harness.in_new_process(first_frames_gradient, choice) for choice in (False, True)
    )
    ours, theirs = (harness.in_new_process(first_compiled_call, choice) for choice in (True, False))
    rows = [
        beside,
        multiple('the first "qfa" gradient in JAX', native, "one through `eigh`", pure, 1),
        multiple("the first `torch.compile` call of a loss", ours, "that with RoMa", theirs, 1),
    ]
    method = "First calls are in a new process, with an empty cache."
    yield Table("What training costs", method, MULTIPLE_HEADER, rows, on_page=True)
