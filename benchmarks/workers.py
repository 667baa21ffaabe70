"""Two of Dask's worker processes beside one process, on 2 GB of XTC."""

import functools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import dask.array
from distributed import Client, LocalCluster

import quatjax as qj
from benchmarks.harness import MULTIPLE_HEADER, Table, check, multiple, timed
from benchmarks.md_files import System, systems, write_repeated


def _rows(system: System, path: Path) -> Iterator[list[str]]:
    write_repeated(path, system.frames, 2e9)
    run = qj.io.open_trajectory(path, system.topologies[0], select="name CA")
    target = run[0]
    for name, job in (("rmsd", qj.trajectory.stream_rmsd), ("rmsf", qj.trajectory.stream_rmsf)):
        for blocks, chunks in (("`run.chunks`", run.chunks), ("Dask's own blocks", "auto")):
            on_workers = functools.partial(job, dask.array.from_array(run, chunks), target)
            check("Dask", on_workers(), job(run, target), 1e-4)
            ours, alone = timed(on_workers, functools.partial(job, run, target), repeats=3)
            yield multiple(
                f"`stream_{name}`, {system.name}, {blocks}", ours, "one process", alone, 1.5
            )


def _cluster() -> LocalCluster:
    """Dask sets OMP_NUM_THREADS to 1 in this process too, which would slow all that follows."""
    with mock.patch.dict(os.environ):
        return LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as name, _cluster() as cluster, Client(cluster):
        rows = [row for x in systems(Path(name)) for row in _rows(x, Path(name, "run.xtc"))]
    method = (
        "Two workers of one thread each read the C-alpha atoms from 2 GB of XTC. The one process "
        "has both cores. Starting the workers and opening the file are not timed."
    )
    yield Table("Dask's workers", method, MULTIPLE_HEADER, rows, on_page=True)
