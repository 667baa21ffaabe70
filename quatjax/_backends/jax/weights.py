"""Scales each item's weights to order 1 as they enter a program, as _kernels/weights.py does.

It works on their bits, because XLA treats subnormal numbers as 0 in all arithmetic.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends.jax.custom_jvps import with_derivatives_of
from quatjax._math.sums import Grouping


def normalized(
    weights: Array, mask: Array | None, dtype: np.dtype, grouping: Grouping
) -> tuple[Array, Array]:
    """Divides the weights by a power of four, and returns them in `dtype` with that power's root.

    A masked-out weight becomes 0, and one that is negative or infinite becomes NaN.
    """
    weights = weights.astype(np.float64 if weights.dtype == np.float64 else np.float32)
    if mask is not None:
        weights = jnp.where(mask, weights, 0)
    info, integer = jnp.finfo(weights.dtype), np.dtype(f"int{8 * weights.dtype.itemsize}")
    bias = info.maxexp - 1

    def power_of_two(exponent: Array) -> Array:
        """It gives 0 where the power is too small to be a normal number."""
        return lax.bitcast_convert_type(jnp.maximum(exponent + bias, 0) << info.nmant, info.dtype)

    bits = lax.bitcast_convert_type(lax.stop_gradient(weights), integer)
    magnitude = bits & np.iinfo(integer).max
    largest = (grouping.largest(magnitude) >> info.nmant) - bias
    of_items = jnp.clip(largest, 1 - bias, bias - 1) >> 1
    half = grouping.spread(of_items)
    scaled = weights * power_of_two(-2 * half)
    subnormal = magnitude.astype(info.dtype) * power_of_two(1 - bias - info.nmant - 2 * half)
    value = jnp.where(magnitude >> info.nmant == 0, subnormal, lax.stop_gradient(scaled))
    usable = ((bits >= 0) | (magnitude == 0)) & (magnitude >> info.nmant <= 2 * bias)
    relative = jnp.where(usable, with_derivatives_of(value, scaled), jnp.nan)
    limit = jnp.finfo(dtype).maxexp - 2
    return relative.astype(dtype), power_of_two(jnp.clip(of_items, -limit, limit)).astype(dtype)


def relative(weights: Array, mask: Array | None, grouping: Grouping) -> tuple[Array, Array]:
    """Returns the same weights in their own type, and the power of four itself."""
    scaled, root = normalized(weights, mask, weights.dtype, grouping)
    return scaled, root * root
