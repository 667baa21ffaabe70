"""Expressions that compute nothing, and are there to steer how XLA fuses the code around them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._core import linalg
from quatjax._core.arrays import Tree
from quatjax._core.linalg import Vector


@jax.custom_jvp
def read_anew(arguments: Tree) -> Tree:
    """The identity, for all that a further pass over the points takes in.

    XLA sees when two passes compute the same from the points, and would store that for each one.
    On a GPU, computing it twice is much the cheaper. The barrier hides that the points are the
    same, as long as something else that the pass uses goes through it too.
    """
    return lax.optimization_barrier(arguments)


@read_anew.defjvp
def _read_anew_jvp(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
    return read_anew(*primals), tangents[0]


def computed_with(value: Array, other: Array) -> Array:
    """`value`, made to depend on `other`, so that a GPU computes both in one kernel.

    It is broadcast against `other`, and is NaN wherever that is not finite.
    """
    return value + 0 * other


def joined_by_selects(vector: Vector) -> Array:
    """`linalg.join`, in a form that a GPU can fuse with a sum over the new axis."""
    joined = vector[0][..., None]
    index = lax.broadcasted_iota(np.int32, (*vector[0].shape, len(vector)), vector[0].ndim)
    for i in range(1, len(vector)):
        joined = jnp.where(index == i, vector[i][..., None], joined)
    return joined


def summed_inside_reduction(terms: Callable[..., Vector], *arguments: object) -> Vector:
    """The sums of terms(*arguments) over the last axis, in one kernel that stores nothing.

    Where several terms share some work, XLA for a GPU counts that work once for each, and prefers
    to store it for every point. So the terms are worked out inside the reduction's own function.
    That gets a point's numbers or partial sums in the same slots, and a flag tells which.
    """
    leaves, tree = jax.tree.flatten(arguments)
    dtype = next(x.dtype for x in leaves if x.dtype != bool)
    shape = jnp.broadcast_shapes(*(x.shape for x in leaves))
    scalars = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct((), x.dtype) for x in leaves])
    count = len(jax.eval_shape(terms, *scalars))
    spare = [jnp.zeros(shape, dtype)] * max(0, count - len(leaves))
    slots = (
        jnp.ones(shape, bool),
        *(jnp.broadcast_to(x, shape).astype(dtype) for x in leaves),
        *spare,
    )

    # As one call, since StableHLO follows every path through a reduction, which can take minutes.
    @jax.jit
    def sums(is_point: Array, *slots: Array) -> Vector:
        point = jax.tree.unflatten(tree, [slot.astype(x.dtype) for slot, x in zip(slots, leaves)])
        return linalg.select(is_point, terms(*point), slots)

    def add(first: Vector, second: Vector) -> tuple[Array, ...]:
        both = linalg.add(sums(*first), sums(*second))
        return jnp.zeros((), bool), *both, *[jnp.zeros((), dtype)] * (len(first) - 1 - count)

    # As a call too, since StableHLO aborts on such a reduction if it sees that no sum is used.
    @jax.jit
    def reduced(*slots: Array) -> Vector:
        nothing = tuple(np.zeros((), x.dtype) for x in slots)
        return list(lax.reduce(slots, nothing, add, (len(shape) - 1,))[1 : 1 + count])

    return reduced(*slots)


def all_false(never_negative: Array) -> Array:
    """False in the shape of an array. A constant is not sharded, and costs a GPU a kernel."""
    return never_negative < 0


def in_every_place(tree: Tree, places: Array) -> Tree:
    """The arrays, broadcast against indices in such a way that XLA cannot put that off."""
    is_never = read_anew(places) < 0
    return jax.tree.map(lambda x: jnp.where(is_never, jnp.zeros_like(x), x), tree)
