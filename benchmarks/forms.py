"""Each mode, form and option beside its plainest neighbour, and frames as matrices beside RoMa."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import roma
import torch
from scipy.spatial.transform import Rotation

import quatjax as qj
from benchmarks import libraries
from benchmarks.harness import (
    MULTIPLE_HEADER,
    RACE_HEADER,
    Job,
    Table,
    check,
    multiple,
    race,
    size,
    timed,
)
from benchmarks.libraries import Library
from benchmarks.workloads import as_matrices, exact_rmsd, frame_pairs, trajectory

_SETS, _FRAMES, _LONG = 20_000, 100, 200_000
_POINTS = ((600_000, 20), (56_000, 214), (3_600, 3_341))
_SMALL_CALLS = 200


def _seconds(ours: Job, theirs: Job) -> tuple[float, float]:
    seconds = timed(ours, theirs, repeats=12)
    return seconds[0], seconds[1]


def _row(job: str, ours: Job, other: str, theirs: Job, goal: float) -> list[str]:
    seconds, its_seconds = _seconds(ours, theirs)
    return multiple(job, seconds, other, its_seconds, goal)


def _rmsd_of(library: Library, mode: str, **options: Any) -> Any:
    return functools.partial(library.module.rmsd, mode=mode, **options)


def _frame_rows(library: Library) -> Iterator[list[str]]:
    quaternions, pairs = frame_pairs(_SETS, _FRAMES), frame_pairs(_SETS, _FRAMES, 4)
    forms = {"quaternions": quaternions, "matrices": tuple(map(as_matrices, quaternions))}
    points = trajectory(_SETS, _FRAMES)[0], trajectory(_SETS, _FRAMES)[0][::-1].copy()
    of_frames, of_pairs = _rmsd_of(library, "qfa"), _rmsd_of(library, "qfa4d")
    plain = library.job(of_frames, *quaternions)

    def row(job: str, *rest: Any) -> list[str]:
        return _row(f"{job}, {library.name}", *rest)

    def combined(x: Any, p: Any, y: Any, q: Any) -> Any:
        return library.module.rmsd((x, p), (y, q), "combined")

    for form, frames in forms.items():
        matrix = library.job(of_frames, *frames)
        chord = library.job(_rmsd_of(library, "qfa", measure="chord"), *frames)
        check(form, matrix(), plain(), 1e-5)
        check("chord", chord(), plain(), 1e-3)
        yield row(f"chord, {form}", chord, "the matrix measure", matrix, 2.5)
    yield row("3 × 3 frames", matrix, "quaternions", plain, 4)
    in_4d = library.job(of_pairs, *pairs)
    yield row('"qfa4d"', in_4d, '"qfa"', plain, 3)
    of_4d_matrices = library.job(of_pairs, *map(as_matrices, pairs))
    check("4 × 4 frames", of_4d_matrices(), in_4d(), 1e-5)
    yield row('"qfa4d", matrices', of_4d_matrices, '"qfa", matrices', matrix, 3)
    if library.differentiates:
        yield row('gradient of "qfa4d"', library.gradient(of_pairs, *pairs), "its value", in_4d, 4)
        for form, (p, q) in forms.items():
            parts = (
                library.gradient(library.module.rmsd, *points),
                library.gradient(of_frames, p, q),
            )
            whole = library.gradient(combined, points[0], p, points[1], q, moving=2)
            both = functools.partial(lambda jobs: [job() for job in jobs], parts)
            yield row(f'gradient of "combined", {form}', whole, "those of its parts", both, 1.5)

    fit = library.module.align(*map(library.array, quaternions), "qfa")
    poses = np.zeros((_SETS, _FRAMES, 4, 4), np.float32)
    poses[..., :3, :3], poses[..., :3, 3], poses[..., 3, 3] = forms["matrices"][0], points[0], 1
    moves = [(f"`apply_frames`, {form}", "apply_frames", x) for form, (x, _) in forms.items()]
    for name, method, data in (*moves, ("`apply_poses`", "apply_poses", poses)):
        move = library.job(lambda fit, x, method=method: getattr(fit, method)(x), fit, data)
        if data.shape[-2:] == (3, 3):
            check(name, move()[-1], np.asarray(fit.rotation[-1]) @ data[-1], 1e-5)
        yield row(name, move, "a copy", library.job(library.copy, data), 2)


def _gradient_of_apply(library: Library) -> list[str]:
    x, y = trajectory(*_POINTS[1])
    apart = library.gradient(lambda x, y: library.module.align(x, y).apply(x), x, y)
    fused = library.gradient(library.module.superpose, x, y)
    check("gradient of apply", apart()[0][-1], fused()[0][-1], 1e-4)
    return _row(f"gradient of `align(…).apply`, {library.name}", apart, "`superpose`", fused, 2)


def _point_rows(items: int, length: int) -> Iterator[list[str]]:
    x, y = trajectory(items, length)
    rng, rmsd = np.random.default_rng(0), functools.partial(functools.partial, qj.numpy.rmsd)
    wider = np.concatenate([x, x[..., :1]], -1)
    cases = [
        ("`x[..., :3]`", rmsd(wider[..., :3], y), 2.5),
        ("transposed", rmsd(x.mT.copy().mT, y), 2.5),
        ("`reflection=True`", rmsd(x, y, reflection=True), 1.3),
        ("float64", rmsd(x.astype(float), y.astype(float)), 2.5),
    ]
    for name, job, _ in cases:
        check(name, job()[-1], exact_rmsd(x[-1], y), 1e-5)
    cases.append(("`fit=False`", rmsd(x, y, fit=False), 1.1))
    check("in place", cases[-1][1]()[-1], np.sqrt(((x[-1] - y) ** 2).sum(-1).mean()), 1e-5)
    if length == 20:
        mask = rng.random((items, length)) < 0.8
        for name, values in (("mask", mask), ("weights", mask.astype(np.float32))):
            cases.append((f"{name} for each item", rmsd(x, y, **{name: values}), 1.5))
            check(name, cases[-1][1]()[-1], exact_rmsd(x[-1, mask[-1]], y[mask[-1]]), 1e-5)
    for name, job, goal in cases:
        yield _row(f"{name}, {size(items, length)}", job, "the plain `rmsd`", rmsd(x, y), goal)


def _many_times(job: Job) -> Job:
    return lambda: [job() for _ in range(_SMALL_CALLS)][-1]


def _small_rows() -> Iterator[list[str]]:
    (p, q), (x, y) = (frames[0].astype(float) for frames in frame_pairs(1, 20)), trajectory(1, 20)
    turns = Rotation.from_quat(p, scalar_first=True).inv()
    turns = Rotation.from_quat(q, scalar_first=True) * turns
    given, x = turns.as_quat(scalar_first=True), x[0]
    jobs = {
        measure: functools.partial(qj.numpy.mean_rotation, given, measure=measure)
        for measure in ("matrix", "chord", "geodesic")
    }
    for measure, job in jobs.items():
        check(measure, job().rotation, turns.mean().as_matrix(), 1e-2)
    sets = (x.astype(float), p), (y.astype(float), q)
    jobs['"combined"'] = functools.partial(qj.numpy.align, *sets, "combined")
    for name, job in jobs.items():
        name, goal = f"{_SMALL_CALLS} sets of 20 frames, {name}", 0.67 if name == "matrix" else 2
        yield _row(name, _many_times(job), "SciPy's `mean`", _many_times(turns.mean), goal)
    weights = np.linspace(1, 2, 20)
    weighted, plain = (
        _many_times(functools.partial(qj.numpy.rmsd, x, y, weights=w)) for w in (weights, None)
    )
    yield _row(f"{_SMALL_CALLS} calls of a weighted `rmsd`", weighted, "plain ones", plain, 3)


def _by_roma(mobile: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
    rotation = roma.special_procrustes(torch.einsum("bnij,bnkj->bik", target, mobile))
    return torch.einsum("bij,bnjk->bnik", rotation, mobile)


def _torque(frames: np.ndarray, gradient: Any) -> np.ndarray:
    """The part of a gradient that turns the frames. Fits differ on what is not a rotation."""
    in_body_axes = frames.mT @ np.asarray(gradient)
    return in_body_axes - in_body_axes.mT


def _beside_roma() -> Iterator[list[str]]:
    frames = tuple(map(as_matrices, frame_pairs(_SETS, _FRAMES)))
    name = f"`superpose` of 3 × 3 frames, {size(_SETS, _FRAMES)}"
    for library in libraries.ALL:
        superpose = functools.partial(library.module.superpose, mode="qfa")
        ours, theirs = library.job(superpose, *frames), libraries.TORCH.job(_by_roma, *frames)
        check("superpose", ours()[-1], theirs()[-1], 1e-5)
        yield race(f"{name}, {library.name}", "RoMa", *_seconds(ours, theirs), 2)
        if library.differentiates:
            ours = library.gradient(superpose, *frames)
            theirs = libraries.TORCH.gradient(_by_roma, *frames)
            torques = (_torque(frames[0][-1], job()[0][-1]) for job in (ours, theirs))
            check("its gradient", next(torques), next(torques), 1e-4)
            yield race(f"gradient of {name}, {library.name}", "RoMa", *_seconds(ours, theirs), 1.5)


def _one_long_item() -> Iterator[list[str]]:
    mobile, target = (torch.from_numpy(as_matrices(x)) for x in frame_pairs(1, _LONG))
    relative = (target @ mobile.mT)[0]

    def with_spread() -> torch.Tensor:
        mean = roma.special_procrustes(relative.mean(0))
        roma.rotmat_geodesic_distance(relative, mean).square().mean().sqrt()
        return mean

    def mean() -> torch.Tensor:
        return qj.torch.mean_rotation(relative).rotation

    races = (
        (
            "`superpose`",
            lambda: qj.torch.superpose(mobile, target, "qfa"),
            "RoMa",
            lambda: _by_roma(mobile, target),
        ),
        ("`mean_rotation` and its spread", mean, "RoMa", with_spread),
        (
            "`mean_rotation`",
            mean,
            "RoMa, without the spread",
            lambda: roma.special_procrustes(relative.mean(0)),
        ),
    )
    for name, ours, peer, theirs in races:
        check(name, ours(), theirs(), 1e-4)
        yield race(f"{name}, one item of {_LONG:,} matrices", peer, *_seconds(ours, theirs), 1)


def tables() -> Iterator[Table]:
    method = f"{size(_SETS, _FRAMES)} frames in float32. A gradient is that for the mobile data."
    rows = [row for library in libraries.ALL for row in _frame_rows(library)]
    yield Table("Frames in each form", method, MULTIPLE_HEADER, rows)
    method = "RoMa takes `special_procrustes` and two `einsum`s."
    yield Table("Frames as matrices", method, RACE_HEADER, [*_beside_roma(), *_one_long_item()])
    rows = [row for lengths in _POINTS for row in _point_rows(*lengths)]
    rows += [_gradient_of_apply(library) for library in libraries.ALL if library.differentiates]
    yield Table("Points in each form", "In float32, with one target.", MULTIPLE_HEADER, rows)
    yield Table("Small calls in each form", "From NumPy.", MULTIPLE_HEADER, list(_small_rows()))
