"""Which points belong to which item: the sums over them, and the way back to them."""

from typing import cast

from quatjax._core import linalg
from quatjax._core.arrays import (
    Array,
    Tree,
    library_of,
    map_arrays,
    namespace,
    ones_like,
    where,
    with_rank,
)
from quatjax._core.linalg import Vector
from quatjax._core.stacked import Stacked, combination


class Grouping:
    """Each item has its N points along one axis."""

    def spread(self, per_item: Array, item_rank: int = 0) -> Array:
        """In a shape that broadcasts against the points. One item has `item_rank` axes."""
        return per_item[(..., None, *[slice(None)] * item_rank)]

    def at_points(self, per_item: Tree) -> Tree:
        """`spread`, for numbers, vectors and matrices in tuples."""
        if isinstance(per_item, Stacked):
            return cast(Tree, Stacked(self.spread(per_item.array, per_item.rank), per_item.rank))
        if type(per_item) is tuple:
            return cast(Tree, tuple(map(self.at_points, cast(tuple, per_item))))
        return map_arrays(self.spread, per_item)

    def sums(self, terms: Vector) -> Vector:
        """From `(..., N)` to `(...)` each. Only the sums below are meant to be differentiated."""
        if isinstance(terms, Stacked):
            return Stacked(terms.array.sum(-2))
        return [term.sum(-1) for term in terms]

    def total_weight(self, weights: Array) -> Array:
        """NaN for an item that has no points at all."""
        return self.sums([weights])[0]

    def largest(self, values: Array) -> Array:
        """Of values that are not negative."""
        return namespace(values).max(values, -1)

    def unless_padding(self, points: Array, padding: Array) -> Array:
        """`points`, and `padding` in place of those that belong to no item."""
        return points

    def heaviest(self, points: Array, weights: Array) -> Array:
        """Each item's point of the greatest weight."""
        index = weights.argmax(-1)[..., None, None]
        return namespace(points).take_along_axis(points, index, -2)[..., 0, :]

    def at_largest(self, keys: Array, terms: Vector) -> Vector:
        """The terms of each item's point with the largest key."""
        xp, index = namespace(keys), keys.argmax(-1)[..., None]
        return [xp.take_along_axis(term, index, -1)[..., 0] for term in terms]

    def all(self, flags: Array) -> Array:
        return flags.all(-1)

    def weighted_sums(self, terms: Vector, weights: Array) -> Vector:
        return self.sums(linalg.scaled(terms, weights))

    def outer_sum(self, a: Array, b: Array) -> Array:
        """aᵀ b: from `(..., N, I)` and `(..., N, J)` to `(..., I, J)`."""
        if library_of(a).stacks and len(columns := linalg.split(a)) > 1:
            # Row by row, since such a library would store all the products.
            return namespace(a).stack([(x[..., None] * b).sum(-2) for x in columns], -2)
        return (a[..., :, None] * b[..., None, :]).sum(-3)

    def outer_sum_by_components(self, a: Array, b: Array) -> Array:
        sums = linalg.join(self.sums([x * y for x in linalg.split(a) for y in linalg.split(b)]))
        return sums.reshape(*sums.shape[:-1], a.shape[-1], b.shape[-1])

    def transform(self, points: Array, matrix: Array) -> Array:
        """points @ matrix: from `(..., N, I)` and `(..., I, J)` to `(..., N, J)`."""
        if library_of(points).stacks:
            return combination(self.spread(matrix, 2), points)
        rows = (self.spread(matrix[..., i, :], 1) for i in range(matrix.shape[-2]))
        return linalg.total(points[..., i, None] * row for i, row in enumerate(rows))

    def fractions(self, weights: Array, mask: Array, like: Array) -> tuple[Array, Array]:
        """Each point's fraction of its item's weight, and that weight. `like` is `(..., N)`."""
        if weights is None:
            weights = self.equal_weights(like)
        if mask is not None:
            weights = where(mask, weights, 0)
        (total,) = self.weighted_sums([ones_like(weights)], weights)
        return weights * self.spread(linalg.safe_inverse(total)), total

    def equal_weights(self, like: Array) -> Array:
        return with_rank(ones_like(like[(slice(1),) * (like.ndim - 1)]), like.ndim)
