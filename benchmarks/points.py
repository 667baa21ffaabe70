"""3D `rmsd` and `superpose` beside mdtraj, NumKong, MDAnalysis and Kabsch by SVD."""

import concurrent.futures
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import mdtraj
import numkong
import numpy as np
from MDAnalysis.analysis import rms

import quatjax as qj
from benchmarks import harness
from benchmarks.harness import (
    MULTIPLE_HEADER,
    RACE_HEADER,
    Table,
    check,
    ms,
    multiple,
    race,
    size,
    timed,
)
from benchmarks.workloads import (
    SIZES,
    exact_rmsd,
    kabsch,
    kabsch_rmsd,
    sample,
    singular_value_rmsd,
    trajectory,
    turned_copies,
)

_LOOPED_FRAMES = 2000


def as_mdtraj(frames: np.ndarray) -> mdtraj.Trajectory:
    """A copy, because mdtraj changes its input."""
    topology = mdtraj.Topology()
    residue = topology.add_residue("X", topology.add_chain())
    for _ in range(frames.shape[1]):
        topology.add_atom("C", mdtraj.element.carbon, residue)
    return mdtraj.Trajectory(frames.copy(), topology)


def one_read(array: np.ndarray, pool: concurrent.futures.Executor) -> float:
    return max(pool.map(np.max, np.array_split(array.reshape(-1), os.cpu_count() or 1)))


def _by_numkong(mobile: np.ndarray, target: np.ndarray) -> list[Any]:
    """It has no threads of its own, so each core gets a share of the items."""
    shares = (np.array_split(x, os.cpu_count() or 1) for x in (mobile, target))
    with concurrent.futures.ThreadPoolExecutor() as pool:
        return list(pool.map(numkong.kabsch, *shares))


def rmsd_memory(frames: int, atoms: int) -> float:
    x, y = trajectory(frames, atoms)
    # A first call starts JAX, whose own memory is left out. A copy would show in any call.
    qj.rmsd(x, y)
    return harness.extra_memory(lambda: qj.rmsd(x, y)) / x.nbytes


def _one_size(frames: int, atoms: int) -> tuple[list[list[str]], list[str], list[str]]:
    x, y = trajectory(frames, atoms)
    name, some = size(frames, atoms), sample(frames)
    exact = exact_rmsd(x[some], y)
    theirs, reference = as_mdtraj(x), as_mdtraj(y[None])
    centred = as_mdtraj(x).center_coordinates(), as_mdtraj(y[None]).center_coordinates()
    # NumKong takes a target for each item.
    copies = np.broadcast_to(y, x.shape).copy()

    def loop(frames: np.ndarray) -> list[float]:
        return [rms.rmsd(frame, y, superposition=True) for frame in frames]

    errors = [
        check("rmsd", np.asarray(qj.rmsd(x, y))[some], exact, 1e-5),
        check("mdtraj", mdtraj.rmsd(theirs, reference)[some], exact, 1e-2),
        check("precentered", mdtraj.rmsd(*centred, precentered=True)[some], exact, 1e-2),
        check("NumKong", np.asarray(numkong.kabsch(x, copies).rmsd)[some], exact, 1e-2),
        check("MDAnalysis", loop(x[some]), exact, 1e-2),
    ]
    with concurrent.futures.ThreadPoolExecutor() as pool:
        rmsd, peer, precentred, read = timed(
            lambda: qj.rmsd(x, y),
            lambda: mdtraj.rmsd(theirs, reference),
            lambda: mdtraj.rmsd(*centred, precentered=True),
            lambda: one_read(x, pool),
            repeats=24,
        )
    (by_numkong,) = timed(lambda: _by_numkong(x, copies), repeats=3)
    (looped,) = timed(lambda: loop(x[:_LOOPED_FRAMES]), repeats=1)
    check("superpose", np.asarray(qj.superpose(x, y))[some], kabsch(np, x[some], y), 1e-4)
    moved = timed(lambda: qj.superpose(x, y), lambda: theirs.superpose(reference), repeats=5)
    rows = [
        race(f"`rmsd`, {name}", "`mdtraj.rmsd`", rmsd, peer, 4.5),
        race(f"`rmsd`, {name}", "mdtraj, precentred", rmsd, precentred),
        race(f"`rmsd`, {name}", "`numkong.kabsch`", rmsd, by_numkong),
        race(f"`rmsd`, {name}", "MDAnalysis `rms.rmsd`", rmsd, looped * frames / _LOOPED_FRAMES),
        race(f"`superpose`, {name}", "mdtraj `superpose`", moved[0], moved[1], 6),
    ]

    on_device = jax.device_put((x, y))
    by_svd, by_values = jax.jit(functools.partial(kabsch_rmsd, jnp)), jax.jit(singular_value_rmsd)
    with harness.pure_jax():
        errors.append(check("pure JAX", np.asarray(qj.rmsd(*on_device))[some], exact, 1e-5))
        errors.append(check("Kabsch", np.asarray(by_svd(*on_device))[some], exact, 1e-2))
        check("singular values", np.asarray(by_values(*on_device))[some], exact, 1e-2)
        jobs = (functools.partial(f, *on_device) for f in (qj.rmsd, by_svd, by_values))
        pure, svd, values = timed(*jobs, repeats=5)
    rows.append(race(f"`rmsd` in pure JAX, {name}", "Kabsch by `jnp.linalg.svd`", pure, svd, 4))
    rows.append(race(f"`rmsd` in pure JAX, {name}", "the singular values alone", pure, values))
    memory = harness.in_new_process(rmsd_memory, frames, atoms)
    limits = [name, ms(read), f"{read / rmsd:.0%}", f"{memory:.1%}"]
    return rows, limits, [name, *(f"{error:.0e}" for error in errors)]


def _item_targets(frames: int, atoms: int) -> tuple[list[str], list[str]]:
    x, y = trajectory(frames, atoms)
    targets, some = turned_copies(y, frames, seed=2), sample(frames)
    exact = exact_rmsd(x[some], targets[some])
    check("align", np.asarray(qj.align(x, targets).rmsd)[some], exact, 1e-5)
    check("NumKong", np.asarray(numkong.kabsch(x, targets).rmsd)[some], exact, 1e-2)
    jobs = lambda: qj.align(x, targets), lambda: _by_numkong(x, targets), lambda: qj.rmsd(x, y)
    ours, theirs, to_one = timed(*jobs, repeats=16)
    job = f"`align`, a target each, {size(frames, atoms)}"
    beside = multiple(job, ours, "`rmsd` to one target", to_one, 3)
    return race(job, "`numkong.kabsch`", ours, theirs), beside


def _into_a_buffer(frames: int, atoms: int) -> list[str]:
    x, y = trajectory(frames, atoms)
    out, some = np.zeros_like(x), sample(frames)
    check("superpose", qj.numpy.superpose(x, y, out=out)[some], kabsch(np, x[some], y), 1e-4)
    shares = [np.array_split(array, os.cpu_count() or 1) for array in (out, x)]
    with concurrent.futures.ThreadPoolExecutor() as pool:
        jobs = lambda: qj.numpy.superpose(x, y, out=out), lambda: list(pool.map(np.copyto, *shares))
        ours, copy = timed(*jobs, repeats=24)
    job = f"`superpose` with `out=`, {size(frames, atoms)}"
    return multiple(job, ours, "`np.copyto` on all cores", copy, 1.25)


def tables() -> Iterator[Table]:
    races, limits, errors = zip(*(_one_size(*lengths) for lengths in SIZES))
    item_targets = [_item_targets(*lengths) for lengths in SIZES[:2]]
    yield Table(
        "Points in 3D",
        "Frames × atoms in float32, each frame a noisy, randomly turned copy of one target. The "
        "input is a plain NumPy array, but already on the device for pure JAX and its peer. "
        f"MDAnalysis is a Python loop, timed on {_LOOPED_FRAMES} frames and scaled up.",
        RACE_HEADER,
        [row for rows in zip(*races) for row in rows] + [row for row, _ in item_targets],
    )
    yield Table(
        "More results than an RMSD",
        "Each job's time is given as a multiple of another's.",
        MULTIPLE_HEADER,
        [item_targets[0][1], *(_into_a_buffer(*lengths) for lengths in SIZES[1:])],
        on_page=True,
    )
    yield Table(
        "What limits `rmsd`",
        "One read is `np.max` over the array on all cores. Extra "
        "memory is the rise in peak resident memory over the size of the input.",
        ("size", "one read, ms", "share of its speed", "extra memory"),
        limits,
    )
    yield Table(
        "Error of the RMSD",
        "This is the largest difference from a float64 SVD on 300 frames whose RMSD is about 0.17.",
        (
            "size",
            "quatjax",
            "mdtraj",
            "precentred",
            "NumKong",
            "MDAnalysis",
            "pure JAX",
            "SVD in JAX",
        ),
        errors,
        on_page=True,
    )
