"""Calls a search in NumPy from a JAX program, and says why such a program cannot be exported."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._libraries.jax import compat
from quatjax._math.arrays import Shape


def _unless_exported(array: Array, exported: bool) -> Array:
    if exported:
        raise NotImplementedError(
            "assign, and symmetry.rmsd and symmetry.match with many pairings, search on the host, "
            "which an exported program cannot do; find the order outside it, and pass that in"
        )
    return array


# This identity learns of an export when it is lowered, which is before the callback is.
_for_the_host_p = compat.Primitive("quatjax_for_the_host")
_for_the_host_p.def_impl(lambda array: array)
_for_the_host_p.def_abstract_eval(lambda array: array)
compat.define_self_transposed(_for_the_host_p)
compat.define_batching(_for_the_host_p, lambda x, axes: (_for_the_host_p.bind(*x), axes[0]))
compat.define_lowering(_for_the_host_p, _unless_exported)


def indices_from_host(search: Callable[..., np.ndarray], shape: Shape, *arrays: Array) -> Array:
    def on_host(*arrays: Array) -> np.ndarray:
        return search(*map(np.asarray, arrays)).astype(np.int32)

    first, result = _for_the_host_p.bind(arrays[0]), jax.ShapeDtypeStruct(shape, jnp.int32)
    indices: Array = jax.pure_callback(
        on_host, result, first, *arrays[1:], vmap_method="broadcast_all"
    )
    return indices
