"""Finds and loads the package's compiled modules."""

import functools
import importlib.machinery
import os
import sys
from types import ModuleType

_BESIDE_THE_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))


def installed(*parts: str) -> str | None:
    """Returns the path of a file that the build installs in the package, if it is there."""
    # In a checkout or an editable install, the compiled part lies apart from the sources.
    places = (
        os.path.join(folder, "quatjax", *parts) for folder in (_BESIDE_THE_PACKAGE, *sys.path)
    )
    return next(filter(os.path.isfile, places), None)


@functools.cache
def load(name: str, path: str) -> ModuleType:
    loader = importlib.machinery.ExtensionFileLoader(name, path)
    module = loader.create_module(importlib.machinery.ModuleSpec(name, loader, origin=path))
    loader.exec_module(module)
    return module


def are_wanted() -> bool:
    """`QUATJAX_BACKEND=jax` switches all compiled modules off."""
    wish = os.environ.get("QUATJAX_BACKEND") or "native"
    if wish not in ("native", "jax"):
        raise ValueError(f"QUATJAX_BACKEND is {wish!r}; expected 'native' or 'jax'")
    return wish == "native"
