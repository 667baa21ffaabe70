"""Warnings that point at the caller's own line, and a way to drop those of other libraries."""

import contextlib
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


class _ThisThread(threading.local):
    """Stands in a filter for the pattern of a module's name, and matches in one thread alone."""

    match: Callable[[str], object] = re.compile("(?!)").match


@contextlib.contextmanager
def muted(category: type[Warning] = Warning) -> Iterator[None]:
    """Drops this thread's warnings.

    `warnings.catch_warnings` would swap the filters of all threads, and where two threads do that
    at once, the wrong ones stay for good.
    """
    here, filters = _ThisThread(), warnings.filters
    here.match = re.compile("").match
    entry = ("ignore", None, category, here, 0)
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        del here.match
        with contextlib.suppress(ValueError):
            filters.remove(entry)  # type: ignore[attr-defined]
