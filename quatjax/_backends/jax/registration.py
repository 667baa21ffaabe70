"""Registers the native kernels with XLA on first use."""

import functools
import shlex
import sys
import threading
from typing import Literal

import jax
import jaxlib

from quatjax._backends.native import library
from quatjax._libraries.jax import compat
from quatjax._system import notices

TARGET = "quatjax_run"
SMALL_ITEM_TARGET = "quatjax_run_narrow"
_lock = threading.Lock()


def _warn_of_rejection(error: Exception) -> None:
    # A plain install would take the same old headers again; see pyproject.toml.
    setting = shlex.quote(f"--config-settings=cmake.define.JAXLIB={jaxlib.__path__[0]}")
    notices.warn(
        f"jaxlib {jaxlib.__version__} rejects quatjax's native kernels ({error}), so calls through "
        "JAX run on pure JAX instead. To build them against this jaxlib, run in quatjax's source "
        f"folder: {shlex.quote(sys.executable)} -m pip install {setting} ."
    )


@functools.cache
def registered() -> bool:
    builds = library.builds()
    if builds is None:
        return False
    try:
        # With the backend started, XLA rejects an incompatible handler here rather than later.
        compat.host_device()
        for target, build in ((TARGET, builds.fastest), (SMALL_ITEM_TARGET, builds.for_small_item)):
            jax.ffi.register_ffi_target(target, build.xla_handler(), platform="cpu")
    except RuntimeError as error:
        _warn_of_rejection(error)
        return False
    return True


def backend() -> Literal["native", "jax"]:
    """Which kernels the CPU uses: "native" (C++) or "jax".

    Setting `QUATJAX_BACKEND=jax` before the first call forces the second, on a GPU too.

    >>> qj.backend() in ("native", "jax")
    True
    """
    with _lock:
        return "native" if registered() else "jax"
