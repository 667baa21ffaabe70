"""Fast, accurate and differentiable rigid alignment of points and orientation frames, on JAX."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from quatjax import cluster as cluster
    from quatjax import eigen, quaternion, trajectory
    from quatjax import io as io
    from quatjax import numpy as numpy
    from quatjax import plot as plot
    from quatjax import scores as scores
    from quatjax import symmetry as symmetry
    from quatjax import torch as torch
    from quatjax._alignment import Alignment
    from quatjax._api import (
        align,
        assign,
        mean_rotation,
        nearest_rotation,
        pairwise_rmsd,
        rmsd,
        superpose,
    )
    from quatjax._backends.jax.registration import backend

__version__ = "0.1.0"

# Some submodules are left out, so that `from quatjax import *` hides no `numpy` or `cluster`.
__all__ = [
    "Alignment",
    "align",
    "assign",
    "backend",
    "eigen",
    "mean_rotation",
    "nearest_rotation",
    "pairwise_rmsd",
    "quaternion",
    "rmsd",
    "superpose",
    "trajectory",
]

_SUBMODULES = (
    "cluster",
    "eigen",
    "io",
    "numpy",
    "plot",
    "quaternion",
    "scores",
    "symmetry",
    "torch",
    "trajectory",
)
_HOMES = {"Alignment": "_alignment", "backend": "_backends.jax.registration"}


def __getattr__(name: str) -> object:
    """Loads each name on first use, so that importing quatjax does not import JAX."""
    if name in _SUBMODULES:
        return importlib.import_module(f"quatjax.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'quatjax' has no attribute {name!r}")
    home = importlib.import_module(f"quatjax.{_HOMES.get(name, '_api')}")
    globals()[name] = getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBMODULES})
