"""Times five measures after one fit beside one measure of the same atoms, as whole commands."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from MDAnalysisTests.datafiles import DCD, PSF

import quatjax as qj
from benchmarks.harness import MULTIPLE_HEADER, Table, check, multiple, size, timed


def _quatjax(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "quatjax", *map(str, words)], check=True)


def _row(folder: Path, atoms: str, repeats: int) -> list[str]:
    top, run, table = (folder / name for name in ("top.pdb", "run.npy", "table.csv"))
    _quatjax("superpose", DCD, "--top", PSF, "--write", atoms, "--stride", 98, "-o", top)
    frames = np.tile(qj.io.open_trajectory(DCD, PSF, select=atoms)[:], (repeats, 1, 1))
    np.save(run, frames)
    fit = "rmsd", run, "--top", top, "--select", "name CA and resnum 1:100", "-o", table
    fifths = [
        x for i in range(5) for x in ("--measure", f"part{i}: resnum {43 * i + 1}:{43 * i + 43}")
    ]
    five, one = timed(
        lambda: _quatjax(*fit, *fifths), lambda: _quatjax(*fit, "--measure", "all"), repeats=4
    )
    found = []
    for measures in (fifths, ["--measure", "all"]):
        _quatjax(*fit, *measures)
        found.append(np.loadtxt(table, delimiter=",", skiprows=1, max_rows=98, ndmin=2)[:, 2:])
    counts = np.bincount((qj.io.open_trajectory(top).atoms.number - 1) // 43)
    check("the parts of a whole", np.average(found[0] ** 2, 1, counts), found[1][:, 0] ** 2, 1e-3)
    return multiple(f"five measures, {size(*frames.shape[:2])}", five, "one measure", one, 1.3)


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        rows = [_row(Path(folder), "all", 300), _row(Path(folder), "name CA", 5000)]
    method = "`quatjax rmsd` reads a `.npy` file. The five measures share out the one's atoms."
    yield Table("Several measures", method, MULTIPLE_HEADER, rows, on_page=True)
