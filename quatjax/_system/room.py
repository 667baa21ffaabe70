"""Refuses a job that memory or the disk cannot hold, before it starts."""

import contextlib
import math
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import IO

# These files hold a container's limit, under either version of Linux's control groups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError):
        free = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits += [1024 * int(kilobytes) for kilobytes in free]
    for path in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(size: int, job: str, remedy: str) -> None:
    # To look takes longer than a small job does.
    if size > 1 << 24 and size > (free := available_memory()):
        raise MemoryError(
            f"{job} needs {size / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB is free; {remedy}"
        )


def claim_disk(file: IO[bytes], size: int, what: str) -> None:
    """Reserves a temporary file's room, since a memory map on a full disk kills the process."""
    free = shutil.disk_usage(tempfile.gettempdir()).free
    if size > free:
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, but {tempfile.gettempdir()} has "
            f"{free / 1e9:,.1f} GB free; take fewer frames or atoms, or set TMPDIR"
        )
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    else:
        file.truncate(size)
