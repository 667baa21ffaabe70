"""Identities that XLA cannot fuse across."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from quatjax._libraries.jax import compat

_Tree = TypeVar("_Tree")


def fence(tree: _Tree) -> _Tree:
    """The identity. Nothing fuses across it, nor across its derivatives, except on NVIDIA.

    Left alone, XLA's CPU compiler copies long chains of per-item algebra into the loops over
    points, and where such a chain has several readers its cost can grow exponentially. Copies can
    also round differently, which mixes the answers at a tie. For NVIDIA, XLA contracts no product
    and sum, so that copies agree and a barrier would only triple the kernels. tests/gpu checks it.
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


def _identity_primitive(name: str) -> compat.Primitive:
    primitive = compat.Primitive(name)
    primitive.def_impl(lambda array: array)
    primitive.def_abstract_eval(lambda array: array)
    compat.define_self_transposed(primitive)
    compat.define_batching(primitive, lambda arrays, axes: (primitive.bind(*arrays), axes[0]))
    compat.define_lowering(primitive, lambda array, exported: lax.optimization_barrier(array))
    return primitive


_fence_p, _stored_p = map(_identity_primitive, ("quatjax_fence", "quatjax_stored"))
compat.define_identity_lowering(_fence_p, "cuda")
compat.define_lowering(_fence_p, _through_empty_loop, "cpu")
compat.define_identity_lowering(_stored_p, "cpu")


def stored(tree: _Tree) -> _Tree:
    """The identity. A GPU keeps these values in memory, rather than what they are made from."""
    return jax.tree.map(_stored_p.bind, tree)
