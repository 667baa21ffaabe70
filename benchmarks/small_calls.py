"""What a call costs beside its kernel: short batches, new shapes, float64, and starting up."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import mdtraj
import numkong
import numpy as np
from MDAnalysis.analysis import rms

import quatjax as qj
import quatjax.numpy as qn
from benchmarks.harness import RACE_HEADER, Job, Table, check, ms, race, size, timed
from benchmarks.points import as_mdtraj
from benchmarks.workloads import exact_rmsd, kabsch_rmsd, sample, trajectory

_ONE_CALL = "import numpy, quatjax.numpy as qn; qn.rmsd(numpy.eye(3), numpy.eye(3))"


def _per_call(calls: int, *jobs: Job) -> list[float]:
    """For jobs too short to time singly."""

    def repeated(job: Job) -> Job:
        return lambda: [job() for _ in range(calls)][-1]

    return [seconds / calls for seconds in timed(*map(repeated, jobs), repeats=40)]


def _short_batch(frames: int) -> list[list[str]]:
    x, y = trajectory(frames, 214)
    theirs, copies = (as_mdtraj(x), as_mdtraj(y[None])), np.broadcast_to(y, x.shape).copy()
    centred = as_mdtraj(x).center_coordinates(), as_mdtraj(y[None]).center_coordinates()
    peers: dict[str, Job] = {
        "`mdtraj.rmsd`": lambda: mdtraj.rmsd(*theirs),
        "mdtraj, precentred": lambda: mdtraj.rmsd(*centred, precentered=True),
        "`numkong.kabsch`": lambda: numkong.kabsch(x, copies).rmsd,
    }
    check("rmsd", qn.rmsd(x, y), exact_rmsd(x, y), 1e-5)
    for name, peer in peers.items():
        check(name, peer(), exact_rmsd(x, y), 1e-2)
    ours, *times = _per_call(50, lambda: qn.rmsd(x, y), *peers.values())
    job = f"`rmsd`, {size(frames, 214)}"
    goals = 2, None, None
    return [race(job, name, ours, time, goal) for name, time, goal in zip(peers, times, goals)]


def _one_pair() -> list[list[str]]:
    (x,), y = trajectory(1, 214)
    jobs = (
        lambda: qn.rmsd(x, y),
        lambda: qn.align(x, y).rmsd,
        lambda: numkong.kabsch(x, y).rmsd,
        lambda: qj.rmsd(x, y).block_until_ready(),
        lambda: rms.rmsd(x, y, superposition=True),
    )
    for job in jobs:
        check("one pair", job(), exact_rmsd(x, y), 1e-4)
    rmsd, align, kabsch, for_jax, mdanalysis = _per_call(500, *jobs)
    return [
        race("`rmsd`, 1 × 214", "`numkong.kabsch`", rmsd, kabsch, 0.5),
        race("`align`, 1 × 214", "`numkong.kabsch`", align, kabsch, 1),
        race("`rmsd` to a JAX array, 1 × 214", "MDAnalysis", for_jax, mdanalysis, 1),
        race("`rmsd` to a JAX array, 1 × 214", "`numkong.kabsch`", for_jax, kabsch),
    ]


def _new_lengths() -> list[list[str]]:
    rng = np.random.default_rng(0)
    pairs = [rng.normal(size=(2, length, 3)) for length in range(50, 250)]
    jobs = (
        lambda: [qn.rmsd(x, y) for x, y in pairs],
        lambda: [kabsch_rmsd(np, x, y) for x, y in pairs],
        lambda: [float(numkong.kabsch(x, y).rmsd) for x, y in pairs],
    )
    check("rmsd", jobs[0](), jobs[1](), 1e-12)
    check("NumKong", jobs[2](), jobs[1](), 1e-6)
    ours, svd, kabsch = timed(*jobs, repeats=20)
    job = "`rmsd`, 200 pairs, each of a new length"
    return [race(job, "NumPy's SVD", ours, svd, 5), race(job, "`numkong.kabsch`", ours, kabsch)]


def _float64() -> list[list[str]]:
    x, y = trajectory(100_000, 214)
    wide_x, wide_y, some = x.astype(np.float64), y.astype(np.float64), sample(len(x))
    check("rmsd", qn.rmsd(wide_x, wide_y)[some], exact_rmsd(x[some], y), 1e-12)
    check("rmsd", np.asarray(qj.rmsd(wide_x, wide_y))[some], exact_rmsd(x[some], y), 1e-7)
    narrow, wide, for_jax = timed(
        lambda: qn.rmsd(x, y),
        lambda: qn.rmsd(wide_x, wide_y),
        lambda: qj.rmsd(wide_x, wide_y),
        repeats=24,
    )
    return [
        [f"`{name}`, 100,000 × 214, float64", ms(time), "float32", f"{time / narrow:.2f}×", "3×"]
        for name, time in (("quatjax.numpy.rmsd", wide), ("qj.rmsd", for_jax))
    ]


def _starting() -> list[str]:
    # Without `site`, since the hooks of an editable install would add to both times.
    places = [str(Path(qj.__file__).parents[1]), *sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(places)}

    def process(code: str) -> Job:
        return lambda: subprocess.check_call([sys.executable, "-S", "-c", code], env=environment)

    ours, numpy = timed(process(_ONE_CALL), process("import numpy"), repeats=20)
    return ["a process with one call", ms(ours), "`import numpy`", f"{ours / numpy:.2f}×", "1.5×"]


def tables() -> Iterator[Table]:
    yield Table(
        "Small calls",
        "Through `quatjax.numpy` unless it says otherwise. Frames × atoms are float32, and the "
        "200 pairs float64, with 50 to 249 points.",
        RACE_HEADER,
        [row for count in (1, 10, 100, 1000) for row in _short_batch(count)]
        + _one_pair()
        + _new_lengths(),
    )
    yield Table(
        "float64, and starting up",
        "Each as a multiple of another job's time.",
        ("job", "ms", "beside", "multiple", "goal, at most"),
        [*_float64(), _starting()],
    )
