"""Sums over an item's points in pure JAX, and the two linear maps that derivatives are made of.

`outer_sum` and `transform` are batched matrix products, and each is the other's transpose. They
are primitives so that both directions lower to fused elementwise code: `dot` is many times slower
on matrices this thin, and copies its operands on a GPU.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends.jax.sharding import batch_partitioned, typed_zeros
from quatjax._libraries.jax import compat
from quatjax._libraries.jax.fence import fence
from quatjax._math import linalg
from quatjax._math.arrays import Tree, is_left_open
from quatjax._math.linalg import Vector
from quatjax._math.operands import Operands
from quatjax._math.sums import Grouping, Weighting

# At most so many terms are summed in sequence, since rounding grows with their number.
RUN = 256


def _reduce(terms: Vector) -> Vector:
    zeros, axes = (np.zeros((), terms[0].dtype),) * len(terms), (terms[0].ndim - 1,)
    return list(lax.reduce(tuple(terms), zeros, lambda a, b: tuple(linalg.add(a, b)), axes))


def sum_points(terms: Sequence[Array]) -> Vector:
    """Sums each term over its last axis, all in one pass over the data."""
    return _in_runs(jnp.broadcast_arrays(*terms))


def _in_runs(terms: Vector) -> Vector:
    *batch, length = terms[0].shape
    if is_left_open(length):
        # Three rounds serve up to 2³² points.
        for _ in range(3):
            runs = (length + RUN - 1) // RUN
            widths = [(0, 0, 0)] * len(batch) + [(0, runs * RUN - length, 0)]
            padded = (lax.pad(term, np.zeros((), term.dtype), widths) for term in terms)
            terms, length = _reduce([term.reshape(*batch, runs, RUN) for term in padded]), runs
        return _reduce(terms)
    if length <= RUN:
        return _reduce(terms)
    runs, rest = divmod(length, RUN)
    whole = [term[..., : length - rest].reshape(*batch, runs, RUN) for term in terms]
    sums = _in_runs(_reduce(whole))
    return (
        linalg.add(sums, _reduce([term[..., length - rest :] for term in terms])) if rest else sums
    )


def outer_sum(a: Array, b: Array) -> Array:
    """Computes aᵀ b, from (..., N, I) and (..., N, J) to (..., I, J)."""
    return _outer_sum_p.bind(*_same_batch(a, b))[0]


def transform(points: Array, matrix: Array) -> Array:
    """Computes points @ matrix, from (..., N, I) and (..., I, J) to (..., N, J)."""
    return _transform_p.bind(*_same_batch(points, matrix))[0]


def _same_batch(a: Array, b: Array) -> tuple[Array, Array]:
    # Adding zeros leaves it to JAX to transpose the broadcast, across devices too.
    batch = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (jnp.expand_dims(x, range(len(batch) + 2 - x.ndim)) for x in (a, b))
    zeros = typed_zeros([a, b], batch).astype(a.dtype)[..., None, None]
    return a + zeros, b + zeros


def _outer_sum(a: Array, b: Array) -> list[Array]:
    sums = linalg.join(sum_points([x * y for x in linalg.split(a) for y in linalg.split(b)]))
    return [sums.reshape(*sums.shape[:-1], a.shape[-1], b.shape[-1])]


def _outer_sum_like(a: Array, b: Array) -> list[Array]:
    return [a.sum(-2)[..., :, None] * b.sum(-2)[..., None, :]]


def _transform(points: Array, matrix: Array) -> list[Array]:
    matrix, rows = fence(matrix), range(matrix.shape[-2])
    return [linalg.total(points[..., i : i + 1] * matrix[..., i : i + 1, :] for i in rows)]


def _bilinear(
    name: str,
    function: Callable[[Array, Array], list[Array]],
    like: Callable[[Array, Array], list[Array]],
    transpose_first: Callable[[Array, Array], Array],
    transpose_second: Callable[[Array, Array], Array],
) -> compat.Primitive:
    primitive = compat.Primitive(name)
    primitive.multiple_results = True

    def lower(a: Array, b: Array, **_: object) -> Sequence[Array]:
        return batch_partitioned(function, (a, b), like(a, b), a.ndim - 2, False, False)

    def batch(
        operands: Sequence[Array], axes: Sequence[int | None]
    ) -> tuple[list[Array], list[int]]:
        moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes)]
        return primitive.bind(*_same_batch(*moved)), [0]

    primitive.def_impl(jax.jit(lower))
    primitive.def_abstract_eval(compat.result_types(like))
    compat.define_lowering(primitive, lower)
    compat.define_bilinear(primitive, transpose_first, transpose_second)
    compat.define_batching(primitive, batch)
    return primitive


_outer_sum_p = _bilinear(
    "quatjax_outer_sum",
    _outer_sum,
    _outer_sum_like,
    lambda cotangent, b: transform(b, cotangent.mT),
    lambda cotangent, a: transform(a, cotangent),
)
_transform_p = _bilinear(
    "quatjax_transform",
    _transform,
    _transform,
    lambda cotangent, matrix: transform(cotangent, matrix.mT),
    lambda cotangent, points: outer_sum(points, cotangent),
)


class FusedGrouping(Grouping):
    sums = staticmethod(sum_points)
    outer_sum = staticmethod(outer_sum)
    transform = staticmethod(transform)

    def weighted_sums(self, terms: Vector, weights: Array) -> Vector:
        return linalg.split(outer_sum(weights[..., None], linalg.join(terms))[..., 0, :])

    def equal_weights(self, like: Array) -> Array:
        return jnp.ones((1,) * (like.ndim - 1) + like.shape[-1:], like.dtype)


def _is_shared(target: Array, mobile: Array) -> bool:
    return any(length == 1 and other != 1 for length, other in zip(target.shape, mobile.shape))


class FencedWeighting(Weighting):
    """Keeps per-item algebra, and work on a shared target, out of the loops over points."""

    def __init__(self, grouping: Grouping, sets: Operands) -> None:
        super().__init__(grouping, sets)
        self._mobile = sets.mobile

    def at_points(self, per_item: Tree) -> Tree:
        return super().at_points(fence(per_item))

    def target_offsets(self, target: Array, *origins: Vector) -> Vector:
        y = self.offsets(target, *origins)
        return fence(y) if _is_shared(y[0], self._mobile) else y
