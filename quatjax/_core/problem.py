"""The arrays of a checked call."""

from typing import Literal, NamedTuple, TypedDict

import numpy as np

from quatjax._core.arrays import Array, ArrayLike, leaves, map_arrays, with_rank, working_dtype
from quatjax._core.segments import Segments

Measure = Literal["matrix", "chord", "geodesic", "median"]
Results = dict[str, Array]


class ModeOptions(TypedDict, total=False):
    """Those of all modes, for type checkers. `quatjax.align` says which mode takes which."""

    center: bool
    scale: bool
    reflection: bool
    segment_ids: ArrayLike | None
    num_segments: int | None
    measure: Measure
    restarts: int
    t: ArrayLike
    sigma: ArrayLike
    blend: Literal["eigen", "slerp"]


# The fields of an Alignment, and those of them that are booleans.
MOTION = ("rotation", "translation", "scale")
FIELDS = (*MOTION, "quaternion", "rmsd", "score", "gap", "reflected", "valid")
FLAGS = ("valid", "reflected")


class Pair(NamedTuple):
    mobile: Array  # None for a mean of frames, where every mobile frame is the identity
    target: Array


class PairedData(NamedTuple):
    """Points or frames, with how much each of them counts."""

    mobile: Array
    target: Array
    weights: Array | None = None
    mask: Array | None = None
    segments: Segments | None = None


class FitOptions(NamedTuple):
    """What a fit of points may do besides turning them."""

    center: bool = True
    scale: bool = False
    mirror: bool = False
    # Each item is mirrored if it fits better that way.
    either_hand: bool = False


class Goal(NamedTuple):
    """What a search is after: by default the most points within its radius, from fragments."""

    smooth: bool = False  # the largest sum of 1 / (1 + (distance / radius)²) instead
    triples: bool = False  # the points are in no order, so the seeds are triples
    scale: bool = False


class Blend(NamedTuple):
    """How "combined" weighs frames against points."""

    t: Array
    sigma: Array


class Problem(NamedTuple):
    """The arrays of a fit. Only "combined" has both points and frames."""

    points: Pair | None = None
    frames: Pair | None = None
    weights: Array | None = None
    mask: Array | None = None
    blend: Blend | None = None
    # The caller's weights are `weights` times this number squared, which may itself be out of
    # range. It has the batch shape, and None stands for 1.
    root_of_weight_unit: Array | None = None
    segments: Segments | None = None

    @staticmethod
    def of_points(sets: PairedData) -> "Problem":
        points = Pair(sets.mobile, sets.target)
        return Problem(points, None, sets.weights, sets.mask, segments=sets.segments)

    @staticmethod
    def of_frames(sets: PairedData) -> "Problem":
        return Problem(None, Pair(sets.mobile, sets.target), sets.weights, sets.mask)

    def point_sets(self) -> PairedData:
        assert self.points is not None
        return PairedData(*self.points, self.weights, self.mask, self.segments)

    def frame_sets(self) -> PairedData:
        assert self.frames is not None
        return PairedData(*self.frames, self.weights, self.mask)

    def dtype(self) -> np.dtype:
        """The precision of a fit: that of its points and frames, not of its weights."""
        return working_dtype(*(self.points or ()), *(self.frames or ()))

    def with_one_batch_rank(self, frame_ranks: Pair | None) -> "Problem":
        """`frame_ranks` count the axes of one item's frames."""
        per_item = int(self.segments is not None)
        item_ranks = Problem(Pair(2, 2), frame_ranks, 1, 1, Blend(0, 0), per_item, Segments(1, 1))
        rank = max(leaves(map_arrays(lambda x, item_rank: x.ndim - item_rank, self, item_ranks)))
        return map_arrays(lambda x, item_rank: with_rank(x, rank + item_rank), self, item_ranks)

    def in_callers_weights(self, weighted_sum: Array, item_rank: int = 0) -> Array:
        if self.root_of_weight_unit is None:
            return weighted_sum
        root = self.root_of_weight_unit[(..., *[None] * item_rank)]
        return weighted_sum * root * root
