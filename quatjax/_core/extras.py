"""Optional dependencies."""

import importlib
from types import ModuleType

_EXTRAS = {"matplotlib": "plot", "rdkit": "symmetry", "rustworkx": "symmetry"}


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
