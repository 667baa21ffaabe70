"""Imports optional dependencies."""

import contextlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from quatjax._system.concurrency import ONE_AT_A_TIME

_EXTRAS = {
    "matplotlib": "plot",
    "dask": "dask",
    **dict.fromkeys(("rdkit", "rustworkx"), "symmetry"),
    **dict.fromkeys(("gsd", "h5py", "pytng", "tables"), "formats"),
}


_imported: set[str] = set()


def imported(module: str) -> ModuleType:
    """A child that was forked in the middle of an import would wait for its end for ever."""
    with contextlib.nullcontext() if module in _imported else ONE_AT_A_TIME:
        found = importlib.import_module(module)
    _imported.add(module)
    return found


def require(module: str) -> ModuleType:
    """Imports `module`, or says how to install it."""
    package = module.partition(".")[0]
    try:
        imported(package)
    except ImportError as error:
        extra = _EXTRAS.get(package, "md")
        raise ImportError(
            f"this needs {package} ({error}); install it from the quatjax source folder with: "
            f'pip install ".[{extra}]"'
        ) from error
    return imported(module)


def folder_of(package: str) -> Path:
    """Finds where a package is installed, without importing it."""
    found = importlib.util.find_spec(package) if package not in sys.modules else None
    return Path(str(found.origin if found else require(package).__file__)).parent
