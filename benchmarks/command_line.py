"""`quatjax rmsd` from start to finish, beside cpptraj and `gmx rms`."""

import os
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import MULTIPLE_HEADER, RACE_HEADER, Table, check, ms, multiple, race
from benchmarks.md_files import QUATJAX, System, program, run, systems, write_repeated
from benchmarks.workloads import exact_rmsd

_MDTRAJ = "import sys, mdtraj; mdtraj.load_topology(sys.argv[1])"
# Seconds, peak megabytes, and the RMSDs in ångström.
Outcome = tuple[float, float, np.ndarray]


def _quatjax(system: System, path: Path, *options: str, one_core: bool = False) -> Outcome:
    table = path.with_suffix(".csv")
    command = [QUATJAX, "rmsd", path, "--top", system.topologies[0], "--select", "name CA"]
    cost = run([*command, *options, "-o", table], one_core=one_core)
    return *cost, np.loadtxt(table, delimiter=",", skiprows=1, usecols=2)


def _cpptraj(system: System, path: Path) -> Outcome:
    table = path.with_suffix(".dat")
    script = f"parm {system.topologies[1]}\ntrajin {path}\nrms first @CA out {table}\n"
    return *run([program("cpptraj")], script), np.loadtxt(table)[:, 1]


def _gmx(system: System, path: Path) -> Outcome:
    table, options = path.with_suffix(".xvg"), ["-nomw", "-nopbc", "-xvg", "none"]
    command = [program("gmx"), "rms", "-f", path, "-s", system.topologies[2], "-o", table]
    return *run(command + options, "C-alpha\nC-alpha\n"), 10 * np.loadtxt(table)[:, 1]


def _expected(system: System, whole: bool, count: int) -> np.ndarray:
    frames = system.frames.make_molecules_whole() if whole else system.frames
    xyz = 10 * frames.xyz[:, frames.topology.select("name CA")]
    return np.resize(exact_rmsd(xyz, xyz[0]), count)


def _one_file(system: System, path: Path, size: float, goal: float) -> list[str]:
    write_repeated(path, system.frames, size)
    os.sync()
    peers: dict[str, Callable[[System, Path], Outcome]] = {"cpptraj": _cpptraj}
    if path.suffix == ".xtc":
        peers["`gmx rms`"] = _gmx
    times: dict[str, list[float]] = {name: [] for name in ("quatjax", *peers)}
    for turn in range(5):
        seconds, peak, values = _quatjax(system, path)
        times["quatjax"].append(seconds)
        check("quatjax", values, _expected(system, True, len(values)), 2e-3)
        # A peer takes half a minute over an XTC file.
        for name, peer in peers.items() if path.suffix == ".dcd" or not turn else ():
            seconds, _, theirs = peer(system, path)
            times[name].append(seconds)
            check(name, theirs, _expected(system, False, len(values)), 2e-2)
    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    fastest = min(peers, key=medians.__getitem__)
    job = f"`quatjax rmsd`, {size / 1e9:g} GB {path.suffix[1:].upper()}, {system.name}"
    alone = statistics.median(_quatjax(system, path, one_core=True)[0] for _ in range(3))
    path.unlink()
    return [
        *race(job, fastest, medians["quatjax"], medians[fastest], goal),
        ms(alone),
        f"{peak:.0f}",
    ]


def _small_file(system: System, path: Path) -> tuple[list[str], list[str]]:
    write_repeated(path, system.frames, 4e6)
    loading = [sys.executable, "-c", _MDTRAJ, system.topologies[0]]
    runs = [
        (_quatjax(system, path)[0], _cpptraj(system, path)[0], run(loading)[0]) for _ in range(9)
    ]
    ours, cpptraj, mdtraj = map(statistics.median, zip(*runs))
    job, beside = "`quatjax rmsd`, 4 MB DCD", "importing mdtraj and loading the topology"
    return [*race(job, "cpptraj", ours, cpptraj, 0.12), "", ""], multiple(
        job, ours, beside, mdtraj, 1.5
    )


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        alone, solvated = systems(folder)
        small, starting = _small_file(alone, folder / "small.dcd")
        rows = [
            _one_file(alone, folder / "run.dcd", 4e9, 1.5),
            _one_file(solvated, folder / "run.dcd", 4e9, 1.5),
            _one_file(alone, folder / "run.xtc", 2e9, 3),
            _one_file(solvated, folder / "run.xtc", 2e9, 10),
        ]
    yield Table(
        "The command line",
        "Whole processes that write the C-alpha RMSD of adenylate kinase, from real frames "
        "repeated, with the file in the page cache. The peer is the faster of cpptraj and "
        "`gmx rms`, which reads no DCD; both use one core. quatjax makes the protein whole. The "
        "peers are spared that, so for the solvated run they measure a split protein.",
        (*RACE_HEADER, "quatjax on one core, ms", "its peak memory, MB"),
        [*rows, small],
    )
    yield Table(
        "The command line's start",
        "As a multiple of another job's time.",
        MULTIPLE_HEADER,
        [starting],
    )
