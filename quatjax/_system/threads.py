"""Decides how many threads the kernels use when they are called without XLA."""

import os


def thread_count() -> int:
    """Returns `QUATJAX_NUM_THREADS`, or else the cores that we may use, up to `OMP_NUM_THREADS`."""
    if wish := os.environ.get("QUATJAX_NUM_THREADS", "").strip():
        if not wish.isdecimal() or not 0 < int(wish) <= 4096:
            raise ValueError(f"QUATJAX_NUM_THREADS is {wish!r}; expected a number from 1 to 4096")
        return int(wish)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # OpenMP lists a count for each level of nesting, and ignores what it cannot read.
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limit = int(outermost) if outermost.isdecimal() else 0
    return min(cores or 1, limit) if limit else cores or 1
