"""quatjax gpu-report: checks every mode in every precision on a real device, and times it there."""

import argparse
import concurrent.futures
import functools
import importlib.metadata
import math
import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence

import numpy as np

import quatjax as qj
from quatjax._gpu_report import jobs, libraries
from quatjax._gpu_report.jobs import Job
from quatjax._gpu_report.libraries import Library, Step
from quatjax._math.arrays import Array

_NO_DEVICE = """\
No GPU was found, so nothing was checked. In the source folder, install for one with
    pip install ".[cuda13]"        for JAX, or ".[cuda12]" for an older driver
    pip install torch              for PyTorch
--cpu runs the same checks without a GPU."""

# A timed batch has about so many numbers, which no cache holds. It repeats the checked items.
_NUMBERS_ON_A_GPU, _NUMBERS_ON_A_CPU, _CHECKED_ITEMS = 1 << 26, 1 << 20, 64
_FRAMES_ON_A_GPU, _FRAMES_ON_A_CPU = 1 << 14, 48
# Results that come back in half precision have been rounded to it.
_TOLERANCES = {"float64": 1e-6, "float32": 1e-4, "float16": 4e-3, "bfloat16": 2e-2}
_COLUMNS = "  {:<18}{:<10}{:>10}{:>10}{:>7}{:>10}{:>7}{:>10}{:>8}{}"
_HEADS = "", "", "items", "forward", "share", "backward", "share", "SVD", "ratio", ""
_LEGEND = """\
A share is a kernel's bytes a second, over those of a copy on the device. It counts each array once.
A job whose name ends in a number fits so many points to one target, and the others fit 214 to a
target for each item. The ratio is the forward time of the library's batched SVD over ours.
Times are in milliseconds."""

say = functools.partial(print, flush=True)


def _share_of_the_bounds(library: Library, length: int) -> float:
    """Returns the largest error over its bound in docs/contract.md, against an SVD in float64."""
    pair = [np.array(array, np.float32) for array in zip(*jobs.hard_pairs(length))]
    fit = library.api.align(*(library.to_device(array, "float32") for array in pair))
    turn, rmsd, gap = map(library.to_host, (fit.rotation, fit.rmsd, fit.gap))
    x, y = (array - array[:, :1] for array in np.array(pair, float))
    x, y = x - x.mean(1)[:, None], y - y.mean(1)[:, None]
    moved = jobs.moved_by_svd(np, x, y), x @ turn.mT
    least, found = (((array - y) ** 2).sum(-1).mean(-1) for array in moved)
    square = np.maximum((x * x + y * y).sum(-1).mean(-1), 1e-300)
    errors = [
        2 * np.abs(turn @ turn.mT - np.eye(3)).max((1, 2)),
        (found - least) / square,
        np.abs(rmsd**2 - least) / square,
        np.abs(rmsd - np.sqrt(least)) / np.sqrt(square) * (gap >= 0.05),
    ]
    return float(np.max(errors) / (64 * np.finfo(np.float32).eps))


def _is_right(library: Library, job: Job, precision: str) -> bool:
    """Holds the values to the CPU's in float64, and the gradient to finite differences of those."""
    ours, on_cpu = (functools.partial(job.ours, api) for api in (library.api, qj.numpy))
    with library.allowing(precision):
        arrays = [library.to_device(x, precision) for x in jobs.sample(job, _CHECKED_ITEMS)]
        result = library.forward(ours, arrays)()
        rng = np.random.default_rng(0)
        bar = rng.integers(1, 9, result.shape) / 8
        bar_on_device = library.to_device(bar, str(result.dtype).removeprefix("torch."))
        gradient = library.to_host(library.backward(ours, arrays, bar_on_device)())
    (first, *others), tolerance = map(library.to_host, arrays), _TOLERANCES[precision]
    direction = 1e-6 * rng.normal(size=first.shape)
    change = (bar * (on_cpu(first + direction, *others) - on_cpu(first - direction, *others))).sum()
    is_slope = abs((gradient * direction).sum() - change / 2) <= 1e-6 * tolerance * np.linalg.norm(
        gradient
    )
    return bool(is_slope) and np.allclose(
        library.to_host(result), on_cpu(first, *others), 0, tolerance
    )


def seconds_of(library: Library, step: Step) -> float:
    """Quick steps are queued one behind the other, so that the host's own time does not count."""

    def timed(count: int) -> float:
        start = time.perf_counter()
        for _ in range(count):
            result = step()
        library.wait(result)
        return (time.perf_counter() - start) / count

    timed(1)
    if (first := timed(1)) > 0.1:
        return first
    return statistics.median(timed(min(20, math.ceil(0.01 / first))) for _ in range(3))


def _bytes(*arrays: Array) -> int:
    return sum(x.nbytes for x in arrays)


def _repeated(library: Library, array: np.ndarray, precision: str, count: int) -> Array:
    return library.xp.tile(library.to_device(array, precision), (count, *[1] * (array.ndim - 1)))


def bandwidth_of_a_copy(library: Library, numbers: int) -> float:
    """It counts the bytes that are read and those that are written."""
    array = _repeated(library, np.ones((1, 1024)), "float32", numbers // 1024)
    # A plain copy would be left out by a compiler.
    return 2 * array.nbytes / seconds_of(library, library.forward(lambda x: -x, [array]))


def timed_batch(library: Library, job: Job, precision: str, numbers: int) -> list[Array]:
    sample = jobs.sample(job, _CHECKED_ITEMS)
    count = max(1, numbers // sum(x.size for x in sample))
    return [_repeated(library, x, precision, count if len(x) > 1 else 1) for x in sample]


def _all_pairs(library: Library) -> bool:
    count, rng = _FRAMES_ON_A_CPU if library.is_cpu else _FRAMES_ON_A_GPU, np.random.default_rng(0)
    frames = 10 * rng.normal(size=(jobs.POINTS, 3)) + rng.normal(size=(count, jobs.POINTS, 3))
    step = library.forward(library.api.pairwise_rmsd, [library.to_device(frames, "float32")])
    rate = count * (count - 1) / 2 / seconds_of(library, step)
    say(f"  all pairs of {count:,} frames: {rate:.2g} distinct pairs a second")
    right = qj.numpy.rmsd(frames, frames[-1])
    return np.allclose(library.to_host(step()[-1]), right, 1e-4, 1e-4)


def _times(library: Library, job: Job, precision: str, numbers: int, bandwidth: float) -> list[str]:
    arrays = timed_batch(library, job, precision, numbers)
    ours = functools.partial(job.ours, library.api)
    result = (forward := library.forward(ours, arrays))()
    steps: Sequence[tuple[Step, int]] = (
        (forward, _bytes(*arrays, result)),
        (library.backward(ours, arrays, result), _bytes(*arrays, result, arrays[0])),
    )
    seconds, cells = [seconds_of(library, step) for step, _ in steps], [f"{len(result):,}"]
    for time_taken, (_, moved) in zip(seconds, steps):
        cells += [f"{1000 * time_taken:.3g}", f"{moved / time_taken / bandwidth:.0%}"]
    # Neither library has an SVD in half precision.
    if job.by_svd is None or precision not in ("float32", "float64"):
        return [*cells, "–", "–"]
    by_svd = seconds_of(library, library.forward(functools.partial(job.by_svd, library.xp), arrays))
    return [*cells, f"{1000 * by_svd:.3g}", f"{by_svd / seconds[0]:.3g}"]


def _outcome(check: Callable[[], bool]) -> str:
    """Returns nothing if the check passes.

    A fault must not keep later results from being written.
    """
    try:
        return "" if check() else "  WRONG"
    except Exception as error:
        return f"  FAILED: {error!r:.300}"


def _report(library: Library) -> bool:
    say(library.name)
    faults = []
    for length in (5, 214, 20_000):
        share = _share_of_the_bounds(library, length)
        faults.append("" if share <= 1 else "  WRONG")
        say(f"  accuracy, {length:,} points: {share:.0%} of the bound{faults[-1]}")
    # The checks compile the kernels that are then timed, and compilers can work side by side.
    cases = [(job, precision) for precision in library.precisions for job in jobs.JOBS]
    cases[:0] = [(job, "float32") for job in jobs.WITH_ONE_TARGET]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        checks = (functools.partial(_is_right, library, *case) for case in cases)
        outcomes = list(pool.map(_outcome, checks))
    say(f"  values and gradients: {outcomes.count('')} of {len(cases)} are right")

    numbers = _NUMBERS_ON_A_CPU if library.is_cpu else _NUMBERS_ON_A_GPU
    bandwidth = bandwidth_of_a_copy(library, numbers)
    say(f"  a copy moves {bandwidth / 1e9:,.0f} GB/s", _COLUMNS.format(*_HEADS), sep="\n")
    for (job, precision), fault in zip(cases, outcomes):
        cells = [""] * 7
        with library.allowing(precision):
            cells = cells if fault else _times(library, job, precision, numbers, bandwidth)
        say(_COLUMNS.format(job.name, precision, *cells, fault))
    faults.append(_outcome(functools.partial(_all_pairs, library)))
    if faults[-1]:
        say(f"  all pairs{faults[-1]}")
    route, is_expected = library.route()
    say(f"  these ran on {route}")
    return is_expected and not any([*faults, *outcomes])


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def run(arguments: argparse.Namespace) -> int:
    found = {
        "JAX": libraries.jax_on_device(arguments.cpu),
        "PyTorch": libraries.torch_on_device(arguments.cpu),
    }
    if not any(found.values()):
        say(_NO_DEVICE)
        return 1
    versions = ", ".join(map(_version, ("jax", "torch")))
    system = f"Python {platform.python_version()}, {platform.platform()}"
    say(f"quatjax {qj.__version__}, {versions}, {system}")
    say(_LEGEND)
    passed = []
    for name, library in found.items():
        if library is None:
            say(f"{name} is not installed for a GPU")
        else:
            passed.append(_report(library))
    say(
        "All checks passed." if all(passed) else "Some checks FAILED.",
        "Please send us this report.",
    )
    return int(not all(passed))
