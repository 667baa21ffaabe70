"""Keeps quatjax safe among threads, and in a child that is forked while they work."""

import os
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

# We hold this around libraries that are not safe among threads, such as HDF5 and MDAnalysis.
ONE_AT_A_TIME = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A fork waits for it, so that the child finds none of them half way through a call.
    os.register_at_fork(
        before=ONE_AT_A_TIME.acquire,
        after_in_parent=ONE_AT_A_TIME.release,
        after_in_child=ONE_AT_A_TIME.release,
    )

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property:
        """Python 3.11's own has a lock for the whole class, which a forked child may find taken."""

        def __init__(self, compute: Callable[[object], object]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
