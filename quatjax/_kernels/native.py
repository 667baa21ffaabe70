"""Finds the compiled kernels and registers them with XLA on first use."""

import ctypes
import functools
import importlib.metadata
import os
import threading
import warnings
from pathlib import Path
from typing import Literal

import jax

TARGET = "quatjax_run"
# The same without AVX-512, which lowers the clock of some CPUs for longer than a small call lasts.
NARROW_TARGET = "quatjax_run_narrow"
VARIANTS = ("portable", "avx2", "avx512")
_INTERFACE = 1
_lock = threading.Lock()


def library_path(variant: str) -> Path | None:
    name = f"quatjax/_native/libquatjax_{variant}.so"
    places = [Path(__file__).parents[2] / name]
    # Run from a checkout, the sources shadow the installed package and its compiled part.
    places += [
        Path(str(d.locate_file(name))) for d in importlib.metadata.distributions(name="quatjax")
    ]
    return next((place for place in places if place.is_file()), None)


def runnable_variants() -> list[str]:
    """The builds that this CPU can run, the fastest last."""
    portable = library_path("portable")
    if portable is None:
        return []
    level = ctypes.CDLL(str(portable)).quatjax_simd_level()
    return [variant for variant in VARIANTS[: level + 1] if library_path(variant)]


def _register() -> bool:
    variants = runnable_variants()
    if not variants:
        return False
    # Lets the tests reach the slower builds.
    widest = os.environ.get("_QUATJAX_SIMD", variants[-1])
    narrow = "avx2" if widest == "avx512" else widest
    # With the backend started, XLA rejects an incompatible handler here rather than later.
    jax.devices("cpu")
    for target, variant in ((TARGET, widest), (NARROW_TARGET, narrow)):
        library = ctypes.CDLL(str(library_path(variant)))
        if library.quatjax_interface() != _INTERFACE:
            raise RuntimeError("they were built from another version of quatjax")
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library.quatjax_run), platform="cpu")
    return True


@functools.cache
def choose_backend() -> Literal["native", "jax"]:
    wish = os.environ.get("QUATJAX_BACKEND") or "native"
    if wish not in ("native", "jax"):
        raise ValueError(f"QUATJAX_BACKEND is {wish!r}; expected 'native' or 'jax'")
    try:
        return "native" if wish == "native" and _register() else "jax"
    except (OSError, AttributeError, RuntimeError) as error:
        warnings.warn(
            f"quatjax cannot use its native kernels ({error}) and runs on pure JAX instead. "
            "Reinstalling it rebuilds them.",
            RuntimeWarning,
            stacklevel=2,
        )
        return "jax"


def backend() -> Literal["native", "jax"]:
    """Which kernels the CPU uses: "native" (C++) or "jax". Other devices always run pure JAX.

    Setting `QUATJAX_BACKEND=jax` before the first call forces the second.

    >>> qj.backend() in ("native", "jax")
    True
    """
    with _lock:
        return choose_backend()
