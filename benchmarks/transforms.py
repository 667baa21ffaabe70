"""vmap, forward mode and second derivatives, beside a fit by SVD under the same transform."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor, func

import quatjax as qj
import quatjax.torch as qt
from benchmarks import harness
from benchmarks.harness import RACE_HEADER, Table, check, race, size, timed
from benchmarks.workloads import kabsch_rmsd, trajectory

_PEER = "a hand-written SVD"


def _superpose(mobile: Tensor, target: Tensor) -> Tensor:
    x, centre = mobile - mobile.mean(-2, keepdim=True), target.mean(-2, keepdim=True)
    u, values, vh = torch.linalg.svd((target - centre).mT @ x)
    sign = torch.det(u @ vh).sign().detach()[..., None]
    signs = torch.cat([torch.ones_like(values[..., :2]), sign], -1)
    return x @ ((u * signs[..., None, :]) @ vh).mT + centre


def _rmsd(mobile: Tensor, target: Tensor) -> Tensor:
    return (_superpose(mobile, target) - target).square().sum(-1).mean(-1).sqrt()


def _twice(rmsd: Callable, x: Tensor, y: Tensor) -> Tensor:
    leaf = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(rmsd(leaf, y).sum(), leaf, create_graph=True)
    return torch.autograd.grad((gradient * y).sum(), leaf)[0]


_MOVING, _MEASURING = (qt.superpose, _superpose), (qt.rmsd, _rmsd)
_JOBS: dict[str, tuple[Callable[..., Tensor], tuple[Callable, Callable]]] = {
    "`vmap` of `superpose`": (lambda f, x, y: torch.vmap(f)(x, y), _MOVING),
    "`vmap(grad)` of `rmsd`": (lambda f, x, y: torch.vmap(func.grad(f))(x, y), _MEASURING),
    "`jvp` of `superpose`": (lambda f, x, y: func.jvp(f, (x, y), (y, x))[1], _MOVING),
    "double backward of `rmsd`": (_twice, _MEASURING),
}


def _pairs(items: int, length: int) -> tuple[Tensor, Tensor]:
    mobile = trajectory(items, length)[0]
    return torch.tensor(mobile), torch.tensor(mobile[::-1].copy())


def _race(job: str, run: Callable, functions: tuple, goal: float, *given: Tensor) -> list[str]:
    ours, theirs = (functools.partial(run, function, *given) for function in functions)
    exact = run(functions[1], *(x.double() for x in given))
    check(job, ours(), exact, 1e-3 * exact.abs().max().item())
    seconds = timed(ours, theirs, repeats=20)
    return race(f"{job}, PyTorch", _PEER, seconds[0], seconds[1], goal)


def first_hessian(is_ours: bool) -> float:
    x, y = trajectory(1, 50)
    jnp.zeros(3).block_until_ready()
    rmsd: Any = qj.rmsd if is_ours else functools.partial(kabsch_rmsd, jnp)
    seconds, hessian = harness.once(lambda: jax.jit(jax.hessian(rmsd))(x[0], y))
    # Moving all points alike changes nothing.
    check("the Hessian", np.asarray(hessian).sum(0), 0, 1e-3)
    return seconds


def tables() -> Iterator[Table]:
    rows = [
        _race(f"{job}, {size(*lengths)}", run, functions, 2, *_pairs(*lengths))
        for lengths in ((64, 50), (4_096, 256))
        for job, (run, functions) in _JOBS.items()
    ]
    x, y = (points[0] for points in _pairs(2, 50))
    job = "`hessian` of `rmsd`, 50 points"
    rows.append(_race(job, lambda f, x, y: func.hessian(f)(x, y), _MEASURING, 1.5, x, y))
    ours, theirs = (harness.in_new_process(first_hessian, choice) for choice in (True, False))
    rows.append(race(f"first {job}, JAX, with compiling", _PEER, ours, theirs, 1))
    yield Table("Transforms", "In float32, with a target for each item.", RACE_HEADER, rows)
