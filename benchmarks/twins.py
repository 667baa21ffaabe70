"""Each hand-written C++ kernel beside the one that the build could generate from the mathematics.

A twin is a second copy of the mathematics, so it stays only while it is a tenth faster.
"""

import functools
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

import jaxlib
import numpy as np

import quatjax.numpy as qn
from benchmarks.harness import Table, check, ms, size, timed
from benchmarks.workloads import trajectory
from quatjax._backends.native import library
from quatjax._backends.native.backend import HOST
from quatjax._system import extensions

_ROOT = Path(__file__).parents[1]
_GOAL = 1.1


def _build() -> ModuleType:
    """Builds both kinds with the flags of an install, which takes a few minutes the first time."""
    folder, variant = _ROOT / "build" / "twins", library.runnable_variants()[-1]
    settings = {
        "CMAKE_BUILD_TYPE": "Release",
        "Python_EXECUTABLE": sys.executable,
        "JAXLIB": jaxlib.__path__[0],
        "GENERATOR": "benchmarks.twin_sources",
    }
    cmake = [sys.executable, "-m", "cmake"]
    run = functools.partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    definitions = (f"-D{name}={value}" for name, value in settings.items())
    run([*cmake, "-S", _ROOT / "quatjax" / "_native", "-B", folder, *definitions])
    run([*cmake, "--build", folder, "--target", variant, "--parallel", str(HOST[1]())])
    return extensions.load("quatjax._native.kernels", str(folder / f"kernels_{variant}.abi3.so"))


def _row(
    build: ModuleType, job: str, kernel: str, operands: dict, wanted: Sequence[str]
) -> list[str]:
    options = {"center": 1} if kernel.endswith(("fit_points", "pull_back_points")) else {}

    def run(name: str) -> dict:
        return build.run(name, operands, options, dict.fromkeys(wanted), HOST)

    by_hand, generated = (functools.partial(run, x + kernel) for x in ("", "generated_"))
    for name in wanted:
        right = by_hand()[name]
        check(f"generated {kernel}", generated()[name], right, 1e-4 * np.abs(right).max())
    ours, theirs = timed(by_hand, generated)
    verdict = f"{_GOAL}×" + ", missed" * (theirs < _GOAL * ours)
    return [f"`{kernel}`", job, ms(ours), ms(theirs), f"{theirs / ours:.2f}×", verdict]


def _rows_of_points(build: ModuleType, items: int, length: int) -> Iterator[list[str]]:
    mobile, target = trajectory(items, length)
    fit, sets, shape = (
        qn.align(mobile, target),
        {"mobile": mobile, "target": target},
        size(items, length),
    )
    motion = {"rotation": fit.rotation, "translation": fit.translation, "scale": fit.scale}
    saved = sets | {"rotation": fit.rotation, "scale": fit.scale, "rmsd": fit.rmsd}
    for job, kernel, operands, wanted in (
        ("`rmsd`", "fit_points", sets, "rmsd"),
        ("`superpose`", "fit_points", sets, "moved"),
        ("gradient of `rmsd`", "pull_back_points", saved | {"rmsd_bar": fit.scale}, "mobile_bar"),
        (
            "gradient of `superpose`",
            "pull_back_points",
            saved | {"moved_bar": mobile},
            "mobile_bar",
        ),
        ("`fit=False`", "deviation", sets, "rmsd"),
        ("`apply`", "transform_points", {"points": mobile} | motion, "moved"),
    ):
        yield _row(build, f"{job}, {shape}", kernel, operands, [wanted])


def tables() -> Iterator[Table]:
    build = _build()
    rows = [*_rows_of_points(build, 100_000, 8), *_rows_of_points(build, 10_000, 214)]
    rng = np.random.default_rng(0)
    matrices = np.eye(3, dtype=np.float32) + rng.random((1_000_000, 3, 3), np.float32) / 2
    rows.append(
        _row(build, size(*matrices.shape), "nearest_rotation", {"matrix": matrices}, ["rotation"])
    )
    method = (
        "Both run in one module, on the same float32 arrays, with a target that all items share."
    )
    header = "kernel", "job", "by hand, ms", "generated, ms", "speed-up", "goal"
    yield Table("The C++ twins beside their generated kernels", method, header, rows)
