"""Robust fits, quaternion functions and ragged frames, beside the code that they replace."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import roma
import torch
from torch import Tensor

import quatjax.numpy as qn
import quatjax.torch as qt
from benchmarks import gradients, libraries
from benchmarks.harness import (
    MULTIPLE_HEADER,
    RACE_HEADER,
    Table,
    check,
    multiple,
    race,
    size,
    timed,
)
from benchmarks.workloads import frame_pairs

_DELTA, _QUATERNIONS, _FRAMES = 0.3, 100_000, 2_000_000


def _huber_by_roma(x: Tensor, y: Tensor, rounds: int) -> Tensor:
    weights = None
    for _ in range(rounds):
        rotation, translation = roma.rigid_points_registration(x, y, weights)
        moved = x @ rotation.mT + translation[:, None]
        weights = _DELTA / (moved - y).norm(dim=-1).clamp(min=_DELTA)
    return moved


def _robust(items: int, points: int) -> Iterator[list[str]]:
    x, y = gradients.pairs(items, points)
    rng = np.random.default_rng(1)
    y = (y + (rng.random((items, points, 1)) < 0.2) * rng.normal(2, 3, y.shape)).astype(y.dtype)
    ours = functools.partial(qt.superpose, loss="huber", loss_scale=_DELTA)
    given = torch.tensor(x), torch.tensor(y)
    # The loop gets the fewest rounds that could bring it as near to the minimum as we must come.
    wide = given[0].double(), given[1].double()
    right = ours(*wide)
    rounds = next(n for n in range(2, 99) if (_huber_by_roma(*wide, n) - right).abs().max() < 1e-5)
    theirs = functools.partial(_huber_by_roma, rounds=rounds)
    check("a robust fit", ours(*given), right, 1e-5)
    name, peer = f"Huber `superpose`, {size(items, points)}", f"{rounds} rounds of RoMa"
    seconds = timed(lambda: ours(*given), lambda: theirs(*given), repeats=4)
    yield race(name, peer, seconds[0], seconds[1], 5)
    steps = [libraries.TORCH.gradient(function, x, y) for function in (ours, theirs)]
    # A point's gradient jumps where it crosses the loss scale, so the judge needs more rounds.
    judge = functools.partial(_huber_by_roma, rounds=2 * rounds)
    right = libraries.TORCH.gradient(judge, np.float64(x), np.float64(y))()[0]
    check("its gradient", (steps[0]()[0] - right).norm() / right.norm(), 0, 1e-3)
    seconds = timed(*steps, repeats=4)
    yield race(f"gradient of {name}", peer, seconds[0], seconds[1], 5)


def _pulled_back(
    function: Callable[..., Tensor], *given: Tensor
) -> Callable[[], tuple[Tensor, Tensor]]:
    first, bar = given[0].clone().requires_grad_(), torch.ones_like(function(*given))

    def step() -> tuple[Tensor, Tensor]:
        result = function(first, *given[1:])
        return result.detach(), torch.autograd.grad(result, first, bar)[0]

    return step


def _quaternions() -> Iterator[list[str]]:
    torch.manual_seed(0)
    q, unit = qt.quaternion, roma.quat_normalize
    (a, b), vectors = q.random(None, (2, _QUATERNIONS)), torch.randn(_QUATERNIONS, 3)
    # RoMa puts the scalar last, and gets its quaternions so.
    last, other = a.roll(-1, -1), b.roll(-1, -1)
    jobs: dict[str, tuple] = {
        "multiply": ((a, b), roma.quat_product, (last, other)),
        "to_matrix": ((a,), lambda p: roma.unitquat_to_rotmat(unit(p)), (last,)),
        "rotate": ((a, vectors), roma.quat_action, (last, vectors)),
        "angle": (
            (a, b),
            lambda p, r: roma.unitquat_geodesic_distance(unit(p), unit(r)),
            (last, other),
        ),
    }
    for name, (given, peer, theirs) in jobs.items():
        steps = _pulled_back(getattr(q, name), *given), _pulled_back(peer, *theirs)
        (value, gradient), (right, right_gradient) = (step() for step in steps)
        check(name, value.roll(-1, -1) if name == "multiply" else value, right, 1e-5)
        check(f"the gradient of {name}", gradient.roll(-1, -1), right_gradient, 1e-3)
        seconds = timed(*steps, repeats=24)
        yield race(
            f"gradient of `quaternion.{name}`, {_QUATERNIONS:,}", "RoMa", seconds[0], seconds[1], 2
        )


def _ragged_frames(mean_length: int, measure: str) -> list[str]:
    items = _FRAMES // mean_length
    lengths = np.random.default_rng(0).integers(mean_length // 4, 7 * mean_length // 4 + 1, items)
    ids, even = np.repeat(np.arange(items), lengths), frame_pairs(items, mean_length)
    # Each segment repeats the frames of its even item, so that both need as many steps.
    places = (np.arange(len(ids)) - np.repeat(np.cumsum(lengths) - lengths, lengths)) % mean_length
    packed = [x[ids, places] for x in even]
    fit = functools.partial(qn.rmsd, mode="qfa", measure=measure)
    ragged = functools.partial(fit, *packed, segment_ids=ids, num_segments=items)
    check("ragged frames", ragged()[0], fit(*(x[: lengths[0]] for x in packed)), 1e-6)
    ours, of_even = timed(ragged, lambda: fit(*even), repeats=12)
    job = f"{measure}, {items:,} segments of about {mean_length} frames"
    return multiple(job, ours, "an even batch", of_even, 1.5)


def _portable_restraint() -> list[str]:
    torch.manual_seed(0)
    reference = torch.randn(22, 3)
    x = reference + 0.1 * torch.randn(22, 3)

    def by_svd(x: Tensor) -> Tensor:
        a, b = x - x.mean(0), reference - reference.mean(0)
        u, _, vh = torch.linalg.svd((a.T @ b).detach())
        turn = torch.cat([u[:, :2], u[:, 2:] * torch.det(u @ vh)], 1) @ vh
        return (a @ turn - b).square().sum(-1).mean()

    with qt.portable():
        ours = torch.jit.trace(lambda x: qt.rmsd(x, reference, squared=True), x)
    steps = [_pulled_back(model, x) for model in (ours, torch.jit.trace(by_svd, x))]
    check("a restraint's forces", steps[0]()[1], steps[1]()[1], 1e-5)
    seconds = timed(*steps, repeats=200)
    job = f"the forces on 22 atoms, in {len(list(ours.graph.nodes()))} nodes"
    return multiple(job, seconds[0], "a traced SVD", seconds[1], 2.5)


def tables() -> Iterator[Table]:
    rows = [row for lengths in ((4096, 256), (1, 1_000_000)) for row in _robust(*lengths)]
    method = "A fifth of the points are outliers. The tensors are in float32, on the CPU."
    yield Table("Robust fits", method, RACE_HEADER, rows)
    yield Table(
        "Quaternion functions",
        "Each job is the value and the gradient.",
        RACE_HEADER,
        list(_quaternions()),
    )
    rows = [_ragged_frames(n, measure) for n in (8, 40, 200) for measure in ("matrix", "geodesic")]
    method = 'Each job is `rmsd` in mode "qfa", with sorted ids.'
    yield Table("Ragged batches of frames", method, MULTIPLE_HEADER, rows, on_page=True)
    method = "The SVD's forces hold the rotation still, so it has no true second derivatives."
    yield Table(
        "A portable restraint", method, MULTIPLE_HEADER, [_portable_restraint()], on_page=True
    )
