"""Averages and alignments of orientation frames, beside SciPy."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import quatjax as qj
from benchmarks import harness
from benchmarks.harness import RACE_HEADER, Table, check, figure, ms, race, size, timed

_SIZES = ((10_000, 100), (1_000_000, 4))
_CHECKED_SETS = 20


def _by_scipy(mobile: np.ndarray, target: np.ndarray) -> np.ndarray:
    turns = (
        Rotation.from_quat(target, scalar_first=True)
        * Rotation.from_quat(mobile, scalar_first=True).inv()
    )
    start = turns.mean()

    def cost(step: np.ndarray) -> float:
        return ((turns * (Rotation.from_rotvec(step) * start).inv()).magnitude() ** 2).mean()

    return (Rotation.from_rotvec(minimize(cost, np.zeros(3)).x) * start).as_matrix()


def _memory(mobile: np.ndarray, target: np.ndarray) -> int:
    program = jax.jit(lambda x, y: qj.align(x, y, "qfa", measure="geodesic"))
    sizes: Any = program.lower(mobile, target).compile().memory_analysis()
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def _one_size(sets: int, frames: int) -> tuple[list[list[str]], list[str]]:
    rng, name = np.random.default_rng(0), size(sets, frames)
    mobile = np.array(qj.quaternion.random(jax.random.key(0), (sets, frames)))
    noisy = qj.quaternion.random(jax.random.key(1), (sets, 1)) + 0.07 * rng.normal(
        size=mobile.shape
    )
    turns = Rotation.from_quat(np.asarray(noisy), scalar_first=True)
    quaternions = turns.as_quat(scalar_first=True)
    target = np.array(qj.quaternion.multiply(quaternions, mobile))

    check("mean", qj.mean_rotation(quaternions).rotation, turns.mean(axis=1).as_matrix(), 1e-12)
    ours, theirs = timed(
        lambda: qj.mean_rotation(quaternions), lambda: turns.mean(axis=1), repeats=5
    )
    rows = [race(f"`mean_rotation`, {name}", "SciPy `Rotation.mean`", ours, theirs, 10)]

    def job(measure: str) -> harness.Job:
        return lambda: qj.align(mobile, target, "qfa", measure=measure)  # type: ignore[call-overload]

    few = slice(_CHECKED_SETS)
    expected = list(map(_by_scipy, mobile[few], target[few]))
    check("geodesic", job("geodesic")().rotation[few], expected, 1e-4)
    matrix, geodesic, chord, median = timed(
        *map(job, ("matrix", "geodesic", "chord", "median")), repeats=3
    )
    memory = _memory(mobile, target) / (mobile.nbytes + target.nbytes)
    times = map(ms, (matrix, chord, geodesic, median))
    return rows, [
        name,
        *times,
        f"{figure(geodesic / matrix)}×",
        f"{figure(median / geodesic)}×",
        f"{memory:.0%}",
    ]


def tables() -> Iterator[Table]:
    with jax.enable_x64(True):
        races, measures = zip(*(_one_size(*lengths) for lengths in _SIZES))
    yield Table(
        "Frames",
        "Sets × frames in float64, as SciPy uses, with noise of 0.07 on each quaternion component.",
        RACE_HEADER,
        [row for rows in zip(*races) for row in rows],
    )
    yield Table(
        "The measures for frames",
        "`align` on the same data, in ms. The goals for the two ratios are at most 10× and 5×. "
        "The geodesic mean's extra memory, as XLA allots it with the results, is over the size "
        "of the input.",
        (
            "size",
            "matrix",
            "chord",
            "geodesic",
            "median",
            "geodesic / matrix",
            "median / geodesic",
            "extra memory",
        ),
        measures,
    )
