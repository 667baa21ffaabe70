"""Long trajectory files from the real frames of MDAnalysisTests, and whole processes on them."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import mdtraj
import numpy as np
from MDAnalysisTests.datafiles import DCD, GRO, PSF, XTC

QUATJAX = Path(sys.executable).with_name("quatjax")


class System(NamedTuple):
    name: str
    frames: mdtraj.Trajectory
    # Each program gets the topology that it reads fastest: ours, cpptraj's and GROMACS's.
    topologies: tuple[Path, Path, Path]


def systems(folder: Path) -> tuple[System, System]:
    """Adenylate kinase alone, whole in a box, and in water, split across a dodecahedron."""
    alone, solvated = mdtraj.load(DCD, top=PSF), mdtraj.load(XTC, top=GRO)
    alone.xyz += 5
    alone.unitcell_vectors = np.tile(10 * np.eye(3), (len(alone), 1, 1))
    alone[0].save(str(folder / "alone.gro"))
    solvated[0].save(str(folder / "solvated.pdb"))
    return (
        System("protein alone", alone, (Path(PSF), Path(PSF), folder / "alone.gro")),
        System("solvated", solvated, (Path(GRO), folder / "solvated.pdb", Path(GRO))),
    )


def write_repeated(path: Path, frames: mdtraj.Trajectory, size: float) -> None:
    """The frames over and over, until the file has about `size` bytes."""
    with mdtraj.open(str(path), "w") as file:
        if path.suffix == ".dcd":
            for _ in range(max(1, round(size / frames.xyz.nbytes))):
                file.write(10 * frames.xyz, 10 * frames.unitcell_lengths, frames.unitcell_angles)
            return
        file.write(frames.xyz, box=frames.unitcell_vectors)
    once = path.read_bytes()
    with open(path, "ab") as file:
        for _ in range(round(size / len(once)) - 1):
            file.write(once)


def program(*names: str) -> str:
    for name in names:
        if found := shutil.which(name):
            return found
    raise SystemExit(
        f"this benchmark needs {names[0]} on the PATH: cpptraj is in conda-forge's ambertools, "
        "gmx in Debian's gromacs, and TMscore in Debian's tm-align"
    )


def run(
    command: list, text: str = "", one_core: bool = False, folder: Path | None = None
) -> tuple[float, float]:
    """The seconds that a whole process takes, and its peak memory in MB."""
    pinned = ["taskset", "-c", str(min(os.sched_getaffinity(0)))] * one_core
    # A child's peak starts at its parent's, so a small process stands between.
    measured = ["time", "-f", "%M", *pinned, *map(str, command)]
    environment = os.environ | {"GMX_MAXBACKUP": "-1"}
    start = time.perf_counter()
    done = subprocess.run(
        measured, input=text, capture_output=True, text=True, env=environment, cwd=folder
    )
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr[-2000:]}")
    return seconds, int(done.stderr.split()[-1]) / 1000
