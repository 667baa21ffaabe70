"""Timing, checking and tabulating, shared by all benchmarks."""

import contextlib
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from quatjax._backends.jax import registration as xla_backend
from quatjax._backends.native import library

Job = Callable[[], Any]
_WARM_UP = 0.03


class Table(NamedTuple):
    title: str
    method: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    on_page: bool = False

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"## {self.title}\n\n{self.method}\n\n{body}\n"


class Race(NamedTuple):
    job: str
    peer: str
    ours: float
    theirs: float
    goal: float | None

    @property
    def speed_up(self) -> float:
        return self.theirs / self.ours

    def row(self) -> list[str]:
        ratio = self.speed_up
        goal = (
            "" if self.goal is None else f"{self.goal:g}×{'' if ratio >= self.goal else ', missed'}"
        )
        return [self.job, ms(self.ours), self.peer, ms(self.theirs), f"{figure(ratio)}×", goal]


RACE_HEADER = ("job", "quatjax, ms", "peer", "peer, ms", "speed-up", "goal")
MULTIPLE_HEADER = ("job", "ms", "beside", "multiple", "goal, at most")
# The races of the benchmark that is running, for the page and its chart.
RACES: list[Race] = []


def race(job: str, peer: str, ours: float, theirs: float, goal: float | None = None) -> list[str]:
    RACES.append(Race(job, peer, ours, theirs, goal))
    return RACES[-1].row()


def multiple(job: str, seconds: float, other: str, its_seconds: float, goal: float) -> list[str]:
    """A row for a job whose goal is set by another job's time."""
    ratio = seconds / its_seconds
    return [job, ms(seconds), other, f"{ratio:.2f}×", f"{goal:g}×{', missed' * (ratio > goal)}"]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ms(seconds: float) -> str:
    return figure(1000 * seconds)


def size(*lengths: int) -> str:
    return " × ".join(f"{length:,}" for length in lengths)


def once(job: Job) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - start, result


def timed(*jobs: Job, repeats: int = 7) -> list[float]:
    """The median time of each job. They take turns of four timed calls.

    The start of a turn is not timed. It compiles, and it shares the cores with the last job's
    OpenMP threads, which spin for a while.
    """
    times: list[list[float]] = [[] for _ in jobs]
    for done in range(0, repeats, 4):
        for job, seconds in zip(jobs, times):
            warm = time.perf_counter() + _WARM_UP
            while once(job) and time.perf_counter() < warm:
                pass
            seconds += [once(job)[0] for _ in range(min(4, repeats - done))]
    return [statistics.median(seconds) for seconds in times]


def check(name: str, result: Any, expected: Any, tolerance: float) -> float:
    """The largest absolute error. A fast wrong answer stops the run."""
    error = float(np.abs(np.asarray(result, np.float64) - np.asarray(expected)).max())
    if not error <= tolerance:
        raise AssertionError(f"{name} is off by {error:.2g}, more than {tolerance:.2g}")
    return error


@contextlib.contextmanager
def pure_jax() -> Iterator[None]:
    before = os.environ.get("QUATJAX_BACKEND", "")
    try:
        _use("jax")
        yield
    finally:
        _use(before)


def _use(backend: str) -> None:
    os.environ["QUATJAX_BACKEND"] = backend
    library.builds.cache_clear()
    xla_backend.registered.cache_clear()
    jax.clear_caches()


def in_new_process(function: Callable[..., float], *arguments: Any) -> float:
    """For what only a fresh process shows: first calls and peak memory."""
    code = f"from {function.__module__} import {function.__name__} as f; print(f(*{arguments!r}))"
    return float(subprocess.check_output([sys.executable, "-c", code]).split()[-1])


def extra_memory(job: Job) -> int:
    """How far, in bytes, the job lifts the process's resident memory. Linux only."""

    def status(field: str) -> int:
        with open("/proc/self/status") as lines:
            return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))

    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before = status("VmRSS")
    once(job)
    return max(0, status("VmHWM") - before)
