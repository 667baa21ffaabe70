"""JAX behind the common interface."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from quatjax._libraries.interface import FLOAT64, Library
from quatjax._libraries.jax import compat
from quatjax._libraries.jax.fence import fence


def _scatter(values: Array, indices: Array, count: int, largest: bool) -> Array:
    def along_one_axis(values: Array, indices: Array) -> Array:
        places = jnp.zeros_like(values, shape=count).at[indices]
        return (places.max if largest else places.add)(values, mode="promise_in_bounds")

    return jnp.vectorize(along_one_axis, signature="(m),(m)->(s)")(values, indices)


def _part(array: Array, index: tuple) -> Array:
    """Along an explicit mesh axis, JAX has to be told where the result belongs."""
    if not jax.typeof(array).sharding.mesh.explicit_axes:
        return array[index]
    assert isinstance(array.sharding, NamedSharding)
    return array.at[index].get(out_sharding=NamedSharding(array.sharding.mesh, PartitionSpec()))


def _in_float64(array: Array) -> Array | np.ndarray:
    """Without `jax_enable_x64`, only NumPy can hold it."""
    if compat.has_float64():
        return array.astype(FLOAT64)
    return np.asarray(array).astype(FLOAT64) if array.is_fully_addressable else array


LIBRARY = Library(
    functions=jnp,
    components=functools.partial(jnp.unstack, axis=-1),
    stop_gradient=lax.stop_gradient,
    fence=fence,
    is_traced=compat.is_traced,
    can_be_read=lambda array: not compat.is_traced(array),
    is_off_host=lambda array: next(iter(array.sharding.device_set)).platform != "cpu",
    scatter=_scatter,
    eagerly=compat.eagerly,
    part=_part,
    in_float64=_in_float64,
)
