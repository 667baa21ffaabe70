"""Carries known values between the host and JAX."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from quatjax._backends.jax import on_cuda
from quatjax._checks import rounding
from quatjax._kernels.backend import Result
from quatjax._libraries.jax import compat
from quatjax._math.arrays import FLOAT32, FLOAT64, Array, Tree, aligned_empty, map_arrays

_FEW_BYTES = 1 << 20


def is_on_host(leaves: Sequence[Array]) -> bool:
    """Tells whether a call stays on the host: its arrays are known there, and one is NumPy's."""
    others = [leaf for leaf in leaves if not isinstance(leaf, np.ndarray)]
    if len(others) == len(leaves) or any(map(compat.is_traced, others)):
        return False
    default = compat.chosen_device() or jax.default_backend()
    if default != "cpu" and default != compat.host_device():
        return False
    if others:
        host = {compat.host_device()}
        if not all(leaf.sharding.device_set == host for leaf in others):
            return False
    return jax.sharding.get_abstract_mesh().empty


def _copy(array: np.ndarray, narrow: bool) -> np.ndarray:
    copy = aligned_empty(array.shape, FLOAT32 if narrow and array.dtype == FLOAT64 else array.dtype)
    with np.errstate(over="ignore", under="ignore"):
        copy[...] = array
    return copy


def as_jax_arrays(result: Tree, narrow: bool) -> Tree:
    """It may take the arrays over."""
    if narrow:
        result = map_arrays(lambda x: _copy(x, True) if x.dtype == FLOAT64 else x, result)
    return map_arrays(compat.from_host, result)


def _without_wrapping(array: Array) -> Array:
    """JAX may keep only an integer's low 32 bits, which would turn padding into a segment's id."""
    is_wide = isinstance(array, np.ndarray) and array.dtype == np.int64
    return array.clip(-(2**31), 2**31 - 1) if is_wide else array


def launch(function: Callable[..., Result], *arguments: object) -> Result:
    """XLA may read a NumPy array in place at any time until the result is ready. But the caller is
    free to overwrite it once we return, so we either wait or hand over a copy.
    """
    leaves = jax.tree.leaves(arguments)
    if not any(isinstance(leaf, np.ndarray) for leaf in leaves):
        return function(*arguments)
    if any(isinstance(leaf, np.ndarray) and leaf.dtype == np.int64 for leaf in leaves):
        arguments = jax.tree.map(_without_wrapping, arguments)
    # Under vmap and grad there is no result that could be waited for.
    # And a GPU is not worth stalling for a few numbers, such as the `t` of "combined".
    on_host = sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
    if any(map(compat.is_traced, leaves)) or (on_host <= _FEW_BYTES and on_cuda.is_default()):
        narrow = not rounding.jax_keeps_float64()
        copies = jax.tree.map(
            lambda x: _copy(x, narrow) if isinstance(x, np.ndarray) else x, arguments
        )
        return function(*copies)
    result = function(*arguments)
    for leaf in jax.tree.leaves(result):
        if not compat.is_traced(leaf):
            leaf.block_until_ready()
    return result
