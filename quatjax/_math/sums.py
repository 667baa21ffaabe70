"""Sums and weighted means over the points of each item, in an even batch or a ragged one."""

import itertools
import math
from typing import cast

from quatjax._math import linalg
from quatjax._math.arrays import (
    FLOAT32,
    Array,
    Tree,
    as_numbers,
    dtype_of,
    full,
    is_left_open,
    library_of,
    map_arrays,
    namespace,
    ones_like,
    surely,
    tiny,
    where,
    with_rank,
)
from quatjax._math.linalg import Vector
from quatjax._math.operands import Operands, Segments
from quatjax._math.stacked import Stacked, combination, spread_over
from quatjax._system.concurrency import cached_property

# A point can lie √N radii from its centroid. Up to this N, sums that are taken from such a pivot
# keep enough digits if the other set is centred. A longer set gets a pass for its centroid first.
LONGEST_FROM_PIVOT = 4096
# A scatter adds in sequence, so its rounding grows with the length. The points of a ragged batch
# are therefore first added up in runs of these lengths.
_RUNS = (128, 128**2)


class Grouping:
    """Knows which points belong to which item. Here each item has its N points along one axis."""

    def spread(self, per_item: Array, item_rank: int = 0) -> Array:
        """Makes a value of each item broadcast against its points. It has `item_rank` axes."""
        if library_of(per_item).stacks:
            # A trace would record each of the slices.
            return spread_over(per_item, -1 - item_rank)
        return per_item[(..., None, *[slice(None)] * item_rank)]

    def at_points(self, per_item: Tree) -> Tree:
        """Applies `spread` to numbers, vectors and matrices, which may stand in tuples."""
        if isinstance(per_item, Stacked):
            return cast(Tree, Stacked(self.spread(per_item.array, per_item.rank), per_item.rank))
        if type(per_item) is tuple:
            return cast(Tree, tuple(map(self.at_points, cast(tuple, per_item))))
        return map_arrays(self.spread, per_item)

    def sums(self, terms: Vector) -> Vector:
        """Sums each term from `(..., N)` to `(...)`.

        JAX differentiates this slowly. Use `weighted_sums` or `outer_sum` where that matters.
        """
        if isinstance(terms, Stacked):
            return Stacked(terms.array.sum(-2))
        return [term.sum(-1) for term in terms]

    def total_weight(self, weights: Array) -> Array:
        """Sums the weights. The sum is NaN for an item that has no points at all."""
        return self.sums([weights])[0]

    def largest(self, values: Array) -> Array:
        """Returns each item's largest value. The values must not be negative."""
        return namespace(values).max(values, -1)

    def unless_padding(self, points: Array, padding: Array, rank: int = 1) -> Array:
        """Returns `points`, with `padding` in the place of those that belong to no item."""
        return points

    def heaviest(self, points: Array, weights: Array) -> Array:
        """Returns each item's point of the greatest weight."""
        index = weights.argmax(-1)[..., None, None]
        return namespace(points).take_along_axis(points, index, -2)[..., 0, :]

    def at_smallest(self, keys: Array, terms: Vector) -> Vector:
        """Returns the terms of each item's point with the smallest key. No key may be negative."""
        xp, index = namespace(keys), keys.argmin(-1)[..., None]
        return [xp.take_along_axis(term, index, -1)[..., 0] for term in terms]

    def all(self, flags: Array) -> Array:
        return flags.all(-1)

    def has_points(self, like: Array) -> Array | None:
        """Tells which items have any point, masked or not. None means that all do."""
        return None

    def weighted_sums(self, terms: Vector, weights: Array) -> Vector:
        return self.sums(linalg.scaled(terms, weights))

    def weighted_means(
        self, terms: Vector, weights: Array, mask: Array, like: Array
    ) -> tuple[Vector, Array]:
        """Returns Σ w term / Σ w for each term, and Σ w. The array `like` is `(..., N)`."""
        fraction, weight = self.fractions(weights, mask, like)
        return self.weighted_sums(terms, fraction), weight

    def outer_sum(self, a: Array, b: Array) -> Array:
        """Computes aᵀ b, from `(..., N, I)` and `(..., N, J)` to `(..., I, J)`."""
        if library_of(a).stacks and len(columns := linalg.split(a)) > 1:
            # PyTorch would store all the products at once, so it goes row by row.
            return namespace(a).stack([(x[..., None] * b).sum(-2) for x in columns], -2)
        return (a[..., None] * b[..., None, :]).sum(-3)

    def outer_sum_by_components(self, a: Array, b: Array) -> Array:
        sums = linalg.join(self.sums([x * y for x in linalg.split(a) for y in linalg.split(b)]))
        return sums.reshape(*sums.shape[:-1], a.shape[-1], b.shape[-1])

    def transform(self, points: Array, matrix: Array) -> Array:
        """Computes points @ matrix, from `(..., N, I)` and `(..., I, J)` to `(..., N, J)`."""
        if library_of(points).stacks:
            return combination(self.spread(matrix, 2), points)
        rows = (self.spread(matrix[..., i, :], 1) for i in range(matrix.shape[-2]))
        return linalg.total(points[..., i, None] * row for i, row in enumerate(rows))

    def fractions(self, weights: Array, mask: Array, like: Array) -> tuple[Array, Array]:
        """Returns w / Σ w for each point, and Σ w. The array `like` is `(..., N)`."""
        if weights is None:
            weights = self.equal_weights(like)
        if mask is not None:
            weights = where(mask, weights, 0)
        (total,) = self.weighted_sums([ones_like(weights)], weights)
        return weights * self.spread(linalg.safe_inverse(total)), total

    def equal_weights(self, like: Array) -> Array:
        return with_rank(ones_like(like[(slice(1),) * (like.ndim - 1)]), like.ndim)


class Segmented(Grouping):
    """Groups a ragged batch, whose S items lie along a last batch axis.

    The padding is summed into a spare slot behind them, which is then dropped.
    """

    def __init__(self, segments: Segments) -> None:
        self._library, self._members = library_of(segments.ids), segments.members()
        self._xp, self._count = self._library.functions, segments.slots.shape[-1]
        self._slots = where(self._members, segments.ids, self._count)

    def _take(self, array: Array, indices: Array, item_rank: int) -> Array:
        indices = indices[(..., *[None] * item_rank)]
        rank = max(array.ndim, indices.ndim)
        aligned = with_rank(array, rank), with_rank(indices, rank)
        return self._xp.take_along_axis(*aligned, -1 - item_rank)

    def _scatter(self, values: Array, indices: Array, count: int, largest: bool = False) -> Array:
        rank = max(values.ndim, indices.ndim)
        aligned = with_rank(values, rank), with_rank(indices, rank)
        return self._library.scatter(*aligned, count, largest)

    @cached_property
    def _levels(self) -> list[tuple[Array, int]]:
        """Lists, for each round of sums, where its terms go and how many places there are."""
        xp, length = self._xp, self._slots.shape[-1]
        rank = xp.argsort(xp.argsort(self._slots, stable=True), stable=True)
        rank = library_of(rank).astype(rank, dtype_of(self._slots))
        # In sorted order both the slot and the rank only grow, so no two segments share a run.
        runs = [(self._slots + rank // run, self._count + 1 + length // run) for run in _RUNS]
        runs.append((self._slots, self._count + 1))
        later = itertools.pairwise(runs)
        return [
            runs[0],
            *((self._scatter(to, *earlier, True), count) for earlier, (to, count) in later),
        ]

    def spread(self, per_item: Array, item_rank: int = 0) -> Array:
        axis = -1 - item_rank
        spare = self._xp.zeros_like(per_item.sum(axis, keepdims=True), dtype=per_item.dtype)
        return self._take(self._xp.concatenate([per_item, spare], axis), self._slots, item_rank)

    def sums(self, terms: Vector) -> Vector:
        stacked = self._xp.stack(self._xp.broadcast_arrays(*terms, self._slots)[:-1])
        for indices, count in self._levels:
            stacked = self._scatter(stacked, indices, count)
        return list(stacked[..., :-1])

    def largest(self, values: Array) -> Array:
        return self._scatter(values, self._slots, self._count + 1, True)[..., :-1]

    def _at_last_of(self, is_chosen: Array, points: Array, rank: int) -> Array:
        places = self._xp.cumsum(ones_like(self._slots), -1) - 1
        # The spare slot is dropped last, because PyTorch cannot gather for no segments at all.
        index = self._scatter(where(is_chosen, places, 0), self._slots, self._count + 1, True)
        return self._take(points, index, rank)[(..., slice(-1), *[slice(None)] * rank)]

    def heaviest(self, points: Array, weights: Array) -> Array:
        return self._at_last_of(weights == self.spread(self.largest(weights)), points, 1)

    def at_smallest(self, keys: Array, terms: Vector) -> Vector:
        nearness = 1 / (keys + tiny(keys))
        is_chosen = nearness == self.spread(self.largest(nearness))
        return linalg.split(self._at_last_of(is_chosen, linalg.join(terms), 1))

    def outer_sum(self, a: Array, b: Array) -> Array:
        return self.outer_sum_by_components(a, b)

    def total_weight(self, weights: Array) -> Array:
        total, points = self.sums([weights, ones_like(weights)])
        return where(points > 0, total, math.nan)

    def unless_padding(self, points: Array, padding: Array, rank: int = 1) -> Array:
        return where(with_rank(self._members[(..., *[None] * rank)], points.ndim), points, padding)

    def all(self, flags: Array) -> Array:
        return self.largest(library_of(flags).astype(~flags, FLOAT32)) == 0

    def has_points(self, like: Array) -> Array:
        return ~self.all(~self._members)


class Weighting:
    """Takes the weighted, masked means of one fit of points. They have no derivatives.

    The weights must be of order 1, and NaN where they are bad.
    """

    def __init__(self, grouping: Grouping, sets: Operands) -> None:
        self.grouping = grouping
        self.weights, self.mask, like = sets.weights, sets.mask, sets.mobile
        # `counts` says how much each point counts, and is None if they all count alike.
        self.counts, length = self.weights, like.shape[-2]
        self.is_long = is_left_open(length) or not surely(length <= LONGEST_FROM_PIVOT)
        if self.mask is not None and self.weights is not None:
            self.counts = self.weights = where(self.mask, self.weights, 0)
        elif self.mask is not None:
            self.counts = as_numbers(self.mask, like)
        if self.counts is None:
            self.total = full((1,) * (like.ndim - 2), like.shape[-2], like)
        else:
            self.total = self.grouping.total_weight(self.counts)
        self.inverse = linalg.safe_inverse(self.total)

    def at_points(self, per_item: Tree) -> Tree:
        return self.grouping.at_points(per_item)

    def offsets(self, points: Array, *origins: Vector) -> Vector:
        """Subtracts the origins one after the other. A masked-out point gets the offset 0."""
        offsets = linalg.split(points)
        for origin in self.at_points(origins):
            offsets = linalg.subtract(offsets, origin)
        return self.masked(offsets)

    def target_offsets(self, target: Array, *origins: Vector) -> Vector:
        """Both passes of a fit read these offsets, so a backend may keep them."""
        return self.offsets(target, *origins)

    def masked(self, terms: Vector) -> Vector:
        return terms if self.mask is None else linalg.select(self.mask, terms, [0] * len(terms))

    def means(self, terms: Vector) -> Vector:
        """Returns Σ w term / Σ w for each term. The terms must be 0 where they are masked out."""
        weighted = terms if self.weights is None else linalg.scaled(terms, self.weights)
        return linalg.scaled(self.grouping.sums(weighted), self.inverse)

    def pivot(self, points: Array) -> Vector:
        """Returns the heaviest point. It is near the centroid, and exact for coincident points."""
        if self.counts is None:
            return linalg.split(points[..., 0, :])
        pivot = linalg.split(self.grouping.heaviest(points, self.counts))
        return linalg.select(self.total == 0, [0] * len(pivot), pivot)

    def centroid(self, points: Array) -> tuple[Vector, Vector]:
        """Returns the centroid as a pivot and the mean offset from it. Their sum would round."""
        pivot = self.pivot(points)
        return pivot, self.means(self.offsets(points, pivot))
