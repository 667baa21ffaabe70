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


def backend_for(given: object = None) -> Backend:
    """Returns the backend whose results are of the same kind as the `given` arrays, or NumPy's."""
    others = [array for array in arrays.leaves(given) if not isinstance(array, np.ndarray)]
    if others:
        return torch_backend() if arrays.is_tensor(others[0]) else jax_backend()
    return NATIVE if library.builds() else jax_backend().for_numpy


def accelerator_for(frames: object) -> Backend | None:
    """Returns the backend of the accelerator that holds these frames, if one does.

    NumPy's arrays go to JAX's default device, if the program has imported JAX and that is no CPU.
    """
    given = arrays.leaves(frames)
    if tensors := list(filter(arrays.is_tensor, given)):
        return torch_backend() if torch_backend().runs_on_cuda(tensors) else None
    if any(arrays.library_of(x).is_off_host(x) for x in given if not arrays.is_traced(x)):
        return jax_backend()
    return jax_backend() if "jax" in sys.modules and not jax_backend().stays_on_host() else None
