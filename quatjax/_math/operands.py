"""The one container of a call's arrays from the checks to the kernels, and the results' names."""

import math
from typing import NamedTuple

import numpy as np

from quatjax._math.arrays import Array, where_items, with_rank
from quatjax._math.precision import working_dtype

Results = dict[str, Array]

# These are the fields of an Alignment. FLAGS names those that hold booleans.
MOTION = ("rotation", "translation", "scale")
FIELDS = (*MOTION, "quaternion", "rmsd", "score", "gap", "reflected", "valid")
FLAGS = ("valid", "reflected")

# These operands hold integers or are only counted, so they are never converted to floats.
INDICES = ("segments", "slots", "labels", "target_labels")
_SETS = ("mobile", "target", "weights", "mask", "segments", "slots")


class Segments(NamedTuple):
    """Splits M points into the S items of a ragged batch."""

    # The integers (..., M) give each point's item. An id outside the slots marks padding.
    ids: Array
    # The booleans (..., S) are never read. Their shape carries the number of items through a trace.
    slots: Array

    def members(self, mask: Array | None = None) -> Array:
        """Tells which points are neither padding nor masked out."""
        inside = (self.ids >= 0) & (self.ids < self.slots.shape[-1])
        if mask is None:
            return inside
        return with_rank(inside, mask.ndim) & with_rank(mask, inside.ndim)


class Operands(dict[str, Array]):
    """Holds arrays by the names that the kernels' signatures give them.

    A fit has `mobile` and `target`, which are points or frames, and may have `weights` and a
    `mask`. A mean of frames has no `mobile`, and "combined" has further names. An operand that was
    left out is not in the mapping, and its attribute is None.

    The checks may have scaled the weights into a safe range. The caller's weights are then
    `weights` times the square of "root_of_weight_unit", which has the batch shape.
    """

    __slots__ = ()

    mobile = property(lambda self: self.get("mobile"))
    target = property(lambda self: self.get("target"))
    weights = property(lambda self: self.get("weights"))
    mask = property(lambda self: self.get("mask"))

    @staticmethod
    def of(
        mobile: Array, target: Array, weights: Array = None, mask: Array = None, **others: Array
    ) -> "Operands":
        return Operands().replace(
            mobile=mobile, target=target, weights=weights, mask=mask, **others
        )

    def replace(self, **changes: Array) -> "Operands":
        """Returns a copy with these operands changed. None leaves an operand out."""
        return Operands({name: x for name, x in {**self, **changes}.items() if x is not None})

    def __or__(self, other: Results) -> "Operands":  # type: ignore[override]
        return Operands(self, **other)

    @property
    def segments(self) -> Segments | None:
        return Segments(self["segments"], self["slots"]) if "segments" in self else None

    def with_segments(self, segments: Segments | None) -> "Operands":
        return (
            self if segments is None else self.replace(segments=segments.ids, slots=segments.slots)
        )

    def sets(self) -> "Operands":
        """Returns only the two sets and their weighting, with any padding masked out."""
        sets = Operands({name: self[name] for name in _SETS if name in self})
        return (
            sets.replace(mask=segments.members(self.mask)) if (segments := self.segments) else sets
        )

    @property
    def dtype(self) -> np.dtype:
        """The points and frames decide the precision of a fit. Its weights never do."""
        return working_dtype(*map(self.get, ("mobile", "target", "mobile_frames", "target_frames")))


def nan_unless(usable: Array, results: Results) -> Results:
    """Fills the items that are not `usable` with NaN, and their flags with False."""
    return {
        name: x & usable if name in FLAGS else where_items(usable, x, math.nan)
        for name, x in results.items()
    }
