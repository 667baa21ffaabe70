"""What a long job needs: Ctrl-C that is heard, and time and memory that follow the input."""

import contextlib
import gzip
import os
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from MDAnalysisTests.datafiles import PSF, PDB_small

import quatjax as qj
import quatjax.numpy as qn
from benchmarks.harness import Job, Table, figure, ms
from benchmarks.md_files import QUATJAX, run, systems, write_repeated

_GOAL = 0.3


def _long_calls() -> dict[str, Job]:
    """Each would take seconds at least. Broadcasting makes them so without memory."""
    rng = np.random.default_rng(0)

    def many(count: int, *shape: int) -> np.ndarray:
        return np.broadcast_to(rng.standard_normal(shape, np.float32), (count, *shape))

    points, wide, frames = many(10**7, 3000, 3), many(2000, 10**7, 3), many(10**6, 3000, 4)
    pairs, ids = rng.random((2, 10**6, 3), np.float32), rng.integers(1000, size=10**7)
    short = rng.standard_normal((30_000, 10, 3), np.float32)
    return {
        "`rmsd` of long items": lambda: qn.rmsd(points, points[0, ::-1]),
        "`rmsd` of short items": lambda: qn.rmsd(short[:, None], short),
        "`rmsd` of huge items": lambda: qn.rmsd(wide, wide[0, ::-1]),
        "`rmsd` of ragged batches": lambda: qn.rmsd(wide, wide[0], segment_ids=ids),
        "`pairwise_rmsd`": lambda: qn.pairwise_rmsd(points[:8000]),
        "the median of frames": lambda: qn.mean_rotation(frames, measure="median", restarts=30),
        "`gdt`": lambda: qj.scores.gdt(30 * points[:2000], 30 * points[0, ::-1]),
        "`tm_score` of one long chain": lambda: qj.scores.tm_score(*100 * pairs),
        "`assign` of 4,096 points": lambda: qn.assign(*pairs[:, :4096]),
        "`assign` of a table": lambda: qn.assign(short[:2000, None], short[:2000]),
        "`consensus`": lambda: qj.scores.consensus(pairs[0], pairs[1], 1e-3, scale=True),
    }


def _delay(call: Job, after: float) -> float:
    timer = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT))
    sent = time.perf_counter() + after
    with contextlib.suppress(KeyboardInterrupt):
        timer.start()
        call()
        timer.cancel()
        raise AssertionError("the call ended before the signal")
    return time.perf_counter() - sent


def _interruptions() -> Table:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    rows = []
    for name, call in _long_calls().items():
        worst = max(_delay(call, after) for after in (0.3, 0.7, 1.1))
        rows.append([name, ms(worst), f"{ms(_GOAL)}{', missed' * (worst > _GOAL)}"])
    method = "This is the longest of three waits from the signal to the KeyboardInterrupt."
    return Table("Ctrl-C", method, ("call", "ms", "goal, at most"), rows)


def _commands(folder: Path, scale: int) -> dict[str, list]:
    alone = systems(folder)[0].frames
    long, short, models = folder / "long.xtc", folder / "short.xtc", folder / f"models{scale}"
    write_repeated(long, alone, scale * 6e7)
    write_repeated(short, alone, scale * 1.2e7)
    models.mkdir()
    packed = gzip.compress(Path(PDB_small).read_bytes())
    for number in range(200 * scale):
        (models / f"{number}.pdb.gz").write_bytes(packed)
    alphas = "--top", PSF, "--select", "name CA"
    listed = "index " + " ".join(map(str, range(300 * scale)))
    return {
        "`rmsd`, 5,000 frames": ["rmsd", long, *alphas],
        "`rmsd`, 300 listed atoms": ["rmsd", PDB_small, "--select", listed],
        "`rmsf`, 5,000 frames": ["rmsf", long, *alphas, "--by-residue"],
        "`superpose`, 1,000 frames": ["superpose", short, *alphas, "-o", folder / "out.dcd"],
        "`pairwise`, 1,000 frames": ["pairwise", short, *alphas, "-o", folder / "out.npy"],
        "`cluster`, 1,000 frames": ["cluster", short, *alphas, "--cutoff", 1.5],
        "`compare`, 200 packed models": ["compare", models, "--ref", PDB_small],
    }


def _growth() -> Table:
    cells: dict[str, list[str]] = {}
    with tempfile.TemporaryDirectory() as name:
        for scale in (1, 10):
            for job, words in _commands(Path(name), scale).items():
                cells.setdefault(job, [job]).extend(map(figure, run([QUATJAX, *words])))
    method = (
        "Each command runs once on its usual input, and once on ten times that. Memory is the "
        "process's peak, with the pages of a mapped table."
    )
    header = "job", "seconds", "memory, MB", "ten times: seconds", "memory, MB"
    return Table("Ten times the input", method, header, list(cells.values()), on_page=True)


def tables() -> Iterator[Table]:
    yield _interruptions()
    yield _growth()
