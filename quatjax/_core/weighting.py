"""Weighted, masked means over the points of each item."""

from quatjax._core import linalg
from quatjax._core.arrays import Array, Tree, as_numbers, full, where
from quatjax._core.grouping import Grouping
from quatjax._core.linalg import Vector
from quatjax._core.problem import PairedData
from quatjax._core.shapes import surely

# A point can lie √N radii from its centroid. Up to this N, sums taken from it keep enough digits
# as long as the other set is centred; beyond it the centroid gets a pass of its own.
LONGEST_FROM_PIVOT = 4096


class Weighting:
    """The weights are of order 1, and NaN where they are bad."""

    def __init__(self, grouping: Grouping, sets: PairedData) -> None:
        self.grouping = grouping
        self.weights, self.mask, like = sets.weights, sets.mask, sets.mobile
        self.counts, self.is_long = self.weights, not surely(like.shape[-2] <= LONGEST_FROM_PIVOT)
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
        offsets = linalg.split(points)
        for origin in self.at_points(origins):
            offsets = linalg.subtract(offsets, origin)
        return self.masked(offsets)

    def target_offsets(self, target: Array, *origins: Vector) -> Vector:
        """Both passes read these, so a backend may keep them."""
        return self.offsets(target, *origins)

    def masked(self, terms: Vector) -> Vector:
        return terms if self.mask is None else linalg.select(self.mask, terms, [0] * len(terms))

    def means(self, terms: Vector) -> Vector:
        weighted = terms if self.weights is None else linalg.scaled(terms, self.weights)
        return linalg.scaled(self.grouping.sums(weighted), self.inverse)

    def pivot(self, points: Array) -> Vector:
        """The heaviest point: near the centroid, and equal to it for coincident points."""
        if self.counts is None:
            return linalg.split(points[..., 0, :])
        pivot = linalg.split(self.grouping.heaviest(points, self.counts))
        return linalg.select(self.total == 0, [0] * len(pivot), pivot)

    def centroid(self, points: Array) -> tuple[Vector, Vector]:
        """As a pivot and the mean offset from it, whose sum would round."""
        pivot = self.pivot(points)
        return pivot, self.means(self.offsets(points, pivot))
