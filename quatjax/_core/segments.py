"""Ragged batches: M points in one array, each with the index of its item."""

import itertools
import math
from typing import NamedTuple

from quatjax._core.arrays import Array, library_of, ones_like, where, with_rank
from quatjax._core.grouping import Grouping
from quatjax._core.linalg import Vector
from quatjax._system.concurrency import cached_property

# A scatter adds in sequence, and its rounding grows with the length. So points are first added up
# in runs of these lengths.
_RUNS = (128, 128**2)


class Segments(NamedTuple):
    ids: Array  # (..., M) integers. One outside the slots marks padding.
    slots: Array  # (..., S) booleans, which are there for their number alone

    def members(self, mask: Array | None = None) -> Array:
        """The points that are neither padding nor masked out."""
        inside = (self.ids >= 0) & (self.ids < self.slots.shape[-1])
        if mask is None:
            return inside
        return with_rank(inside, mask.ndim) & with_rank(mask, inside.ndim)


class Segmented(Grouping):
    """The items lie along a last batch axis of length S. Padding goes to a spare slot behind it."""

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
        """For each round of sums, where its terms go, and how many places there are."""
        xp, length = self._xp, self._slots.shape[-1]
        rank = xp.argsort(xp.argsort(self._slots, stable=True), stable=True)
        # In sorted order both terms only grow, so no two segments share a run.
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

    def heaviest(self, points: Array, weights: Array) -> Array:
        places = self._xp.cumsum(ones_like(self._slots), -1) - 1
        heaviest = where(weights == self.spread(self.largest(weights)), places, 0)
        # The spare slot is dropped last, because PyTorch cannot gather for no segments at all.
        index = self._scatter(heaviest, self._slots, self._count + 1, True)
        return self._take(points, index, 1)[..., :-1, :]

    def outer_sum(self, a: Array, b: Array) -> Array:
        return self.outer_sum_by_components(a, b)

    def total_weight(self, weights: Array) -> Array:
        total, points = self.sums([weights, ones_like(weights)])
        return where(points > 0, total, math.nan)

    def unless_padding(self, points: Array, padding: Array) -> Array:
        return where(with_rank(self._members[..., None], points.ndim), points, padding)
