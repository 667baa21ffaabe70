"""Each build of the kernels that this CPU can run, beside precentred mdtraj."""

import concurrent.futures
import contextlib
import os
from collections.abc import Iterator
from unittest import mock

import mdtraj
import numpy as np

import quatjax.numpy as qn
from benchmarks import pairwise
from benchmarks.harness import Table, check, figure, size, timed
from benchmarks.points import as_mdtraj, one_read
from benchmarks.workloads import SIZES, adenylate_kinase, exact_rmsd, sample, trajectory
from quatjax._backends.native import library

_NAMES = {"portable": "128 bits", "avx2": "AVX2", "avx512": "AVX-512"}


@contextlib.contextmanager
def _forced(variant: str) -> Iterator[None]:
    with mock.patch.dict(os.environ, _QUATJAX_SIMD=variant):
        library.builds.cache_clear()
        yield
    library.builds.cache_clear()


def _rmsd(name: str, x: np.ndarray, y: np.ndarray) -> list[str]:
    centred = as_mdtraj(x).center_coordinates(), as_mdtraj(y[None]).center_coordinates()
    some, cells = sample(len(x)), []
    check("mdtraj", mdtraj.rmsd(*centred, precentered=True)[some], exact_rmsd(x[some], y), 5e-2)
    for variant in library.runnable_variants():
        with _forced(variant), concurrent.futures.ThreadPoolExecutor() as pool:
            check(variant, qn.rmsd(x, y)[some], exact_rmsd(x[some], y), 1e-4)
            ours, theirs, read = timed(
                lambda: qn.rmsd(x, y),
                lambda: mdtraj.rmsd(*centred, precentered=True),
                lambda: one_read(x, pool),
                repeats=16 if len(x) > 1000 else 200,
            )
        cells.append(f"{figure(theirs / ours)}×" + f" ({read / ours:.0%})" * (len(x) > 1000))
    return [f"`rmsd`, {size(*x.shape[:2])}, {name}", *cells]


def _all_pairs(name: str, x: np.ndarray) -> list[str]:
    cells = []
    for variant in library.runnable_variants():
        with _forced(variant):
            ours, theirs = pairwise.times(x, repeats=4)
        cells.append(f"{figure(theirs / ours)}×")
    return [f"`pairwise_rmsd`, {size(*x.shape[:2])}, {name}", *cells]


def tables() -> Iterator[Table]:
    rows = []
    for frames, atoms in (*SIZES, (1000, 214)):
        rows.append(_rmsd("noisy copies", *trajectory(frames, atoms)))
        real = adenylate_kinase(atoms="all" if atoms > 214 else "name CA")[:, :atoms]
        rows.append(_rmsd("adenylate kinase", np.resize(real, (frames, atoms, 3)), real[0].copy()))
    rows.append(_all_pairs("noisy copies", trajectory(2000, 214)[0]))
    rows.append(_all_pairs("adenylate kinase", adenylate_kinase(2000)))
    yield Table(
        "Each instruction set",
        "Each cell is the speed-up over precentred mdtraj, and in brackets the share of the speed "
        "of one read of the frames. The 128-bit build is the one that ARM and older x86 CPUs get; "
        "here it runs as SSE2, which has no fused multiply-add.",
        ("job", *(_NAMES[variant] for variant in library.runnable_variants())),
        rows,
        on_page=True,
    )
