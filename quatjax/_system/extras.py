"""Optional dependencies."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

_EXTRAS = {
    "matplotlib": "plot",
    **dict.fromkeys(("rdkit", "rustworkx"), "symmetry"),
    **dict.fromkeys(("gsd", "h5py", "pytng", "tables"), "formats"),
}


def require(module: str) -> ModuleType:
    """Imports `module`, or says how to install it."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ImportError as error:
        extra = _EXTRAS.get(package, "md")
        raise ImportError(
            f"this needs {package} ({error}); install it from the quatjax source folder with: "
            f'pip install ".[{extra}]"'
        ) from error
    return importlib.import_module(module)


def folder_of(package: str) -> Path:
    """Where it is installed. It is not imported."""
    found = importlib.util.find_spec(package) if package not in sys.modules else None
    return Path(str(found.origin if found else require(package).__file__)).parent
