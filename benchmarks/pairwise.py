"""All pairs, beside a loop over mdtraj that computes each pair once too."""

from collections.abc import Iterator

import mdtraj
import numpy as np

import quatjax as qj
from benchmarks import harness, libraries
from benchmarks.harness import MULTIPLE_HEADER, RACE_HEADER, Table, check, race, size, timed
from benchmarks.points import as_mdtraj
from benchmarks.workloads import adenylate_kinase, exact_rmsd, sample, trajectory


def scratch_megabytes(frames: int) -> float:
    x, _ = trajectory(frames, 214)
    return (harness.extra_memory(lambda: qj.numpy.pairwise_rmsd(x)) - 4 * frames**2) / 1e6


def _check(name: str, table: np.ndarray, x: np.ndarray, share: float) -> None:
    some = sample(len(x), 40)
    exact = exact_rmsd(x[some, None], x[some])
    error = np.triu(table[np.ix_(some, some)] - exact, 1)
    check(name, error / (exact + 1e-3), 0, share)


def times(x: np.ndarray, repeats: int) -> list[float]:
    """Ours and mdtraj's."""
    centred = as_mdtraj(x).center_coordinates()
    # Views, made beforehand, of the frames that follow each one.
    later = [centred.slice(slice(i + 1, None), copy=False) for i in range(len(x) - 1)]
    for i, view in enumerate(later):
        view._rmsd_traces = centred._rmsd_traces[i + 1 :]

    def loop() -> np.ndarray:
        table = np.empty((len(x), len(x)), np.float32)
        for i, view in enumerate(later):
            table[i, i + 1 :] = mdtraj.rmsd(view, centred, i, precentered=True)
        return table

    _check("pairwise_rmsd", qj.numpy.pairwise_rmsd(x), x, 1e-4)
    with np.errstate(all="ignore"):
        _check("mdtraj", loop(), x, 1e-2)
    return timed(lambda: qj.numpy.pairwise_rmsd(x), loop, repeats=repeats)


def _race(name: str, x: np.ndarray, goal: float = 6) -> list[str]:
    ours, theirs = times(x, 12)
    job = f"`pairwise_rmsd`, {size(*x.shape[:2])}, {name}"
    return race(job, "mdtraj, precentred", ours, theirs, goal)


def _gradient(library: libraries.Library, count: int) -> list[str]:
    a, b = np.split(adenylate_kinase(2 * count), 2)
    of_table = library.gradient(library.module.pairwise_rmsd, a, b)
    broadcast = library.gradient(lambda a, b: library.module.rmsd(a[:, None], b), a, b)
    right = np.asarray(broadcast()[0])
    check("the gradient of a table", of_table()[0], right, 1e-3 * abs(right).max())
    job = f"gradient of `pairwise_rmsd`, {size(count, count, a.shape[1])}, {library.name}"
    ours, theirs = timed(of_table, broadcast, repeats=8)
    return race(job, "our own broadcast `rmsd`", ours, theirs, 2)


def _in_pure_jax() -> list[str]:
    alike = adenylate_kinase(2000)
    unlike = np.random.default_rng(0).standard_normal(alike.shape, np.float32)
    with harness.pure_jax():
        _check("pure JAX", np.asarray(qj.pairwise_rmsd(alike)), alike, 1e-4)
        both = timed(lambda: qj.pairwise_rmsd(alike), lambda: qj.pairwise_rmsd(unlike), repeats=12)
    return harness.multiple("2,000 alike frames", both[0], "unlike frames", both[1], 1.25)


def tables() -> Iterator[Table]:
    scratch = harness.in_new_process(scratch_megabytes, 10_000)
    yield Table(
        "All pairs",
        "Frames × atoms in float32. Both sides compute each pair once, and mdtraj fills only that "
        f"half of the table. At 10,000 frames quatjax needs {scratch:.0f} MB beside the table.",
        RACE_HEADER,
        [
            _race("noisy copies", trajectory(2000, 214)[0]),
            _race("adenylate kinase with noise", adenylate_kinase(2000)),
            _race("adenylate kinase", adenylate_kinase()),
            _race("adenylate kinase", adenylate_kinase(atoms="all"), 5),
        ],
    )
    rows = [_gradient(x, count) for count in (64, 512) for x in (libraries.JAX, libraries.TORCH)]
    yield Table("Gradients of all pairs", "Rows × columns × atoms.", RACE_HEADER, rows)
    yield Table("All pairs in pure JAX", "On the CPU.", MULTIPLE_HEADER, [_in_pure_jax()])
