"""An identity that XLA cannot fuse across."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from quatjax._libraries.jax import compat

_Tree = TypeVar("_Tree")


def fence(tree: _Tree) -> _Tree:
    """Returns the same values. Nothing fuses across this, nor across its derivatives.

    Left alone, XLA's CPU compiler copies long chains of per-item algebra into the loops over
    points, and where such a chain has several readers its cost can grow exponentially. Copies can
    also round differently, which mixes the answers at a tie.
    """
    return jax.tree.map(_fence_p.bind, tree)


def _through_empty_loop(array: Array, exported: bool) -> Array:
    # Before JAX 0.12 the CPU ignores optimization_barrier. It keeps a loop that never runs, as long
    # as two counters hide that.
    return lax.while_loop(
        lambda state: state[0] < state[1],
        lambda state: (state[0] + 1, state[1] - 1, -state[2]),
        (np.int32(0), np.int32(0), array),
    )[2]


_fence_p = compat.Primitive("quatjax_fence")
_fence_p.def_impl(lambda array: array)
_fence_p.def_abstract_eval(lambda array: array)
compat.define_self_transposed(_fence_p)
compat.define_batching(_fence_p, lambda arrays, axes: (_fence_p.bind(*arrays), axes[0]))
compat.define_lowering(_fence_p, lambda array, exported: lax.optimization_barrier(array))
compat.define_lowering(_fence_p, _through_empty_loop, "cpu")
