"""The ids of a ragged batch."""

import sys

import numpy as np

from quatjax._core.arrays import (
    Array,
    ArrayLike,
    Shape,
    cast,
    dtype_of,
    is_tensor,
    is_traced,
    library_of,
)
from quatjax._core.checks import options, shapes, values
from quatjax._core.segments import Segments

_MOST_SEGMENTS = 1 << 30


def _ids(value: ArrayLike, sets: dict[str, Shape], like: Array | None) -> Array:
    ids = values.as_array("segment_ids", value, like)
    kind, size = dtype_of(ids).kind, ids.dtype.itemsize
    if kind not in "iu":
        raise TypeError(
            f"segment_ids is of type {ids.dtype}; expected integers, each point's item from 0 on"
        )
    shapes.require_one_length(sets | {"segment_ids": tuple(ids.shape)})
    if kind == "i" and size >= 4:
        return cast(ids, np.dtype(f"i{size}"))
    # An unsigned id that wraps round becomes negative, and so stays padding.
    return cast(ids, np.dtype(f"i{max(size, 4)}"))


def _count(ids: Array, given: object) -> int:
    # Under torch.compile it may be a symbol, which must not be fixed to one value.
    if isinstance(given, getattr(sys.modules.get("torch"), "SymInt", ())):
        return given  # type: ignore[return-value]
    if given is not None:
        count = options.count("num_segments", given, 0)
    elif not library_of(ids).can_be_read(ids):
        raise TypeError(
            "segment_ids is traced, as under jit, vmap or torch.compile, so the number of items "
            "is not known; pass num_segments"
        )
    else:
        with library_of(ids).eagerly():
            count = max(0, int(ids.max()) + 1)
    if count > _MOST_SEGMENTS:
        raise ValueError(
            f"the batch would have {count:,} items; expected at most {_MOST_SEGMENTS:,}. Number "
            "the items from 0 on, as np.unique(ids, return_inverse=True) does"
        )
    return count


def checked(
    ids: ArrayLike | None, count: object, sets: dict[str, Shape], like: Array | None
) -> Segments | None:
    """`sets` holds the batch shape and the length of each array of points."""
    if ids is None:
        if count is not None:
            raise TypeError("num_segments needs segment_ids, which gives each point's item")
        return None
    array = _ids(ids, sets, like)
    length = _count(array, count)
    if is_tensor(array):
        return Segments(array, array.new_zeros(length, dtype=bool))
    return Segments(array, np.zeros(length, bool))


def without_padding(segments: Segments, mask: Array | None) -> Array:
    """A mask that also hides the padding, whose weights may hold anything."""
    if is_tensor(segments.ids) != is_tensor(mask) and mask is not None:
        tensor = segments.ids if is_tensor(segments.ids) else mask
        ids, mask = (x if is_tensor(x) else tensor.new_tensor(x, dtype=t)
                     for x, t in ((segments.ids, int), (mask, bool)))  # fmt: skip
        segments = segments._replace(ids=ids)
    if is_traced(segments.ids) or is_traced(mask):
        return segments.members(mask)
    with library_of(segments.ids, mask).eagerly():
        return segments.members(mask)
