"""Loads the toolbox's own C++, which reads the binary and the text formats and joins molecules."""

import functools
from types import ModuleType

from quatjax._system import extensions, notices


@functools.cache
def module() -> ModuleType | None:
    """Returns None where it is not built, or is switched off. The readers then work without it."""
    path = extensions.installed("_molecules", "_native", "formats.abi3.so")
    try:
        return (
            extensions.load("quatjax.formats", path) if path and extensions.are_wanted() else None
        )
    except ImportError as error:
        notices.warn(f"quatjax cannot load its native file readers ({error}), and uses slower ones")
        return None
