"""Finds and loads the compiled kernels, which are built once for each instruction set."""

import functools
import os
import sys
from types import ModuleType
from typing import NamedTuple

from quatjax._system import extensions, notices

VARIANTS = ("portable", "avx2", "avx512")
# Up to this many numbers, calling a kernel on one item takes longer than running it.
SMALL_ITEM = 1 << 14


class Builds(NamedTuple):
    fastest: ModuleType
    # This build has no AVX-512 if there is a choice, since that lowers the clock of some CPUs for
    # longer than a small call lasts.
    for_small_item: ModuleType


def library_path(variant: str) -> str | None:
    return extensions.installed("_native", f"kernels_{variant}.abi3.so")


def _load(path: str | None) -> ModuleType:
    assert path is not None
    return extensions.load("quatjax._native.kernels", path)


def runnable_variants() -> list[str]:
    """Lists the builds that this CPU can run, the fastest last."""
    if (path := extensions.installed("_native", "cpu.abi3.so")) is None:
        return []
    level = extensions.load("quatjax._native.cpu", path).simd_level()
    return [variant for variant in VARIANTS[: level + 1] if library_path(variant)]


@functools.cache
def builds() -> Builds | None:
    """Returns None where the kernels are not built, or are switched off."""
    try:
        variants = runnable_variants() if extensions.are_wanted() else []
        if not variants:
            return None
        # This variable lets the tests reach the slower builds.
        widest = os.environ.get("_QUATJAX_SIMD", variants[-1])
        narrow = "avx2" if widest == "avx512" and "avx2" in variants else widest
        return Builds(_load(library_path(widest)), _load(library_path(narrow)))
    except ImportError as error:
        notices.warn(
            f"quatjax cannot load its native kernels ({error}) and runs on pure JAX instead. "
            "To build them for this machine, run in its source folder: pip install ."
        )
        return None


def built() -> Builds:
    """It serves code that is reached only where the kernels are there."""
    found = builds()
    assert found is not None
    return found


def _why_not_built() -> str:
    again = "`pip install --verbose --no-cache-dir --force-reinstall --no-deps .`"
    if sys.platform == "win32":
        return "they cannot be built on Windows. They can under WSL"
    if "t" in sys.abiflags:
        return "they cannot be built for free-threaded Python. Install quatjax in an ordinary one"
    if any(map(library_path, VARIANTS)):
        return f"they were built for a newer CPU. To build them anew, run in the source {again}"
    if note := extensions.installed("_native", "missing.txt"):
        with open(note) as file:
            return f"the install found no {file.read()}. Add that, and in the source run {again}"
    return f"their build failed. To see why, and to try again, run in the source {again}"


def _has_runnable_build() -> bool:
    """A build that cannot be loaded counts too, because `builds` has warned of it."""
    try:
        return bool(runnable_variants())
    except ImportError:
        return True


@functools.cache
def explain_absence() -> None:
    """Warns once that a call is slow for want of the kernels."""
    if os.environ.get("QUATJAX_BACKEND") != "jax" and not _has_runnable_build():
        notices.warn(
            f"quatjax runs many times slower without its native kernels: {_why_not_built()}. "
            "QUATJAX_BACKEND=jax silences this"
        )
