"""JAX behind the common interface."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from quatjax._libraries.interface import Library
from quatjax._libraries.jax import compat
from quatjax._libraries.jax.fence import fence


def _scatter(values: Array, indices: Array, count: int, largest: bool) -> Array:
    def along_one_axis(values: Array, indices: Array) -> Array:
        places = jnp.zeros_like(values, shape=count).at[indices]
        return (places.max if largest else places.add)(values, mode="promise_in_bounds")

    return jnp.vectorize(along_one_axis, signature="(m),(m)->(s)")(values, indices)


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
)
