"""Weights, masks and degenerate batches."""

import functools
from collections.abc import Iterator

import numpy as np

import quatjax as qj
from benchmarks.harness import Table, check, ms, size, timed
from benchmarks.workloads import SIZES, exact_rmsd, trajectory, turned_copies


def _slowdowns(frames: int, atoms: int) -> list[str]:
    rng = np.random.default_rng(0)
    x, y = trajectory(frames, atoms)
    weights, mask = rng.integers(1, 4, atoms), rng.random(atoms) < 0.8
    item_weights = np.broadcast_to(weights, (frames, atoms)).astype(np.float32, order="C")
    item_masks = rng.random((frames, atoms)) < 0.8
    line = y * np.array([1, 0, 0], np.float32)
    # Whitened, a set has three equal moments, and its mirror image a triple root.
    round_set = (np.linalg.svd(y - y.mean(0), full_matrices=False)[0] * atoms**0.5).astype(
        np.float32
    )
    lines, mirrored = turned_copies(line, frames, 0), turned_copies(-round_set, frames, 0)
    repeated, kept = np.repeat(np.arange(atoms), weights), item_masks[-1]
    cases = [
        (functools.partial(qj.rmsd, x, y), x[-1], y),
        (
            functools.partial(qj.rmsd, x, y, weights=np.float32(weights)),
            x[-1, repeated],
            y[repeated],
        ),
        (functools.partial(qj.rmsd, x, y, mask=mask), x[-1, mask], y[mask]),
        (functools.partial(qj.rmsd, x, y, weights=item_weights), x[-1, repeated], y[repeated]),
        (functools.partial(qj.rmsd, x, y, mask=item_masks), x[-1, kept], y[kept]),
        (functools.partial(qj.rmsd, lines, line), lines[-1], line),
        (functools.partial(qj.rmsd, mirrored, round_set), mirrored[-1], round_set),
    ]
    for job, mobile, target in cases:
        check("rmsd", job()[-1], exact_rmsd(mobile, target), 1e-5)
    plain, *others = timed(*(job for job, _, _ in cases), repeats=20)
    return [size(frames, atoms), ms(plain), *(f"{other / plain:.2f}×" for other in others)]


def tables() -> Iterator[Table]:
    yield Table(
        "Weights, masks and degenerate batches",
        "`rmsd` in float32, as a multiple of the plain time. Masks keep a random 80% of atoms. "
        "The goals are at most 1.3× for weights or a mask, and 3× for lines or mirrored sets.",
        (
            "size",
            "plain, ms",
            "weights",
            "mask",
            "weights per frame",
            "mask per frame",
            "lines",
            "mirrored symmetric sets",
        ),
        [_slowdowns(*lengths) for lengths in SIZES],
    )
