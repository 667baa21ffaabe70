"""The one place that looks at the arrays, and chooses their backend.

JAX and PyTorch are loaded only once they are needed.
"""

import functools
import sys
from typing import TYPE_CHECKING

import numpy as np

from quatjax._backends.native import library
from quatjax._backends.native.backend import NATIVE
from quatjax._kernels.backend import Backend
from quatjax._math import arrays

if TYPE_CHECKING:
    from quatjax._backends.jax.backend import JaxBackend
    from quatjax._backends.torch.backend import TorchBackend


@functools.cache
def jax_backend() -> "JaxBackend":
    from quatjax._backends.jax.backend import JAX

    return JAX


@functools.cache
def torch_backend() -> "TorchBackend":
    from quatjax._backends.torch.backend import TORCH

    return TORCH


def are_numpys(given: object) -> bool:
    return all(isinstance(array, np.ndarray) for array in arrays.leaves(given))


def backend_for(given: object = None, on_default_device: bool = False) -> Backend:
    """Returns the backend whose results are of the same kind as the `given` arrays.

    By default that is NumPy's. With `on_default_device`, NumPy arrays go to a GPU if the program
    has imported JAX and has one.
    """
    others = [array for array in arrays.leaves(given) if not isinstance(array, np.ndarray)]
    if others:
        return torch_backend() if arrays.is_tensor(others[0]) else jax_backend()
    has_device = on_default_device and "jax" in sys.modules and not jax_backend().stays_on_host()
    return NATIVE if library.builds() and not has_device else jax_backend().for_numpy
