"""All pairs, beside a loop over mdtraj."""

from collections.abc import Iterator

import mdtraj
import numpy as np

import quatjax as qj
from benchmarks import harness
from benchmarks.harness import RACE_HEADER, Table, check, race, size, timed
from benchmarks.points import as_mdtraj
from benchmarks.workloads import exact_rmsd, sample, trajectory

_ATOMS = 214


def scratch_megabytes(frames: int) -> float:
    x, _ = trajectory(frames, _ATOMS)
    qj.pairwise_rmsd(x)
    return (harness.extra_memory(lambda: qj.pairwise_rmsd(x)) - 4 * frames**2) / 1e6


def _race(frames: int, repeats: int, goal: float | None) -> list[str]:
    x, _ = trajectory(frames, _ATOMS)
    centred, some = as_mdtraj(x).center_coordinates(), sample(frames, 40)
    table = np.asarray(qj.pairwise_rmsd(x))[np.ix_(some, some)]
    check("pairwise_rmsd", table, exact_rmsd(x[some, None], x[some]), 1e-5)

    def loop() -> None:
        for frame in range(frames):
            mdtraj.rmsd(centred, centred, frame, precentered=True)

    if repeats > 1:
        ours, theirs = timed(lambda: qj.pairwise_rmsd(x), loop, repeats=repeats)
    else:
        ours, theirs = timed(lambda: qj.pairwise_rmsd(x), repeats=3)[0], harness.once(loop)[0]
    row = race(f"`pairwise_rmsd`, {size(frames, _ATOMS)}", "`mdtraj.rmsd` loop", ours, theirs, goal)
    return [*row, f"{max(0, harness.in_new_process(scratch_megabytes, frames)):.0f}"]


def tables() -> Iterator[Table]:
    yield Table(
        "All pairs",
        "Frames × atoms in float32. The loop uses `precentered=True`, and runs once at the larger "
        "size. Scratch is the peak memory beyond the input and the table.",
        (*RACE_HEADER, "scratch, MB"),
        [_race(2000, 16, 8), _race(20_000, 1, None)],
    )
